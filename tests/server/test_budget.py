"""What counts against the memory budget, and what happens when it is short."""

import base64
import itertools
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import numpy as np
import orjson
import pyarrow.parquet
import pytest

from nearfar import Client, JobError, OutOfSpaceError
from nearfar_engine import Graph
from nearfar_server.catalog.collection import rewrites
from tests.holding import held
from tests.processes import eventually, local

MIB = 1 << 20
ROWS = np.random.default_rng(0).standard_normal((30_720, 256)).astype(np.float32)  # 30 MiB.
EXPORT = b"GET /v1/indexes/a/export HTTP/1.1\r\nHost: localhost\r\n\r\n"
PAGE = (
    b"POST /v1/indexes/a/items/list HTTP/1.1\r\nHost: localhost\r\nContent-Length: 38\r\n\r\n"
    b'{"limit": 30000, "with_vectors": true}'
)


def reserved(url):
    metrics = httpx.get(f"{url}/metrics").text
    return float(re.search(r"^nearfar_memory_reserved_bytes (\S+)", metrics, re.MULTILINE)[1])


def outcomes_of(work, count):
    with ThreadPoolExecutor(count) as threads:
        running = [threads.submit(work, number) for number in range(count)]
    return [type(one.exception()) if one.exception() else one.result() for one in running]


@pytest.mark.parametrize(("rows", "stored"), [(30_720, 0), (7000, 4)])
def test_uploads_that_arrive_together_keep_to_the_budget(tmp_path, rows, stored):
    """The larger ones could not even be parsed within it."""
    vectors = {"shape": [rows, 256], "data": base64.b64encode(ROWS[:rows]).decode()}
    body = orjson.dumps({"ids": list(range(rows)), "vectors": vectors})
    with local(tmp_path, memory_budget="40MiB") as url, Client(url) as client:
        indexes = [client.create_index(f"i{number}", 256) for number in range(6)]
        send = partial(httpx.post, content=body, timeout=60)
        statuses = outcomes_of(lambda n: send(f"{url}/v1/indexes/i{n}/items").status_code, 6)
        assert (set(statuses) <= {200, 507}, statuses.count(200) - stored in (0, 1)) == (True, True)
        assert sum(index.describe().count for index in indexes) == rows * statuses.count(200)
        assert sum(index.describe().memory_bytes for index in indexes) <= 40 * MIB


def test_the_sdk_splits_a_chunk_that_is_too_large_to_work_on(tmp_path):
    with local(tmp_path, memory_budget="40MiB") as url, Client(url) as client:
        index = client.create_index("a", 256)
        assert index.upsert(range(20_000), ROWS[:20_000], batch_size=20_000) == 20_000
        with pytest.raises(OutOfSpaceError, match=r"this update|these items"):
            index.update(where={}, set={"text": "x" * 600})
        assert index.get([0, 19_999]).attributes == [{}, {}]


def test_an_import_may_fill_most_of_the_budget_and_no_more(tmp_path):
    table = pyarrow.table({"id": range(len(ROWS)), "vector": list(ROWS)})
    pyarrow.parquet.write_table(table, file := tmp_path / "rows.parquet")
    with local(tmp_path / "data", memory_budget="64MiB") as url, Client(url) as client:
        assert client.create_index("a", 256).import_file(file).wait().result["count"] == len(ROWS)
        client.index("a").build().wait()
        with pytest.raises(JobError, match="memory budget leaves") as failure:
            client.create_index("b", 256).import_file(file).wait()
        assert (failure.value.status, client.index("b").describe().count) == (507, 0)


def test_large_batches_that_fit_only_alone_take_turns(tmp_path):
    with local(tmp_path, memory_budget="40MiB") as url, Client(url) as client:
        client.create_index("a", 8).upsert(range(2000), ROWS[:2000, :8])

        def ask(_number):
            body = {"ids": list(range(600)), "k": 1000}
            reply = httpx.post(f"{url}/v1/indexes/a/nearest/batch", json=body, timeout=60)
            return reply.status_code, len(reply.content) > 20 * MIB

        assert outcomes_of(ask, 4) == [(200, True)] * 4


def test_one_large_set_can_be_replaced_among_many_small_ones(tmp_path):
    """Its dead row is one of thousands, but has most of the bytes."""
    with local(tmp_path, memory_budget="6MiB") as url, Client(url, retries=0) as client:
        sets = client.create_sets("s")
        sets.upsert(range(5000), [[row] for row in range(5000)])
        for turn in range(12):
            sets.upsert(["large"], [range(turn, turn + 60_000)])
            if turn % 4 == 0:
                sets.build().wait()
        assert sets.get(["large"]).sets[0][0] == 11


