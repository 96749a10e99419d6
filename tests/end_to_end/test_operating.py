import json
import resource
import socket
import sqlite3
import sys
from contextlib import closing

import httpx
import numpy as np
import pytest

from nearfar import ApiError, Client, OutOfSpaceError
from nearfar_server.errors import StartError
from nearfar_server.storage.backup import restore
from tests.processes import eventually, local, nearfar, server

ROWS = np.random.default_rng(0).standard_normal((5000, 64)).astype(np.float32)


def fill(client, name):
    index = client.create_index(name, 64)
    index.upsert(range(5000), ROWS)
    index.build().wait()
    return index


def spoil(folder, name, label):
    with closing(sqlite3.connect(folder / "nearfar.sqlite")) as database:
        find = (
            "SELECT file FROM bundles JOIN records ON record = id WHERE name = ? AND label LIKE ?"
        )
        (file,) = database.execute(find, (name, label)).fetchone()
    data = bytearray((folder / "arrays" / file).read_bytes())
    data[len(data) // 2] ^= 1
    (folder / "arrays" / file).write_bytes(data)
    return file


def test_damage_is_repaired_or_named_and_spreads_no_further(tmp_path):
    with local(tmp_path) as url, Client(url) as client:
        hits = [fill(client, name).furthest(id=1).hits for name in ("structure", "data")]
    spoil(tmp_path, "structure", "%/scan/%")
    file = spoil(tmp_path, "data", "%/columns")
    with local(tmp_path) as url, Client(url) as client:
        assert client.index("structure").furthest(id=1).hits == hits[0]
        eventually(lambda: client.index("structure").describe().unbuilt == 0)
        with pytest.raises(ApiError, match=file):
            client.index("data").furthest(id=1)
        assert "nearfar_damaged 1.0" in httpx.get(f"{url}/metrics").text
        client.index("data").drop()
        client.index("structure").delete(range(5000))
        eventually(lambda: not any((tmp_path / "arrays").iterdir()))


def test_a_newer_format_is_refused(tmp_path):
    with closing(sqlite3.connect(tmp_path / "nearfar.sqlite")) as database:
        database.execute("PRAGMA user_version = 4")
    with pytest.raises(StartError, match="upgrade nearfar"), local(tmp_path):
        pass


def test_backup_and_restore(tmp_path):
    file = tmp_path / "backup.tar"
    with local(tmp_path / "old") as url, Client(url) as client:
        index = fill(client, "kept")
        index.delete([7])
        hits = index.nearest(ROWS[7]).hits
        assert nearfar("backup", file, "--url", url).returncode == 0
        index.drop()
        eventually(lambda: not any((tmp_path / "old" / "nearfar-scratch").iterdir()))
    assert nearfar("restore", file, "--data-dir", tmp_path / "new").returncode == 0
    with local(tmp_path / "new") as url, Client(url) as client:
        assert client.index("kept").nearest(ROWS[7]).hits == hits
    with pytest.raises(StartError, match="already holds data"):
        restore(file, tmp_path / "new")
    whole = file.read_bytes()
    for damaged in (whole[:-2048], whole[:9999], whole[:-9000] + b"!" + whole[-8999:], b"text"):
        file.write_bytes(damaged)
        with pytest.raises(StartError, match=r"damaged|not a"):
            restore(file, tmp_path / "never")
        assert not (tmp_path / "never" / "nearfar.sqlite").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_full_disk_then_limits_under_a_memory_cap_then_a_draining_stop(tmp_path):
    options = {"NEARFAR_API_KEY": "s3cret-key", "NEARFAR_MEMORY_BUDGET": "200MiB"}
    with server(tmp_path, **options) as running, Client(running.url, "s3cret-key") as client:
        index, pid, unlimited = fill(client, "a"), running.process.pid, resource.RLIM_INFINITY
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (20_000, unlimited))
        for count in (5000, 100):
            with pytest.raises(OutOfSpaceError):
                index.upsert(range(10**6, 10**6 + count), ROWS[:count])
        assert (index.nearest(ROWS[3], k=1).ids, index.describe().count) == ([3], 5000)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        assert index.upsert(["more"], ROWS[:1]) == 5001

        with open(f"/proc/{pid}/statm") as sizes:
            held = int(sizes.read().split()[5]) * resource.getpagesize()
        resource.prlimit(pid, resource.RLIMIT_DATA, (held + 2**29, unlimited))
        headers = {"Authorization": "Bearer s3cret-key", "X-Request-Id": "mine"}
        with httpx.Client(base_url=f"{running.url}/v1", headers=headers, timeout=60) as http:
            check_limits(http)

        body = json.dumps({"ids": ["last"], "vectors": ROWS[:1].tolist()}).encode()
        with socket.create_connection(("127.0.0.1", httpx.URL(running.url).port)) as slow:
            head = "POST /v1/indexes/a/items HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\n"
            head += f"Authorization: Bearer s3cret-key\r\nContent-Length: {len(body)}\r\n\r\n"
            slow.sendall(head.encode())
            assert b"100 Continue" in slow.recv(999)
            running.process.terminate()
            eventually(lambda: "Stopping" in running.log())
            slow.sendall(body)
            assert b"200 OK" in slow.recv(999)
        assert running.process.wait(60) == 0
        lines = [json.loads(line) for line in running.log().splitlines()]
        assert {"status": 413, "request_id": "mine"}.items() <= next(
            line for line in lines if line.get("status") == 413
        ).items()
        assert "s3cret" not in running.log()


