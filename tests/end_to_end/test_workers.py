"""Servers with two query workers. `make test-all` also runs the API's tests against one."""

import json
import os
import shutil
import signal
import socket
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from nearfar import Client, NotFoundError, OutOfSpaceError
from tests.effort import rounds
from tests.processes import eventually, nearfar, server, worker_pids

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")

KEY, MAX_PENDING, WRITES = "the-key", 4, rounds(250, 2000)
SETTINGS = {"NEARFAR_WORKERS": "2", "NEARFAR_API_KEY": KEY, "NEARFAR_READ_KEY": "reader"}
LIMITS = {"NEARFAR_MAX_PENDING": str(MAX_PENDING), "NEARFAR_MEMORY_BUDGET": "64MiB"}
ROWS = np.random.default_rng(0).standard_normal((5000, 32)).astype(np.float32)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with server(tmp_path_factory.mktemp("workers"), **SETTINGS, **LIMITS) as started:
        yield started


@pytest.fixture
def writer(running):
    with Client(running.url, KEY, retries=0) as client:
        yield client


@pytest.fixture
def readers(running):
    with one_for_each_worker(running.url) as clients:
        yield clients


def http_of(client):
    return client._mode._pool.get()


def worker_of(client):
    """Each process begins its request ids with a prefix of its own."""
    return http_of(client).get("/healthz").headers["x-request-id"].split("-")[0]


@contextmanager
def one_for_each_worker(url):
    with ExitStack() as stack:
        found = {}
        while len(found) < 2:
            client = stack.enter_context(Client(url, KEY, retries=0))
            if found.setdefault(worker_of(client), client) is not client:
                client.close()
        yield list(found.values())


