"""One client in several processes and event loops, and beside a proxy."""

import asyncio
import pickle
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from nearfar import AsyncClient, Client, NearfarError, NotFoundError, TransportError
from tests.processes import nearfar

FORKING = """
import asyncio, multiprocessing, sys
import httpx, nearfar

url, name, kind = sys.argv[1:]
transport = httpx.HTTPTransport() if kind == "own transport" else None
connect = nearfar.AsyncClient if kind == "async" else nearfar.Client
client = connect(url, transport=transport, retries=0, timeout=10)
index, loop = client.index(name), asyncio.new_event_loop()

def ask(row):
    result = index.nearest([row], k=1)
    return (loop.run_until_complete(result) if kind == "async" else result).ids[0]

def start():
    global loop
    loop = asyncio.new_event_loop()

assert ask(1) == 1
with multiprocessing.get_context("fork").Pool(4, start) as workers:
    assert workers.map(ask, range(400), 1) == list(range(400))
assert ask(2) == 2
"""


@pytest.fixture
def index(client, name):
    index = client.create_index(name, 1)
    index.upsert(range(400), [[row] for row in range(400)])
    return index


@pytest.mark.parametrize("kind", ["plain", "own transport", "async"])
def test_forked_workers_get_their_own_answers(url, index, kind):
    command = [sys.executable, "-c", FORKING, url, index.name, kind]
    run = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert run.returncode == 0, run.stderr


def test_clients_handles_methods_and_errors_pickle(url, client, index):
    job, result = index.build().wait(), index.nearest([5], k=1)
    with pytest.raises(NotFoundError) as missing:
        index.nearest(id="absent")
    sent = client, index, index.nearest, job, result, missing.value, AsyncClient(url)
    other, handle, nearest, *rest = pickle.loads(pickle.dumps(sent))
    with other:
        assert other.index(index.name).describe() == handle.describe()
        assert nearest([5], k=1).hits == rest[1].hits == result.hits
        assert (rest[0].refresh().id, rest[2].status) == (job.id, 404)
    assert asyncio.run(rest[3].index(index.name).describe()).count == 400


@pytest.mark.parametrize("transport", [lambda: None, httpx.AsyncHTTPTransport])
def test_one_async_client_serves_one_event_loop_after_another(url, index, transport):
    shared = AsyncClient(url, retries=0, transport=transport()).index(index.name)
    assert [asyncio.run(shared.nearest([row], k=1)).ids for row in range(3)] == [[0], [1], [2]]


def test_event_loops_share_an_async_client_but_not_its_transport(url, index):
    async def beside_another_loop(client):
        async with client:
            await client.list_indexes()
            with ThreadPoolExecutor(1) as thread:
                return thread.submit(asyncio.run, client.index(index.name).describe()).result()

    assert asyncio.run(beside_another_loop(AsyncClient(url))).count == 400
    with pytest.raises(NearfarError, match="another event loop"):
        asyncio.run(beside_another_loop(AsyncClient(url, transport=httpx.AsyncHTTPTransport())))


def test_a_proxy_gets_no_request_for_this_machine(url, index, monkeypatch, tmp_path):
    port = str(httpx.URL(url).port)
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        proxy.settimeout(0)
        for variable in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        for address in (url, f"http://localhost:{port}"):
            with Client(address, timeout=5, retries=0) as client:
                assert client.index(index.name).describe().count == 400
        assert asyncio.run(AsyncClient(url, timeout=5, retries=0).list_indexes())
        assert nearfar("list", "--url", url).returncode == 0
        monkeypatch.setenv("NEARFAR_PORT", port)
        subprocess.run([sys.executable, "-m", "nearfar_server.healthcheck"], check=True)
        with pytest.raises(BlockingIOError):
            proxy.accept()

        with (
            pytest.raises(TransportError),
            Client("http://nearfar.invalid", timeout=0.1, retries=0) as far,
        ):
            far.list_indexes()
        with proxy.accept()[0] as asked:
            assert asked.recv(99).startswith(b"GET http://nearfar.invalid/")
