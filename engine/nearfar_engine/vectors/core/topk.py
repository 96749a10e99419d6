"""The best hits so far of each query, and the step that every candidate row goes through."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Longs, Mask
from nearfar_engine.kernels.heaps import heapify, pop, precedes, sink
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.vectors.core.metrics import distance

NO_MASK: Mask = np.zeros(0, np.bool_)
STATE = np.dtype(
    [
        ("count", np.int64),
        ("examined", np.int64),
        ("skip", np.int64),  # a row that the query leaves out, or -1
        ("reach", np.float64),  # no missed row is further; 0 if there is none, NaN if unknown
        ("exact", np.bool_),
        ("short", np.bool_),  # a method proposed too few rows
    ],
    align=True,
)
_START = np.array([(0, 0, -1, 0, True, False)], STATE)

BEST, FIRST, SAMPLE = range(3)
"""Which k rows to keep: those with the least sign * distance, the first found, or a sample."""


class Goal(NamedTuple):
    """Which rows are wanted, among those in the band [low, high]."""

    sign: float
    low: float
    high: float
    keep: int = BEST


NEAREST, FURTHEST = Goal(1.0, -np.inf, np.inf), Goal(-1.0, -np.inf, np.inf)


class Source(NamedTuple):
    """A segment's rows as one search sees them."""

    metric: int
    vectors: Floats
    allowed: Mask
    """One flag a row, or `NO_MASK`."""
    offset: int
    """The number, within the search, of the first row."""


class Tally(NamedTuple):
    """For each query, its k best (key, row) pairs: a heap once there are k."""

    queries: Floats
    keys: Doubles
    rows: Longs
    states: Array
    """One `STATE` record a query."""

    def part(self, queries: slice) -> "Tally":
        """A view of some of the queries."""
        vectors, keys, rows, states = self
        return Tally(vectors[queries], keys[queries], rows[queries], states[queries])


def new_tally(queries: Floats, k: int, skip: Longs | None = None) -> Tally:
    shape, states = (len(queries), k), _START.repeat(len(queries))
    if skip is not None:
        states["skip"] = skip
    return Tally(queries, np.zeros(shape), np.zeros(shape, np.int64), states)


def merged(tallies: Sequence[Tally]) -> Tally:
    """The best of tallies that were kept over different rows. It is fit to sort, not to add to."""
    first, k = tallies[0], tallies[0].keys.shape[1]
    keys, rows = np.hstack([t.keys for t in tallies]), np.hstack([t.rows for t in tallies])
    unused = np.hstack([np.arange(k) >= tally.states["count"][:, None] for tally in tallies])
    best, states = np.lexsort((rows, keys, unused))[:, :k], first.states.copy()
    states["count"] = np.minimum((~unused).sum(axis=1), k)
    for name, fold in (
        ("examined", np.sum),
        ("reach", np.max),
        ("exact", np.all),
        ("short", np.any),
    ):
        states[name] = fold([tally.states[name] for tally in tallies], axis=0)
    keys, rows = np.take_along_axis(keys, best, 1), np.take_along_axis(rows, best, 1)
    return Tally(first.queries, keys, rows, states)


@helper
def is_full(tally: Tally, query: int) -> bool:
    return bool(tally.states[query].count == tally.keys.shape[1])


@helper
def is_done(tally: Tally, goal: Goal, query: int) -> bool:
    return goal.keep == FIRST and is_full(tally, query)


@helper
def _lot(item: int) -> float:
    """A row's key in a sample. Golden-ratio multiples spread evenly over any run of rows."""
    return float(item * 0x9E3779B1 & 0xFFFFFFFF)


@helper
def is_wanted(tally: Tally, goal: Goal, query: int, item: int) -> bool:
    """False if a row cannot become a hit, whatever its distance."""
    if goal.keep == BEST or not is_full(tally, query):
        return True
    return goal.keep == SAMPLE and bool(_lot(item) < tally.keys[query, 0])


@helper
def is_allowed(allowed: Mask, row: int) -> bool:
    return len(allowed) == 0 or allowed[row]


@helper
def window(tally: Tally, goal: Goal, query: int) -> tuple[float, float]:
    """The distances at which a row could still become a hit."""
    if goal.keep == SAMPLE or not is_full(tally, query):
        return goal.low, goal.high
    if goal.keep == FIRST:
        return np.inf, -np.inf
    worst = tally.keys[query, 0] * goal.sign
    return (goal.low, worst) if goal.sign > 0 else (worst, goal.high)


@helper
def examine(tally: Tally, goal: Goal, source: Source, query: int, row: int) -> None:
    """Compute a row's true distance, and keep it if it is among the best. Earlier rows win ties."""
    state, item = tally.states[query], source.offset + row
    if item == state.skip or not is_wanted(tally, goal, query, item):
        return
    state.examined += 1
    found = distance(source.metric, tally.queries, query, source.vectors, row)
    if not goal.low <= found <= goal.high:
        return
    key = _lot(item) if goal.keep == SAMPLE else goal.sign * found
    keys, rows = tally.keys[query], tally.rows[query]
    if state.count < len(keys):
        keys[state.count], rows[state.count] = key, item
        state.count += 1
        if state.count == len(keys):
            heapify(keys, rows, len(keys))
    elif precedes(key, item, keys[0], rows[0]):
        sink(keys, rows, len(keys), 0, key, item)


@bare_kernel
def sort_hits(tally: Tally, sign: float) -> None:
    """Put each query's hits in order, and turn their keys back into distances."""
    for query in range(len(tally.queries)):
        keys, rows, count = tally.keys[query], tally.rows[query], tally.states[query].count
        heapify(keys, rows, count)
        for size in range(count, 0, -1):
            pop(keys, rows, size)
            keys[size - 1] *= sign
