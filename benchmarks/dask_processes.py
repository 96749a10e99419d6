"""A real Dask scheduler and workers, each on an explicit loopback address and with no dashboard."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Processes:
    def __init__(self, stack: ExitStack, environment: dict[str, str]) -> None:
        self._stack, self._environment = stack, os.environ | environment
        self._folder = stack.enter_context(tempfile.TemporaryDirectory())
        self.address, self.workers = "", list[subprocess.Popen]()

    def start_scheduler(self) -> None:
        """On the port of the one before it, if there was one."""
        port = self.address.rpartition(":")[2] or "0"
        self.scheduler, log = self._start("scheduler", "--port", port)
        self.address = _await(self.scheduler, log, r"Scheduler at: +(\S+)")

    def add_workers(self, count: int, *options: str, memory: str = "2GB") -> None:
        own = ("--nthreads", "1", "--no-nanny", "--memory-limit", memory, *options)
        own += ("--local-directory", self._folder)
        for worker, log in [self._start("worker", self.address, *own) for _ in range(count)]:
            _await(worker, log, r"Registered to: +(\S+)")
            self.workers.append(worker)

    def kill_worker(self) -> None:
        _end(self.workers.pop(0))

    def _start(self, role: str, *options: str) -> tuple[subprocess.Popen, Path]:
        with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as log:
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options, *_LOOPBACK]
            environment = self._environment | {"OPENBLAS_NUM_THREADS": "1"}
            child = subprocess.Popen(command, stderr=log, env=environment)
        self._stack.callback(_end, child)
        return child, Path(log.name)


def _end(child: subprocess.Popen) -> None:
    child.kill()
    child.wait()


def _await(child: subprocess.Popen, log: Path, pattern: str) -> str:
    deadline = time.monotonic() + 60
    while not (found := re.search(pattern, log.read_text())):
        if child.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"Dask did not start: {log.read_text()}")
        time.sleep(0.02)
    return found[1]


@contextmanager
def cluster(workers: int, memory: str = "2GB", **environment: str) -> Iterator[Processes]:
    with ExitStack() as stack:
        processes = Processes(stack, environment)
        processes.start_scheduler()
        processes.add_workers(workers, memory=memory)
        yield processes
