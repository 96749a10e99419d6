"""All that a segment builds for the scan: its partition and its two kinds of codes."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, size_of
from nearfar_engine.kernels.jit import trusting
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.task import Task, slices
from nearfar_engine.vectors.approximate.codes import RabitqCodes
from nearfar_engine.vectors.approximate.margins import margins_for
from nearfar_engine.vectors.core.costs import SHARED_SCAN_COST, brute_force_cost, scan_rerank_cost
from nearfar_engine.vectors.core.topk import (
    BEST,
    FURTHEST,
    NEAREST,
    NO_MASK,
    SearchParams,
    SegmentView,
    TopK,
    new_topk,
    sort_hits,
)
from nearfar_engine.vectors.exact.codes import ScalarCodes
from nearfar_engine.vectors.exact.products import TILE
from nearfar_engine.vectors.ivf.partition import Partition, build_partition, residuals_of
from nearfar_engine.vectors.scan import scan

_scan = trusting(scan)
_TRIAL_QUERIES, _TRIAL_K = 8, 10


class Scanner(NamedTuple):
    partition: Partition
    codes: ScalarCodes
    rabitq: RabitqCodes
    unpruned: Doubles
    """The share of rows that trial searches had to re-rank: nearest, and then furthest. It tells
    when brute force is cheaper."""

    def beats_brute_force(self, topk: TopK, params: SearchParams, allowed: int) -> bool:
        """Not if few rows are allowed, if most are wanted, or if the bounds prune too little."""
        (queries, dim), rows = topk.queries.shape, len(self.partition.rows)
        reranks = self.unpruned.item(int(params.sign < 0)) * allowed + 2 * topk.keys.shape[1]
        by_scan = rows * self.codes.cost + reranks * scan_rerank_cost(dim)
        by_scan *= SHARED_SCAN_COST if queries >= TILE else 1
        per_row = brute_force_cost(self.partition.transform.metric, dim, queries, allowed / rows)
        return bool(by_scan < allowed * per_row)

    def search(self, topk: TopK, params: SearchParams, view: SegmentView, recall: float) -> bool:
        """Returns whether it has abandoned a query, because its bounds pruned far less than usual.

        That happens where most rows tie, as they do for a zero vector under `dot`.
        """
        partition, codes, rabitq, unpruned = self
        share = max(16 * unpruned.item(int(params.sign < 0)), 1 / 32) if params.keep == BEST else 1
        most_reranks = int(share * len(view.vectors)) + 8 * topk.keys.shape[1] + 512
        margins = margins_for(rabitq, params, recall)
        return _scan(partition, codes, rabitq, margins, topk, params, view, most_reranks)

    def exact_hits(
        self, vectors: Floats, rows: Longs, k: int, params: SearchParams, task: Task
    ) -> TopK:
        """The sorted hits of some of the segment's own rows, each leaving itself out."""
        topk, never_abandoning = (
            new_topk(vectors[rows], k, rows),
            self._replace(unpruned=np.ones(2)),
        )
        view = SegmentView(self.partition.transform.metric, vectors, NO_MASK, 0)
        groups = [topk.part(some) for some in slices(len(rows), 64)]
        task.map(lambda group: never_abandoning.search(group, params, view, 1), groups)
        sort_hits(topk, params.sign)
        return topk


def build_scanner(metric: int, vectors: Floats, rng: np.random.Generator, task: Task) -> Scanner:
    (count, dim), (rotation_rng,) = vectors.shape, rng.spawn(1)
    partition = build_partition(metric, vectors, rng, task.part(0.6))
    codes = ScalarCodes.empty(partition)
    rabitq = RabitqCodes.empty(partition, codes, dim, rotation_rng)
    task.reserve(size_of((codes, rabitq)), "the quantised codes", "raise the memory budget")

    def encode(blocks: slice) -> None:
        residuals = residuals_of(partition, vectors, blocks)
        codes.encode(partition, residuals, blocks)
        rabitq.encode(partition, residuals, blocks)

    task.part(0.38).map_rows(encode, len(partition.block_radii), LANES * dim)
    scanner = Scanner(partition, codes, rabitq, np.zeros(2))
    trial_rows = rng.integers(count, size=_TRIAL_QUERIES)
    for side, params in enumerate((NEAREST, FURTHEST)):
        trial = scanner.exact_hits(vectors, trial_rows, _TRIAL_K, params, task.part(0.01))
        scanner.unpruned[side] = trial.states["examined"].mean() / count
    return scanner
