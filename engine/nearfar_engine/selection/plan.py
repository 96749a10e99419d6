"""From a request to checked arrays, and to the search that starts it."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Doubles, Floats, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.checks import as_matrix
from nearfar_engine.scoring.metrics import METRICS, Metric, between_items
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rules import NO_BALLS, NO_VECTORS, Balls, DistanceRules
from nearfar_engine.scoring.topk import NO_ROWS
from nearfar_engine.selection.request import Request
from nearfar_engine.sources.ivf.transform import squares
from nearfar_engine.sources.methods import check_method

_LARGEST_BOOST = 1e300
"""Sums and differences of scores then stay finite."""
_SPARE_CANDIDATES = 8

_query = lru_cache(Query)
"""Equal queries are then nearly always one object, which is quick to compare."""


class Plan(NamedTuple):
    request: Request
    examples: Floats
    """A row's distance is to the closest of these. For `mean` there is one."""
    excluded: Longs
    """Sorted."""
    allowed: Mask | None
    boosts: Doubles | None
    rules: DistanceRules | None
    """For the walk. None if it needs none, as the best rows by score are the answer."""
    query: Query
    """The first search for candidates."""


def candidates_for(hits: int) -> int:
    """Enough that rules and caps seldom make a second search necessary."""
    return 2 * hits + _SPARE_CANDIDATES


class Planner:
    """Makes plans for one set of rows. An array that requests share is checked once."""

    def __init__(self, metric: Metric, dim: int, rows: int) -> None:
        self._metric, self._dim, self._rows = metric, dim, rows
        self._checked: dict[tuple[int, Any], tuple[ArrayLike, Array]] = {}
        self.held_bytes = 0
        """The size of the arrays in its plans."""

    def plan(self, request: Request) -> Plan:
        ranking = request.ranking
        if ranking.band:
            ranking.band.check(self._metric)
        if ranking.plain_query.has_named_method:
            check_method(ranking.method, self._metric, ranking.plain_query)
        like = self._vectors(request.like, "like")
        excluded = NO_ROWS if request.exclude is None else _sorted_rows(request.exclude)
        self.held_bytes += excluded.nbytes
        # A missed row could change which later rows these options pick, and so cost other hits.
        picks_interact = request.caps or ranking.compares_hits
        examples = self._examples(request, like)
        is_exact = picks_interact or (ranking.offset and not ranking.continues_a_page)
        method = (ranking.method, 1.0 if is_exact else ranking.recall, ranking.candidates)
        if ranking.plain_query.has_named_method and not _suits_a_method(request, len(examples)):
            method = ("exact", 1.0, None)
        # An approximate search starts alike for every page, so that a page knows the earlier ones.
        count = max(ranking.k if ranking.continues_a_page else ranking.wanted, ranking.pool_size)
        has_rules = picks_interact or request.unlike is not None or request.avoid is not None
        if has_rules:
            count = candidates_for(count)
            self._check_caps(request)
        rules = self._rules(request, like) if has_rules or ranking.continues_a_page else None
        count = min(count, self._rows + 1)  # One more than there are shows that none is left.
        return Plan(
            request,
            examples,
            excluded,
            self._shared(request.allowed, _mask),
            self._shared(request.boosts, _boosts),
            rules,
            _query(ranking.order, count, *method, ranking.band),
        )

    def _vectors(self, values: ArrayLike | None, name: str) -> Floats:
        if values is None or (matrix := np.asarray(values)).shape[:1] == (0,):
            return NO_VECTORS
        self.held_bytes += matrix.nbytes
        return as_matrix(matrix, self._metric, name, self._dim)

    def _examples(self, request: Request, like: Floats) -> Floats:
        if request.ranking.combine == "any":
            if request.weights is not None:
                raise InvalidInputError('like: weights apply to the mean, not to "combine": "any"')
            return like
        weights = None if request.weights is None else _weights(request.weights, len(like))
        return like if len(like) <= 1 else _mean(like, weights, self._metric)

    def _rules(self, request: Request, like: Floats) -> DistanceRules:
        avoided, radii = self._vectors(request.avoid, "avoid"), np.asarray(request.within)
        if radii.shape not in ((), (len(avoided),)) or not ((radii >= 0) & (radii < np.inf)).all():
            raise InvalidInputError(
                "within: expected a finite distance of 0 or more, or one for each avoided vector"
            )
        metric, unlike = METRICS.index(self._metric), self._vectors(request.unlike, "unlike")
        return DistanceRules(
            between_items(metric), Balls.of(avoided, radii), NO_BALLS, like, unlike
        )

    def _check_caps(self, request: Request) -> None:
        for groups, most in request.caps:
            if len(groups) != self._rows:
                raise InvalidInputError(f"caps: expected labels for all {self._rows} rows")
            if most < 1 or most % 1:
                raise InvalidInputError("caps: expected a whole number of 1 or more")

    def _shared(self, values: ArrayLike | None, check: Callable[[Any, int], Array]) -> Array | None:
        if values is None:
            return None
        if (key := (id(values), check)) not in self._checked:
            # `values` is kept too, so that no other object can take over its id.
            self._checked[key] = values, check(values, self._rows)
            self.held_bytes += self._checked[key][1].nbytes
        return self._checked[key][1]


