"""An immutable run of vectors, with whatever has been built to search it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Array, Floats, Mask, size_of
from nearfar_engine.kernels.jit import bare_kernel, trusting
from nearfar_engine.task import Task, slices
from nearfar_engine.vectors.core.checks import as_matrix
from nearfar_engine.vectors.core.costs import rerank_cost
from nearfar_engine.vectors.core.metrics import METRICS, Metric
from nearfar_engine.vectors.core.rerank import rerank_lists
from nearfar_engine.vectors.core.topk import NO_MASK, SegmentView, TopK
from nearfar_engine.vectors.ivf.transform import Transform, furthest_possible
from nearfar_engine.vectors.methods import Method, Proposer
from nearfar_engine.vectors.methods.lsh.tables import Tables
from nearfar_engine.vectors.query import SCANS, Query
from nearfar_engine.vectors.scanner import Scanner, build_scanner

STRUCTURE_VERSION = 6
"""Changes whenever built arrays change their meaning; stored ones are then to be built anew."""

_MOST_PROPOSALS = 1 << 22


@dataclass(frozen=True, eq=False)
class Segment:
    """Make one with `Segment.of`. It can be searched at once, and far faster once built."""

    metric: Metric
    vectors: Floats
    scanner: Scanner | None = None
    proposers: Mapping[str, Proposer | Tables] = field(default_factory=dict)

    @classmethod
    def of(cls, vectors: ArrayLike, metric: Metric = "euclidean") -> "Segment":
        """Check vectors and wrap them. A float32 matrix is not copied, and must not change."""
        return cls(metric, as_matrix(vectors, metric, "vectors"))

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def memory_bytes(self) -> int:
        return size_of((self.vectors, self.scanner, *self.proposers.values()))

    def build(self, *methods: Method, seed: int = 0, task: Task | None = None) -> "Segment":
        """This segment with the bounded scan, if it lacks that, and with `methods`."""
        for method in methods:
            method.check(self.metric)
        if len(self) == 0:
            return self
        step = (task or Task()).part(1 / max(len(methods) + (self.scanner is None), 1))
        metric = METRICS.index(self.metric)
        scanner = self.scanner or build_scanner(
            metric, self.vectors, np.random.default_rng(seed), step
        )
        built = {
            method.name: method.build(scanner, self.vectors, np.random.default_rng([seed, 1]), step)
            for method in methods
        }
        return replace(self, scanner=scanner, proposers={**self.proposers, **built})

    def cost(self, query: Query) -> float:
        """About how many bytes one unmasked query reads."""
        per_row = rerank_cost(self.vectors.shape[1])
        if self.scanner is None:
            return len(self) * per_row / 2
        proposer = self.proposers.get(query.method)
        if proposer and not isinstance(proposer, Tables):
            return min(_budget(query, proposer), len(self)) * per_row
        if query.order == "diverse":
            per_row *= 1 + query.k / 8
        return len(self) * self.scanner.codes.cost + min(4 * query.collected, len(self)) * per_row

    def search(
        self, topk: TopK, query: Query, allowed: Mask | None, offset: int, share: float
    ) -> None:
        """Add this segment's hits to the tally, given that it holds `share` of all rows."""
        view = SegmentView(
            METRICS.index(self.metric),
            self.vectors,
            NO_MASK if allowed is None else allowed,
            offset,
        )
        count = len(self.vectors) if allowed is None else int(np.count_nonzero(allowed))
        proposer = None if query.method in SCANS else self.proposers.get(query.method)
        if query.band and query.method not in SCANS:
            topk.states["exact"] = False  # With tables or without, it stops at the first k.
        if isinstance(proposer, Tables):
            proposer.probe(topk, query, view)
        elif proposer and (budget := _budget(query, proposer)) < count:
            _rerank_proposals(proposer, budget, topk, query, view)
            _allow_for_misses(proposer.transform, topk.queries, topk.states)
        elif self.scanner is None or (allowed is not None and self._few(count, self.scanner)):
            rows = np.arange(count) if allowed is None else np.flatnonzero(allowed)
            rerank_lists(topk, query.params, view, rows.astype(np.int32)[None], np.array([count]))
        else:
            recall = query.recall if query.method == "auto" else 1.0
            if not self.scanner.search(topk, query.params, view, query.k * share, recall):
                _allow_for_misses(self.scanner.partition.transform, topk.queries, topk.states)

    def _few(self, count: int, scanner: Scanner) -> bool:
        """Whether examining `count` rows outright is cheaper than bounding all of them."""
        return count * rerank_cost(self.vectors.shape[1]) < len(self) * scanner.codes.cost


@trusting
@bare_kernel
def _allow_for_misses(transform: Transform, queries: Floats, states: Array) -> None:
    for query in range(len(queries)):
        state = states[query]
        state.exact, state.furthest_missed = (
            False,
            max(furthest_possible(transform, queries[query]), state.furthest_missed),
        )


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
    if min(sizes.tolist()) <= query.k:
        skipped = _holds(lists, sizes, topk.states["skip"] - view.offset)
        topk.states["short"] |= sizes - skipped < query.k


def _holds(lists: Array, sizes: Array, rows: Array) -> Mask:
    """Whether each query's list holds its entry of `rows`."""
    found: Mask = ((lists == rows[:, None]) & (np.arange(lists.shape[1]) < sizes[:, None])).any(
        axis=1
    )
    return found
