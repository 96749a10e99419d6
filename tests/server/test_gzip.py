import gzip

import httpx
import pytest

from nearfar import Client
from tests.processes import local

BODY = b'{"ids": [1]%b}' % (b" " * 600_000)
PACKED = gzip.compress(BODY)


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    with local(tmp_path_factory.mktemp("gzip"), max_body=len(BODY)) as url:
        httpx.put(f"{url}/v1/sets/s")
        yield url


@pytest.mark.parametrize(
    ("content", "status", "text"),
    [
        (PACKED, 200, '"missing":[1]'),
        (gzip.compress(BODY[:5]) + gzip.compress(BODY[5:]), 200, '"missing":[1]'),
        ([PACKED[:3], PACKED[3:-1], PACKED[-1:]], 200, '"missing":[1]'),
        (gzip.compress(BODY + b" "), 413, "unpacked"),
        (PACKED[:-1], 400, "cut short"),
        (b"", 400, "cut short"),
        (PACKED[:-5] + b"12345", 400, "not valid gzip"),
        (BODY, 400, "not valid gzip"),
    ],
    ids=["whole", "members", "pieces", "too long", "cut", "empty", "damaged", "plain"],
)
def test_a_gzipped_body(limited, content, status, text):
    headers = {"Content-Encoding": "gzip"}
    reply = httpx.post(f"{limited}/v1/sets/s/items/get", content=content, headers=headers)
    assert (reply.status_code, text in reply.text) == (status, True), reply.text


def test_the_sdk_packs_large_bodies(limited):
    sizes = []

    class Watching(httpx.HTTPTransport):
        def handle_request(self, request):
            sizes.append(len(request.content))
            return super().handle_request(request)

    with Client(limited, gzip=True, transport=Watching()) as client:
        client.sets("s").upsert([2], [["token"] * 10_000])
        assert client.sets("s").get([2]).sets == [["token"]]
    assert max(sizes) < 1000


def test_a_gzipped_import(http, client, name):
    sets, headers = client.create_sets(name), {"Content-Encoding": "gzip"}
    content = gzip.compress(b'{"id": "a", "set": [1, 2]}\n')
    http.post(f"/v1/sets/{name}/import?wait=30", content=content, headers=headers)
    assert sets.get(["a"]).sets == [[1, 2]]