def _suits_a_method(request: Request, examples: int) -> bool:
    """A named method knows only the distance to one vector. The nearest rows to any of several are
    among the nearest to each, but that does not hold for the furthest, or within a band."""
    ranking = request.ranking
    is_union = ranking.order == "nearest" and ranking.band is None
    return request.boosts is None and (examples == 1 or is_union)


def _mask(values: ArrayLike, rows: int) -> Mask:
    if (mask := np.asarray(values)).shape != (rows,) or mask.dtype != np.bool_:
        raise InvalidInputError(f"allowed: expected a bool for each of {rows} rows")
    return mask if mask.flags.carray else mask.copy()


def _boosts(values: ArrayLike, rows: int) -> Doubles:
    if (boosts := np.asarray(values, np.float64)).shape != (rows,):
        raise InvalidInputError(f"boosts: expected a number for each of {rows} rows")
    if not -_LARGEST_BOOST <= boosts.min(initial=0) <= boosts.max(initial=0) <= _LARGEST_BOOST:
        raise InvalidInputError(f"boosts: expected numbers within ±{_LARGEST_BOOST:g}")
    return boosts if boosts.flags.carray else boosts.copy()


def _sorted_rows(values: ArrayLike) -> Longs:
    if (given := np.asarray(values)).ndim != 1 or (given.dtype.kind not in "iu" and len(given)):
        raise InvalidInputError("exclude: expected a list of row numbers")
    rows = given.astype(np.int64)
    rows.sort()
    return rows


def _weights(values: ArrayLike, count: int) -> Doubles:
    weights = np.asarray(values, np.float64)
    if weights.shape != (count,) or not ((weights > 0) & (weights < np.inf)).all():
        raise InvalidInputError("weights: expected a positive number for each example")
    return weights


def _mean(examples: Floats, weights: Doubles | None, metric: Metric) -> Floats:
    """As a matrix of one row. It is summed in float64, and then rounded like any query."""
    # Scaled so that their sum cannot overflow, by a power of two so that nothing is rounded.
    shares = np.ones(len(examples)) if weights is None else np.ldexp(weights, -_exponent(weights))
    points, total = examples.astype(np.float64), shares.sum()
    if metric == "cosine":
        points /= np.sqrt(squares(points))[:, None]
    mean: Floats = (np.einsum("i,ij->j", shares, points) / total).astype(np.float32)[None]
    if metric == "cosine" and not mean.any():
        raise InvalidInputError(
            "like: the examples cancel out, so their mean has no cosine distance; "
            'use "combine": "any"'
        )
    return mean


def _exponent(weights: Doubles) -> int:
    return math.frexp(weights.max())[1]