def metric(url, name, **labels):
    """The sum of the samples that have these labels."""
    text = httpx.get(f"{url}/metrics", headers={"Authorization": f"Bearer {KEY}"}, timeout=60).text
    samples = [one for family in text_string_to_metric_families(text) for one in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def sending_head(url, path, length):
    """A connection on which the server has begun a request, and waits for its body."""
    link = socket.create_connection(("127.0.0.1", httpx.URL(url).port), 30)
    head = f"POST /v1/{path} HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {KEY}\r\n"
    link.sendall(f"{head}Expect: 100-continue\r\nContent-Length: {length}\r\n\r\n".encode())
    assert b"100 Continue" in link.recv(999)
    return link


def has_ended(pid):
    with suppress(FileNotFoundError, ProcessLookupError):
        return "State:\tZ" in Path(f"/proc/{pid}/status").read_text()
    return True


@pytest.mark.random_rounds
def test_every_read_sees_the_write_before_it_across_builds(running, writer, readers, name):
    """The newest item always lies furthest out. Bulk writes set off builds in the background."""
    index, builds = writer.create_index(name, 32), []
    forwarded = metric(running.url, "nearfar_forwarded_queries_total")
    for step in range(WRITES):
        if step % 250 == 0:
            index.upsert(range(1000 + step, 6000 + step), ROWS)
        elif step % 250 == 125:
            builds.append(index.build())
        if step % 4 == 0:
            newest = step % 1000
            index.upsert([newest], np.full((1, 32), 100 + step), [{"step": step}])
        elif step % 4 < 3:
            index.update([newest], [{"step": step}])
        else:
            index.delete([newest])
        for reader in readers:
            (hit,) = reader.index(name).furthest(np.zeros(32), k=1, with_attributes=True).hits
            assert hit.id >= 1000 if step % 4 == 3 else hit.attributes == {"step": step}
    assert [build.wait().state for build in builds] == ["done"] * (WRITES // 250)
    forwarded = metric(running.url, "nearfar_forwarded_queries_total") - forwarded
    assert forwarded < WRITES, "the workers are to answer most of the queries themselves"
    index.drop()


def test_an_event_changes_the_very_next_recommendation_on_every_worker(writer, readers, name):
    """Bulk events set off folds and builds in the background."""
    writer.create_index(name, 1).upsert(range(100), np.arange(100)[:, None])
    history, seen = writer.create_sets(f"{name}-seen"), {"sets": f"{name}-seen", "id": "ann"}
    for step in range(99):
        if step % 33 == 0:
            history.add(np.arange(20_000) % 5000, np.arange(20_000))
        history.add("ann", step)
        for reader in readers:
            like = seen | {"last": 1}
            assert reader.index(name).recommend(like, exclude=seen, k=1).ids == [step + 1]
            assert reader.sets(history.name).search([step], only=["ann"]).ids == ["ann"]
    for handle in (history, writer.index(name)):
        handle.drop()


def test_switches_deletions_and_finished_builds_are_seen_at_once(writer, readers, name):
    for step in range(12):
        index = writer.create_index(f"{name}-{step % 2}", 32)
        index.upsert(range(step, step + 300), ROWS[:300])
        writer.set_alias(name, index.name)
        assert [one.index(name).nearest(ROWS[0], k=1).ids for one in readers] == [[step]] * 2
        index.build({"ordering": {}}).wait()
        expected = index.furthest(ROWS[0], method="ordering").hits
        for reader in readers:
            assert reader.index(name).furthest(ROWS[0], method="ordering").hits == expected
        if step:
            writer.index(old := f"{name}-{1 - step % 2}").drop()
            for reader in readers:
                with pytest.raises(NotFoundError, match=old):
                    reader.index(old).nearest(ROWS[0])


def test_the_workers_answer_every_kind_of_query_without_the_owner(running, writer, readers, name):
    writer.create_index(name, 32).upsert(range(50), ROWS[:50])
    writer.create_sets(f"{name}-s").upsert([7], [["a", "b"]])
    writer.create_filter(f"{name}-f", bits=16, radius=0, capacity=9).add(["abcd"])
    writer.create_embedder(f"{name}-e", 32, 4)

    def answers(client):
        return (
            client.index(name).nearest(ROWS[0]).hits,
            client.index(name).recommend(like=[1, 2]).hits,
            client.sets(f"{name}-s").search(["a"]).hits,
            http_of(client)
            .post(f"/v1/filters/{name}-f/check", json={"codes": ["abcd"]})
            .json()["near"],
            client.embedder(f"{name}-e").embed(ROWS[:1]).tolist(),
        )

    def none_is_forwarded():
        before = metric(running.url, "nearfar_forwarded_queries_total")
        assert [answers(reader) for reader in readers] == [expected] * 2
        return metric(running.url, "nearfar_forwarded_queries_total") == before

    expected = answers(writer)
    assert all(expected)
    eventually(none_is_forwarded)
    running.process.send_signal(signal.SIGSTOP)
    try:
        assert [answers(reader) for reader in readers] == [expected] * 2
    finally:
        running.process.send_signal(signal.SIGCONT)


def test_no_process_keeps_the_files_of_a_deleted_index(running, writer, name):
    def removed_files_in_use():
        pids = [running.process.pid, *worker_pids(running).values()]
        lines = [line for pid in pids for line in Path(f"/proc/{pid}/maps").read_text().split("\n")]
        return [line for line in lines if line.endswith(".npz (deleted)")]

    index = writer.create_index(name, 32)
    index.upsert(range(5000), ROWS)
    index.build().wait()
    for pid in worker_pids(running).values():
        eventually(lambda pid=pid: ".npz\n" in Path(f"/proc/{pid}/maps").read_text())
    index.drop()
    eventually(lambda: not removed_files_in_use(), 10)


def test_keys_and_the_budget_hold_on_every_worker(running, writer, readers, name):
    index = writer.create_index(name, 4096)
    for reader in readers:
        http, path = http_of(reader), f"/v1/indexes/{name}"
        for key, statuses in [("wrong", [401, 401]), ("reader", [200, 403])]:
            headers = {"Authorization": f"Bearer {key}"}
            replies = [
                http.post(f"{path}/{end}", headers=headers) for end in ("items/count", "build")
            ]
            assert [reply.status_code for reply in replies] == statuses
    rows = np.ones((2500, 4096), np.float32)  # 39 MiB.
    readers[0].index(name).upsert(range(2500), rows)
    with pytest.raises(OutOfSpaceError):
        readers[1].index(name).upsert(range(2500, 5000), rows)
    assert 0 < metric(running.url, "nearfar_memory_bytes") <= 64 << 20
    index.drop()


def test_requests_in_flight_are_counted_over_all_processes(running, writer, readers, name):
    """Imports that wait for their files are held in the owner. The workers count them too."""
    writer.create_index(name, 32)
    count = f"/v1/indexes/{name}/items/count"

    def statuses():
        return [http_of(reader).post(count).status_code for reader in readers]

    with ExitStack() as links:
        for _ in range(MAX_PENDING):
            assert statuses() == [200, 200]
            links.enter_context(sending_head(running.url, f"indexes/{name}/import", 99))
        assert statuses() == [429, 429]
    eventually(lambda: statuses() == [200, 200], 10)


def test_the_metrics_cover_all_processes_and_count_a_request_once(running, readers, name):
    def counted(route):
        return metric(running.url, "nearfar_request_seconds_count", route=f"/v1/sets/{route}")

    before = counted("{name}"), counted("{name}/items/count")
    for reader in readers:
        reader.create_sets(name).count()
    assert (counted("{name}"), counted("{name}/items/count")) == (before[0] + 2, before[1] + 2)
    for process in ("owner", "worker-1", "worker-2"):
        assert metric(running.url, "process_resident_memory_bytes", process=process) > 0


def test_a_pool_of_connections_is_shared_evenly(running):
    with ExitStack() as stack:
        clients = [stack.enter_context(Client(running.url)) for _ in range(12)]

        def is_even():
            workers = [worker_of(client) for client in clients]
            return 5 <= workers.count(workers[0]) <= 7

        eventually(is_even, 10)


def test_a_killed_worker_is_replaced_and_a_stop_drains_all(tmp_path):
    folders = {"TMPDIR": str(tmp_path)}
    with server(tmp_path / "data", **SETTINGS, **folders) as running, ExitStack() as stack:
        url, first_pids = running.url, worker_pids(running)
        client = stack.enter_context(Client(url, KEY))
        index = client.create_index("a", 32)
        index.upsert(range(5000), ROWS)
        os.kill(first_pids[1], signal.SIGKILL)
        eventually(lambda: "Worker 1 ended" in running.log())
        index.delete([0])
        hits = index.nearest(ROWS[0]).hits
        eventually(lambda: metric(url, "nearfar_workers_ready") == 2)
        assert metric(url, "nearfar_workers_replaced_total") == 1
        assert worker_pids(running)[2] == first_pids[2]
        with one_for_each_worker(url) as readers:
            assert [reader.index("a").nearest(ROWS[0]).hits for reader in readers] == [hits] * 2

        body = json.dumps({"ids": [1]}).encode()
        paths = ["indexes/a/items/get", "indexes/a/items/delete"] * 2
        links = [stack.enter_context(sending_head(url, path, len(body))) for path in paths]
        running.process.terminate()
        eventually(lambda: "Stopping" in running.log())
        for link in links:
            link.sendall(body)
            assert b"200 OK" in link.recv(999)
        assert running.process.wait(60) == 0
        assert all(map(has_ended, worker_pids(running).values()))
        assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_a_hung_worker_is_replaced_and_a_hung_owner_fails_the_probes(tmp_path):
    with server(tmp_path, **SETTINGS) as running, Client(running.url, KEY) as client:
        url, first_pids = running.url, worker_pids(running)

        def probes():
            return [httpx.get(f"{url}/{one}").status_code for one in ("healthz", "readyz")]

        os.kill(first_pids[1], signal.SIGSTOP)
        assert (probes(), client.create_index("a", 2).describe().count) == ([200, 200], 0)
        eventually(lambda: worker_pids(running)[1] != first_pids[1])
        eventually(lambda: metric(url, "nearfar_workers_ready") == 2)
        pids = worker_pids(running)
        assert (has_ended(first_pids[1]), pids[2]) == (True, first_pids[2])

        running.process.send_signal(signal.SIGSTOP)
        eventually(lambda: probes() == [503, 503])
        running.process.send_signal(signal.SIGCONT)
        eventually(lambda: probes() == [200, 200])
        assert worker_pids(running) == pids


def test_the_server_recovers_when_its_temporary_folder_is_removed(tmp_path):
    with server(tmp_path / "data", **SETTINGS, TMPDIR=str(tmp_path)) as running:
        url, first_pids = running.url, worker_pids(running)
        shutil.rmtree(next(tmp_path.glob("nearfar-*")))
        with Client(url, KEY) as client:
            assert client.create_index("a", 2).upsert([1], [[1, 2]]) == 1
            eventually(lambda: not set(first_pids.values()) & set(worker_pids(running).values()))
            eventually(lambda: metric(url, "nearfar_workers_ready") == 2)
            assert client.index("a").count() == 1
        route = "/v1/indexes/{name}/items/count"
        assert metric(url, "nearfar_request_seconds_count", route=route) == 1


def test_the_workers_end_with_their_owner(tmp_path):
    folders = {"TMPDIR": str(tmp_path)}
    with server(tmp_path / "data", until="Preparing kernels", **SETTINGS, **folders) as running:
        pids = worker_pids(running).values()
    assert len(pids) == 2
    eventually(lambda: all(map(has_ended, pids)))
    assert [path.name for path in tmp_path.iterdir()] == ["data"]


def test_workers_are_refused_where_each_would_compile_the_kernels(tmp_path):
    (tmp_path / "home").write_text("A file, so that not even root can write below it.")
    nowhere = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": ""}
    run = nearfar("serve", "--port", 0, "--data-dir", tmp_path, "--workers", 2, **nowhere)
    assert (run.returncode, "NUMBA_CACHE_DIR" in run.stderr) == (1, True)
