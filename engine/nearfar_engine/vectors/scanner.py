"""All that a segment builds for the bounded scan, and the choice of a plan for a query."""

from collections.abc import Callable
from operator import call
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.jit import trusting
from nearfar_engine.task import Task, slices
from nearfar_engine.vectors.approximate.calibration import DEPTH, look_up, look_up_band
from nearfar_engine.vectors.approximate.outline import Outline, draw_outline
from nearfar_engine.vectors.approximate.shortlist import Caps, search_outline
from nearfar_engine.vectors.approximate.tuning import tune
from nearfar_engine.vectors.core.metrics import MANHATTAN
from nearfar_engine.vectors.core.topk import (
    BEST,
    FIRST,
    FURTHEST,
    NEAREST,
    NO_MASK,
    SearchParams,
    SegmentView,
    TopK,
    new_topk,
    sort_hits,
)
from nearfar_engine.vectors.exact.codes import ScalarCodes, encode, least_size
from nearfar_engine.vectors.exact.scan import LEADING, Plan, scan
from nearfar_engine.vectors.exact.turn import choose_turn
from nearfar_engine.vectors.ivf.partition import Partition, build_partition

_search_outline = trusting(search_outline)

_HELD_OUT = (512, 1024)
"""A hundredth of the rows, within these bounds. More allow for less margin above a recall."""
_CALIBRATED_FROM = 4096
"""Smaller segments are always searched exactly, which is quick enough."""
_OUTLINED_FROM = 64
"""The least dimension at which an outline can be worth trying."""


class Tuning(NamedTuple):
    """What a search with recall below 1 uses. The first index is 0 for nearest, 1 for furthest."""

    caps: Doubles
    outline: Outline | None
    outline_caps: Doubles
    """All 1 in a direction in which the scan does less work."""


class Scanner(NamedTuple):
    partition: Partition
    codes: ScalarCodes
    tuning: Tuning | None

    def search(
        self, topk: TopK, params: SearchParams, view: SegmentView, k: float, recall: float
    ) -> bool:
        """Add hits, of which `k` are expected here. Returns whether none can have been missed."""
        if recall == 1 or self.tuning is None or params.keep != BEST:
            return self._scan(topk, params, view, 1.0, 1.0)
        caps, outline, outline_caps = self.tuning
        if params not in (NEAREST, FURTHEST):
            return self._scan(topk, params, view, *look_up_band(caps, recall))
        side = int(params.sign < 0)
        quick = Caps(*look_up(outline_caps[side], k, recall))
        if outline is None or max(quick) == 1:
            return self._scan(topk, params, view, *look_up(caps[side], k, recall))
        for query in _search_outline(self.partition, outline, quick, topk, params, view)[0]:
            alone = topk.part(slice(query, query + 1))
            self._scan(alone, params, view, *look_up(caps[side], k, recall))
        return False

    def _scan(
        self, topk: TopK, params: SearchParams, view: SegmentView, cell_cap: float, row_cap: float
    ) -> bool:
        is_exact = cell_cap == row_cap == 1
        # A batch saves most by sweeping together. An approximate search leads alike in any
        # batch, so that its answer is the same too.
        leading = 3 if is_exact and len(topk.queries) > 1 else LEADING
        plan = Plan(
            cell_cap, row_cap, len(self.partition.cells) if params.keep == FIRST else leading
        )
        scan(self.partition, self.codes, plan, topk, params, view)
        return is_exact

    def exact_hits(
        self, vectors: Floats, rows: Longs, k: int, params: SearchParams, task: Task
    ) -> TopK:
        """The sorted hits of some of the segment's own rows, each leaving itself out."""
        topk = new_topk(vectors[rows], k, skip=rows)
        view = SegmentView(self.partition.transform.metric, vectors, NO_MASK, 0)
        task.map(
            lambda some: self.search(topk.part(some), params, view, k, 1), slices(len(rows), 64)
        )
        sort_hits(topk, params.sign)
        return topk


def build_scanner(metric: int, vectors: Floats, rng: np.random.Generator, task: Task) -> Scanner:
    shuffled = rng.permutation(len(vectors))
    count = np.clip(len(vectors) // 100, *_HELD_OUT) if len(vectors) >= _CALIBRATED_FROM else 0
    held_out, training = np.split(shuffled, [count])
    partition = build_partition(metric, vectors, training, task.part(0.5))
    task.reserve(least_size(partition), "the quantised codes", "raise the memory budget")
    (own_rng,) = rng.spawn(1)

    def make_outline() -> Outline | None:
        is_wide = len(partition.basis) == 0 and partition.width >= _OUTLINED_FROM
        if len(held_out) and metric != MANHATTAN and is_wide:
            return draw_outline(partition, vectors, own_rng, task.part(0.15))
        task.advance(0.15)
        return None

    def make_codes() -> ScalarCodes:
        turn = choose_turn(partition, vectors, training, rng, task.part(0))
        return encode(partition, turn, vectors, task.part(0.15))

    # Side by side, since each has steps that only one thread can take.
    makers: list[Callable[[], Any]] = [make_codes, make_outline]
    codes, outline = task.part(0).map(call, makers)
    scanner = Scanner(partition, codes, None)
    if len(held_out) == 0:
        task.advance(0.2)
        return scanner

    def tune_for(params: SearchParams) -> tuple[Doubles, Doubles]:
        truth = scanner.exact_hits(vectors, held_out, DEPTH, params, task.part(0.1))
        return tune(partition, scanner.codes, outline, vectors, truth, params, task.part(0))

    caps, quick = map(np.stack, zip(*task.part(0).map(tune_for, (NEAREST, FURTHEST)), strict=True))
    return scanner._replace(tuning=Tuning(caps, outline if quick.min() < 1 else None, quick))
