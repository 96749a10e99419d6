"""The link to a Dask scheduler, and which of its workers are fit for work."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from nearfar import __version__
from nearfar_engine import EngineError
from nearfar_server.cluster import work
from nearfar_server.errors import ClusterError, StartError, logger

TICK = 0.25

_CONNECT_SECONDS = 10.0
_SILENCE = 20.0
"""A worker or a scheduler that has not been heard of for so many seconds counts as lost."""
_FIRST_START = 120.0
"""How long a job waits for workers that are compiling."""
_RETRY = 5.0
"""Seconds after which a worker that failed to prepare is asked again."""


@dataclass
class Worker:
    address: str
    threads: int
    memory: float
    preparing: Future[str] | None = None
    prepare_at: float = 0.0
    version: str | None = None
    """The version of nearfar on it. None until it has prepared its kernels."""
    error: str | None = None
    """Why its last attempt to prepare failed."""
    beat: float = 0.0
    heard_at: float = 0.0
    is_running: bool = False

    @property
    def has_other_version(self) -> bool:
        return self.version not in (None, __version__)

    @property
    def is_fit(self) -> bool:
        is_usable = self.is_running and self.version == __version__
        return is_usable and time.monotonic() - self.heard_at < _SILENCE


class Connection:
    """It watches the cluster, and connects anew if the scheduler is lost."""

    def __init__(self, address: str) -> None:
        self.address, self.closed = address, threading.Event()
        self._workers: dict[str, Worker] = {}
        try:
            self.client = self._connect()
        except ImportError:
            raise StartError(
                '--cluster needs Dask; install the extra: pip install ".[cluster]"'
            ) from None
        except Exception as error:  # Dask raises many kinds for a bad address or certificate.
            raise StartError(
                f"no Dask scheduler answers at {address} ({error}); start one, or check --cluster"
            ) from error
        self._is_connected = True
        self._look()
        threading.Thread(target=self._watch, name="nearfar-cluster", daemon=True).start()

    def close(self) -> None:
        self.closed.set()
        self._disconnect()

    def fit(self) -> dict[str, Worker]:
        return {address: one for address, one in self._workers.items() if one.is_fit}

    def is_fit(self, address: str) -> bool:
        worker = self._workers.get(address)
        return bool(worker and worker.is_fit)

    def trouble(self) -> str | None:
        """Why the cluster takes no new work, if it does not."""
        if not self._is_connected:
            return f"the Dask scheduler at {self.address} does not answer"
        for worker in self._workers.values():
            if worker.has_other_version:
                return (
                    f"the worker {worker.address} runs nearfar {worker.version}, but the server "
                    f"runs {__version__}; upgrade it or remove it"
                )
        if self.fit():
            return None
        for worker in self._workers.values():
            if worker.error:
                return f"the worker {worker.address} cannot run nearfar ({worker.error})"
        state = "is ready and has memory to spare" if self._workers else "has joined it"
        return f"the Dask scheduler at {self.address} answers, but no worker {state}"

    def require(self) -> None:
        """Workers that are still compiling will do."""
        if (trouble := self.trouble()) and not self._is_preparing():
            raise ClusterError(trouble)

    def await_preparation(self, check: Callable[[], None] = lambda: None) -> None:
        deadline = time.monotonic() + _FIRST_START
        while self._is_preparing() and not self.fit() and time.monotonic() < deadline:
            check()
            time.sleep(TICK / 5)

    def send(self, value: Any, workers: list[str], check: Callable[[], None] = lambda: None) -> Any:
        """A future for a value that is put straight into the memory of some workers."""
        options = {"broadcast": len(workers) > 1, "direct": True, "hash": False, "timeout": TICK}
        sending = self.start(partial(self.client.scatter, work.Parcel(value), workers, **options))
        return self.finish(sending, workers, check)

    def start(self, call: Callable[[], Any]) -> Future[Any]:
        """Make a call to Dask on its own event loop. Giving up on the outcome then cancels nothing,
        whereas a timeout would cancel a transfer that other calls may share."""

        async def outcome() -> Any:
            return await call()

        return asyncio.run_coroutine_threadsafe(outcome(), self.client.loop.asyncio_loop)

    def finish(
        self, started: Future[Any], workers: Iterable[str], check: Callable[[], None] = lambda: None
    ) -> Any:
        """Work may take long, but only while its workers are fit."""
        while not wait([started], TICK).done:
            check()
            if not all(map(self.is_fit, workers)):
                raise ClusterError("a worker was lost")
        return started.result()

    @contextmanager
    def losses(self) -> Iterator[None]:
        """Turns the loss of a worker, of its data or of the scheduler into a `ClusterError`."""
        from distributed import KilledWorker

        client = self.client
        try:
            yield
        except (Exception, asyncio.CancelledError) as error:
            kinds = (OSError, CancelledError, asyncio.CancelledError, KilledWorker)
            if isinstance(error, EngineError) or not (
                isinstance(error, kinds) or client.status != "running"
            ):
                raise
            raise ClusterError(f"a worker was lost ({type(error).__name__})") from error

    def _is_preparing(self) -> bool:
        workers = self._workers.values()
        is_mixed = any(one.has_other_version for one in workers)
        return not is_mixed and any(one.preparing for one in workers)

    def _connect(self) -> Any:
        from distributed import Client

        options: dict[str, Any] = {"set_as_default": False, "direct_to_workers": True}
        return Client(self.address, timeout=_CONNECT_SECONDS, name="nearfar", **options)  # type: ignore[no-untyped-call]

    def _disconnect(self) -> None:
        try:
            self.client.close(timeout=1)
        except Exception as error:
            logger.debug("The connection to the Dask scheduler did not close cleanly: %s", error)

    def _watch(self) -> None:
        while not self.closed.wait(TICK):
            try:
                if not self._is_connected:
                    self.client = self._connect()
                self._look()
                self._is_connected = True
            except Exception as error:
                if self._is_connected and not self.closed.is_set():
                    logger.warning("The connection to the Dask scheduler was lost: %s", error)
                self._is_connected, self._workers = False, {}
                self._disconnect()

    def _look(self) -> None:
        client = self.client
        if client.status != "running":
            raise OSError("its connection closed")
        ask = client.scheduler.identity
        listed = client.sync(ask, n_workers=-1, callback_timeout=_SILENCE)["workers"]
        self._workers = {address: self._updated(address, one) for address, one in listed.items()}

    def _updated(self, address: str, facts: dict[str, Any]) -> Worker:
        if (worker := self._workers.get(address)) is None:
            worker = Worker(address, facts["nthreads"], facts["memory_limit"] or math.inf)
        if not (worker.version or worker.preparing) and time.monotonic() >= worker.prepare_at:
            task = self.client.submit(work.prepare, __version__, workers=[address], pure=False)
            worker.preparing = self.start(task.result)
        # A worker that is short of memory pauses, but still sends heartbeats.
        worker.is_running = facts["status"] == "running"
        if facts["last_seen"] != worker.beat:
            worker.beat, worker.heard_at = facts["last_seen"], time.monotonic()
        if worker.preparing and worker.preparing.done():
            _note_prepared(worker, worker.preparing)
        return worker


def _note_prepared(worker: Worker, preparing: Future[str]) -> None:
    try:
        worker.version, worker.error = preparing.result(), None
        logger.info("The worker %s runs nearfar %s", worker.address, worker.version)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if cause != worker.error:
            logger.warning(
                "The worker %s failed, and will be tried again: %s", worker.address, cause
            )
        worker.error, worker.prepare_at = cause, time.monotonic() + _RETRY
    worker.preparing = None
