"""The owner's side: starting the query workers, replacing those that end, and stopping them."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nearfar_engine.kernels import cache_folder
from nearfar_server.errors import StartError, logger
from nearfar_server.process import DRAIN_SECONDS
from nearfar_server.settings import Settings
from nearfar_server.workers.assignment import OWNER_SOCKET, Assignment
from nearfar_server.workers.counters import OWNER, Counters

_COMMAND = (sys.executable, "-P", "-m", "nearfar_server.workers.worker")
_TICK = 0.02
_RETRY = 1.0
"""Seconds until the next try, after a worker has ended before it was ready."""
_EXIT_SECONDS = 2
"""What a worker gets beyond the time to finish its requests."""


class Workers:
    """Making one sets up what the processes share. `close` removes that."""

    def __init__(self, settings: Settings, listener: socket.socket) -> None:
        if cache_folder() is None:
            raise StartError(
                "workers load their kernels from a cache, which cannot be written; "
                "set NUMBA_CACHE_DIR to a writable folder"
            )
        if settings.workers > settings.total_threads:
            logger.warning(
                "There are %d workers but only %d threads, so the workers will compete for cores",
                settings.workers,
                settings.total_threads,
            )
        self._settings, self._listener = settings, listener
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        self.replaced = 0
        self._stopping = threading.Event()
        self._watcher = threading.Thread(target=self._replace_ended_workers, name="nearfar-workers")
        with ExitStack() as opened:
            try:
                self._open(opened)
            except OSError as error:
                raise StartError(
                    f"workers need a temporary folder, and {tempfile.tempdir} cannot be used "
                    f"({error}); set TMPDIR to another"
                ) from error
            self.close = opened.pop_all().close

    def _open(self, opened: ExitStack) -> None:
        self.folder = Path(opened.enter_context(tempfile.TemporaryDirectory(prefix="nearfar-")))
        self.owner_socket = opened.enter_context(socket.socket(socket.AF_UNIX))
        self.owner_socket.bind(str(self.folder / OWNER_SOCKET))
        self.owner_socket.listen(socket.SOMAXCONN)
        self._file = opened.enter_context((self.folder / "counters").open("w+b", buffering=0))
        self._file.write(bytes(Counters.size(self._settings.workers)))
        self.counters = Counters(self._file.fileno(), self._settings.workers)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The workers answer probes at once. On leaving, they finish their requests in flight."""
        try:
            for number in range(1, self._settings.workers + 1):
                self._start(number)
            yield
        finally:
            self._stop()

    def wait_until_ready(self, check: Callable[[], None]) -> None:
        """Call it once the owner is ready. It returns when all workers are too."""
        self.counters.is_ready[OWNER] = True
        while len(self.counters.ready_workers()) < self._settings.workers:
            check()
            for number, process in self.processes.items():
                if (status := process.poll()) is not None:
                    raise StartError(f"worker {number} ended with {_cause(status)} while starting")
            time.sleep(_TICK)
        self._watcher.start()

    def _start(self, number: int) -> None:
        shared = self._listener.fileno(), self._file.fileno()
        process = self.processes[number] = subprocess.Popen(
            _COMMAND,
            bufsize=0,
            stdin=subprocess.PIPE,
            pass_fds=shared,
            env=os.environ | {"PROMETHEUS_MULTIPROC_DIR": str(self.folder)},
            start_new_session=True,  # Ctrl-C goes to the owner alone, which stops them in order.
        )
        assert process.stdin
        with suppress(BrokenPipeError):
            pickle.dump(Assignment(number, self._settings, *shared, self.folder), process.stdin)
        logger.info("Started worker %d as process %d", number, process.pid)

    def _replace_ended_workers(self) -> None:
        due: dict[int, float] = {}
        while not self._stopping.wait(_TICK):
            for number, process in list(self.processes.items()):
                if number not in due and (status := process.poll()) is not None:
                    logger.warning("Worker %d ended with %s", number, _cause(status))
                    delay = 0 if self.counters.is_ready[number] else _RETRY
                    due[number] = time.monotonic() + delay
                    self.counters.clear(number)
                    _close_input(process)
            for number in [number for number, at in due.items() if at <= time.monotonic()]:
                try:
                    self._start(number)
                except OSError as error:
                    logger.error("Worker %d could not be started: %s", number, error)
                    due[number] = time.monotonic() + _RETRY
                else:
                    self.replaced += 1
                    del due[number]

    def _stop(self) -> None:
        self._stopping.set()
        if self._watcher.is_alive():
            self._watcher.join()
        self._listener.close()
        for process in self.processes.values():
            process.terminate()
        deadline = time.monotonic() + DRAIN_SECONDS + _EXIT_SECONDS
        for process in self.processes.values():
            try:
                process.wait(deadline - time.monotonic())
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            _close_input(process)


def _cause(status: int) -> str:
    return f"status {status}" if status >= 0 else f"signal {-status} ({signal.strsignal(-status)})"


def _close_input(process: subprocess.Popen[bytes]) -> None:
    if process.stdin:
        process.stdin.close()
