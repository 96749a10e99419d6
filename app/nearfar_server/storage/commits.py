"""Counting commits in shared memory, so that another process can tell what it has not yet read."""

import zlib

_SLOTS = 1024
"""A resource's name is hashed to a slot. Where two share one, a commit to either costs a reader
of the other one needless look at the database."""


class CommitCounts:
    """Only the store counts. It does so after a commit, and before that is acknowledged."""

    LENGTH = _SLOTS + 1

    def __init__(self, numbers: memoryview) -> None:
        self._numbers = numbers

    @property
    def total(self) -> int:
        return self._numbers[_SLOTS]

    def of(self, name: str) -> int:
        return self._numbers[_slot(name)]

    def add(self, name: str) -> None:
        self._numbers[_slot(name)] += 1
        self._numbers[_SLOTS] += 1


def _slot(name: str) -> int:
    return zlib.crc32(name.encode()) % _SLOTS
