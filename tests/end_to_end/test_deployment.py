"""The manual's nginx configuration, and the settings that compose passes on."""

import re
import shutil
import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np
import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from nearfar import Client
from nearfar_server.settings import Settings
from tests.end_to_end.test_console import CHROMIUM, QUIET
from tests.processes import eventually, local

ROOT = Path(__file__).parents[2]
NGINX = shutil.which("nginx") or shutil.which("/usr/sbin/nginx")
BARE = "location /nearfar/ { proxy_pass http://127.0.0.1:8000/; }"
(DOCUMENTED,) = re.findall(
    r"```nginx\n(.*?)```", (ROOT / "docs/operating.md").read_text(), re.DOTALL
)


@contextmanager
def nginx(folder, location):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(
        f"""daemon off; master_process off; pid nginx.pid; events {{}}
        http {{
            access_log off; {" ".join(f"{kind}_temp_path {folder};" for kind in kinds)}
            server {{ listen 127.0.0.1:{port}; {location} }}
        }}"""
    )
    with subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            eventually((folder / "nginx.pid").exists, 10)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.mark.skipif(not (NGINX and CHROMIUM), reason="nginx or Chromium is not installed")
@pytest.mark.parametrize("location", [BARE, DOCUMENTED], ids=["defaults", "documented"])
def test_behind_nginx_under_a_prefix(tmp_path, location):
    with (
        local(tmp_path / "data", root_path="/nearfar") as url,
        nginx(tmp_path, location.replace("http://127.0.0.1:8000", url)) as proxy,
        Client(site := f"{proxy}/nearfar") as client,
        sync_playwright() as playwright,
    ):
        rows = np.random.default_rng(0).standard_normal((900, 1024))
        assert client.create_index("wide", 1024).upsert(range(900), rows) == 900
        client.create_sets("baskets").upsert([1, 2], [[1], [1]])
        started = httpx.post(f"{site}/v1/joins", json={"left": "baskets", "threshold": 0.9})
        assert httpx.get(started.url.join(started.headers["location"])).json()["kind"] == "join"

        for _ in range(3 * (location == DOCUMENTED)):
            refused = httpx.post(f"{site}/v1/indexes/absent/import", content=bytes(30_000_000))
            assert refused.json()["code"] == "not_found"

        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.goto(f"{site}/#/indexes/wide")
        expect(page.get_by_text("Distances from 0")).to_be_visible()
        page.get_by_role("link", name="API reference").click()
        page.get_by_text("/readyz", exact=True).click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(f"{site}/readyz") as tried:
            page.get_by_role("button", name="Execute").click()
        assert tried.value.ok


def test_compose_passes_on_every_setting_and_mounts_a_folder_of_certificates():
    service = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["nearfar"]
    set_by_the_image = {"host", "port", "data_dir", "published_on"}
    for name in (
        f"NEARFAR_{field.upper()}" for field in Settings.model_fields.keys() - set_by_the_image
    ):
        assert (value := service["environment"][name]) is None or f"${{{name}:" in value
    # In the short form, a source such as `certs` would name a volume.
    (mount,) = (volume for volume in service["volumes"] if "/tls" in str(volume))
    assert (mount["type"], mount["source"]) == ("bind", "${NEARFAR_TLS_DIR:-docker/tls}")
    assert (ROOT / "docker/tls").is_dir()
