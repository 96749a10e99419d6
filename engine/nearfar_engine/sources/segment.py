"""An immutable run of vectors, with whatever has been built to search it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Floats, Mask, size_of
from nearfar_engine.scoring.checks import as_matrix
from nearfar_engine.scoring.costs import rerank_cost
from nearfar_engine.scoring.metrics import METRICS, Metric
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.topk import NO_MASK, SegmentView, TopK
from nearfar_engine.sources.ivf.index import IvfIndex, build_index, scan_segment
from nearfar_engine.sources.methods import METHODS, Method
from nearfar_engine.task import Task

STRUCTURE_VERSION = 6
"""Changes whenever built arrays change their meaning; stored ones are then to be built anew."""


@dataclass(frozen=True, eq=False)
class Segment:
    """Make one with `Segment.of`. It can be searched at once, and far faster once built."""

    metric: Metric
    vectors: Floats
    index: IvfIndex | None = None
    methods: Mapping[str, Any] = field(default_factory=dict)
    """The structures of the named methods."""

    @classmethod
    def of(cls, vectors: ArrayLike, metric: Metric = "euclidean") -> "Segment":
        """Check and wrap. A writable, contiguous float32 matrix is not copied: do not change it."""
        return cls(metric, as_matrix(vectors, metric, "vectors"))

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def memory_bytes(self) -> int:
        return size_of((self.vectors, self.index, *self.methods.values()))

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
        return replace(self, index=index, methods={**self.methods, **built})

    def cost(self, query: Query, is_filtered: bool = False) -> float:
        """About how many bytes one query reads. A filter is a mask that may allow few rows."""
        per_row = rerank_cost(self.vectors.shape[1])
        if self.index is None:
            return len(self) * per_row / 2
        if structure := self.methods.get(query.method):
            cost = METHODS[query.method].cost(structure, query, self.vectors, is_filtered)
            if cost is not None:
                return cost
        if query.order == "diverse":
            per_row *= 1 + query.k / 8
        return len(self) * self.index.codes.cost + min(4 * query.collected, len(self)) * per_row

    def search(self, topk: TopK, query: Query, allowed: Mask | None, offset: int) -> None:
        """Add this segment's hits to the heaps: by the scan, or by a named method."""
        mask = NO_MASK if allowed is None else allowed
        view = SegmentView(METRICS.index(self.metric), self.vectors, mask, offset)
        if query.has_named_method:
            structure = self.methods.get(query.method)
            METHODS[query.method].search(structure, self.index, topk, query, view)
        else:
            recall = query.recall if query.method == "auto" else 1.0
            scan_segment(self.index, topk, query.params, view, recall)