def test_deleting_makes_room_at_once(tmp_path):
    with local(tmp_path, memory_budget="20MiB") as url, Client(url, retries=0) as client:
        index = client.create_index("a", 256)
        with pytest.raises(OutOfSpaceError, match="delete items"):
            index.upsert(range(30_720), ROWS, batch_size=1000)
        count = index.describe().count
        index.delete(range(0, count, 5))
        assert index.upsert(range(count, count + count // 6), ROWS[: count // 6]) < count


def stalled_on(url, request):
    """A connection that has read only the start of its reply."""
    link = socket.create_connection(("127.0.0.1", httpx.URL(url).port), 60)
    link.sendall(request)
    assert b"200 OK" in link.recv(100)
    return link


def test_the_old_data_that_a_stalled_export_reads_is_counted(tmp_path):
    with local(tmp_path, memory_budget="300MiB") as url, Client(url) as client:
        index = client.create_index("a", 256)
        index.upsert(range(30_720), ROWS)
        with stalled_on(url, EXPORT):
            index.upsert(range(30_720), -ROWS)
            index.build().wait()
            eventually(lambda: reserved(url) > ROWS.nbytes, 10)
        eventually(lambda: reserved(url) == 0)


@pytest.mark.parametrize("asking", [EXPORT, PAGE])
def test_a_reply_that_is_not_read_is_ended(tmp_path, asking):
    with local(tmp_path, idle_timeout="1s") as url, Client(url) as client:
        client.create_index("a", 256).upsert(range(30_720), ROWS)
        client.index("a").build().wait()
        with stalled_on(url, asking) as link, link.makefile("rb") as rest:
            eventually(lambda: reserved(url) == 0)
            assert len(rest.read()) < ROWS.nbytes


def test_a_full_server_still_searches_its_sets(tmp_path):
    """Room for the inverted index is set aside when the sets are written."""
    with local(tmp_path, memory_budget="40MiB") as url, Client(url, retries=0) as client:
        sets, tokens = client.create_sets("s"), np.arange(3_000_000).reshape(-1, 100)
        with pytest.raises(OutOfSpaceError, match="delete items"):
            sets.upsert(range(len(tokens)), tokens, batch_size=700)
        assert sets.search([7, 8]).ids == [0]
        assert sets.describe().memory_bytes <= 40 * MIB


def test_a_deleted_index_leaves_nothing_counted(tmp_path):
    with local(tmp_path, memory_budget="100MiB") as url, Client(url) as client:
        for _ in range(2):
            index = client.create_index("a", 256)
            index.upsert(range(30_720), ROWS)
            index.build().wait()
            assert index.nearest_batch(ROWS[:50], k=1)[7].ids == [7]
            index.drop()
            eventually(lambda: reserved(url) == 0, 5)


def test_a_build_does_not_hold_the_attributes_that_updates_replace(tmp_path, monkeypatch):
    with local(tmp_path, memory_budget="40MiB") as url, Client(url, retries=0) as client:
        index, texts = client.create_index("a", 1), [{"text": "x" * 4000}] * 8000
        index.upsert(range(8000), np.ones((8000, 1)), texts, batch_size=500)
        index.build().wait()
        index.delete(range(1, 8000, 400))
        calls = itertools.count()
        with held(monkeypatch, rewrites, "_merged", lambda *_: next(calls) == 0) as begun:
            job = index.build()
            eventually(lambda: begun)
            begun.clear()  # It has the old parts.
            for first in range(0, 8000, 1000):
                index.update(range(first, first + 1000, 5), set={"stock": 1})
            eventually(lambda: reserved(url) < 8 * MIB, 10)
        assert (job.wait(60).state, index.count(where={"stock": 1})) == ("done", 1600)


def test_other_indexes_are_built_and_replaced_during_a_graph_build(tmp_path, monkeypatch):
    with local(tmp_path, memory_budget="60MiB") as url, Client(url, retries=0) as client:
        slow, other = client.create_index("slow", 256), client.create_index("other", 256)
        slow.upsert(range(3000), ROWS[:3000])
        with held(
            monkeypatch, Graph, "build", lambda _graph, _ivf, rows, *_: len(rows) > 99
        ) as begun:
            job = slow.build({"graph": {}})
            eventually(lambda: begun)
            for turn in range(8):
                other.upsert(range(10_000), ROWS[turn:][:10_000])
            eventually(lambda: other.describe().unbuilt == 0)
            small = client.create_index("small", 256)
            small.upsert(range(99), ROWS[:99])
            assert small.build({"graph": {}}).wait(30).state == "done"
            assert job.refresh().state == "running"
        assert job.wait().state == "done"
