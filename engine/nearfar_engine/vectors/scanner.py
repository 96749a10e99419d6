"""All that a segment builds for the bounded scan, and the choice of a plan for a query."""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, Mask
from nearfar_engine.task import Task, slices
from nearfar_engine.vectors.calibration import DEPTH, calibrate, look_up, look_up_band
from nearfar_engine.vectors.cells import Layout, lay_out
from nearfar_engine.vectors.costs import examine_cost, scan_cost
from nearfar_engine.vectors.metrics import MANHATTAN
from nearfar_engine.vectors.scan import Plan, scan
from nearfar_engine.vectors.sketch import Sketch, encode
from nearfar_engine.vectors.tally import (
    BEST,
    FIRST,
    NO_MASK,
    Goal,
    Source,
    Tally,
    new_tally,
    sort_hits,
)

NEAREST, FURTHEST = Goal(1.0, -math.inf, math.inf), Goal(-1.0, -math.inf, math.inf)

_HELD_OUT = 512
_CALIBRATED_FROM = 4096
"""Smaller segments are always searched exactly, which is quick enough."""
_COARSE_FROM = 64
"""The least dimension at which two bits a coordinate can be worth trying."""


class Tuning(NamedTuple):
    """What a search with recall below 1 uses. The first index is 0 for nearest, 1 for furthest."""

    caps: Doubles
    uses_coarse: Mask
    coarse: Sketch | None


class Scanner(NamedTuple):
    layout: Layout
    fine: Sketch
    tuning: Tuning | None

    def plan(self, goal: Goal, k: float, recall: float, queries: int) -> Plan:
        """`k` is the number of hits that this segment is expected to give."""
        quick, caps = self.fine, (1.0, 1.0)
        if goal.keep == FIRST:
            return Plan(quick, quick, *caps, len(self.layout.cells))
        if recall < 1 and self.tuning and goal.keep == BEST and goal not in (NEAREST, FURTHEST):
            caps = look_up_band(self.tuning.caps, recall)
        elif recall < 1 and self.tuning and goal.keep == BEST:
            side = int(goal.sign < 0)
            caps = look_up(self.tuning.caps[side], k, recall)
            if self.tuning.coarse and self.tuning.uses_coarse[side] and caps[1] < 1:
                quick = self.tuning.coarse
        # A batch saves most by sweeping together. An approximate search leads alike in any
        # batch, so that its answer is the same too.
        return Plan(self.fine, quick, *caps, 3 if queries > 1 and caps == (1, 1) else 16)

    def run(self, plan: Plan, tally: Tally, goal: Goal, source: Source) -> int:
        return scan(self.layout, plan, tally, goal, source)

    def exact_hits(self, vectors: Floats, rows: Longs, k: int, goal: Goal, task: Task) -> Tally:
        """The sorted hits of some of the segment's own rows, each leaving itself out."""
        tally = new_tally(vectors[rows], k, skip=rows)
        source = Source(self.layout.frame.metric, vectors, NO_MASK, 0)
        plan = self.plan(goal, k, 1.0, len(rows))
        task.map(lambda some: self.run(plan, tally.part(some), goal, source), slices(len(rows), 64))
        sort_hits(tally, goal)
        return tally


def build_scanner(metric: int, vectors: Floats, rng: np.random.Generator, task: Task) -> Scanner:
    shuffled = rng.permutation(len(vectors))
    held_out, training = np.split(shuffled, [_HELD_OUT if len(vectors) >= _CALIBRATED_FROM else 0])
    layout = lay_out(metric, vectors, training, task.part(0.5))
    scanner = Scanner(layout, encode(layout, vectors, False, task.part(0.15)), None)
    if len(held_out) == 0:
        task.advance(0.35)
        return scanner
    return scanner._replace(tuning=_tune(scanner, vectors, held_out, task.part(0.35)))


def _tune(scanner: Scanner, vectors: Floats, held_out: Longs, task: Task) -> Tuning:
    """Calibrate each sketch in each direction, and keep the one that does less work there."""
    layout, dim = scanner.layout, vectors.shape[1]
    source = Source(layout.frame.metric, vectors, NO_MASK, 0)
    sketches = [scanner.fine]
    if source.metric != MANHATTAN and len(layout.basis) == 0 and dim >= _COARSE_FROM:
        sketches.append(encode(layout, vectors, True, task.part(0.4)))
    else:
        task.advance(0.4)

    def work(sketch: Sketch, table: Doubles, goal: Goal) -> float:
        trial = new_tally(vectors[held_out[:32]], 10, skip=held_out[:32])
        bounded = scanner.run(
            Plan(scanner.fine, sketch, *look_up(table, 10, 0.95), 16), trial, goal, source
        )
        examined: int = trial.states["examined"].sum()
        return bounded * scan_cost(4 * sketch.codes.shape[1]) + examined * examine_cost(dim)

    def choose(goal: Goal) -> tuple[Doubles, bool]:
        truth = scanner.exact_hits(vectors, held_out, DEPTH, goal, task.part(0.3))
        tables = [calibrate(layout, sketch, truth, goal.sign, task.part(0)) for sketch in sketches]
        best = np.argmin([work(*pair, goal) for pair in zip(sketches, tables, strict=True)])
        return tables[best], sketches[best].coarse

    tables, uses_coarse = zip(*task.part(0).map(choose, (NEAREST, FURTHEST)), strict=True)
    return Tuning(
        np.stack(tables), np.array(uses_coarse), sketches[-1] if any(uses_coarse) else None
    )
