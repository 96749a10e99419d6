"""Each query's top-k heap, and the re-ranking step that every candidate row goes through."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Floats, Longs, Mask
from nearfar_engine.kernels.bits import rank_of
from nearfar_engine.kernels.heaps import heapify, pop, precedes, sink
from nearfar_engine.kernels.jit import bare_kernel, helper
from nearfar_engine.scoring.metrics import distance
from nearfar_engine.scoring.rows import count_allowed

NO_MASK: Mask = np.zeros(0, np.bool_)
NO_ROWS: Longs = np.zeros(0, np.int64)
STATE = np.dtype(
    [
        ("count", np.int64),
        ("examined", np.int64),
        ("skip_start", np.int64),  # with `skip_end`, the query's run of `TopK.skipped`
        ("skip_end", np.int64),
        ("missed_bound", np.float64),  # no missed row is further; 0 if none, NaN if unknown
        ("exact", np.bool_),
        ("short", np.bool_),  # a method proposed too few rows
        ("abandoned", np.bool_),  # a search has left the current segment to a plainer one
    ],
    align=True,
)
_START = np.array([(0, 0, 0, 0, 0, True, False, False)], STATE)

BEST, FIRST, SAMPLE = range(3)
"""Which k rows to keep: those with the least sign * distance, the first found, or a sample."""


class SearchParams(NamedTuple):
    """Which rows are wanted, among those in the band [low, high]."""

    sign: float
    low: float
    high: float
    keep: int = BEST


NEAREST, FURTHEST = SearchParams(1.0, -np.inf, np.inf), SearchParams(-1.0, -np.inf, np.inf)


class SegmentView(NamedTuple):
    """A segment's rows as one search sees them."""

    metric: int
    vectors: Floats
    allowed: Mask
    """One flag a row, or `NO_MASK`."""
    offset: int
    """The number, within the search, of the first row."""

    def count_allowed(self, roughly: bool) -> int:
        return count_allowed(self.allowed, roughly) if len(self.allowed) else len(self.vectors)


class TopK(NamedTuple):
    """For each query, its k best (key, row) pairs: a heap once there are k."""

    queries: Floats
    keys: Doubles
    rows: Longs
    states: Array
    """One `STATE` record a query."""
    skipped: Longs
    """The rows that the queries leave out: a sorted run for each."""

    def part(self, queries: slice | Longs) -> "TopK":
        """Some of the queries: a view for a slice, and else a copy."""
        vectors, keys, rows, states, skipped = self
        return TopK(vectors[queries], keys[queries], rows[queries], states[queries], skipped)

    def restarted(self) -> "TopK":
        """Empty heaps for the same queries."""
        topk = new_topk(np.array(self.queries), self.keys.shape[1])
        for name in ("skip_start", "skip_end"):
            topk.states[name] = self.states[name]
        return topk._replace(skipped=np.array(self.skipped))


def new_topk(
    queries: Floats, k: int, skipped: Longs = NO_ROWS, offsets: Longs | None = None
) -> TopK:
    """Query i leaves out `skipped[offsets[i]:offsets[i + 1]]`, or with no offsets `skipped[i]`."""
    shape, states = (len(queries), k), _START.repeat(len(queries))
    if len(skipped):
        offsets = np.arange(len(queries) + 1) if offsets is None else offsets
        states["skip_start"], states["skip_end"] = offsets[:-1], offsets[1:]
    return TopK(queries, np.zeros(shape), np.zeros(shape, np.int64), states, skipped)


def finish_abandoned(topk: TopK, search: Callable[[TopK], None]) -> None:
    """Hand the queries that are marked as abandoned to another search of the same segment."""
    abandoned = np.flatnonzero(topk.states["abandoned"])
    topk.states["abandoned"] = False
    search(part := topk.part(abandoned))
    topk.keys[abandoned], topk.rows[abandoned] = part.keys, part.rows
    topk.states[abandoned] = part.states


