"""Load on a server: wrk sends the queries, and threads send writes at a steady pace."""

import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import orjson

from benchmarks.datasets import MissingDataError

SCRIPT = """
local requests, turn = {}, 0
function init(arguments)
    local headers = {["Content-Type"] = "application/json"}
    for body in io.lines(arguments[1]) do
        requests[#requests + 1] = wrk.format("POST", nil, headers, body)
    end
end
function request()
    turn = turn % #requests + 1
    return requests[turn]
end
"""


class Sent(NamedTuple):
    requests: int
    rate: float


def as_json(body: object) -> bytes:
    return orjson.dumps(body, option=orjson.OPT_SERIALIZE_NUMPY)


def send(url: str, bodies: Sequence[object], connections: int = 1, seconds: int = 2) -> Sent:
    """POST the bodies in turn, each as soon as a connection has its last reply."""
    if not shutil.which("wrk"):
        raise MissingDataError("The load generator is missing: install Debian's wrk")
    with tempfile.TemporaryDirectory() as folder:
        script, lines = Path(folder, "script.lua"), Path(folder, "bodies")
        script.write_text(SCRIPT)
        lines.write_bytes(b"\n".join(map(as_json, bodies)))
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "-s", script, url, lines]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    requests, rate = re.search(
        r"(\d+) requests in.*Requests/sec:\s+([\d.]+)", report, re.S
    ).groups()
    return Sent(int(requests), float(rate))


def cpu_seconds(pid: int) -> float:
    """In user and in system mode, of all of a process' threads."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def writing(url: str, bodies: Iterator[object], rate: float, callers: int = 1) -> Iterator[None]:
    """POST `rate` bodies a second during the block. It fails if the server falls behind."""
    stop, lock, address = threading.Event(), threading.Lock(), urlsplit(url)

    def write(turn: int) -> None:
        with closing(HTTPConnection(address.netloc)) as http:  # It takes little CPU itself.
            due = time.perf_counter() + turn / rate
            while not stop.wait(max(due - time.perf_counter(), 0)):
                with lock:
                    body = next(bodies)
                http.request("POST", address.path, as_json(body))
                reply = http.getresponse()
                if (text := reply.read()) and reply.status != 200:
                    raise RuntimeError(f"a write failed: {text!r}")
                due += callers / rate
        if time.perf_counter() - due > 0.5:
            raise RuntimeError("the server did not keep up with the writes")

    with ThreadPoolExecutor(callers) as threads:
        writers = [threads.submit(write, turn) for turn in range(callers)]
        try:
            yield
        finally:
            stop.set()
    for writer in writers:
        writer.result()
