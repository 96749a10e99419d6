"""Which parts to rewrite, and when."""

from collections.abc import Sequence
from typing import Any

from nearfar_server.catalog.collection.parts import Part, fresh_among

Run = list[Part[Any]]

LARGEST_BYTES, LARGEST_ROWS = 256 << 20, 1 << 20
"""Parts stop merging here, which bounds the memory and the time that one rewrite takes."""
_LARGEST_SHARE = 1 / 32
"""Of the memory budget. A rewrite takes about three times its part, and may be overdrawn."""

_TAIL_ROWS, _TAIL_BYTES, _TAIL_WRITES = 1024, 4 << 20, 1024
"""A tail below all of these is quick to scan and to replay, and not worth sealing."""
_GROWTH = 3
"""A part absorbs its successors once they are a third of its size. So there are O(log n) parts,
and a row is rewritten O(log n) times."""
_MOST_DEAD = 0.25
_SMALL_ROWS, _SMALL_BYTES = 8192, 4 << 20
"""Each part costs a query some time of its own, and up to this size parts are quick to join."""
_TINY_ROWS = 1024
"""A fresh part up to this length takes in every write. A longer one waits until its successors
are a third as long, so that a write copies few rows on average."""


def largest_bytes(budget: int) -> int:
    """The most that the rows of a new part take."""
    return min(max(int(_LARGEST_SHARE * budget), _SMALL_BYTES), LARGEST_BYTES)


def is_small(run: Run) -> bool:
    rows, size = sum(len(part.columns) for part in run), sum(part.stored_bytes for part in run)
    return rows <= _SMALL_ROWS and size <= _SMALL_BYTES


def absorbs(fresh: Part[Any], later: Run) -> bool:
    """Whether a write is to join a fresh part with the fresh parts that follow it."""
    longest = max(_TINY_ROWS, _GROWTH * sum(len(part.columns) for part in later))
    return len(fresh.columns) <= longest and is_small([fresh, *later])


def is_due(parts: Sequence[Part[Any]], writes: int) -> bool:
    fresh = fresh_among(parts)
    return (
        writes >= _TAIL_WRITES
        or sum(len(part.columns) for part in fresh) >= _TAIL_ROWS
        or sum(part.stored_bytes for part in fresh) >= _TAIL_BYTES
        or any(part.sealed and _is_wasteful(part) for part in parts)
    )


def runs_to_rewrite(parts: Sequence[Part[Any]], budget: int, is_erasing: bool = False) -> list[Run]:
    """Runs of adjacent parts, in order, each to become one.

    They cover all fresh parts, and those with many dead rows. When erasing, they cover each part
    with any dead row or updated attribute.
    """
    runs: list[Run] = []
    for part in parts:
        run = [part]
        while runs and _should_join(runs[-1], run, largest_bytes(budget)):
            run = runs.pop() + run
        runs.append(run)
    needs_rewrite = _hides_data if is_erasing else _is_wasteful
    return [run for run in runs if len(run) > 1 or not run[0].sealed or needs_rewrite(run[0])]


def live_bytes(run: Run) -> float:
    """With the tables of their attributes, and without their structures."""
    return sum((1 - p.dead_share) * (p.columns.nbytes + p.attributes.nbytes) for p in run)


def _should_join(earlier: Run, later: Run, largest: int) -> bool:
    both = earlier + later
    if live_bytes(both) > largest or sum(part.count for part in both) > LARGEST_ROWS:
        return False
    rewritten_anyway = not earlier[-1].sealed
    return rewritten_anyway or is_small(both) or live_bytes(earlier) <= _GROWTH * live_bytes(later)


def _is_wasteful(part: Part[Any]) -> bool:
    return max(part.dead_share, 1 - part.count / len(part.columns)) > _MOST_DEAD


def _hides_data(part: Part[Any]) -> bool:
    return part.alive is not None or part.attributes.version > 0
