"""Recommendations: the best rows for some examples, under rules. The path of one request:

1. `ranking/plan.py` checks it, and averages its examples if it asks for their mean.
2. `retrieval.py` finds the best rows by score: by the ordinary search, or with boosts or several
   examples by `ranking/scan.py`. The requests of a batch share this step.
3. `ranking/walk.py` applies the rules and the caps, and asks for more rows until it has enough.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.scoring.metrics import METRICS, closest_examples
from nearfar_engine.scoring.rules import NO_RULES
from nearfar_engine.scoring.topk import NO_ROWS
from nearfar_engine.searching.retrieval import Retriever, is_plain
from nearfar_engine.searching.search import SWEEP_GROUP, MapSegments, split_batch
from nearfar_engine.selection.plan import Plan, Planner
from nearfar_engine.selection.request import Recommendation, Request
from nearfar_engine.selection.walk import KeyedRows, Walk
from nearfar_engine.sources.ivf.exact.products import TILE
from nearfar_engine.sources.segment import Segment

_BYTES_AT_ONCE = 32 << 20
"""A batch is answered in pieces whose masks, boosts and vectors take about this much."""
_EXAMPLES_AT_ONCE = 4096
"""The most in one scan, since it holds a number for each pair of an example and a cell."""
_NOTHING = KeyedRows(NO_ROWS, np.zeros(0), True)


def recommend(
    segments: Sequence[Segment],
    request: Request,
    *,
    visit: MapSegments | None = None,
    check: Callable[[], None] = lambda: None,
    before_round: Callable[[], None] = lambda: None,
) -> Recommendation:
    """The rows that qualify, best score first, without those that break a cap or the spacing.

    `visit` and `check` are as in `search`. `before_round` is called before each round of
    candidates but the first, and may raise too.
    """
    retriever = Retriever(segments, visit, before_round)
    return _answer(retriever, [_planner(retriever).plan(request)], check)[0]


def recommend_batch(
    segments: Sequence[Segment],
    queries: Iterable[Request],
    *,
    pool: Pool | None = None,
    visit: MapSegments | None = None,
    check: Callable[[], None] = lambda: None,
) -> list[Recommendation]:
    """`recommend` for each. `queries` is read a piece at a time, so it may be a generator."""
    retriever, results = Retriever(segments, visit, check), list[Recommendation]()
    for plans in _in_pieces(retriever, queries):
        results += _answer_piece(retriever, plans, pool, check)
    return results


def _planner(retriever: Retriever) -> Planner:
    return Planner(retriever.metric, retriever.dim, retriever.rows)


def _in_pieces(retriever: Retriever, queries: Iterable[Request]) -> Iterator[list[Plan]]:
    """The limit leaves out a piece's first plan, so arrays that all share do not split a batch."""
    planner, plans, limit = _planner(retriever), list[Plan](), 0
    for position, request in enumerate(queries):
        try:
            plans.append(planner.plan(request))
        except InvalidInputError as error:
            raise InvalidInputError(f"queries[{position}].{error}") from None
        if len(plans) == 1:
            limit = planner.held_bytes + _BYTES_AT_ONCE
        if planner.held_bytes > limit:
            yield plans
            planner, plans = _planner(retriever), []
    yield plans


def _answer_piece(
    retriever: Retriever, plans: Sequence[Plan], pool: Pool | None, check: Callable[[], None]
) -> list[Recommendation]:
    def answer_group(group: list[int]) -> Iterable[tuple[int, Recommendation]]:
        return zip(group, _answer(retriever, [plans[at] for at in group], check), strict=True)

    groups, threads = [], pool.threads if pool else 1
    for alike in _sharing_a_search(plans):
        examples = max(len(plans[at].examples) for at in alike) or 1
        most = min(SWEEP_GROUP, max(_EXAMPLES_AT_ONCE // examples, 1))
        groups += [alike[some] for some in split_batch(len(alike), most, threads)]
    answers = (pool.spread if pool else map)(answer_group, groups)
    by_position = {position: result for answer in answers for position, result in answer}
    return [by_position[position] for position in range(len(plans))]


def _sharing_a_search(plans: Sequence[Plan]) -> list[list[int]]:
    """The positions of plans that can be searched together.

    The ordinary search takes one mask for all. It is chosen for plain plans that are
    approximate, or of which enough share a mask for it to be the faster.
    """
    sharing_a_mask = Counter(id(plan.allowed) for plan in plans if is_plain(plan))
    positions = defaultdict[tuple[object, ...], list[int]](list)
    for position, plan in enumerate(plans):
        mask = id(plan.allowed)
        is_approximate = plan.query.recall < 1 or plan.query.has_named_method
        is_ordinary = is_plain(plan) and (is_approximate or sharing_a_mask[mask] >= TILE)
        has_examples = len(plan.examples) > 0
        key = id(plan.query), id(plan.boosts), has_examples, mask if is_ordinary else None
        positions[key].append(position)
    return list(positions.values())


def _answer(
    retriever: Retriever, plans: Sequence[Plan], check: Callable[[], None]
) -> list[Recommendation]:
    check()
    if len(plans[0].examples) == 0:
        return [_describe(retriever, plan, _NOTHING) for plan in plans]
    results = []
    for plan, found in zip(plans, retriever.first_round(plans), strict=True):
        needs_walk = plan.rules or not (found.exact or len(found.rows) == plan.query.k)
        if needs_walk:
            found = Walk(plan, plan.rules or NO_RULES, retriever, check).hits(found)
        results.append(_describe(retriever, plan, found))
    return results


def _describe(retriever: Retriever, plan: Plan, hits: KeyedRows) -> Recommendation:
    (rows, keys, exact), ranking = hits, plan.request.ranking
    if ranking.offset:
        rows, keys = rows[ranking.offset :], keys[ranking.offset :]
    scores = 0.0 - keys  # Unlike negation, this never gives −0.0.
    if ranking.combine == "mean" and plan.boosts is None:  # A key is then sign · distance.
        distances = keys if ranking.order == "nearest" else scores
        return Recommendation(rows, distances, scores, None, exact)
    metric = METRICS.index(retriever.metric)
    closest, distances = closest_examples(metric, plan.examples, retriever.vectors_at(rows))
    return Recommendation(
        rows, distances, scores, closest if ranking.combine == "any" else None, exact
    )
