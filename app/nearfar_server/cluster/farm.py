"""A join's portions of work as Dask tasks."""

import time
from collections import deque
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from typing import Any

from nearfar_engine.task import Step, Task
from nearfar_server.cluster import work as on_worker
from nearfar_server.cluster.connection import TICK, Connection, Worker, lost_as_error
from nearfar_server.cluster.work import Parcel
from nearfar_server.errors import ClusterError

_SHARE_OF_MEMORY = 0.15
"""Of a worker's limit, for a join's input. It is there twice as it arrives, beside segments."""
_AHEAD = 3
"""Tasks in flight for each thread: enough to keep it busy, and few results to hold."""
_PATIENCE = 60.0
"""Seconds for which a join waits for a cluster that takes no work."""
_MOST_LOSSES = 5


class DaskFarm:
    """For one join. Dask reruns a lost worker's tasks, but cannot bring back data that we sent:
    if that is lost too, it is sent again."""

    def __init__(self, connection: Connection, task: Task) -> None:
        self._connection, self._sent = connection, dict[int, tuple[Any, Any]]()
        workers = self._workers(task)
        self.threads = sum(worker.threads for worker in workers)
        self.room = _SHARE_OF_MEMORY * min(worker.memory for worker in workers)

    def run(
        self,
        work: Callable[..., Step],
        shared: Sequence[Any],
        portions: Sequence[Any],
        receive: Callable[[Any], object],
        task: Task,
    ) -> None:
        left = dict(enumerate(portions))

        def take(number: int, step: Step) -> None:
            receive(step.result)
            if step.rest is None:
                del left[number]
                task.advance(1 / len(portions))
            else:
                left[number] = step.rest

        losses = 0
        while before := len(left):
            self._workers(task)
            try:
                with lost_as_error():
                    self._attempt(work, shared, left, take, task)
            except ClusterError as error:
                self._sent, losses = {}, 1 if len(left) < before else losses + 1
                if losses >= _MOST_LOSSES:
                    raise ClusterError(
                        f"{error}, again and again; see the workers' logs"
                    ) from error
                task.cancelled.wait(4 * TICK)

    def _attempt(
        self,
        work: Callable[..., Step],
        shared: Sequence[Any],
        left: dict[int, Any],
        take: Callable[[int, Step], None],
        task: Task,
    ) -> None:
        connection, inputs = self._connection, self._share(shared, task)
        waiting, ended = deque(left), SimpleQueue[Any]()
        running: dict[Any, int] = {}
        try:
            while waiting or running:
                task.check()
                if not (fit := connection.fit()):
                    raise ClusterError("every worker was lost")
                while waiting and len(running) < _AHEAD * sum(w.threads for w in fit.values()):
                    number = waiting.popleft()
                    future = connection.client.submit(
                        on_worker.run, Parcel(work), *inputs, Parcel(left[number]), pure=False
                    )
                    running[future] = number
                    future.add_done_callback(ended.put)
                try:
                    future = ended.get(timeout=TICK)
                except Empty:
                    continue
                take(running[future], future.result(_PATIENCE).value)
                if (number := running.pop(future)) in left:
                    waiting.appendleft(number)
                future.release()
        finally:
            for future in running:
                future.release()

    def _share(self, values: Sequence[Any], task: Task) -> list[Any]:
        """What the last call sent is still there. Dask copies it on to the other workers."""
        first, kept = max(self._workers(task), key=lambda one: one.heard_at).address, self._sent
        self._sent = {
            id(value): kept.get(id(value)) or (value, self._connection.send(value, first))
            for value in values
        }
        return [self._sent[id(value)][1] for value in values]

    def _workers(self, task: Task) -> list[Worker]:
        self._connection.await_preparation(task.check)
        deadline = time.monotonic() + _PATIENCE
        while not (fit := self._connection.fit()):
            if time.monotonic() > deadline:
                raise ClusterError(self._connection.trouble())
            task.cancelled.wait(TICK)
            task.check()
        return list(fit.values())
