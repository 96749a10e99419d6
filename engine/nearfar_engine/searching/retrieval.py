"""The best rows by score, for the plans of recommendations, from all segments wherever held."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, Mask
from nearfar_engine.scoring.metrics import METRICS, closest_examples
from nearfar_engine.scoring.rows import count_allowed, take_rows
from nearfar_engine.scoring.rules import NO_RULES, DistanceRules
from nearfar_engine.scoring.scoring import (
    NO_BOOSTS,
    START,
    Position,
    Scoring,
    score_all_rows,
)
from nearfar_engine.scoring.topk import (
    NO_MASK,
    NO_ROWS,
    SearchParams,
    SegmentView,
    TopK,
    merged,
    new_topk,
    sort_hits,
)
from nearfar_engine.searching.scan import scan_for
from nearfar_engine.searching.search import MapSegments, MaskedSegment, answer, with_masks
from nearfar_engine.selection.plan import Plan
from nearfar_engine.selection.walk import KeyedRows
from nearfar_engine.sources.segment import Segment
from nearfar_engine.task import slices

_NO_MASKS: Mask = np.zeros((0, 0), np.bool_)
_SEARCHES_AT_ONCE = 64
_WIDENING, _MAX_K_BEFORE_EXACT = 4, 1024


def is_plain(plan: Plan) -> bool:
    """Whether an ordinary search gives its rows in the order of their scores."""
    return len(plan.examples) == 1 and plan.boosts is None


class Retriever:
    """Plans that are searched together must have the same `query` and the same `boosts`."""

    def __init__(
        self,
        segments: Sequence[Segment],
        visit: MapSegments | None,
        before_round: Callable[[], None],
    ) -> None:
        self._before_round = before_round
        self._parts, self._visit = with_masks(segments, None), visit
        self._matrices = [segment.vectors for segment in segments]
        self.metric, self.dim = segments[0].metric, self._matrices[0].shape[1]
        self.rows = sum(map(len, self._matrices))

    def vectors_at(self, rows: Longs) -> Floats:
        return take_rows(self._matrices, rows)

    def first_round(self, plans: Sequence[Plan]) -> list[KeyedRows]:
        """Plain plans with one mask use the ordinary search, which is the faster of the two."""
        first, topk = plans[0], _new_heaps(plans, plans[0].query.k)
        if all(is_plain(plan) and plan.allowed is first.allowed for plan in plans):
            return self._by_search(first, topk)
        if first.query.has_named_method:
            return [self._by_each_example(plan) for plan in plans]
        return self._by_scoring(_scoring(plans, START, NO_RULES), topk, first.query.params)

    def search_again(self, plan: Plan, found: Longs) -> tuple[Plan, KeyedRows]:
        """A named method is asked for more rows each time. In the end the search is exact, since
        nothing else can tell that no more rows qualify."""
        self._before_round()
        query = plan.query
        if query.has_named_method and query.k * _WIDENING <= _MAX_K_BEFORE_EXACT:
            query = replace(query, k=query.k * _WIDENING)
        else:
            query = replace(query, method="exact", recall=1.0, candidates=None)
        plan = plan._replace(query=query, excluded=np.union1d(plan.excluded, found))
        return plan, self.first_round([plan])[0]

    def _by_search(self, plan: Plan, topk: TopK) -> list[KeyedRows]:
        """With the plan's query and mask, from the heaps' vectors."""
        parts = self._parts
        if (mask := plan.allowed) is not None:
            parts = [MaskedSegment(one, mask[at : at + len(one)], at) for one, _, at in parts]
        hits = answer(parts, self._visit, plan.query, topk)
        return _split(hits.rows, plan.query.params.sign * hits.distances, hits.counts, hits.exact)

    def _by_each_example(self, plan: Plan) -> KeyedRows:
        """The nearest rows to any example, from a search for each."""
        best, k = KeyedRows(NO_ROWS, np.zeros(0), True), plan.query.k
        for some in slices(len(plan.examples), _SEARCHES_AT_ONCE):
            if some.start:
                self._before_round()
            topk = new_topk(plan.examples[some], k)._replace(skipped=plan.excluded)
            topk.states["skip_end"] = len(plan.excluded)
            best = _best_of([best, *self._by_search(plan, topk)], k)
        # A row may have been found from one example, and missed from a closer one.
        metric = METRICS.index(self.metric)
        _, distances = closest_examples(metric, plan.examples, self.vectors_at(best.rows))
        return _best_of([best._replace(keys=distances)], k)

    def next_round(
        self, plan: Plan, after: Position, allowed: Mask | None, rules: DistanceRules, count: int
    ) -> KeyedRows:
        self._before_round()
        scoring = _scoring([plan._replace(allowed=allowed)], after, rules)
        return self._by_scoring(scoring, _new_heaps([plan], count), plan.query.params)[0]

    def _by_scoring(self, scoring: Scoring, topk: TopK, params: SearchParams) -> list[KeyedRows]:
        if self._visit:
            search = partial(_score_with_own_heaps, scoring, topk, params)
            topk = merged(self._visit(search, self._parts))
        else:
            _score_segments(scoring, topk, params, self._parts)
        sort_hits(topk, 1.0)
        return _split(topk.rows, topk.keys, topk.states["count"], topk.states["exact"])


def _best_of(lists: Sequence[KeyedRows], k: int) -> KeyedRows:
    """The k distinct rows with the least keys, in order."""
    rows = np.concatenate([one.rows for one in lists])
    keys = np.concatenate([one.keys for one in lists])
    order = np.lexsort((rows, keys))
    firsts = order[np.sort(np.unique(rows[order], return_index=True)[1])[:k]]
    return KeyedRows(rows[firsts], keys[firsts], all(one.exact for one in lists))


def _new_heaps(plans: Sequence[Plan], count: int) -> TopK:
    """The heaps' query vectors are the first examples."""
    queries = np.concatenate([plan.examples[:1] for plan in plans])
    excluded = [plan.excluded for plan in plans]
    return new_topk(queries, count, np.concatenate(excluded), _offsets(excluded))


