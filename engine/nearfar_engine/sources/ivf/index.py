"""A segment's IVF index: its partition and its two kinds of codes, and when to use them."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, size_of
from nearfar_engine.kernels.jit import unchecked
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.kernels.topk import TopK, new_topk, sort_hits
from nearfar_engine.scoring.costs import SHARED_SCAN_COST, brute_force_cost, scan_rerank_cost
from nearfar_engine.scoring.query import BEST, FURTHEST, NEAREST, SearchParams
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.brute_force import by_product
from nearfar_engine.sources.ivf.codes import TILE, ScalarCodes
from nearfar_engine.sources.ivf.partition import Partition, build_partition, residuals_of
from nearfar_engine.sources.ivf.pca import sample_size
from nearfar_engine.sources.ivf.rabitq.bounds import Margins, margins_for
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes
from nearfar_engine.sources.ivf.scan import scan
from nearfar_engine.task import Task, slices, values_per_slice

_scan = unchecked(scan)
_NO_MARGINS = Margins()
_TRIAL_QUERIES, _TRIAL_K = 8, 10


class IvfIndex(NamedTuple):
    partition: Partition
    codes: ScalarCodes
    rabitq: RabitqCodes
    rerank_fractions: Doubles
    """The share of rows that trial searches had to re-rank: nearest, and then furthest."""

    def rerank_limit(self, search: Search) -> int:
        """The true distances after which a scan gives way to brute force; 0 if that is cheaper.

        It is cheaper if few rows are eligible, if most are wanted, or if the bounds prune little.
        The limit is for a query that ties with most rows, as a zero vector does under `dot`.
        """
        (queries, k), dim = search.topk.keys.shape, search.vectors.shape[1]
        rows = len(self.partition.rows)
        eligible = search.eligibility.eligible
        params = search.params
        has_several = len(search.examples.offsets) > 0
        usual = self.rerank_fractions.item(int(params.sign < 0)) * eligible
        by_scan = rows * self.codes.cost + (usual + 2 * k) * scan_rerank_cost(dim)
        by_scan *= SHARED_SCAN_COST if queries >= TILE and not has_several else 1
        sharing = queries if by_product(search) else 1
        if by_scan >= eligible * brute_force_cost(dim, sharing, eligible / rows):
            return 0
        # Brute force would be no quicker for these, however many rows the scan re-ranks.
        if has_several or params.keep != BEST:
            return rows
        # Far above what trial searches needed, with room for a large k and a small segment.
        return int(max(16 * usual, eligible / 32) + 8 * k + 512)

    def search(self, search: Search, recall: float, limit: int) -> bool:
        """Returns whether it has abandoned a query."""
        margins = _NO_MARGINS
        if recall < 1 and len(search.examples.offsets) == 0:
            margins = margins_for(self.rabitq, search.params, search.topk.keys.shape[1], recall)
        return _scan(search, self[:3], margins, limit)

    def exact_hits(
        self, vectors: Floats, rows: Longs, k: int, params: SearchParams, task: Task
    ) -> TopK:
        """The sorted hits of some of the segment's own rows, each leaving itself out."""
        topk = new_topk(len(rows), k, rows.astype(np.int64))
        metric = self.partition.transform.metric

        def search_from(some: slice) -> None:
            search = Search.plain(vectors[rows[some]], topk.part(some), params, metric, vectors)
            self.search(search, 1.0, len(vectors))

        task.map(search_from, slices(len(rows), 64))
        sort_hits(topk, params.sign)
        return topk


def build_bytes(vectors: Floats, threads: int) -> int:
    """About what a build takes for a while, apart from its codes. The factors are measured."""
    count, dim = vectors.shape
    for_pca = 24 * min(sample_size(count, dim), count) * dim
    return int(
        64 * count + max(for_pca, 24 * min(vectors.size, threads * values_per_slice(vectors.size)))
    )


def build_index(metric: int, vectors: Floats, rng: np.random.Generator, task: Task) -> IvfIndex:
    (count, dim), (rotation_rng,) = vectors.shape, rng.spawn(1)
    partition = build_partition(metric, vectors, rng, task.part(0.6))
    codes = ScalarCodes.empty(partition)
    rabitq = RabitqCodes.empty(partition, dim, rotation_rng)
    task.reserve(size_of((codes, rabitq)), "the quantised codes", "raise the memory budget")

    def encode(blocks: slice) -> None:
        residuals = residuals_of(partition, vectors, blocks)
        codes.encode(partition, residuals, blocks)
        rabitq.encode(partition, residuals, blocks)

    task.part(0.38).map_rows(encode, len(partition.block_radii), LANES * dim)
    index = IvfIndex(partition, codes, rabitq, np.zeros(2))
    trial_rows = rng.integers(count, size=_TRIAL_QUERIES)
    for side, params in enumerate((NEAREST, FURTHEST)):
        trial = index.exact_hits(vectors, trial_rows, _TRIAL_K, params, task.part(0.01))
        index.rerank_fractions[side] = trial.states["examined"].mean() / count
    return index
