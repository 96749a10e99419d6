"""Search over several segments as if they were one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import bare_kernel, unchecked
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.scoring.checks import as_matrix
from nearfar_engine.scoring.metrics import METRICS
from nearfar_engine.scoring.query import Hits, Query
from nearfar_engine.scoring.topk import NO_ROWS, TopK, is_full, merged, new_topk, sort_hits
from nearfar_engine.selection.max_min import diversify
from nearfar_engine.sources.methods import METHODS, check_method
from nearfar_engine.sources.segment import Segment

SWEEP_GROUP = 256
"""Queries that sweep together in a scan. Their state should stay in a core's own cache."""

Masks = Sequence[Mask | None]


class MaskedSegment(NamedTuple):
    """A segment as one search sees it."""

    segment: Segment
    allowed: Mask | None
    offset: int


MapSegments = Callable[
    [Callable[[Sequence[MaskedSegment]], Any], Sequence[MaskedSegment]], list[Any]
]
"""Runs a function on groups of the segments, wherever each is held, and gives the results."""


def with_masks(segments: Sequence[Segment], allowed: Masks | None) -> list[MaskedSegment]:
    if len(segments) != 1 and len({(s.metric, s.vectors.shape[1]) for s in segments}) != 1:
        raise InvalidInputError(
            "segments: expected one or more, all with the same metric and dimension"
        )
    if allowed is not None and len(allowed) != len(segments):
        raise InvalidInputError("allowed: expected a mask for each segment")
    parts: list[MaskedSegment] = []
    offset = 0
    for segment in segments:
        if (mask := None if allowed is None else allowed[len(parts)]) is not None:
            if mask.shape != (len(segment),):
                raise InvalidInputError("allowed: expected each mask to have one flag per row")
            if not (mask.dtype == np.bool_ and mask.flags.carray):
                mask = np.array(mask, np.bool_)
        parts.append(MaskedSegment(segment, mask, offset))
        offset += len(segment.vectors)
    return parts


def search(
    segments: Sequence[Segment],
    queries: ArrayLike,
    query: Query,
    *,
    allowed: Masks | None = None,
    skip: ArrayLike | None = None,
    pool: Pool | None = None,
    visit: MapSegments | None = None,
    check: Callable[[], None] = lambda: None,
) -> Hits:
    """The best k rows for each query vector. At equal distance, the earlier row comes first.

    `allowed` has a flag for each row of each segment, or None for a segment that is all
    allowed. `skip` names one row for each query to leave out, or -1. A segment on which the
    query's method is not built is scanned. `visit` is for segments held elsewhere. `check` is
    called before each group of queries in a batch, and may raise to stop it.
    """
    parts = with_masks(segments, allowed)
    metric, dim = segments[0].metric, segments[0].vectors.shape[1]
    if query.band:
        query.band.check(metric)
    if query.has_named_method:
        check_method(query.method, metric, query)
    matrix = as_matrix(queries, metric, "queries", dim)
    skipped = NO_ROWS if skip is None else np.full(len(matrix), skip, np.int64)
    total = parts[-1].offset + len(segments[-1].vectors)
    topk = new_topk(matrix, min(query.collected, total) or 1, skipped)
    group = 8 * SWEEP_GROUP if query.has_named_method else SWEEP_GROUP
    if len(matrix) <= (1 if pool else group):
        return answer(parts, visit, query, topk)

    def answer_group(some: slice) -> Hits:
        check()
        return answer(parts, visit, query, topk.part(some))

    groups = split_batch(len(matrix), group, pool.threads if pool else 1)
    answers = (pool.spread if pool else map)(answer_group, groups)
    return Hits(*map(np.concatenate, zip(*answers, strict=True)))


def split_batch(count: int, most: int, threads: int) -> Iterator[slice]:
    """Split a batch into groups that shrink towards the end, to balance the threads."""
    done, least = 0, min(-(-most // 4), -(-count // threads))
    while done < count:
        size = min(max((count - done) // (2 * threads - 1), least), most)
        yield slice(done, done := done + size)


def _search_segments(parts: Sequence[MaskedSegment], query: Query, topk: TopK) -> TopK:
    for segment, mask, offset in parts:
        segment.search(topk, query, mask, offset)
    return topk


def _search_with_own_heaps(query: Query, topk: TopK, parts: Sequence[MaskedSegment]) -> list[TopK]:
    """An approximate answer depends on the heap's threshold, so each segment then gets a heap of
    its own. No answer depends on which segments are held together."""
    is_exact = not query.has_named_method and query.recall == 1 and query.order != "any"
    groups = [parts] if is_exact else [[part] for part in parts]
    return [_search_segments(some, query, topk.restarted()) for some in groups]


def answer(
    parts: Sequence[MaskedSegment], visit: MapSegments | None, query: Query, topk: TopK
) -> Hits:
    """Search with new heaps, on this thread."""
    if visit is None:
        _search_segments(parts, query, topk)
    else:
        found = visit(partial(_search_with_own_heaps, query, topk), parts)
        topk = merged([topk, *chain.from_iterable(found)])
    sign = query.params.sign
    if query.order == "diverse":
        metric = METRICS.index(parts[0].segment.metric)
        vectors = [part.segment.vectors for part in parts]
        topk, sign = diversify(topk, query.k, metric, vectors), 0.0
    _, keys, rows, states, _ = topk
    hits = Hits(
        rows, keys, states["count"], states["examined"], states["exact"], states["missed_bound"]
    )
    must_be_full = query.has_named_method and not METHODS[query.method].may_answer_short
    if _finalise_hits(topk, sign, query.kind == "furthest", must_be_full):
        short = states["short"]
        again = topk.part(np.flatnonzero(short)).restarted()
        again.states["examined"] = hits.examined[short]
        exact = replace(query, method="exact", candidates=None)
        for column, better in zip(hits, answer(parts, visit, exact, again), strict=True):
            column[short] = better
    return hits


@unchecked
@bare_kernel
def _finalise_hits(topk: TopK, sign: float, has_ratio: bool, must_be_full: bool) -> bool:
    """Sort the hits, unless `sign` is 0, and turn each `missed_bound` into a bound on the ratio.

    Returns whether any query is short.
    """
    if sign:
        sort_hits(topk, sign)
    is_short = False
    for query in range(len(topk.states)):
        state, first = topk.states[query], topk.keys[query, 0]
        if not (has_ratio and state.count and (state.exact or first)):
            state.missed_bound = np.nan
        else:
            state.missed_bound = 1.0 if state.exact else max(state.missed_bound / first, 1.0)
        state.short |= must_be_full and not (state.exact or is_full(topk, query))
        is_short |= state.short
    return is_short
