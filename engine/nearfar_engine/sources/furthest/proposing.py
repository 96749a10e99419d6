"""What these methods share: each only proposes rows, which are then re-ranked."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import bare_kernel, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import TopK, is_skipped, mark_approximate
from nearfar_engine.scoring.costs import rerank_cost
from nearfar_engine.scoring.eligibility import Eligibility, is_eligible
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Examples, Search
from nearfar_engine.sources.brute_force import rerank_lists
from nearfar_engine.sources.ivf.transform import Transform, furthest_possible
from nearfar_engine.sources.method import Method, Scan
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

    def propose(self, search: Search, budget: int) -> tuple[Ints, Longs]:
        """Lists of distinct, eligible rows and their sizes: one a query, or one for all."""


@dataclass(frozen=True)
class ProposingMethod(Method):
    """Its structure is a `Proposer`."""

    answers = "furthest queries"

    @classmethod
    def can_answer(cls, query: Query) -> bool:
        return query.kind == "furthest"

    @classmethod
    def search(cls, structure: Proposer | None, search: Search, query: Query, scan: Scan) -> None:
        if structure and (budget := _budget(query, structure)) < search.eligibility.eligible:
            _rerank_proposals(structure, budget, search, int(query.k))
        else:
            scan.run(search)

    @classmethod
    def cost(cls, structure: Proposer, query: Query, vectors: Floats) -> float:
        return min(_budget(query, structure), len(vectors)) * rerank_cost(vectors.shape[1])


def _budget(query: Query, proposer: Proposer) -> int:
    return max(query.candidates or proposer.budget, query.k)


def _rerank_proposals(proposer: Proposer, budget: int, search: Search, k: int) -> None:
    queries, most = search.examples.vectors, max(_MOST_PROPOSALS // budget, 1)
    if not 0 < len(queries) <= most:
        for some in slices(len(queries), most):
            part = search._replace(examples=Examples(queries[some]), topk=search.topk.part(some))
            _rerank_proposals(proposer, budget, part, k)
        return
    lists, sizes = proposer.propose(search, budget)
    rerank_lists(search, lists, sizes)
    _mark_states(search.topk, proposer.transform, queries, (lists, sizes), search.offset, k)


@unchecked
@bare_kernel
def _mark_states(
    topk: TopK, ball: Transform, queries: Floats, proposed: tuple[Ints, Longs], offset: int, k: int
) -> None:
    """Each query is approximate, and short if its list has fewer than k rows that it may use."""
    lists, sizes = proposed
    for query in range(len(queries)):
        mark_approximate(topk, query, furthest_possible(ball, queries[query]))
        own, usable = min(query, len(lists) - 1), 0
        for row in lists[own, : sizes[own]]:
            usable += not is_skipped(topk, query, offset + row)
            if usable == k:
                break
        topk.states[query].short |= usable < k


class FixedOrder(NamedTuple):
    transform: Transform
    budget: int
    rows: Ints

    def propose(self, search: Search, budget: int) -> tuple[Ints, Longs]:
        rows = np.empty((1, min(budget, len(self.rows))), np.int32)
        return rows, np.array([_first_eligible(self.rows, search.eligibility, rows[0])])


@unchecked
@bare_kernel
def _first_eligible(order: Ints, eligibility: Eligibility, chosen: Ints) -> int:
    tests, count = by_reference(eligibility), 0
    for row in order:
        if count == len(chosen):
            break
        chosen[count] = row
        count += is_eligible(tests, wide(row))
    return count
