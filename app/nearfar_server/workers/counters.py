"""The integers that a server's processes share. Each has one writer, so none needs a lock."""

import mmap
import time

from nearfar_server.memory import Ledger
from nearfar_server.storage import CommitCounts

OWNER = 0
"""The owner's position in each row. Workers are numbered from 1."""

HUNG_SECONDS = 10.0
"""A process counts as hung once its event loop has stood still for so long."""
_ROWS, _BYTES_PER_NUMBER = 4 + len(Ledger._fields), 8


class Counters:
    def __init__(self, descriptor: int, workers: int) -> None:
        """`descriptor` is that of a file with `size(workers)` bytes."""
        numbers, width = memoryview(mmap.mmap(descriptor, 0)).cast("q"), workers + 1
        self.commits = CommitCounts(numbers[_ROWS * width :])
        self._rows = [numbers[row * width :][:width] for row in range(_ROWS)]
        self.is_ready, self.connections, self.requests, self._beats = self._rows[:4]
        self.ledger = Ledger._make(self._rows[4:])

    @staticmethod
    def size(workers: int) -> int:
        return _BYTES_PER_NUMBER * (_ROWS * (workers + 1) + CommitCounts.LENGTH)

    def ready_workers(self) -> list[int]:
        return [number for number in range(1, len(self.is_ready)) if self.is_ready[number]]

    def beat(self, process: int) -> None:
        """A process' event loop calls this often, to show that it runs."""
        self._beats[process] = time.monotonic_ns()

    def silence(self, process: int) -> float:
        """The seconds since its last beat."""
        return (time.monotonic_ns() - self._beats[process]) / 1e9

    def clear(self, worker: int) -> None:
        """The owner does this for a worker that has ended."""
        for row in self._rows:
            row[worker] = 0
