"""The tutorial, its program and the recipes. The code blocks of a page run in one namespace."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.processes import local

ROOT = Path(__file__).parents[2]
PROGRAM = ROOT / "examples" / "movielens.py"
URL = "http://127.0.0.1:8000"
GENRES = ["Comedy", "Horror", "Western", "Musical"]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each block of code, with the output that the page shows for it."""
    return BLOCK.findall((ROOT / "docs" / page).read_text())


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with local(tmp_path_factory.mktemp("tutorial")) as url:
        yield url


@pytest.fixture
def movielens(tmp_path):
    """Made-up ratings. A user likes the films whose number has the same remainder by 4."""
    rng, folder = np.random.default_rng(0), tmp_path / "ml-latest-small"
    folder.mkdir()
    films = pd.DataFrame({"movieId": range(160)})
    films["genres"] = [GENRES[film % 4] for film in films["movieId"]]
    films["title"] = ["Toy Story", *(f"Film {film}" for film in range(1, 160))]
    films.to_csv(folder / "movies.csv", index=False)
    ratings = [
        (user, film, 5 if film % 4 == user % 4 else 1, rng.integers(10**9))
        for user in range(120)
        for film in range(160)
        if rng.random() < (0.6 if film % 4 == user % 4 else 0.05)
    ]
    columns = ["userId", "movieId", "rating", "timestamp"]
    pd.DataFrame(ratings, columns=columns).to_csv(folder / "ratings.csv", index=False)
    return folder


def printed_by(recipes, folder, capsys):
    namespace = {}
    with local(folder) as url:
        for code in recipes:
            exec(code.replace(URL, url), namespace)
            yield capsys.readouterr().out


@pytest.mark.parametrize("page", ["recipes.md", ROOT / "tests/pins/release-2-recipes.md"])
def test_each_recipe_prints_what_the_page_shows(page, tmp_path, capsys):
    recipes, shown = zip(*blocks(page), strict=True)
    assert len(recipes) > 15
    assert tuple(printed_by(recipes, tmp_path, capsys)) == shown


def test_each_recipe_prints_the_same_under_dot(tmp_path, capsys):
    """For vectors of length 1, the inner product is the cosine."""
    recipes, shown = zip(*blocks("recipes.md"), strict=True)
    scaling = 'products["vector"] = [[x / math.hypot(*v) for x in v] for v in products["vector"]]'
    setup = "import math\n" + recipes[0].replace("client = Client(", f"{scaling}\nclient = Client(")
    recipes = [code.replace('metric="cosine"', 'metric="dot"') for code in (setup, *recipes[1:])]
    assert tuple(printed_by(recipes, tmp_path, capsys)) == shown


def test_the_recipes_about_likeness_hold_under_dot_whatever_the_lengths(tmp_path, capsys):
    recipes = [code.replace('metric="cosine"', 'metric="dot"') for code, _ in blocks("recipes.md")]
    printed = dict(zip(recipes, printed_by(recipes, tmp_path, capsys), strict=True))

    def output_of(part):
        (text,) = (text for code, text in printed.items() if part in code)
        return text.splitlines()[-1]

    assert output_of('"ids": ["road-shoe"]') == "['racing-shoe', 'running-vest', 'trail-shoe']"
    assert output_of("unlike=") == "['tent', 'road-shoe-red', 'racing-shoe']"
    assert output_of("k=2, measure=") == "['tent', 'trail-shoe']"
    assert output_of("threshold=0.999") == "[['road-shoe', 'road-shoe-red']]"


def test_the_tutorial_builds_a_recommender(server, movielens, monkeypatch):
    """The page shows output for the real ratings, which are not in the repository."""
    monkeypatch.chdir(movielens.parent)
    monkeypatch.syspath_prepend(PROGRAM.parent)
    namespace = {}
    for code, _ in blocks("tutorial.md"):
        exec(code.replace(URL, server), namespace)

    user, ratings, best = namespace["user"], namespace["ratings"], namespace["best"]
    assert [film % 4 for film in best] == [user % 4] * 5
    assert not set(best) & set(namespace["past"].query("userId == @user")["movieId"])
    assert (namespace["similar"]["left"] % 4 == namespace["similar"]["right"] % 4).all()

    quality = namespace["quality"].groupby("option").last()  # The strongest setting of each.
    assert quality.loc["none", "recall@10"] > 0.3
    assert quality.loc["spacing", "variety"] > quality.loc["none", "variety"]
    assert quality.loc["diversity", "variety"] > quality.loc["none", "variety"]
    assert quality.loc["avoid", "novelty"] > max(0.3, quality.loc["none", "novelty"])

    with namespace["Client"](server) as client:
        (index,) = (one.name for one in client.list_indexes() if one.name.startswith("movielens"))
        result = client.index("movielens").recommend(**namespace["for_user"](user))
    assert result.index == index
    assert best[0] not in result.ids
    assert not set(result.ids) & set(ratings.query("userId == @user")["movieId"])


def test_the_program_contains_every_step_of_the_tutorial():
    """Only the first block differs: the program takes those values from its arguments."""
    _, *steps = blocks("tutorial.md")
    assert len(steps) >= 10
    assert [code for code, _ in steps if code not in PROGRAM.read_text()] == []


def test_the_program_reports_and_plots(server, movielens):
    plot = movielens / "quality.png"
    command = [sys.executable, PROGRAM, movielens, "--url", server, "--film", "film 7"]
    output = subprocess.check_output([*command, "--plot", plot], text=True)
    assert "Similar to Film 7" in output
    assert re.search(r"recall@10 +variety +novelty +coverage", output)
    assert plot.read_bytes().startswith(b"\x89PNG")
