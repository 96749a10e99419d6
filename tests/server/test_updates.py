"""Updates, deletions by condition and listings, alone and beside other writes."""

import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from nearfar import Client, InvalidRequestError, OutOfSpaceError, Updated
from nearfar_engine import Segment
from nearfar_server.catalog.collection import log, upkeep
from nearfar_server.catalog.collection.write_queue import WriteQueue
from nearfar_server.storage import Store
from nearfar_server.storage.group_commit import GroupCommit
from tests.processes import eventually, local
from tests.server.test_isolation import held

ROWS = np.random.default_rng(0).standard_normal((3000, 64)).astype(np.float32)


@pytest.fixture(params=["index", "sets"])
def shop(request, client, name):
    attributes = [{"price": n, "tags": ["new"]} for n in range(4)]
    handle = client.create_index(name, 1) if request.param == "index" else client.create_sets(name)
    handle.upsert([0, 1, "2", "c"], [[0], [1], [2], [3]], attributes)
    return handle


def test_attributes_merge_key_by_key(shop):
    changes = [{"stock": 1}, {"price": None}, {}, {"sale": {"to": 5}}]
    assert shop.update([2, 1, "x", "2"], changes, unset=["tags"]) == Updated(2, ["x"])
    assert shop.update(where={"price": {"gte": 2}}, set={"dear": True}, unset=["price"]) == Updated(
        2, []
    )
    assert shop.update([0], set={"price": 9}) == Updated(1, [])
    assert shop.list_items().ids == [0, 1, "2", "c"]
    assert shop.get([0, 1, 2, "c"]).attributes == [
        {"price": 9, "tags": ["new"]},
        {"price": None},
        {"stock": 1, "sale": {"to": 5}, "dear": True},
        {"tags": ["new"], "dear": True},
    ]
    assert shop.delete(where={"dear": True}) == shop.count() == 2


def test_each_id_may_lose_keys_of_its_own(shop):
    assert shop.update([0, 1], unset=[["price"], ["tags", "other"]]) == Updated(2, [])
    assert shop.get([0, 1]).attributes == [{"tags": ["new"]}, {"price": 1}]


@pytest.mark.parametrize(
    ("route", "body", "message"),
    [
        ("update", {"ids": [0, 1], "attributes": [{"a": 1}]}, "attributes: expected 2 rows"),
        ("update", {"ids": [0, 9], "attributes": [{"a": 1}, {"a": "x" * 70_000}]}, "row 1 takes"),
        (
            "update",
            {"ids": [0, 1, 1], "attributes": [{"a": 1}, {"a": "x" * 40_000}, {"b": "x" * 40_000}]},
            "item 1 takes",
        ),
        ("update", {"ids": [0], "attributes": [{"a": 1}], "unset": ["a"]}, "'a' is also given"),
        ("update", {"ids": [0], "attributes": [{}], "set": {}}, "only one of"),
        ("update", {"ids": [0, 1], "unset": ["a", ["b"]]}, "unset: expected a list of keys"),
        ("update", {"ids": [0]}, "nothing would change"),
        ("update", {"set": {"a": 1}}, "exactly one of `ids` and `where`"),
        ("update", {"where": {}, "attributes": [{}]}, "with `where`"),
        ("delete", {"where": {}}, "at least one test"),
        ("delete", {"where": {"$and": [{}]}}, "at least one test"),
        ("delete", {"ids": [0], "where": {"price": 1}}, "exactly one of"),
        ("list", {"cursor": "17"}, "cursor: expected the `next_cursor`"),
        ("list", {"cursor": "é"}, "cursor: expected the `next_cursor`"),
    ],
)
def test_a_refused_request_changes_nothing(shop, http, route, body, message):
    before, reply = (
        shop.list_items().records(),
        http.post(f"/v1/{shop._path}/items/{route}", json=body),
    )
    assert (reply.status_code, message in reply.json()["detail"]) == (422, True), reply.text
    assert shop.list_items().records() == before