def _offsets(runs: Sequence[Longs | Floats]) -> Longs:
    return np.array([0, *accumulate(map(len, runs))])


def _split(rows: Longs, keys: Doubles, counts: Longs, exact: Mask) -> list[KeyedRows]:
    return [
        KeyedRows(rows[at, :count], keys[at, :count], is_exact)
        for at, (count, is_exact) in enumerate(zip(counts.tolist(), exact.tolist(), strict=True))
    ]


def _scoring(plans: Sequence[Plan], after: Position, rules: DistanceRules) -> Scoring:
    examples = [plan.examples for plan in plans]
    masks = {id(plan.allowed): plan.allowed for plan in plans if plan.allowed is not None}
    numbers = {key: number for number, key in enumerate(masks)}
    return Scoring(
        np.concatenate(examples),
        _offsets(examples),
        np.array(list(masks.values())) if masks else _NO_MASKS,
        np.array([numbers.get(id(plan.allowed), -1) for plan in plans]),
        NO_BOOSTS if plans[0].boosts is None else plans[0].boosts,
        after,
        rules,
    )


def _score_with_own_heaps(
    scoring: Scoring, topk: TopK, params: SearchParams, parts: Sequence[MaskedSegment]
) -> TopK:
    _score_segments(scoring, own := topk.restarted(), params, parts)
    return own


def _score_segments(
    scoring: Scoring, topk: TopK, params: SearchParams, parts: Sequence[MaskedSegment]
) -> None:
    """A request is scored by brute force where its mask allows few rows, or there is no index."""
    one_request = topk.part(slice(1))  # Here a batch makes neither way much cheaper.
    for segment, _, offset in parts:
        view = SegmentView(METRICS.index(segment.metric), segment.vectors, NO_MASK, offset)
        by_brute_force = np.arange(len(scoring.mask_numbers))
        if index := segment.index:
            masks = scoring.masks[:, offset : offset + len(segment)]
            # The last count is that of the requests with no mask, whose mask number is -1.
            counts = [*(count_allowed(mask, roughly=True) for mask in masks), len(segment)]
            scan_is_cheaper = np.array(
                [index.rerank_limit(one_request, params, n) > 0 for n in counts]
            )
            is_scanned = scan_is_cheaper[scoring.mask_numbers]
            by_scan, by_brute_force = is_scanned.nonzero()[0], (~is_scanned).nonzero()[0]
            if len(by_scan):
                scan_for(index, scoring, topk, params, view, by_scan)
        if len(by_brute_force):
            score_all_rows(scoring, topk, params, view, by_brute_force)
