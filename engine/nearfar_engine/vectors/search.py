"""Search over several segments as if they were one."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Doubles, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.task import slices
from nearfar_engine.vectors.diversity import diversify
from nearfar_engine.vectors.frame import Frame, raise_ratios
from nearfar_engine.vectors.methods import check_method
from nearfar_engine.vectors.metrics import DOT, METRICS, as_matrix
from nearfar_engine.vectors.query import SCANS, Hits, Query
from nearfar_engine.vectors.segment import Segment
from nearfar_engine.vectors.tally import Tally, new_tally, sort_hits

_GROUP = 256
"""Queries that sweep together. Their state should stay in a core's own cache."""

Masks = Sequence[Mask | None]


def search(
    segments: Sequence[Segment],
    queries: ArrayLike,
    query: Query,
    *,
    allowed: Masks | None = None,
    skip: ArrayLike | None = None,
    pool: Pool | None = None,
) -> Hits:
    """The best k rows for each query vector. At equal distance, the earlier row comes first.

    `allowed` has a flag for each row of each segment, or None for a segment that is all
    allowed. `skip` names one row for each query to leave out, or -1. A segment on which the
    query's method is not built is searched exactly.
    """
    masks = _checked_masks(segments, allowed)
    metric, dim = segments[0].metric, segments[0].vectors.shape[1]
    if query.band:
        query.band.check(metric)
    if query.method not in SCANS:
        check_method(query.method, metric, query.kind)
    matrix = as_matrix(queries, metric, "queries", dim)
    skipped = -1 if skip is None else np.asarray(skip, np.int64)
    k = max(min(query.collected, sum(map(len, segments))), 1)
    if len(matrix) <= (1 if pool else _GROUP):
        return _answer(segments, masks, query, new_tally(matrix, k, skipped))
    tally = new_tally(matrix, k, skipped)
    groups = slices(len(matrix), min(_GROUP, -(-len(matrix) // (pool.threads if pool else 1))))
    spread = pool.spread if pool else map
    parts = spread(lambda some: _answer(segments, masks, query, tally.part(some)), groups)
    return Hits(*map(np.concatenate, zip(*parts, strict=True)))


def _checked_masks(segments: Sequence[Segment], allowed: Masks | None) -> Masks:
    if len({(segment.metric, segment.vectors.shape[1]) for segment in segments}) != 1:
        raise InvalidInputError("segments: expected one or more, of one metric and dimension")
    if allowed is None:
        return [None] * len(segments)
    if len(allowed) != len(segments) or any(
        mask is not None and mask.shape != (len(segment),)
        for segment, mask in zip(segments, allowed, strict=True)
    ):
        raise InvalidInputError("allowed: expected a mask for each segment, with a flag a row")
    return [None if mask is None else np.require(mask, np.bool_, ["C", "W"]) for mask in allowed]


def _answer(segments: Sequence[Segment], masks: Masks, query: Query, tally: Tally) -> Hits:
    size, offset, total = len(tally.queries), 0, sum(map(len, segments))
    short, inexact = np.zeros(size, np.bool_), []
    for segment, mask in zip(segments, masks, strict=True):
        if frame := segment.search(tally, query, mask, offset, len(segment) / max(total, 1), short):
            inexact.append(frame)
        offset += len(segment)
    if query.order == "diverse":
        metric, parts = METRICS.index(segments[0].metric), [one.vectors for one in segments]
        tally = diversify(tally, query.k, metric, parts)
    else:
        sort_hits(tally, query.goal)
    counts, examined = tally.states["count"], tally.states["examined"]
    bounds = _ratio_bounds(query, inexact, tally)
    hits = Hits(tally.rows, tally.keys, counts, examined, np.full(size, not inexact), bounds)
    if inexact and np.count_nonzero(short):
        again = new_tally(tally.queries[short], tally.keys.shape[1], tally.states["skip"][short])
        again.states["examined"] = examined[short]
        widened = _answer(segments, masks, replace(query, method="exact", candidates=None), again)
        for column, better in zip(hits, widened, strict=True):
            column[short] = better
    return hits


def _ratio_bounds(query: Query, inexact: list[Frame], tally: Tally) -> Doubles:
    if query.kind != "furthest" or (inexact and inexact[0].metric == DOT):
        return np.full(len(tally.queries), np.nan)
    # In the segments that were searched exactly, nothing lies beyond the first hit.
    bounds = np.where(tally.states["count"], 1.0, np.nan)
    for frame in inexact:
        raise_ratios(frame, tally.queries, tally.keys, bounds)
    return bounds
