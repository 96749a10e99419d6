"""A segment's IVF index: its partition and its two kinds of codes, and when to use them."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, size_of
from nearfar_engine.kernels.jit import unchecked
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.scoring.costs import SHARED_SCAN_COST, brute_force_cost, scan_rerank_cost
from nearfar_engine.scoring.topk import (
    BEST,
    FURTHEST,
    NEAREST,
    NO_MASK,
    SearchParams,
    SegmentView,
    TopK,
    finish_abandoned,
    new_topk,
    sort_hits,
)
from nearfar_engine.sources.brute_force import brute_force, by_product
from nearfar_engine.sources.ivf.exact.codes import ScalarCodes
from nearfar_engine.sources.ivf.exact.products import TILE
from nearfar_engine.sources.ivf.partition import Partition, build_partition, residuals_of
from nearfar_engine.sources.ivf.rabitq.codes import RabitqCodes
from nearfar_engine.sources.ivf.rabitq.margins import margins_for
from nearfar_engine.sources.ivf.scan import scan
from nearfar_engine.task import Task, slices

_scan = unchecked(scan)
_TRIAL_QUERIES, _TRIAL_K = 8, 10


class IvfIndex(NamedTuple):
    partition: Partition
    codes: ScalarCodes
    rabitq: RabitqCodes
    rerank_fractions: Doubles
    """The share of rows that trial searches had to re-rank: nearest, and then furthest."""

    def rerank_limit(self, topk: TopK, params: SearchParams, allowed: int) -> int:
        """The true distances after which a scan gives way to brute force; 0 if that is cheaper.

        It is cheaper if few rows are allowed, if most are wanted, or if the bounds prune little.
        The limit is for a query that ties with most rows, as a zero vector does under `dot`.
        """
        (queries, dim), rows, k = topk.queries.shape, len(self.partition.rows), topk.keys.shape[1]
        usual = self.rerank_fractions.item(int(params.sign < 0)) * allowed
        by_scan = rows * self.codes.cost + (usual + 2 * k) * scan_rerank_cost(dim)
        by_scan *= SHARED_SCAN_COST if queries >= TILE else 1
        sharing = queries if by_product(self.partition.transform.metric, params, queries) else 1
        if by_scan >= allowed * brute_force_cost(dim, sharing, allowed / rows):
            return 0
        # Far above what trial searches needed, with room for a large k and a small segment.
        return int(max(16 * usual, allowed / 32)) + 8 * k + 512 if params.keep == BEST else rows

    def search(
        self, topk: TopK, params: SearchParams, view: SegmentView, recall: float, limit: int
    ) -> bool:
        """Returns whether it has abandoned a query that passed the `rerank_limit`."""
        margins = margins_for(self.rabitq, params, topk.keys.shape[1], recall)
        return _scan(self.partition, self.codes, self.rabitq, margins, topk, params, view, limit)

    def exact_hits(
        self, vectors: Floats, rows: Longs, k: int, params: SearchParams, task: Task
    ) -> TopK:
        """The sorted hits of some of the segment's own rows, each leaving itself out."""
        topk = new_topk(vectors[rows], k, np.array(rows, np.int64))
        view = SegmentView(self.partition.transform.metric, vectors, NO_MASK, 0)
        groups = [topk.part(some) for some in slices(len(rows), 64)]
        task.map(lambda group: self.search(group, params, view, 1, len(vectors)), groups)
        sort_hits(topk, params.sign)
        return topk


def scan_segment(
    index: IvfIndex | None, topk: TopK, params: SearchParams, view: SegmentView, recall: float = 1.0
) -> None:
    """Search without a named method: by the index, or by brute force where that is cheaper."""
    if index and (limit := index.rerank_limit(topk, params, view.count_allowed(roughly=True))):
        if index.search(topk, params, view, recall, limit):
            finish_abandoned(topk, lambda rest: brute_force(rest, params, view))
    else:
        brute_force(topk, params, view)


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