def merged(heaps: Sequence[TopK]) -> TopK:
    """The best of heaps that were kept over different rows. It is fit to sort, not to add to."""
    first, k = heaps[0], heaps[0].keys.shape[1]
    keys, rows = np.hstack([t.keys for t in heaps]), np.hstack([t.rows for t in heaps])
    unused = np.hstack([np.arange(k) >= topk.states["count"][:, None] for topk in heaps])
    best, states = np.lexsort((rows, keys, unused))[:, :k], first.states.copy()
    states["count"] = np.minimum((~unused).sum(axis=1), k)
    for name, fold in (
        ("examined", np.sum),
        ("missed_bound", np.max),
        ("exact", np.all),
        ("short", np.any),
    ):
        states[name] = fold([topk.states[name] for topk in heaps], axis=0)
    keys, rows = np.take_along_axis(keys, best, 1), np.take_along_axis(rows, best, 1)
    return first._replace(keys=keys, rows=rows, states=states)


@helper
def is_full(topk: TopK, query: int) -> bool:
    return bool(topk.states[query].count == topk.keys.shape[1])


@helper
def is_done(topk: TopK, params: SearchParams, query: int) -> bool:
    return params.keep == FIRST and is_full(topk, query)


@helper
def mark_approximate(topk: TopK, query: int, furthest: float) -> None:
    """Note that rows were left out without proof, and that none is further than `furthest`."""
    state = topk.states[query]
    state.exact, state.missed_bound = False, max(furthest, state.missed_bound)


@helper
def drop_segment_hits(topk: TopK, query: int, view: SegmentView) -> None:
    """Drop the hits from one segment, so that it can be searched again."""
    state, keys, rows, kept = topk.states[query], topk.keys[query], topk.rows[query], 0
    for at in range(state.count):
        keys[kept], rows[kept] = keys[at], rows[at]
        kept += not 0 <= rows[at] - view.offset < len(view.vectors)
    state.count = kept


@helper
def _sample_key(item: int) -> float:
    """A row's key in a sample. Golden-ratio multiples spread evenly over any run of rows."""
    return float(item * 0x9E3779B1 & 0xFFFFFFFF)


@helper
def is_wanted(topk: TopK, params: SearchParams, query: int, item: int) -> bool:
    """False if a row cannot become a hit, whatever its distance."""
    if params.keep == BEST or not is_full(topk, query):
        return True
    return params.keep == SAMPLE and bool(_sample_key(item) < topk.keys[query, 0])


@helper
def is_skipped(topk: TopK, query: int, item: int) -> bool:
    state = topk.states[query]
    at = rank_of(topk.skipped, state.skip_start, state.skip_end, item)
    return bool(at < state.skip_end and topk.skipped[at] == item)


@helper
def is_allowed(allowed: Mask, row: int) -> bool:
    return len(allowed) == 0 or allowed[row]


@helper
def window(topk: TopK, params: SearchParams, query: int) -> tuple[float, float]:
    """The distances at which a row could still become a hit."""
    if params.keep == SAMPLE or not is_full(topk, query):
        return params.low, params.high
    if params.keep == FIRST:
        return np.inf, -np.inf
    worst = topk.keys[query, 0] * params.sign
    return (params.low, worst) if params.sign > 0 else (worst, params.high)


@helper
def rerank(topk: TopK, params: SearchParams, view: SegmentView, query: int, row: int) -> None:
    """Compute a row's true distance, and keep it if it is among the best. Earlier rows win ties."""
    state, item = topk.states[query], view.offset + row
    if is_skipped(topk, query, item) or not is_wanted(topk, params, query, item):
        return
    state.examined += 1
    found = distance(view.metric, topk.queries, query, view.vectors, row)
    if not params.low <= found <= params.high:
        return
    key = _sample_key(item) if params.keep == SAMPLE else params.sign * found
    keep_if_best(topk, query, key, item)


@helper
def keep_if_best(topk: TopK, query: int, key: float, item: int) -> None:
    state, keys, rows = topk.states[query], topk.keys[query], topk.rows[query]
    if state.count < len(keys):
        keys[state.count], rows[state.count] = key, item
        state.count += 1
        if state.count == len(keys):
            heapify(keys, rows, len(keys))
    elif precedes(key, item, keys[0], rows[0]):
        sink(keys, rows, len(keys), 0, key, item)


@bare_kernel
def sort_hits(topk: TopK, sign: float) -> None:
    """Put each query's hits in order, and turn their keys back into distances."""
    for query in range(len(topk.queries)):
        keys, rows, count = topk.keys[query], topk.rows[query], topk.states[query].count
        heapify(keys, rows, count)
        for size in range(count, 0, -1):
            pop(keys, rows, size)
            keys[size - 1] *= sign
