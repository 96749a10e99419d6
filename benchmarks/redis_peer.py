"""Redis as a peer, and a client so thin that it serves Redis and nearfar alike."""

import csv
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager

import numpy as np

from benchmarks.datasets import CACHE, Dataset, MissingDataError

LAYOUTS = (("Q8", 16), ("Q8", 32), ("NOQUANT", 16))
"""Each vector set's quantisation and `M`."""


class Link:
    """One connection on loopback, which sends requests that have been encoded beforehand."""

    def __init__(self, port: int) -> None:
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._socket.close()

    def ask(self, requests: Sequence[bytes], is_whole: Callable[[bytes], bool]) -> list[bytes]:
        replies = []
        for request in requests:
            self._socket.sendall(request)
            reply = b""
            while not (reply and is_whole(reply)):
                if not (piece := self._socket.recv(1 << 16)):
                    raise ConnectionError(f"the server closed the connection after {reply!r}")
                reply += piece
            replies.append(reply)
        return replies


def command(*words: object) -> bytes:
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


def _is_line(reply: bytes) -> bool:
    return reply.endswith(b"\r\n")


@contextmanager
def _redis(**options: object) -> Iterator[tuple[Link, int]]:
    """A server on loopback: a connection to it, and its port."""
    if not shutil.which("redis-server"):
        raise MissingDataError("Redis 8 is missing: install conda-forge's redis-server")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    options |= {"bind": "127.0.0.1", "port": port, "save": ""}
    arguments = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    child = subprocess.Popen(["redis-server", *arguments], stdout=subprocess.DEVNULL)
    try:
        with closing(_when_ready(child, port)) as link:
            yield link, port
    finally:
        child.terminate()
        child.wait()


@contextmanager
def redis_with(data: Dataset) -> Iterator[Link]:
    """A server with a vector set in each of the layouts. They are cached, being slow to build."""
    saved = CACHE / f"redis-{data.name}.rdb"
    with _redis(dir=CACHE, dbfilename=saved.name) as (link, _):
        if not saved.exists():
            for form, links in LAYOUTS:
                adds = [
                    command("VADD", f"{form}-{links}", "FP32", row.tobytes(), at, form, "M", links)
                    for at, row in enumerate(data.rows)
                ]
                assert set(link.ask(adds, _is_line)) == {b":1\r\n"}
            link.ask([command("SAVE")], _is_line)
        yield link


@contextmanager
def durable_redis() -> Iterator[int]:
    """The port of a server that syncs each write before its reply, on the same disk as ours."""
    with (
        tempfile.TemporaryDirectory() as folder,
        _redis(dir=folder, appendonly="yes", appendfsync="always") as (_, port),
    ):
        yield port


def zadd_rate(port: int, callers: int, sets: int) -> float:
    """Each command adds a random member to a random sorted set."""
    options = ["-p", port, "-c", callers, "-n", 6000 * min(callers, 10), "-r", sets, "--csv"]
    words = ["redis-benchmark", *options, "ZADD", "user:__rand_int__", *["__rand_int__"] * 2]
    report = subprocess.run(list(map(str, words)), capture_output=True, text=True, check=True)
    return float(next(csv.DictReader(report.stdout.splitlines()))["rps"])


def _when_ready(child: subprocess.Popen, port: int) -> Link:
    while child.poll() is None:
        time.sleep(0.2)
        try:
            link = Link(port)
        except ConnectionRefusedError:
            continue
        if link.ask([command("PING")], _is_line) == [b"+PONG\r\n"]:
            return link
        link.close()
    raise RuntimeError("Redis did not start")


def searching(
    link: Link, queries: np.ndarray, k: int, key: str, *options: object
) -> Callable[[], list[bytes]]:
    requests = [
        command("VSIM", key, "FP32", query.tobytes(), "WITHSCORES", "COUNT", k, *options)
        for query in queries
    ]
    return lambda: link.ask(requests, lambda reply: reply.count(b"\n") > 4 * k or reply[:1] == b"-")


def ids_in(reply: bytes) -> list[int]:
    if reply.startswith(b"-"):
        raise RuntimeError(f"Redis refused a search: {reply!r}")
    return [int(line) for line in reply.split(b"\r\n")[2:-1:4]]
