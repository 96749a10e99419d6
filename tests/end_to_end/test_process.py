import json
import shutil
import signal
import socket
import subprocess
import sys
from http.client import parse_headers

import numpy as np
import pytest

from nearfar import Client
from nearfar_server.settings import Settings
from tests.processes import nearfar, server

IDS = [2**53 + 1, 2**63, -1, "a/b", "007", "Amélie", 'quo"te\\\n']


def test_a_killed_server_comes_back_with_every_acknowledged_write(tmp_path):
    rows = np.random.default_rng(0).standard_normal((5000, 16)).astype(np.float32)

    def answers(index):
        items, result = index.get([*IDS, 3, 4]), index.furthest(id=9, method="ordering")
        return items.ids, items.vectors.tolist(), items.attributes, result.hits, index.describe()

    with server(tmp_path) as first, Client(first.url) as client:
        index = client.create_index("kept", 16)
        index.upsert([*IDS[:3], *range(4997)], rows, [{"n": n} for n in range(5000)])
        job = index.build({"ordering": {}}).wait()
        index.upsert(IDS[3:], rows[:4])
        index.delete([3])
        client.create_index("dropped", 2).drop()
        before = answers(index)
        assert before[0] == [*IDS, 4]
    with server(tmp_path) as second, Client(second.url) as client:
        assert answers(client.index("kept")) == before
        assert [info.name for info in client.list_indexes()] == ["kept"]
        assert client.job(job.id).state == "done"

        rival = nearfar("serve", "--port", 0, "--data-dir", tmp_path)
        assert (rival.returncode, "another server" in rival.stderr) == (1, True)
        second.process.terminate()
        assert second.process.wait(60) == 0


def test_replies_come_whole_and_in_order_before_the_close(tmp_path):
    paths = [b"/healthz", b"/openapi.json", b"/nowhere", b"/readyz"]
    asked = b"\r\n".join(b"GET %b HTTP/1.1\r\nHost: localhost\r\n" % path for path in paths)
    with server(tmp_path) as running:
        address = "127.0.0.1", int(running.url.rpartition(":")[2])
        with socket.create_connection(address, 30) as link, link.makefile("rb") as replies:
            link.sendall(asked + b"Connection: close\r\n\r\n")
            seen = []
            while status := replies.readline():
                body = replies.read(int(parse_headers(replies)["content-length"]))
                seen.append((int(status.split()[1]), json.loads(body).get("status")))
        for _ in range(10):
            with socket.create_connection(address, 30) as link, link.makefile("rb") as reply:
                link.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
                link.shutdown(socket.SHUT_WR)
                assert reply.read().endswith(b"}")
    assert seen == [(200, "ok"), (200, None), (404, 404), (200, "ready")]


def test_the_demo_gives_its_tour_and_leaves_nothing_behind(tmp_path):
    run = nearfar("demo", "--exit", "--port", 0, TMPDIR=str(tmp_path))
    assert run.returncode == 0, run.stderr
    assert "shutil.copy " in run.stdout
    assert "curl http://127.0.0.1:" in run.stdout
    assert not list(tmp_path.iterdir())


SIGNAL_DURING_THE_IMPORTS = """
import os, runpy, signal, sys

def signal_at_typer(event, arguments):
    if event == "import" and arguments[0] == "typer":
        os.kill(os.getpid(), signal.SIGTERM)

assert os.getpid() == 1
sys.addaudithook(signal_at_typer)
runpy.run_module("nearfar_server", run_name="__main__")
"""


def test_process_1_stops_at_a_signal_that_comes_early(tmp_path):
    as_first = ["unshare", "--map-root-user", "--pid", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*as_first, "true"]).returncode:
        pytest.skip("this system allows no new process namespace")
    command = [*as_first, sys.executable, "-c", SIGNAL_DURING_THE_IMPORTS, "serve", "--port", "0"]
    assert subprocess.run(command, cwd=tmp_path, timeout=60).returncode == 128 + signal.SIGTERM


def test_a_port_in_use_is_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = nearfar("serve", "--port", taken.getsockname()[1], "--data-dir", tmp_path)
    assert (run.returncode, run.stderr.count("\n"), "--port" in run.stderr) == (1, 1, True)


@pytest.mark.parametrize("setting", ["NEARFAR_THREADS", "NEARFAR_MAX_BODY"])
def test_a_bad_setting_is_named(tmp_path, setting):
    run = nearfar("serve", "--port", 0, "--data-dir", tmp_path, **{setting: "-1"})
    assert (run.returncode, setting in run.stderr) == (2, True)


def test_the_address_that_kubernetes_puts_in_the_port_setting_is_ignored(tmp_path, monkeypatch):
    monkeypatch.setenv("NEARFAR_PORT", "tcp://127.0.0.1:8123")
    assert Settings().port == 8000
    with server(tmp_path, until="Preparing kernels") as starting:
        assert "NEARFAR_PORT is ignored" in starting.log()
    run = nearfar("serve", "--data-dir", tmp_path, NEARFAR_THREADS="0")
    assert ("NEARFAR_THREADS" in run.stderr, "NEARFAR_PORT" in run.stderr) == (True, False)


def test_it_says_so_where_compiled_code_cannot_be_cached(tmp_path):
    (tmp_path / "home").write_text("A file, so that not even root can write below it.")
    nowhere = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    with server(tmp_path / "data", until="Compiling vector search", **nowhere) as starting:
        assert "cannot be cached" in starting.log()
