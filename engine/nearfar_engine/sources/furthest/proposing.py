"""What these methods share: each only proposes rows, which are then re-ranked."""

from dataclasses import dataclass
from typing import Protocol

from nearfar_engine.arrays import Floats, Ints, Longs, Mask
from nearfar_engine.kernels.jit import bare_kernel, unchecked
from nearfar_engine.scoring.costs import rerank_cost
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.topk import (
    SegmentView,
    TopK,
    is_skipped,
    mark_approximate,
)
from nearfar_engine.sources.brute_force import rerank_lists
from nearfar_engine.sources.ivf.index import IvfIndex, scan_segment
from nearfar_engine.sources.ivf.transform import Transform, furthest_possible
from nearfar_engine.sources.method import Method
from nearfar_engine.task import slices

_MOST_PROPOSALS = 1 << 22


class Proposer(Protocol):
    """A named tuple of arrays."""

    @property
    def transform(self) -> Transform:
        """A ball around the segment's rows, from which `ratio_bound` follows."""

    @property
    def budget(self) -> int:
        """The number of rows to propose, unless the query says otherwise."""

    def propose(self, queries: Floats, allowed: Mask, budget: int) -> tuple[Ints, Longs]:
        """Lists of distinct, allowed rows and their sizes: one a query, or one for all."""


@dataclass(frozen=True)
class ProposingMethod(Method):
    """Its structure is a `Proposer`."""

    answers = "furthest queries"

    @classmethod
    def can_answer(cls, query: Query) -> bool:
        return query.kind == "furthest"

    @classmethod
    def search(
        cls,
        structure: Proposer | None,
        index: IvfIndex | None,
        topk: TopK,
        query: Query,
        view: SegmentView,
    ) -> None:
        if structure and (budget := _budget(query, structure)) < view.count_allowed(roughly=False):
            _rerank_proposals(structure, budget, topk, query, view)
            _mark_all_approximate(structure.transform, topk)
        else:
            scan_segment(index, topk, query.params, view)

    @classmethod
    def cost(cls, structure: Proposer, query: Query, vectors: Floats, is_filtered: bool) -> float:
        return min(_budget(query, structure), len(vectors)) * rerank_cost(vectors.shape[1])


@unchecked
@bare_kernel
def _mark_all_approximate(transform: Transform, topk: TopK) -> None:
    for query in range(len(topk.queries)):
        mark_approximate(topk, query, furthest_possible(transform, topk.queries[query]))


def _budget(query: Query, proposer: Proposer) -> int:
    return max(query.candidates or proposer.budget, query.k)


def _rerank_proposals(
    proposer: Proposer, budget: int, topk: TopK, query: Query, view: SegmentView
) -> None:
    most = max(_MOST_PROPOSALS // budget, 1)
    if not 0 < len(topk.queries) <= most:
        for some in slices(len(topk.queries), most):
            _rerank_proposals(proposer, budget, topk.part(some), query, view)
        return
    lists, sizes = proposer.propose(topk.queries, view.allowed, budget)
    rerank_lists(topk, query.params, view, lists, sizes)
    _mark_short(topk, lists, sizes, view.offset, int(query.k))


@unchecked
@bare_kernel
def _mark_short(topk: TopK, lists: Ints, sizes: Longs, offset: int, k: int) -> None:
    """A query is short if its list has fewer than k rows that it does not leave out."""
    for query in range(len(topk.queries)):
        own, usable = min(query, len(lists) - 1), 0
        for row in lists[own, : sizes[own]]:
            usable += not is_skipped(topk, query, offset + row)
            if usable == k:
                break
        topk.states[query].short |= usable < k
