"""An immutable run of vectors, with whatever has been built to search it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Floats, Longs, size_of
from nearfar_engine.scoring.checks import as_matrix
from nearfar_engine.scoring.costs import rerank_cost
from nearfar_engine.scoring.metrics import METRICS, Metric
from nearfar_engine.scoring.query import Query
from nearfar_engine.sources.ivf.index import IvfIndex, build_index
from nearfar_engine.sources.ivf.ranges import Ranges
from nearfar_engine.sources.method import Method
from nearfar_engine.sources.methods import METHODS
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

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has none of the cached properties."""
        return Segment, (self.metric, self.vectors, self.index, self.methods)

    @classmethod
    def of(cls, vectors: ArrayLike, metric: Metric = "euclidean") -> "Segment":
        """Check and wrap. A writable, contiguous float32 matrix is not copied: do not change it."""
        return cls(metric, as_matrix(vectors, metric, "vectors"))

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def memory_bytes(self) -> int:
        return size_of((self.vectors, self.index, *self.methods.values()))

    @cached_property
    def ranges(self) -> Ranges | None:
        """What bounds its boosts. Only a scan and a graph need that."""
        return self.index and Ranges(self.index.partition)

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

    def cost(self, query: Query) -> float:
        """About how many bytes one query reads."""
        per_row = rerank_cost(self.vectors.shape[1])
        if self.index is None:
            return len(self) * per_row / 2
        if structure := self.methods.get(query.method):
            cost = METHODS[query.method].cost(structure, query, self.vectors)
            if cost is not None:
                return cost
        if query.order == "diverse":
            per_row *= 1 + query.k / 8
        return len(self) * self.index.codes.cost + min(4 * query.collected, len(self)) * per_row


def take_rows(matrices: Sequence[Floats], rows: Longs) -> Floats:
    """A copy of these rows, which are numbered through the matrices."""
    if len(matrices) == 1:
        return np.asarray(matrices[0]).take(rows, axis=0)
    starts = np.array([0, *accumulate(map(len, matrices))])
    owners = starts.searchsorted(rows, "right") - 1
    taken = np.empty((len(rows), matrices[0].shape[1]), np.float32)
    for owner in set(owners.tolist()):
        is_own = owners == owner
        taken[is_own] = matrices[owner][rows[is_own] - starts[owner]]
    return taken