def test_vectors_are_updated_through_an_embedder(client, name):
    embedder = client.create_embedder(f"{name}-e", 64, 8)
    index = client.create_index(name, metric="cosine", embedder=embedder.name)
    index.upsert([1, 2], ROWS[:2], [{"a": 1}, {"a": 2}])
    assert index.update([3, 1], [{}, {"b": 1}], vectors=ROWS[2:4]) == Updated(1, [3])
    with pytest.raises(InvalidRequestError, match="vectors: row 1"):
        index.update([2, 1], set={"a": 0}, vectors=[ROWS[0], np.zeros(64)])
    listing = index.list_items(with_vectors=True)
    assert listing.attributes == [{"a": 1, "b": 1}, {"a": 2}]
    assert np.array_equal(listing.vectors, embedder.embed(ROWS[[3, 1]]))


def test_frames_go_in_and_come_out(client, name):
    index = client.create_index(name, 1)
    added = pd.to_datetime(["2024-03-01 00:30+01:00", "2024-03-01 01:30+01:00"])
    index.upsert([1, 2], [[1], [2]], pd.DataFrame({"added": added, "id": ["a", "b"]}))
    stock = pd.DataFrame({"item": [2.0, 1.0], "stock": [np.nan, 4]})
    index.update(stock["item"], stock[["stock"]])
    where = {"added": {"lt": pd.Timestamp("2024-03-01")}, "stock": {"in": stock["stock"].dropna()}}
    result = index.nearest([0], where=where, with_attributes=pd.Index(["stock", "id"]))
    assert result.records() == [{"id": 1, "distance": 1, "stock": 4, "attributes.id": "a"}]
    assert [array.dtype for array in result.arrays()] == [np.int64, np.float64]
    frame = pd.DataFrame(index.list_items(with_vectors=True).records())
    assert frame["stock"].isna().tolist() == [False, True]
    assert np.stack(frame["vector"]).tolist() == [[1], [2]]
    assert pd.DataFrame(index.count_by("id")).to_dict("list") == {
        "value": ["a", "b"],
        "count": [1, 1],
    }


def test_updates_rewrite_no_vector_and_start_no_build(tmp_path, monkeypatch):
    """They go on until the log is shortened, so that a restart reads stored layers."""
    monkeypatch.setattr(log, "_MOST_COST", 5000)
    with local(tmp_path) as url, Client(url) as client:
        index = client.create_index("a", 64)
        index.upsert(range(2900), ROWS[:2900], [{"n": n} for n in range(2900)])
        index.build().wait()
        index.upsert(range(2900, 3000), ROWS[2900:], [{"n": n} for n in range(2900, 3000)])
        files, shortened = set((tmp_path / "arrays").iterdir()), threading.Event()
        monkeypatch.setattr(upkeep, "shorten_log", signalling(upkeep.shorten_log, shortened))
        with held(monkeypatch, Segment, "build") as builds:
            for step in range(40):
                index.update(range(step, 3000, 97), set={f"step {step % 3}": step})
            assert shortened.wait(60)
            index.update([0, 2999], unset=["n"])
        assert (builds, index.describe().unbuilt) == ([], 100)
        assert set((tmp_path / "arrays").iterdir()) == files
        before = index.list_items().records()
    with local(tmp_path) as url, Client(url) as client:
        assert client.index("a").list_items().records() == before
        assert client.index("a").count({"step 0": 39}) == len(range(39, 3000, 97))


def test_the_log_is_shortened_though_builds_fail(tmp_path, monkeypatch):
    def fail(*_arguments):
        raise MemoryError

    shortened = threading.Event()
    monkeypatch.setattr(upkeep, "build", fail)
    monkeypatch.setattr(log, "_MOST_COST", 1)
    monkeypatch.setattr(upkeep, "_RETRY", 0.1)
    monkeypatch.setattr(upkeep, "shorten_log", signalling(upkeep.shorten_log, shortened))
    with local(tmp_path) as url, Client(url) as client:
        client.create_index("a", 64).upsert(range(3000), ROWS)
        client.index("a").update([1], set={"a": 1})
        assert shortened.wait(30)


def test_an_update_keeps_to_the_memory_budget_unless_it_frees_memory(tmp_path):
    """The texts alone would fit. Their columns would not."""
    with local(tmp_path, memory_budget="1700KiB") as url, Client(url) as client:
        index = client.create_index("a", 1)
        index.upsert(range(1000), np.ones((1000, 1)), [{"text": "x" * 1000}] * 1000)
        with pytest.raises(OutOfSpaceError, match="this write"):
            index.update(where={}, set={"numbers": [*range(100)]})
        assert index.get([0]).attributes == [{"text": "x" * 1000}]
    with local(tmp_path, memory_budget="100KiB") as url, Client(url) as client:
        assert client.index("a").update(where={}, unset=["text"]).updated == 1000


