"""A real server process on loopback, for the suites that go through HTTP."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Server:
    url: str
    pid: int
    start_seconds: float


@contextmanager
def process(*arguments: str, **environment: str) -> Iterator[Server]:
    """Run Python until it logs that it is ready, and stop it after the block."""
    start = time.perf_counter()
    with tempfile.NamedTemporaryFile() as log:
        child = subprocess.Popen(
            [sys.executable, *arguments], stderr=log, env=os.environ | environment
        )
        try:
            while not (
                ready := re.search(r"Ready at (http://[\d.:]+)", Path(log.name).read_text())
            ):
                if child.poll() is not None:
                    raise RuntimeError(f"the server did not start: {Path(log.name).read_text()}")
                time.sleep(0.01)
            yield Server(ready[1], child.pid, time.perf_counter() - start)
        finally:
            child.terminate()
            child.wait()


@contextmanager
def serving(folder: str | None = None, **environment: str) -> Iterator[Server]:
    with tempfile.TemporaryDirectory() as scratch:
        options = ("--host", "127.0.0.1", "--port", "0", "--data-dir", folder or scratch)
        with process("-m", "nearfar_server", "serve", *options, **environment) as server:
            yield server
