"""HTTP as other clients speak it."""

import asyncio
import json
import logging
import socket
from contextlib import contextmanager
from http.client import parse_headers

import httpx
import pytest

from nearfar_server.api.bodies import Incoming
from nearfar_server.errors import UnreadableError
from nearfar_server.settings import Settings
from tests.processes import eventually, local

OFFER = b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"


@contextmanager
def connected(url):
    with socket.create_connection(("127.0.0.1", httpx.URL(url).port), 30) as link:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with link.makefile("rb") as replies:
            yield link, replies


def reply_from(replies):
    status = int(replies.readline().split()[1])
    return status, json.loads(replies.read(int(parse_headers(replies)["content-length"])))


def offering(method, path, body, chunked=False):
    """The head and the body, as Java's HttpClient and `curl --http2` send them."""
    head, data = f"{method} /v1/{path} HTTP/1.1\r\nHost: localhost\r\n", json.dumps(body).encode()
    head += "Transfer-Encoding: chunked" if chunked else f"Content-Length: {len(data)}"
    data = b"%x\r\n%b\r\n0\r\n\r\n" % (len(data), data) if chunked else data
    return head.encode() + b"\r\n" + OFFER + b"\r\n", data


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("sending", ["together", "head first", "all requests at once"])
def test_an_offer_of_http_2_is_ignored_and_the_body_is_read(url, name, sending, chunked):
    items = {"ids": list(range(9000)), "vectors": [[row, 0.125] for row in range(9000)]}
    requests = [
        offering("PUT", f"sets/{name}-s", {"tokenizer": {"kind": "words"}}, chunked),
        offering("PUT", f"indexes/{name}", {"dim": 2}, chunked),
        offering("POST", f"indexes/{name}/items", items, chunked),
        offering("POST", f"indexes/{name}/nearest", {"vector": [7, 0], "k": 1}, chunked),
    ]
    with connected(url) as (link, replies):
        if sending == "all requests at once":
            link.sendall(b"".join(head + body for head, body in requests))
        answers = []
        for head, body in requests:
            if sending == "together":
                link.sendall(head + body)
            elif sending == "head first":
                link.sendall(head[:-2] + b"Expect: 100-continue\r\n\r\n")
                assert replies.readline() + replies.readline() == b"HTTP/1.1 100 Continue\r\n\r\n"
                link.sendall(body)
            answers.append(reply_from(replies))
    assert [status for status, _ in answers] == [201, 201, 200, 200]
    assert answers[0][1]["tokenizer"] == {"kind": "words", "n": 1}
    assert (answers[2][1]["count"], answers[3][1]["hits"][0]["id"]) == (9000, 7)


@pytest.mark.parametrize("chunked", [False, True])
def test_a_write_that_arrived_whole_is_stored_though_its_caller_left(url, client, name, chunked):
    index = client.create_index(name, 1)
    for step, size in enumerate([1, 1, 1, 1, 30_000]):
        items = {"ids": list(range(step, step + size)), "vectors": [[0.5]] * size}
        with connected(url) as (link, _):
            link.sendall(b"".join(offering("POST", f"indexes/{name}/items", items, chunked)))
    eventually(lambda: index.describe().count == 30_004, 20)


IMPORT = b"POST /v1/indexes/absent/import HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n"


def test_an_early_error_reaches_a_caller_who_first_sends_the_whole_body(url):
    with connected(url) as (link, replies):
        link.sendall(IMPORT % 30_000_000 + b"Connection: close\r\n\r\n" + bytes(30_000_000))
        assert reply_from(replies)[0] == 404
        assert replies.read() == b""


def test_an_error_in_place_of_100_continue_closes_the_connection(url):
    with connected(url) as (link, replies):
        link.sendall(IMPORT % 1000 + b"Expect: 100-continue\r\n\r\n")
        head = replies.readline(), parse_headers(replies)
        assert (head[0].split()[1], head[1]["connection"]) == (b"404", "close")
        assert json.loads(replies.read())["code"] == "not_found"


def test_an_idle_connection_lasts_as_long_as_the_setting_says(tmp_path):
    assert Settings().keep_alive > 3600
    with local(tmp_path, keep_alive=1) as url, connected(url) as (link, replies):
        link.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert (reply_from(replies)[0], replies.read()) == (200, b"")


def test_a_tunnel_is_refused(url):
    with connected(url) as (link, replies):
        link.sendall(b"CONNECT localhost:1 HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert replies.read().startswith(b"HTTP/1.1 400")


def test_a_short_body_is_never_taken_for_an_empty_one():
    async def receive():
        return {"type": "http.request", "body": b""}

    with pytest.raises(UnreadableError, match="after 0 of 30 bytes"):
        asyncio.run(Incoming(receive, 30, 100, "1m").piece())


def test_head_works_wherever_get_does(http, client, name):
    client.create_filter(name, bits=8, radius=0, capacity=1)
    for path in (
        "/healthz",
        "/readyz",
        "/",
        "/docs",
        "/openapi.json",
        f"/v1/filters/{name}/export",
    ):
        head, get = http.head(path), http.get(path)
        assert (head.status_code, head.content, get.status_code) == (200, b"", 200)
        assert head.headers.get("content-length") == get.headers.get("content-length")


@pytest.mark.one_worker
def test_a_request_with_no_route_is_observed_like_any_other(tmp_path, caplog):
    caplog.set_level(logging.INFO, "nearfar")
    with local(tmp_path) as url, httpx.Client(base_url=url, timeout=60) as http:
        replies = [http.get("/nowhere?a=1"), http.patch("/healthz"), http.get("/openapi.json")]
        assert [reply.status_code for reply in replies] == [404, 405, 200]
        assert replies[1].headers["allow"] == "GET"
        assert len({reply.headers["x-request-id"] for reply in replies}) == 3
        metrics = http.get("/metrics").text
    assert 'seconds_count{method="GET",route="unmatched",status="404"} 1.0' in metrics
    assert 'seconds_count{method="PATCH",route="unmatched",status="405"} 1.0' in metrics
    logged = {record.facts["path"] for record in caplog.records if hasattr(record, "facts")}
    assert logged >= {"/nowhere", "/healthz"}


def test_a_prefix_may_be_left_on_or_taken_off(tmp_path):
    with local(tmp_path, root_path="/a/b/") as url, httpx.Client(base_url=url, timeout=60) as http:
        assert http.put("/a/b/v1/indexes/x", json={"dim": 1}).status_code == 201
        location = http.post("/v1/indexes/x/build").headers["location"]
        assert (location[:13], http.get(location).status_code) == ("/a/b/v1/jobs/", 200)
        assert http.get("/openapi.json").json()["servers"] == [{"url": "/a/b"}]
