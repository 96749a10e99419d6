"""A join's portions of work as Dask tasks."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

from nearfar_engine.task import Step, Task
from nearfar_server.cluster import work as on_worker
from nearfar_server.cluster.connection import TICK, Connection, Worker
from nearfar_server.cluster.work import Parcel
from nearfar_server.errors import ClusterError

_SHARE_OF_MEMORY = 0.15
"""Of a worker's limit, for a join's input. It is there twice as it arrives, beside segments."""
_AHEAD = 3
"""Tasks in flight for each thread: enough to keep it busy, and few results to hold."""
_PATIENCE = 60.0
"""Seconds for which a join waits for a cluster that takes no work."""
_MOST_LOSSES = 5


class _Running(NamedTuple):
    number: int
    worker: str
    future: Any


def _least_busy(workers: Iterable[Worker], running: Iterable[_Running]) -> str | None:
    """One with room for a task. Left to choose, Dask would skip a worker that lacks the
    input: one that came late, or whose copy it has dropped as spare."""
    counts = Counter(one.worker for one in running)
    load, address = min((counts[one.address] / one.threads, one.address) for one in workers)
    return address if load < _AHEAD else None


class DaskExecutor:
    """For one join. Dask cannot bring back data that we sent, and takes minutes to give up on a
    silent worker. So after a loss the input is sent again, with the portions that are left."""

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
                with self._connection.losses():
                    self._attempt(work, shared, left, take, task)
            except ClusterError as error:
                self._sent, losses = {}, 1 if len(left) < before else losses + 1
                if losses >= _MOST_LOSSES:
                    raise ClusterError(
                        f"{error}, and retrying did not help; see the workers' logs"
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
        connection, waiting = self._connection, deque(left)
        inputs, used = self._share(shared, task), set[str]()
        running: dict[Future[Parcel], _Running] = {}
        try:
            while waiting or running:
                task.check()
                fit = connection.fit()
                if not fit or not used <= fit.keys():
                    raise ClusterError("a worker was lost")
                used |= fit.keys()
                while waiting and (worker := _least_busy(fit.values(), running.values())):
                    number = waiting.popleft()
                    arguments = Parcel(work), *inputs, Parcel(left[number])
                    future = connection.client.submit(
                        on_worker.run, *arguments, workers=[worker], pure=False
                    )
                    running[connection.start(future.result)] = _Running(number, worker, future)
                for ended in wait(running, TICK, FIRST_COMPLETED).done:
                    number = running.pop(ended).number
                    take(number, ended.result().value)
                    if number in left:
                        waiting.appendleft(number)
        finally:
            for one in running.values():
                connection.start(one.future.cancel)

    def _share(self, values: Sequence[Any], task: Task) -> list[Any]:
        """What the last call sent is still there. A later worker gets it from the others."""
        workers, kept = [worker.address for worker in self._workers(task)], self._sent
        self._sent = {
            id(value): kept.get(id(value))
            or (value, self._connection.send(value, workers, task.check))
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
