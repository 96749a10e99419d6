"""Search over several segments as if they were one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Doubles, Floats, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import bare_kernel
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.task import slices
from nearfar_engine.vectors.diversity import diversify
from nearfar_engine.vectors.frame import Frame, raise_ratios
from nearfar_engine.vectors.methods import check_method
from nearfar_engine.vectors.metrics import DOT, METRICS, as_matrix
from nearfar_engine.vectors.query import SCANS, Hits, Query
from nearfar_engine.vectors.segment import Segment
from nearfar_engine.vectors.tally import Tally, merged, new_tally, sort_hits

_GROUP = 256
"""Queries that sweep together in a scan. Their state should stay in a core's own cache."""

Masks = Sequence[Mask | None]


class Placed(NamedTuple):
    """A segment as one search sees it."""

    segment: Segment
    allowed: Mask | None
    offset: int


Visit = Callable[[Callable[[Sequence[Placed]], Any], Sequence[Placed]], list[Any]]
"""Runs a function on groups of the places, wherever each is held, and gives the results."""


def placed(segments: Sequence[Segment], allowed: Masks | None) -> list[Placed]:
    if len(segments) != 1 and len({(s.metric, s.vectors.shape[1]) for s in segments}) != 1:
        raise InvalidInputError("segments: expected one or more, of one metric and dimension")
    if allowed is not None and len(allowed) != len(segments):
        raise InvalidInputError("allowed: expected a mask for each segment")
    places: list[Placed] = []
    offset = 0
    for segment in segments:
        if (mask := None if allowed is None else allowed[len(places)]) is not None:
            if mask.shape != (len(segment),):
                raise InvalidInputError("allowed: expected each mask to have a flag a row")
            mask = np.require(mask, np.bool_, ["C", "W"])
        places.append(Placed(segment, mask, offset))
        offset += len(segment.vectors)
    return places


def _rows_in(places: Sequence[Placed]) -> int:
    return places[-1].offset + len(places[-1].segment.vectors)


def search(
    segments: Sequence[Segment],
    queries: ArrayLike,
    query: Query,
    *,
    allowed: Masks | None = None,
    skip: ArrayLike | None = None,
    pool: Pool | None = None,
    visit: Visit | None = None,
) -> Hits:
    """The best k rows for each query vector. At equal distance, the earlier row comes first.

    `allowed` has a flag for each row of each segment, or None for a segment that is all
    allowed. `skip` names one row for each query to leave out, or -1. A segment on which the
    query's method is not built is searched exactly. `visit` is for segments held elsewhere.
    """
    places = placed(segments, allowed)
    metric, dim = segments[0].metric, segments[0].vectors.shape[1]
    if query.band:
        query.band.check(metric)
    if query.method not in SCANS:
        check_method(query.method, metric, query.kind)
    matrix = as_matrix(queries, metric, "queries", dim)
    skipped = None if skip is None else np.asarray(skip, np.int64)
    k = max(min(query.collected, _rows_in(places)), 1)
    group = _GROUP if query.method in SCANS else 8 * _GROUP
    if len(matrix) <= (1 if pool else group):
        return _answer(places, visit, query, new_tally(matrix, k, skipped))
    tally = new_tally(matrix, k, skipped)
    groups = slices(len(matrix), min(group, -(-len(matrix) // (pool.threads if pool else 1))))
    spread = pool.spread if pool else map
    parts = spread(lambda some: _answer(places, visit, query, tally.part(some)), groups)
    return Hits(*map(np.concatenate, zip(*parts, strict=True)))


def _sweep(
    places: Sequence[Placed], query: Query, tally: Tally, total: int
) -> tuple[Tally, Mask, list[Frame]]:
    """Also gives the queries that got too few proposals, and frames around what may be missed."""
    short, inexact = np.zeros(len(tally.queries), np.bool_), []
    for segment, mask, offset in places:
        share = len(segment.vectors) / (total or 1)
        if frame := segment.search(tally, query, mask, offset, share, short):
            inexact.append(frame)
    return tally, short, inexact


def _sweep_apart(
    query: Query, queries: Floats, k: int, skip: Longs, total: int, places: Sequence[Placed]
) -> list[tuple[Tally, Mask, list[Frame]]]:
    """Only an exact search may share a tally among segments: its answer alone does not depend on
    which of them lie together."""
    is_exact = query.method in SCANS and query.recall == 1 and query.order != "any"
    groups = [places] if is_exact else [[place] for place in places]
    return [_sweep(some, query, new_tally(np.array(queries), k, skip), total) for some in groups]


def _answer(places: Sequence[Placed], visit: Visit | None, query: Query, tally: Tally) -> Hits:
    size, total = len(tally.queries), _rows_in(places)
    if visit is None:
        tally, short, inexact = _sweep(places, query, tally, total)
    else:
        asked = query, tally.queries, tally.keys.shape[1], tally.states["skip"].copy(), total
        sweeps = chain.from_iterable(visit(partial(_sweep_apart, *asked), places))
        tallies, shorts, frames = zip(*sweeps, strict=True)
        tally, short = merged([tally, *tallies]), np.any(shorts, axis=0)
        inexact = [frame for some in frames for frame in some]
    if query.order == "diverse":
        metric = METRICS.index(places[0].segment.metric)
        parts = [place.segment.vectors for place in places]
        tally = diversify(tally, query.k, metric, parts)
    queries, keys, rows, states = tally
    exact, ratios = np.empty(size, np.bool_), np.empty(size)
    sign = 0.0 if query.order == "diverse" else query.goal.sign
    has_ratio = query.kind == "furthest" and not (inexact and inexact[0].metric == DOT)
    _conclude(queries, keys, rows, states, sign, not inexact, has_ratio, exact, ratios)
    hits = Hits(rows, keys, states["count"], states["examined"], exact, ratios)
    for frame in inexact if has_ratio else ():
        raise_ratios(frame, queries, keys, ratios)
    if inexact and any(short.tolist()):
        again = new_tally(tally.queries[short], tally.keys.shape[1], tally.states["skip"][short])
        again.states["examined"] = hits.examined[short]
        widened = _answer(places, visit, replace(query, method="exact", candidates=None), again)
        for column, better in zip(hits, widened, strict=True):
            column[short] = better
    return hits


@bare_kernel
def _conclude(
    queries: Floats,
    keys: Doubles,
    rows: Longs,
    states: Array,
    sign: float,
    is_exact: bool,
    has_ratio: bool,
    exact: Mask,
    ratios: Doubles,
) -> None:
    """Sort the hits, unless `sign` is 0. What was searched exactly has none beyond the first."""
    if sign:
        sort_hits(Tally(queries, keys, rows, states), sign)
    for query in range(len(states)):
        exact[query] = is_exact
        ratios[query] = 1.0 if has_ratio and states[query].count else np.nan
