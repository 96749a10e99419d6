"""An immutable run of vectors, with whatever has been built to search it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import CACHE_LINE, Floats, Ints, Longs, Mask, size_of
from nearfar_engine.kernels.jit import bare_kernel, trusting
from nearfar_engine.task import Task, slices
from nearfar_engine.vectors.core.checks import as_matrix
from nearfar_engine.vectors.core.costs import rerank_cost
from nearfar_engine.vectors.core.metrics import METRICS, Metric
from nearfar_engine.vectors.core.rerank import brute_force, rerank_lists
from nearfar_engine.vectors.core.topk import (
    NO_MASK,
    SearchParams,
    SegmentView,
    TopK,
    is_skipped,
    mark_approximate,
)
from nearfar_engine.vectors.index import IvfIndex, build_index
from nearfar_engine.vectors.ivf.transform import Transform, furthest_possible
from nearfar_engine.vectors.methods import Method, Proposer
from nearfar_engine.vectors.methods.lsh.tables import Tables
from nearfar_engine.vectors.query import SCANS, Query

STRUCTURE_VERSION = 6
"""Changes whenever built arrays change their meaning; stored ones are then to be built anew."""

_MOST_PROPOSALS = 1 << 22
_LEAST_SAMPLED, _SAMPLE_STEP = 1 << 17, 2048


@dataclass(frozen=True, eq=False)
class Segment:
    """Make one with `Segment.of`. It can be searched at once, and far faster once built."""

    metric: Metric
    vectors: Floats
    index: IvfIndex | None = None
    proposers: Mapping[str, Proposer | Tables] = field(default_factory=dict)

    @classmethod
    def of(cls, vectors: ArrayLike, metric: Metric = "euclidean") -> "Segment":
        """Check and wrap. A writable, contiguous float32 matrix is not copied: do not change it."""
        return cls(metric, as_matrix(vectors, metric, "vectors"))

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def memory_bytes(self) -> int:
        return size_of((self.vectors, self.index, *self.proposers.values()))

    def build(self, *methods: Method, seed: int = 0, task: Task | None = None) -> "Segment":
        """This segment with the structures of the scan, if it lacks them, and with `methods`."""
        for method in methods:
            method.check(self.metric)
        if len(self) == 0:
            return self
        step = (task or Task()).part(1 / max(len(methods) + (self.index is None), 1))
        metric = METRICS.index(self.metric)
        index = self.index or build_index(metric, self.vectors, np.random.default_rng(seed), step)
        built = {
            method.name: method.build(index, self.vectors, np.random.default_rng([seed, 1]), step)
            for method in methods
        }
        return replace(self, index=index, proposers={**self.proposers, **built})

    def cost(self, query: Query) -> float:
        """About how many bytes one unmasked query reads."""
        per_row = rerank_cost(self.vectors.shape[1])
        if self.index is None:
            return len(self) * per_row / 2
        proposer = self.proposers.get(query.method)
        if proposer and not isinstance(proposer, Tables):
            return min(_budget(query, proposer), len(self)) * per_row
        if query.order == "diverse":
            per_row *= 1 + query.k / 8
        return len(self) * self.index.codes.cost + min(4 * query.collected, len(self)) * per_row

    def search(self, topk: TopK, query: Query, allowed: Mask | None, offset: int) -> None:
        """Add this segment's hits to the heaps: by a named method, brute force or the scan."""
        mask = NO_MASK if allowed is None else allowed
        view = SegmentView(METRICS.index(self.metric), self.vectors, mask, offset)
        proposer = None if query.method in SCANS else self.proposers.get(query.method)
        count = (
            len(self.vectors) if allowed is None else count_allowed(allowed, roughly=not proposer)
        )
        if query.band and query.method not in SCANS:
            topk.states["exact"] = False  # With tables or without, it stops at the first k.
        if isinstance(proposer, Tables):
            proposer.probe(topk, query, view)
        elif proposer and (budget := _budget(query, proposer)) < count:
            _rerank_proposals(proposer, budget, topk, query, view)
            _mark_all_approximate(proposer.transform, topk)
        elif self.index and (limit := self.index.rerank_limit(topk, query.params, count)):
            recall = query.recall if query.method == "auto" else 1.0
            if self.index.search(topk, query.params, view, recall, limit):
                _finish_abandoned(topk, query.params, view)
        else:
            brute_force(topk, query.params, view)


def count_allowed(allowed: Mask, roughly: bool) -> int:
    """A scan needs only a rough count, and a sample gives that if many flags in it are set."""
    if roughly and len(allowed) >= _LEAST_SAMPLED:
        runs = allowed[: len(allowed) - len(allowed) % _SAMPLE_STEP].reshape(-1, _SAMPLE_STEP)
        if (found := np.count_nonzero(runs[:, :CACHE_LINE].copy())) >= CACHE_LINE * 4:
            return int(found) * _SAMPLE_STEP // CACHE_LINE
    return int(np.count_nonzero(allowed))


def _finish_abandoned(topk: TopK, params: SearchParams, view: SegmentView) -> None:
    abandoned = np.flatnonzero(topk.states["abandoned"])
    topk.states["abandoned"] = False
    brute_force(part := topk.part(abandoned), params, view)
    topk.keys[abandoned], topk.rows[abandoned] = part.keys, part.rows
    topk.states[abandoned] = part.states


@trusting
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


@trusting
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
