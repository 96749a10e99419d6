"""The owner's side: it starts and stops the query workers, and replaces those that end or hang."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nearfar_engine.kernels import cache_folder
from nearfar_server.errors import StartError, logger
from nearfar_server.process import DRAIN_SECONDS
from nearfar_server.settings import Settings
from nearfar_server.workers.assignment import OWNER_SOCKET, Assignment
from nearfar_server.workers.counters import HUNG_SECONDS, OWNER, Counters

_COMMAND = (sys.executable, "-P", "-m", "nearfar_server.workers.worker")
_TICK = 0.02
_RETRY = 1.0
"""Seconds until the next try, after a worker has ended before it was ready."""
_LONGEST_START_OR_STOP = 120.0
"""Seconds for which a worker that is not ready may go without a beat."""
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
        self._outdated: list[subprocess.Popen[bytes]] = []
        """Workers whose metrics were in a folder that has been removed."""
        self._silent_ticks = Counter[int]()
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
        self.owner_socket = opened.enter_context(self._listen())
        self._file = opened.enter_context((self.folder / "counters").open("w+b", buffering=0))
        self._file.write(bytes(Counters.size(self._settings.workers)))
        self.counters = Counters(self._file.fileno(), self._settings.workers)
        self.counters.beat(OWNER)

    def _listen(self) -> socket.socket:
        return socket.create_server(
            str(self.folder / OWNER_SOCKET),
            family=socket.AF_UNIX,
            backlog=socket.SOMAXCONN,
        )

    def repair(self) -> socket.socket | None:
        """Programs that clean up temporary files may remove the owner's socket, or its folder.

        If one has, this makes them again, and gives the new socket.
        """
        if (self.folder / OWNER_SOCKET).exists():
            return None
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if self.folder.lstat().st_uid != os.geteuid():
            raise PermissionError(f"{self.folder} now belongs to another user")
        listener, self._outdated = self._listen(), list(self.processes.values())
        logger.warning("%s was removed. The workers are replaced one by one", self.folder)
        return listener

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
            self._kill_hung_workers()
            for number, process in self.processes.items():
                if (status := process.poll()) is not None:
                    raise StartError(f"worker {number} ended with {_cause(status)} while starting")
            time.sleep(_TICK)
        self._watcher.start()

    def _start(self, number: int) -> None:
        self.counters.beat(number)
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
            self._kill_hung_workers()
            if self._outdated and len(self.counters.ready_workers()) == self._settings.workers:
                self._retire(self._outdated.pop())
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

    def _kill_hung_workers(self) -> None:
        """It counts ticks, so that a pause of the whole server is not taken for a hang."""
        for number, process in self.processes.items():
            ticks = self._silent_ticks[number] + 1 if self.counters.silence(number) > 1 else 0
            self._silent_ticks[number] = ticks
            limit = HUNG_SECONDS if self.counters.is_ready[number] else _LONGEST_START_OR_STOP
            if ticks * _TICK > limit and process.poll() is None:
                logger.warning("Worker %d has hung, and is killed", number)
                process.kill()
                self._silent_ticks[number] = 0

    def _retire(self, process: subprocess.Popen[bytes]) -> None:
        """It finishes its requests first. Until its successor is ready, no other follows."""
        for number, running in self.processes.items():
            if running is process:
                self.counters.is_ready[number] = False
                process.terminate()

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
