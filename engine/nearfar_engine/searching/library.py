"""The public calls for vectors. They check the caller's arrays, and turn them into a `Scope`."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.deadline import NEVER
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.kernels.topk import NO_ROWS
from nearfar_engine.scoring.checks import as_matrix
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rules import NO_VECTORS
from nearfar_engine.searching.recommend import Recommendation, Taste, recommend_group, split_group
from nearfar_engine.searching.search import Hits, search_scope
from nearfar_engine.selection.caps import Cap, LabelGroups
from nearfar_engine.selection.ranking import Ranking
from nearfar_engine.sources.methods import check_method
from nearfar_engine.sources.scope import MapSegments, Masks, Scope, with_masks
from nearfar_engine.sources.segment import Segment

_LARGEST_BOOST = 1e300
"""Sums and differences of scores then stay finite."""
_REQUESTS_AT_ONCE = 2048


class Request(NamedTuple):
    """One recommendation. Rows are numbered through the segments."""

    like: ArrayLike
    """The examples, as the rows of a matrix. With none, there are no hits."""
    ranking: Ranking = Ranking()
    weights: ArrayLike | None = None
    """A positive weight for each example, for their mean."""
    unlike: ArrayLike | None = None
    """A row that is strictly closer to one of these vectors than to every example is left out."""
    avoid: ArrayLike | None = None
    """A row at the distance `within` from one of these vectors, or closer, is left out."""
    within: ArrayLike = 0.0
    """One distance, or one for each vector of `avoid`."""
    exclude: ArrayLike | None = None
    """The numbers of rows to leave out."""
    allowed: ArrayLike | None = None
    """A flag for each row."""
    boosts: ArrayLike | None = None
    """A number for each row, which is added to its score."""
    caps: Sequence[Cap] = ()


def search(
    segments: Sequence[Segment],
    queries: ArrayLike,
    query: Query,
    *,
    allowed: Masks | None = None,
    skip: ArrayLike | None = None,
    pool: Pool | None = None,
    visit: MapSegments | None = None,
) -> Hits:
    """The best k rows for each query vector. At equal distance, the earlier row comes first.

    `allowed` has a flag for each row of each segment, or None for a segment that is all
    allowed. `skip` names one row for each query to leave out, or -1. A segment on which the
    query's method is not built is scanned. `visit` is for segments held elsewhere.
    """
    scope, metric = Scope(with_masks(segments, allowed), visit=visit), segments[0].metric
    if query.band:
        query.band.check(metric)
    if query.has_named_method:
        check_method(query.method, metric, query)
    matrix = as_matrix(queries, metric, "queries", segments[0].vectors.shape[1])
    skipped = NO_ROWS if skip is None else np.full(len(matrix), skip, np.int64)
    return search_scope(scope, matrix, query, skipped, pool, NEVER)


def recommend(
    segments: Sequence[Segment], request: Request, *, visit: MapSegments | None = None
) -> Recommendation:
    """The rows that qualify, best score first, without those that break a cap or the spacing."""
    scope, taste = _scope_of(segments, request, visit), _taste_of(segments[0], request)
    return recommend_group(scope, request.ranking, request.caps, [taste], NEVER)[0]


def recommend_batch(
    segments: Sequence[Segment],
    queries: Iterable[Request],
    *,
    pool: Pool | None = None,
    visit: MapSegments | None = None,
) -> list[Recommendation]:
    """`recommend` for each. Neighbours in `queries` that have equal `ranking`, `allowed`, `boosts`
    and `caps` share their search. It is read a group at a time, so it may be a generator."""
    results, group, tastes = list[Recommendation](), None, list[Taste]()
    for position, request in enumerate(queries):
        if group and (len(tastes) == _REQUESTS_AT_ONCE or not _can_share(group[0], request)):
            results += _answer_group(*group, tastes, pool)
            group, tastes = None, []
        try:
            group = group or (request, _scope_of(segments, request, visit))
            tastes.append(_taste_of(segments[0], request))
        except InvalidInputError as error:
            raise InvalidInputError(f"queries[{position}].{error}") from None
    return results + (_answer_group(*group, tastes, pool) if group else [])


def _can_share(one: Request, other: Request) -> bool:
    def arrays_of(request: Request) -> list[Any]:
        return [request.allowed, request.boosts, *(cap.groups[0] for cap in request.caps)]

    def are_equal(left: Any, right: Any) -> bool:
        return left is right or np.array_equal(left, right)

    return (
        one.ranking == other.ranking
        and [cap.most for cap in one.caps] == [cap.most for cap in other.caps]
        and all(map(are_equal, arrays_of(one), arrays_of(other)))
    )


def _answer_group(
    first: Request, scope: Scope, tastes: list[Taste], pool: Pool | None
) -> list[Recommendation]:
    def answer(piece: list[int]) -> list[Recommendation]:
        own = [tastes[at] for at in piece]
        return recommend_group(scope, first.ranking, first.caps, own, NEVER)

    vectors = max(len(taste.examples) for taste in tastes)
    threads = pool.threads if pool else 1
    pieces = split_group(list(range(len(tastes))), first.ranking, vectors, threads)
    return [one for some in (pool.spread if pool else map)(answer, pieces) for one in some]


def _scope_of(segments: Sequence[Segment], request: Request, visit: MapSegments | None) -> Scope:
    """Checks all that the requests of a group share."""
    scope, ranking = Scope(with_masks(segments, None)), request.ranking
    rows, allowed, boosts = scope.rows, None, None
    if ranking.band:
        ranking.band.check(scope.metric)
    if ranking.plain_query.has_named_method:
        check_method(ranking.method, scope.metric, ranking.plain_query)
    for groups, most in request.caps:
        if not isinstance(groups, LabelGroups) or len(groups.labels) != rows:
            raise InvalidInputError(f"caps: expected labels for all {rows} rows")
        if most < 1 or most % 1:
            raise InvalidInputError("caps: expected a whole number of 1 or more")
    if request.allowed is not None:
        allowed = np.require(request.allowed, None, ("C", "W"))
        if allowed.shape != (rows,) or allowed.dtype != np.bool_:
            raise InvalidInputError(f"allowed: expected a bool for each of {rows} rows")
    if request.boosts is not None:
        if (boosts := np.require(request.boosts, np.float64, ("C", "W"))).shape != (rows,):
            raise InvalidInputError(f"boosts: expected a number for each of {rows} rows")
        if not -_LARGEST_BOOST <= boosts.min(initial=0) <= boosts.max(initial=0) <= _LARGEST_BOOST:
            raise InvalidInputError(f"boosts: expected numbers within ±{_LARGEST_BOOST:g}")
    views = []
    for view in scope.views:
        own = slice(view.offset, view.offset + len(view.segment))
        mask, values = (None if whole is None else whole[own] for whole in (allowed, boosts))
        views.append(view._replace(allowed=mask, boosts=values))
    return Scope(views, visit=visit)


def _taste_of(segment: Segment, request: Request) -> Taste:
    def vectors(values: ArrayLike, name: str) -> Floats:
        if (matrix := np.asarray(values)).shape[:1] == (0,):
            return NO_VECTORS
        return as_matrix(matrix, segment.metric, name, segment.vectors.shape[1])

    like, weights, excluded, avoided = vectors(request.like, "like"), None, None, None
    if request.weights is not None:
        if request.ranking.combine == "any":
            raise InvalidInputError('like: weights apply to the mean, not to "combine": "any"')
        weights = np.asarray(request.weights, np.float64)
        if weights.shape != (len(like),) or not ((weights > 0) & (weights < np.inf)).all():
            raise InvalidInputError("weights: expected a positive number for each example")
    if request.exclude is not None:
        excluded = np.asarray(request.exclude)
        if excluded.ndim != 1 or (excluded.dtype.kind not in "iu" and len(excluded)):
            raise InvalidInputError("exclude: expected a list of row numbers")
        excluded = excluded.astype(np.int64)
    if request.avoid is not None:
        centres, radii = vectors(request.avoid, "avoid"), np.asarray(request.within)
        if radii.shape not in ((), (len(centres),)) or not ((radii >= 0) & (radii < np.inf)).all():
            raise InvalidInputError(
                "within: expected a finite distance of 0 or more, or one for each avoided vector"
            )
        avoided = centres, np.full(len(centres), radii, np.float64)
    unlike = None if request.unlike is None else vectors(request.unlike, "unlike")
    return Taste.of(segment.metric, request.ranking, like, weights, excluded, unlike, avoided)
