"""A query worker. The owner runs this module, and writes an `Assignment` to its standard input."""

import os
import pickle
import shutil
import signal
import socket
import sys
import threading
import time
from concurrent.futures import wait
from contextlib import suppress

from prometheus_client import Counter

from nearfar_server.api import Load, Owner, RequestObserver, create_app
from nearfar_server.catalog.replica import Replica
from nearfar_server.errors import logger
from nearfar_server.logs import start_logging
from nearfar_server.memory import Accountant, release_memory, sweeping, tune_heap
from nearfar_server.process import answering, http_config, prepare_kernels, tuned_threads
from nearfar_server.workers.accepting import Balance, WorkerServer
from nearfar_server.workers.assignment import Assignment
from nearfar_server.workers.counters import HUNG_SECONDS, OWNER, Counters

_TICK = 0.02


class Worker:
    def __init__(self, assignment: Assignment) -> None:
        self._assignment, self._is_stopping = assignment, False
        self._counters = Counters(assignment.counters, assignment.settings.workers)
        budget = assignment.settings.memory_budget
        memory = Accountant(budget, self._counters.ledger, assignment.number)
        self._replica = Replica(assignment.settings, self._counters.commits, memory)

    def stop(self, _signal: int, _frame: object) -> None:
        self._is_stopping = True

    def run(self) -> None:
        """Until `stop` is called, and the requests in flight are finished."""
        number, is_ready = self._assignment.number, self._counters.is_ready
        listener = socket.socket(fileno=self._assignment.listener)
        with (
            sweeping(self._replica.context.memory),
            answering(self._server(), listener),
            tuned_threads(),
            suppress(KeyboardInterrupt),
        ):
            while not is_ready[OWNER]:  # By then the kernels are in the cache.
                self._tick()
            loads = self._replica.follow()
            prepare_kernels(self._check)
            while wait(loads, _TICK).not_done:
                self._check()
            release_memory()
            self._replica.ready.set()
            is_ready[number] = True
            try:
                self._follow()
            finally:
                is_ready[number] = False

    def _server(self) -> WorkerServer:
        assignment, counters, replica = self._assignment, self._counters, self._replica
        load = Load(replica.context, counters.requests, assignment.number)
        forwarded = Counter(
            "nearfar_forwarded_queries",
            "Queries that a worker forwarded to the owner process.",
            registry=None,
        )
        owner = Owner(
            assignment.owner_socket, forwarded, lambda: counters.silence(OWNER) > HUNG_SECONDS
        )
        app = create_app(replica, load, RequestObserver(assignment.settings), owner)
        return WorkerServer(http_config(app), Balance(counters, assignment.number))

    def _follow(self) -> None:
        while True:
            try:
                self._replica.follow()
            except Exception as error:  # The resources that it knows are still served.
                logger.warning("The names of the resources cannot be read: %s", error)
                time.sleep(1)
            self._tick()

    def _tick(self) -> None:
        time.sleep(_TICK)
        self._check()

    def _check(self) -> None:
        """`KeyboardInterrupt` is how `prepare_kernels` is stopped, and so how all else is too."""
        if self._is_stopping:
            raise KeyboardInterrupt


def _end_with_the_owner(assignment: Assignment) -> None:
    """Standard input closes only if the owner dies. A new owner needs the port at once."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(assignment.folder, ignore_errors=True)
    os._exit(1)


def main() -> None:
    try:
        assignment: Assignment = pickle.load(sys.stdin.buffer)
    except EOFError:
        return
    tune_heap(assignment.settings.memory_budget)
    threading.Thread(target=_end_with_the_owner, args=(assignment,), daemon=True).start()
    start_logging(assignment.settings.log_format)
    worker = Worker(assignment)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, worker.stop)
    worker.run()
    os._exit(0)  # It has nothing to save, so a load that is under way need not end first.


if __name__ == "__main__":
    main()
