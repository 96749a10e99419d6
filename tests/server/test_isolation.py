"""One caller's slow or abandoned request does not hold up the others."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import pytest

from nearfar import Client, TransportError
from nearfar_engine import Fjlt
from nearfar_engine.searching import search
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.joins.inputs import JoinInput
from nearfar_server.storage import Store
from tests.holding import held
from tests.processes import eventually, local

ROWS = np.random.default_rng(0).standard_normal((500, 64)).astype(np.float32)
YEARS = [{"year": row} for row in range(500)]


@pytest.fixture
def own(tmp_path):
    """A server with one small index, and a client that gives up long before `held` does."""
    with local(tmp_path) as url, Client(url, timeout=10, retries=0) as client:
        client.create_index("small", 64).upsert(range(500), ROWS, YEARS)
        yield url, client


def assert_reads_work(url, client):
    index = client.index("small")
    assert [result.ids for result in index.nearest_batch(ROWS[:2], k=1)] == [[0], [1]]
    assert index.nearest(ROWS[0], where={"year": 7}).ids == index.get([7]).ids == [7]
    assert httpx.get(f"{url}/metrics", timeout=10).status_code == 200


def test_reads_and_other_writes_go_on_while_an_embedder_is_made(own, monkeypatch):
    url, client = own
    with ThreadPoolExecutor(1) as thread, held(monkeypatch, Fjlt, "of") as begun:
        making = thread.submit(client.create_embedder, "e", 64, 8)
        eventually(lambda: begun)
        assert client.create_index("other", 2).describe().dim == 2
        assert_reads_work(url, client)
    assert making.result().describe().output_dim == 8


def test_reads_go_on_while_every_write_waits_for_the_disk(own, monkeypatch):
    url, client = own
    client.create_sets("s").upsert([1, 2], [[1], [1]])
    job = client.join("s", threshold=1).wait()
    with ThreadPoolExecutor(40) as threads, held(monkeypatch, Store, "_finish_deletions") as begun:
        writes = [threads.submit(client.create_index, f"new-{n}", 2) for n in range(40)]
        eventually(lambda: begun)
        assert_reads_work(url, client)
        assert len(job.pairs()) == 1
    assert len({write.result().name for write in writes}) == 40


@pytest.mark.one_worker
def test_a_slow_condition_on_one_index_holds_up_no_other(own, monkeypatch):
    url, client = own
    slow, where = client.create_index("slow", 64), {"year": {"in": [3, *range(1000, 6000)]}}
    slow.upsert(range(499), ROWS[:499], YEARS[:499])
    slowly = lambda _selection, snapshot: snapshot.count == 499  # noqa: E731
    with (
        ThreadPoolExecutor(20) as threads,
        held(monkeypatch, Selection, "listed", slowly) as begun,
    ):
        asked = [threads.submit(slow.nearest, ROWS[0], where=where) for _ in range(20)]
        eventually(lambda: begun)
        for _ in range(10):
            assert_reads_work(url, client)
    assert [one.result().ids for one in asked] == [[3]] * 20


def test_callers_who_stop_waiting_for_a_job_free_their_slots(tmp_path, monkeypatch):
    with (
        local(tmp_path, max_pending=3) as url,
        Client(url) as client,
        held(monkeypatch, JoinInput, "run"),
    ):
        job = client.join(client.create_sets("s").name, threshold=1)
        with ExitStack() as callers:
            for _ in range(3):
                link = callers.enter_context(
                    socket.create_connection(("127.0.0.1", httpx.URL(url).port))
                )
                link.sendall(
                    f"GET /v1/jobs/{job.id}?wait=99 HTTP/1.1\r\nHost: localhost\r\n\r\n".encode()
                )
            eventually(lambda: httpx.get(f"{url}/v1/sets").status_code == 429)
        left = 'route="/v1/jobs/{job_id}",status="499"} 3.0'
        eventually(lambda: left in httpx.get(f"{url}/metrics").text, 10)
        assert job.refresh().state == "running"


@pytest.mark.one_worker
def test_a_batch_stops_when_its_caller_has_gone_and_is_not_sent_again(tmp_path, monkeypatch):
    with local(tmp_path) as url, Client(url) as client, Client(url, timeout=0.5) as hasty:
        client.create_index("small", 64).upsert(range(500), ROWS)
        with held(monkeypatch, search, "find_best") as groups:
            with pytest.raises(TransportError, match="timeout"):
                hasty.index("small").nearest_batch(np.tile(ROWS, (10, 1)))
            eventually(lambda: groups[0][1].deadline.moment < 0, 10)
        eventually(lambda: 'batch",status="499"} 1.0' in httpx.get(f"{url}/metrics").text, 10)
    assert len(groups) <= 2  # One for each thread.
