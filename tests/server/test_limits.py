"""Input past a limit is refused, and no query runs or holds the event loop for long."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import httpx
import numpy as np
import pytest

from nearfar import Client, InvalidRequestError, TransportError
from nearfar_engine.searching import search
from nearfar_server.catalog.attributes.paths import value_at
from nearfar_server.catalog.resources.sets.tokens import Words
from nearfar_server.memory import Accountant, reservation
from tests.holding import held
from tests.processes import eventually, local

ROWS = np.random.default_rng(0).standard_normal((20_000, 64)).astype(np.float32)
ENDLESS = {"queries": [{}] * 10_000, "defaults": {"like": [*range(10_000)], "combine": "any"}}
"""It would take hours."""


def connect(url):
    return socket.create_connection(("127.0.0.1", httpx.URL(url).port), 30)


@pytest.mark.parametrize("size", [70_000, 200 << 20])
@pytest.mark.parametrize("start", [b"GET /", b"GET /healthz HTTP/1.1\r\nCookie: "])
def test_long_headers_are_refused_before_they_end(url, start, size):
    with connect(url) as link, link.makefile("rb") as replies:
        link.sendall(start + b"x" * size)
        assert replies.readline().split()[1] == b"431"
        assert b'"code":"headers_too_large"' in replies.read()


def test_the_limit_is_on_the_headers_of_one_request(http):
    for _ in range(3):
        assert http.get("/healthz", headers={"Cookie": "x" * 60_000}).status_code == 200
    many = {f"X-{number}": "x" * 60 for number in range(1000)}
    assert http.get("/healthz", headers=many).status_code == 431


def test_a_body_without_a_length_has_the_limit_too(tmp_path):
    with local(tmp_path, max_body="1MiB") as url:
        reply = httpx.put(f"{url}/v1/sets/a", content=(b" " * 1024 for _ in range(1025)))
    assert (reply.status_code, "1048576 bytes" in reply.json()["detail"]) == (413, True)


def test_a_caller_who_stops_sending_is_disconnected(tmp_path):
    with local(tmp_path, idle_timeout="0.2s") as url, connect(url) as head, connect(url) as body:
        head.sendall(b"GET /healthz HTTP/1.1\r\nHo")
        body.sendall(b"PUT /v1/sets/a HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
        assert head.recv(99) == b""
        assert b"no more of the body arrived for 0.2s" in body.recv(999)


def test_pipelined_requests_cannot_pile_up(url):
    request = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
    last = request.replace(b"\r\n\r\n", b"\r\nConnection: close\r\n\r\n")
    for count, answered in [(100, range(101, 102)), (2000, range(1000))]:
        with connect(url) as link, link.makefile("rb") as replies:
            link.sendall(request * count + last)
            assert replies.read().count(b"200 OK") in answered


@pytest.mark.parametrize(
    ("around", "most"), [(lambda one: {"$not": one}, 30), (lambda one: {"$and": [one]}, 15)]
)
def test_a_where_keeps_to_the_nesting_limit(client, name, around, most):
    index = client.create_index(name, 1)
    index.upsert([1], [[1]], [{"a": 1}])
    deepest = reduce(lambda inner, _: around(inner), range(most), {"a": 1})
    assert index.count(where=deepest) == 1
    for refused in (index.count, index.delete):
        with pytest.raises(InvalidRequestError, match="nested too deeply; the limit is 32"):
            refused(where=around(deepest))


def test_a_text_has_a_limit(client, name):
    texts = client.create_sets(name, tokenizer={"kind": "qgrams"})
    texts.upsert([1], texts=["é" * (2 << 20)])
    with pytest.raises(InvalidRequestError, match="4194305 bytes; the limit is 4194304"):
        texts.upsert([2], texts=["é" * (2 << 20) + "e"])
    with pytest.raises(InvalidRequestError, match="the limit is 4194304"):
        texts.search(text="x" * (30 << 20))


def test_an_update_has_a_limit_on_its_names(client, name):
    index, names = client.create_index(name, 1), [f"a.{number}" for number in range(1001)]
    ones = dict.fromkeys(names, 1)
    for change in ({"unset": names}, {"increment": ones}, {"set": ones}):
        with pytest.raises(InvalidRequestError, match="at most 1000 names"):
            index.update([1], **change)


def test_a_dotted_name_is_found_without_a_pass_over_the_keys():
    class Unlisted(dict):
        def __iter__(self):
            raise AssertionError

    attributes = Unlisted({f"key{number}": {"n": number} for number in range(500)})
    assert [value_at(attributes, name) for name in ("key7.n", "other.n")] == [[7], []]


@pytest.mark.one_worker
def test_a_long_stored_text_is_not_split_on_the_event_loop(client, name, monkeypatch):
    client.create_sets(f"{name}-texts", tokenizer={"kind": "words"}).upsert(
        [1], texts=["2 " + "word " * 200_000]
    )
    index, threads, split = client.create_index(name, 1), [], Words.split
    index.upsert([1, 2], [[1], [2]])

    def noted(*arguments):
        tokens = split(*arguments)
        threads.append(threading.current_thread().name)
        return tokens

    monkeypatch.setattr(Words, "split", noted)
    assert index.nearest([2], exclude={"sets": f"{name}-texts", "id": 1}).ids == [1]
    assert [one.split("_")[0] for one in threads] == ["nearfar-read"]


@pytest.mark.one_worker
def test_a_small_write_waits_for_memory_off_the_event_loop(tmp_path, monkeypatch):
    is_full, take = True, Accountant.take
    monkeypatch.setattr(Accountant, "take", lambda *given: not is_full and take(*given))
    with local(tmp_path) as url, ThreadPoolExecutor(1) as thread:
        httpx.put(f"{url}/v1/sets/s", json={})
        events = b'{"ids":[%b],"tokens":[%b]}' % ((b",".join([b"1"] * 1000),) * 2)
        with held(monkeypatch, reservation, "check_cancelled") as waits:
            sent = thread.submit(
                httpx.post, f"{url}/v1/sets/s/items/add", content=events, timeout=60
            )
            eventually(lambda: waits)
            assert httpx.get(f"{url}/healthz", timeout=10).status_code == 200
            is_full = False
        assert sent.result().json() == {"count": 1}


@pytest.fixture(scope="module")
def impatient(tmp_path_factory):
    with local(tmp_path_factory.mktemp("data"), query_timeout="0.3s") as url, Client(url) as client:
        client.create_index("a", 64).upsert(range(20_000), ROWS)
        client.create_sets("s").upsert([1, 2], [range(100_000)] * 2)
        client.create_embedder("e", 1 << 20, 8)
        client.index("a").build().wait()
        yield url


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("indexes/a/recommend/batch", ENDLESS),
        ("indexes/a/evaluate", {"ids": [1] * 10_000, "k": 1000}),
        ("sets/s/search/batch", {"ids": [1] * 10_000}),
        ("embedders/e/embed", {"sparse": [{"indices": [1], "values": [1]}] * 100_000}),
    ],
)
def test_every_kind_of_query_has_the_time_limit(impatient, path, body):
    problem = httpx.post(f"{impatient}/v1/{path}", json=body, timeout=30).json()
    assert (problem["status"], problem["code"]) == (422, "timed_out")
    assert "after 0.3s" in problem["detail"]


def test_queries_stop_when_their_callers_have_gone(tmp_path):
    """A request is recorded only once its thread has ended."""
    with local(tmp_path) as url, Client(url) as client, Client(url, timeout=0.5) as hasty:
        client.create_index("a", 64).upsert(range(20_000), ROWS)
        for _ in range(2):
            with pytest.raises(TransportError, match="timeout"):
                hasty.index("a").recommend_batch(ENDLESS["queries"][:50], **ENDLESS["defaults"])
        eventually(lambda: 'batch",status="499"} 2.0' in httpx.get(f"{url}/metrics").text, 10)


@pytest.mark.one_worker
def test_short_queries_pass_slow_ones_on_the_same_index(tmp_path, monkeypatch):
    with local(tmp_path) as url, Client(url, timeout=20, retries=0) as client:
        index = client.create_index("a", 64)
        index.upsert(range(20_000), ROWS)
        is_slow = lambda _scope, group: group.options.k == 9000  # noqa: E731
        with (
            ThreadPoolExecutor(4) as threads,
            held(monkeypatch, search, "find_best", is_slow) as begun,
        ):
            slow = [threads.submit(index.nearest, ROWS[0], k=9000) for _ in range(4)]
            eventually(lambda: len(begun) == 4)
            assert index.get([7]).ids == index.nearest_batch(ROWS[7:300], k=1)[0].ids == [7]
        assert [len(one.result().ids) for one in slow] == [9000] * 4
