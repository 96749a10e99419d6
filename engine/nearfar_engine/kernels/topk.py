"""For each query of a batch, a heap of its k best rows so far."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Longs, Mask
from nearfar_engine.kernels.bits import is_listed
from nearfar_engine.kernels.heaps import heapify, pop, precedes, sink
from nearfar_engine.kernels.jit import bare_kernel, helper

NO_MASK: Mask = np.zeros(0, np.bool_)
NO_ROWS: Longs = np.zeros(0, np.int64)
STATE = np.dtype(
    [
        ("count", np.int64),
        ("examined", np.int64),  # the rows that got a true distance
        ("most_examined", np.int64),  # past this, the scan of the current segment gives up
        ("refused", np.int64),  # the rows that reached that step, and turned out not to be eligible
        ("skip_start", np.int64),  # with `skip_end`, the query's run of `TopK.skipped`
        ("skip_end", np.int64),
        ("missed_bound", np.float64),  # no missed row is further; 0 if none, NaN if unknown
        ("exact", np.bool_),
        ("short", np.bool_),  # a method proposed too few rows
        ("abandoned", np.bool_),  # a source has left the current segment to a plainer one
    ],
    align=True,
)
_START = np.array([(0, 0, 0, 0, 0, 0, 0, True, False, False)], STATE).tobytes()
_FOLDS = {"examined": np.sum, "missed_bound": np.max, "exact": np.all, "short": np.any}


class TopK(NamedTuple):
    """For each query, its k least (key, row) pairs: a heap once there are k."""

    keys: Doubles
    rows: Longs
    states: Array
    """One `STATE` record a query."""
    skipped: Longs
    """The rows that the queries leave out: a sorted run for each."""

    def part(self, queries: slice | Longs) -> "TopK":
        """Some of the queries: a view for a slice, and else a copy."""
        return TopK(self.keys[queries], self.rows[queries], self.states[queries], self.skipped)

    def put(self, queries: Longs, part: "TopK") -> None:
        """Write back a `part` that was a copy."""
        self.keys[queries], self.rows[queries], self.states[queries], _ = part

    def restarted(self) -> "TopK":
        """Empty heaps for the same queries."""
        topk = new_topk(len(self.states), self.keys.shape[1])
        for name in ("skip_start", "skip_end"):
            topk.states[name] = self.states[name]
        return topk._replace(skipped=np.array(self.skipped))


def new_topk(queries: int, k: int, skipped: Longs = NO_ROWS, offsets: Sequence[int] = ()) -> TopK:
    """Query i leaves out `skipped[offsets[i]:offsets[i + 1]]`, or with no offsets `skipped[i]`."""
    states = np.frombuffer(bytearray(_START * queries), STATE)
    if len(skipped):
        edges = offsets or np.arange(queries + 1)
        states["skip_start"], states["skip_end"] = edges[:-1], edges[1:]
    return TopK(np.zeros((queries, k)), np.zeros((queries, k), np.int64), states, skipped)


def merged(heaps: Sequence[TopK]) -> TopK:
    """The best of heaps that were kept over different rows. It is fit to sort, not to add to."""
    first, k = heaps[0], heaps[0].keys.shape[1]
    keys, rows = np.hstack([t.keys for t in heaps]), np.hstack([t.rows for t in heaps])
    unused = np.hstack([np.arange(k) >= topk.states["count"][:, None] for topk in heaps])
    best, states = np.lexsort((rows, keys, unused))[:, :k], first.states.copy()
    states["count"] = np.minimum((~unused).sum(axis=1), k)
    for name, fold in _FOLDS.items():
        states[name] = fold([topk.states[name] for topk in heaps], axis=0)  # type: ignore[operator]
    keys, rows = np.take_along_axis(keys, best, 1), np.take_along_axis(rows, best, 1)
    return first._replace(keys=keys, rows=rows, states=states)


@helper
def is_full(topk: TopK, query: int) -> bool:
    return bool(topk.states[query].count == topk.keys.shape[1])


@helper
def mark_approximate(topk: TopK, query: int, furthest: float) -> None:
    """Note that rows were left out without proof, and that none is further than `furthest`."""
    state = topk.states[query]
    state.exact, state.missed_bound = False, max(furthest, state.missed_bound)


@helper
def is_skipped(topk: TopK, query: int, row: int) -> bool:
    state = topk.states[query]
    return is_listed(topk.skipped, state.skip_start, state.skip_end, row)


@helper
def is_allowed(allowed: Mask, row: int) -> bool:
    return len(allowed) == 0 or allowed[row]


@helper
def keep_if_best(topk: TopK, query: int, key: float, row: int) -> None:
    state, keys, rows = topk.states[query], topk.keys[query], topk.rows[query]
    if state.count < len(keys):
        keys[state.count], rows[state.count] = key, row
        state.count += 1
        if state.count == len(keys):
            heapify(keys, rows, len(keys))
    elif precedes(key, row, keys[0], rows[0]):
        sink(keys, rows, len(keys), 0, key, row)


@bare_kernel
def sort_hits(topk: TopK, sign: float) -> None:
    """Put each query's hits in order, and multiply their keys by `sign`."""
    for query in range(len(topk.states)):
        keys, rows, count = topk.keys[query], topk.rows[query], topk.states[query].count
        heapify(keys, rows, count)
        for size in range(count, 0, -1):
            pop(keys, rows, size)
            keys[size - 1] *= sign
