"""The one driver: it takes a group of queries through the segments, as if they were one."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.columns.terms import Terms
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.kernels.jit import bare_kernel, unchecked
from nearfar_engine.kernels.pointers import addresses_of
from nearfar_engine.kernels.topk import TopK, is_full, merged, sort_hits
from nearfar_engine.scoring.boosts import NO_BOOSTS, Boosts
from nearfar_engine.scoring.metrics import METRICS
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Examples, Search
from nearfar_engine.scoring.rules import NO_RULES, DistanceRules
from nearfar_engine.sources.brute_force import brute_force
from nearfar_engine.sources.method import Scan
from nearfar_engine.sources.methods import METHODS
from nearfar_engine.sources.scope import Scope, SegmentView

SWEEP_GROUP = 256
"""The most queries that should sweep together in a scan, so that their state stays in cache."""
_TESTS_PER_HIT, _LEAST_TESTS = 4, 32
"""About how many eligible rows a query tests."""


class Group(NamedTuple):
    """Queries that are searched together. They differ only in their examples and their heaps."""

    options: Query
    examples: Examples
    topk: TopK
    """Empty heaps, with the rows that each query leaves out."""
    deadline: Deadline
    rules: DistanceRules = NO_RULES
    after: tuple[float, int] | None = None
    """A key and a row. Only the rows that come after them are wanted."""

    def part(self, queries: Longs) -> "Group":
        topk = self.topk.part(queries).restarted()
        return self._replace(examples=self.examples.part(queries), topk=topk)


def find_best(scope: Scope, group: Group) -> TopK:
    """Each query's best rows with their keys, in order. It runs on the calling thread."""
    options = group.options
    if scope.visit is None:
        topk = _search_segments(scope, group)
    else:
        work = partial(_search_elsewhere, group, scope.excluded)
        topk = merged([group.topk, *chain.from_iterable(scope.visit(work, scope.portable_views()))])
    must_be_full = options.has_named_method and not METHODS[options.method].may_answer_short
    if _sort_and_find_short(topk, must_be_full):
        short = np.flatnonzero(topk.states["short"])
        better = find_best(scope, group.part(short)._replace(options=options.made_exact()))
        better.states["examined"] += topk.states["examined"][short]
        topk.put(short, better)
    return topk


def _search_elsewhere(group: Group, excluded: Longs, views: Sequence[SegmentView]) -> list[TopK]:
    """An approximate answer depends on the heap's threshold, so each segment then gets a heap of
    its own. No answer depends on which segments are held together."""
    options = group.options
    is_exact = not options.has_named_method and options.recall == 1 and options.order != "any"
    return [
        _search_segments(Scope(some, None, excluded), group._replace(topk=group.topk.restarted()))
        for some in ([views] if is_exact else [[view] for view in views])
    ]


def _search_segments(scope: Scope, group: Group) -> TopK:
    options, examples, topk, deadline, rules, after = group
    params = options.params
    if after:
        params = params._replace(after_key=after[0], after_item=after[1])
    queries, k = topk.keys.shape
    tests = _TESTS_PER_HIT * max(k, options.candidates or 0) + _LEAST_TESTS
    for view in scope.views:
        segment, eligibility = view.segment, scope.eligibility(view, queries, tests)
        # `_ranges` keeps alive the arrays to which `boosts` has the addresses.
        boosts, _ranges = _boosts_of(view, scope.terms, deadline)
        rows = METRICS.index(segment.metric), segment.vectors, view.offset
        search = Search(examples, topk, params, rules, deadline.moment, *rows, eligibility, boosts)
        if options.has_named_method:
            scan = Scan(partial(_scan, scope, view, 1.0), segment.index)
            method, structure = METHODS[options.method], segment.methods.get(options.method)
            method.search(structure, search, options, scan)
        else:
            _scan(scope, view, options.recall if options.method == "auto" else 1.0, search)
        deadline.check()
    return topk


def _boosts_of(
    view: SegmentView, terms: Terms | None, deadline: Deadline
) -> tuple[Boosts, list[Doubles]]:
    """A segment's boosts, and the ranges of each term, which only a built segment has."""
    segment, _, _, values, attributes = view
    if values is not None:
        ranges = [segment.ranges.of_values(values)] if segment.ranges else []
        return NO_BOOSTS._replace(values=values, ranges=addresses_of(ranges)), ranges
    if not (terms and attributes):
        return NO_BOOSTS, []
    ranges = segment.ranges.of_terms(attributes, terms, deadline) if segment.ranges else []
    return Boosts(NO_BOOSTS.values, terms, attributes.packed, addresses_of(ranges)), ranges


def _scan(scope: Scope, view: SegmentView, recall: float, search: Search) -> None:
    """Search without a named method: by the index, or by brute force where that is cheaper."""
    index = view.segment.index
    if not (index and (limit := index.rerank_limit(search))):
        _fall_back(scope, view, recall, search)
    elif index.search(search, recall, limit):
        search.finish_abandoned(partial(_fall_back, scope, view, recall))


def _fall_back(scope: Scope, view: SegmentView, recall: float, search: Search) -> None:
    """Answer queries that reach too many rows: by a mask if tests were lazy, or by brute force."""
    if search.eligibility.is_lazy:
        eligibility = scope.eligibility(view, len(search.topk.states), math.inf)
        if not eligibility.is_lazy:
            _scan(scope, view, recall, search._replace(eligibility=eligibility))
            return
    brute_force(search)


@unchecked
@bare_kernel
def _sort_and_find_short(topk: TopK, must_be_full: bool) -> bool:
    """Returns whether a method has left any query short."""
    sort_hits(topk, 1.0)
    is_any_short = False
    for query, state in enumerate(topk.states):
        state.short |= must_be_full and not (state.exact or is_full(topk, query))
        is_any_short |= state.short
    return is_any_short