def test_a_failed_write_leaves_no_cycle_that_holds_its_data():
    def commit(writes):
        outcomes = []
        try:
            raise ValueError(len(writes))
        except ValueError as error:
            outcomes.append(error)
        return outcomes

    gone = weakref.ref(write := np.zeros(1))
    gc.disable()
    try:
        with suppress(ValueError):
            GroupCommit().submit(write, lambda writes: int(f"{writes}"))
        with ThreadPoolExecutor(1) as threads:
            assert isinstance(WriteQueue().submit(write, commit, threads).exception(), ValueError)
        del write
        assert gone() is None
    finally:
        gc.enable()


def waiting_in(queue):
    return len(queue._waiting if isinstance(queue, WriteQueue) else queue._waiting.writes)


def signalling(function, event):
    return lambda *arguments: (function(*arguments), event.set())[0]


def test_concurrent_updates_of_different_keys_all_last(shop):
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda n: shop.update([1], [{f"key {n}": n}]), range(64)))
    assert shop.get([1]).attributes == [
        {"price": 1, "tags": ["new"]} | {f"key {n}": n for n in range(64)}
    ]


@pytest.mark.parametrize("indexes", [1, 9])
def test_writes_that_wait_together_share_a_sync_and_fail_apart(tmp_path, monkeypatch, indexes):
    with local(tmp_path) as url, Client(url) as client, ThreadPoolExecutor(9) as threads:
        handles = [client.create_index(f"i{n % indexes}", 1) for n in range(9)]
        for n, index in enumerate(handles):
            index.upsert([n], [[n]], [{"long": "x" * 40_000}])
        changes = [{"more": "x" * 40_000 * (n == 8)} for n in range(9)]
        queues = set()
        for kind in (GroupCommit, WriteQueue):
            monkeypatch.setattr(
                kind, "submit", lambda q, *rest, own=kind.submit: queues.add(q) or own(q, *rest)
            )
        with held(monkeypatch, Store, "_finish_deletions") as transactions:
            writes = [threads.submit(handles[0].update, [0], changes[:1])]
            eventually(lambda: transactions)
            writes += [threads.submit(handles[n].update, [n], [changes[n]]) for n in range(1, 9)]
            eventually(lambda: sum(map(waiting_in, [*queues])) + writes[8].done() == 8)
        assert [write.result().updated for write in writes[:8]] == [1] * 8
        assert "item 8 takes" in str(writes[8].exception())
        assert len(transactions) == 2
        assert ["more" in handles[n].get([n]).attributes[0] for n in range(9)] == [True] * 8 + [
            False
        ]


def test_a_listing_gives_each_lasting_item_once_whatever_happens_meanwhile(client, name):
    index, rng, cursor, listed = client.create_index(name, 64), np.random.default_rng(0), None, []
    lasting, is_done = rng.permutation(1500).tolist(), threading.Event()
    index.upsert(lasting, ROWS[:1500], [{"lasts": True}] * 1500)

    def write(step):
        rewritten = [str(n) if step % 2 else n for n in rng.choice(lasting, 100).tolist()]
        index.upsert(rewritten, ROWS[:100], [{"lasts": True}] * 100)
        index.update(rng.choice(lasting, 50), set={"step": step})
        index.upsert([f"{step}-{n}" for n in range(30)], ROWS[:30], [{"passing": step}] * 30)
        index.delete(where={"passing": {"lt": step}})
        if step % 4 == 0:
            index.build().wait()

    def keep_updating():
        while not is_done.is_set():
            index.update(lasting[:20], vectors=ROWS[:20])

    with ThreadPoolExecutor(1) as thread:
        updating = thread.submit(keep_updating)
        try:
            for step in range(100):
                page = index.list_items(limit=101, cursor=cursor)
                listed += [int(one["id"]) for one in page.records() if "lasts" in one]
                if not (cursor := page.next_cursor):
                    break
                write(step)
        finally:
            is_done.set()
    updating.result()
    assert listed == list(range(1500))
