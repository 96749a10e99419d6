"""The examples in the README and the manual, run against a demo server; and their links."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from nearfar_server.demo import tour
from nearfar_server.settings import Settings
from tests.processes import local

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "clients/python/README.md", *sorted(ROOT.glob("docs/*.md"))]
RUN_AS_ONE_PROGRAM = {"tutorial.md", "recipes.md"}
"""test_tutorial.py runs these."""
URL = "http://127.0.0.1:8000"
SETUP = re.compile(r"^(make|pip|docker|dask|NEARFAR_\w+=)", re.MULTILINE)
SHELL = f"""set -e
curl() {{ command curl -sS --fail-with-body "$@"; echo; }}
nearfar() {{ '{sys.executable}' -m nearfar_server "$@"; }}
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with local(tmp_path_factory.mktemp("manual")) as url:
        tour(url, None, keeps_serving=False)
        yield url


def shell(script, url, folder):
    command, env = (
        ["bash", "-c", SHELL + script.replace(URL, url)],
        os.environ | {"NEARFAR_URL": url},
    )
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, script + done.stdout + done.stderr
    return done.stdout


def test_every_example_runs(demo, tmp_path, capsys):
    ran = 0
    for page in (page for page in PAGES if page.name not in RUN_AS_ONE_PROGRAM):
        for program in blocks(page, "python"):
            exec(program.replace(URL, demo), {})
            assert capsys.readouterr().out.strip(), program
            ran += 1
        for script in (one for one in blocks(page, "sh") if not SETUP.search(one)):
            assert '"state":"failed"' not in shell(script, demo, tmp_path)
            ran += 1
    assert ran >= 13


def test_the_readme_shows_an_answer_of_the_right_form(demo, tmp_path):
    """The docstrings, and so the hits, differ between versions of Python."""
    request = next(script for script in blocks(PAGES[0], "sh") if script.startswith("curl"))
    given, shown = (
        json.loads(shell(request, demo, tmp_path)),
        json.loads(blocks(PAGES[0], "json")[0]),
    )
    assert (given.keys(), len(given["hits"])) == (shown.keys(), len(shown["hits"]))


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles], page


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in readme] == []


def test_every_setting_is_documented():
    page = (ROOT / "docs/operating.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in page] == []