def check_limits(http):
    http.put("sets/s", json={})
    packed = {"shape": [2**31 - 1, 64], "data": ""}
    filter_config = {"radius": 1, "capacity": 1}
    for method, path, body, limit in [
        ("PUT", "indexes/x", {"dim": 65_537}, "65536"),
        ("PUT", "embedders/x", {"input_dim": 2**22 + 1, "output_dim": 1}, "4194304"),
        ("PUT", "embedders/x", {"input_dim": 2**22, "output_dim": 999, "sparsity": 1}, "MiB"),
        ("PUT", "filters/x", {"bits": 2**20 + 1, **filter_config}, "1048576"),
        ("POST", "indexes/a/nearest", {"id": 1, "k": 10_001}, "10000"),
        ("POST", "indexes/a/nearest/batch", {"ids": [1] * 10_001}, "10000"),
        ("POST", "indexes/a/nearest/batch", {"ids": [1] * 2001, "k": 5000}, "10000000"),
        ("POST", "indexes/a/nearest/batch", {"ids": [1] * 1900, "k": 5000}, "MiB"),
        ("POST", "indexes/a/items", {"ids": [1], "vectors": packed}, "expected"),
        ("POST", "sets/s/items", {"ids": [1], "sets": [list(range(10**6 + 1))]}, "1000000"),
    ]:
        reply = http.request(method, path, json=body)
        assert (reply.status_code in (422, 507), limit in reply.json()["detail"]) == (True, True), (
            reply.text
        )
    reply = http.post("indexes/a/items", content=b'{"vectors": [[' + b"0," * 20_000_000 + b"0]]}")
    assert (reply.status_code, "parsing" in reply.json()["detail"]) == (507, True)
    reply = http.post("indexes/a/items", content=(b" " * 2**20 for _ in range(257)))
    assert reply.status_code == 507  # Without a length, it meets the budget before its limit.
    assert http.post("indexes/a/items", content=b" " * (257 << 20)).status_code == 413


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_deletion_works_on_a_full_disk_and_outlasts_a_kill(tmp_path):
    with server(tmp_path) as running, Client(running.url) as client:
        fill(client, "kept")
        files, index = set((tmp_path / "arrays").iterdir()), fill(client, "deleted")
        resource.prlimit(running.process.pid, resource.RLIMIT_FSIZE, (20_000, 20_000))
        with pytest.raises(OutOfSpaceError):
            client.create_sets("more")
        index.drop()
        assert set((tmp_path / "arrays").iterdir()) == files
    with local(tmp_path) as url, Client(url) as client:
        assert [info.name for info in client.list_indexes()] == ["kept"]
        assert client.create_index("deleted", 2).describe().count == 0
        assert not list(tmp_path.glob("deleted-*"))
