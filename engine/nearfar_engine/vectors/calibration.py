"""Caps on the bounds' cosines that reach a requested recall.

Rows that played no part in fitting the cells serve as queries. For each of their true hits we
take both bounds, and replay the search for a ladder of caps on those numbers alone. The replay
uses the final threshold throughout. A real search's is looser until its end, so it finds more.
"""

from bisect import bisect_left, bisect_right

import numpy as np

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.kernels.lanes import LANES, load, store
from nearfar_engine.task import Task, slices
from nearfar_engine.vectors.bounds import (
    cell_bound,
    estimate_block,
    multiply,
    row_bound,
    row_scores,
    scores_of,
)
from nearfar_engine.vectors.cells import Layout
from nearfar_engine.vectors.probes import Probes, aim
from nearfar_engine.vectors.sketch import Sketch
from nearfar_engine.vectors.tally import Tally

KS = (1, 3, 10, 30, 100)
DEPTH = 128
"""The number of true hits needed for each query: misses are replaced from beyond the k-th."""
RECALLS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)

_MISS_RATES = np.geomspace(0.9, 1e-4, 64)
_STANDARD_ERRORS = 2


def calibrate(layout: Layout, sketch: Sketch, truth: Tally, sign: float, task: Task) -> Doubles:
    """[k, recall, (cell cap, row cap)], from sorted hits. Caps are 1 where nothing less will do.

    After the rows for `KS` comes one for bands.
    """
    slot_of = np.empty(layout.rows.max() + 1, np.int64)
    slot_of[layout.rows[layout.rows >= 0]] = np.flatnonzero(layout.rows >= 0)
    slots = slot_of[truth.rows]
    cells = np.searchsorted(layout.cells["last"], slots // LANES, side="right")

    def measure(some: slice) -> Doubles:
        probes = aim(layout, truth.queries[some])
        return _bounds_of_hits(layout, sketch, probes, cells[some], slots[some], truth.keys[some])

    # Both are [bound, query, hit]; at a cap, a hit's best possible key is centre - cap * width.
    keys, centres, widths = np.concatenate(task.map(measure, slices(len(slots), 64)), axis=2)
    keys, centres = sign * keys, sign * centres
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = np.nan_to_num((centres - keys) / widths)[..., :10].clip(0, 1)
    cell_caps = np.quantile(needed[0], 1 - _MISS_RATES)
    # Six bits of every coordinate are so precise that a lower cap would lose hits and save nothing.
    row_cap_pays = sketch.coarse or len(layout.basis) > 0
    row_caps = np.quantile(needed[1], 1 - _MISS_RATES) if row_cap_pays else np.ones(len(cell_caps))
    ladder = np.column_stack([cell_caps, row_caps])

    def replay(caps: Doubles) -> list[float]:
        return _assured_recalls(keys, centres - caps[:, None, None] * widths)

    assured = np.maximum.accumulate(task.part(0).map(replay, list(ladder)))
    steps = [np.searchsorted(recalls, RECALLS) for recalls in assured.T]
    table = np.vstack([ladder, [1.0, 1.0]])[steps]
    # In a band every hit lies close to the threshold, and can be lost at either edge. No hit
    # needs a higher cap than the very best do, so theirs serve, at a third of the misses.
    band_caps = np.quantile(needed[0], 1 - (1 - np.array(RECALLS)) / 3)
    return np.concatenate([table, [np.column_stack([band_caps, np.ones(len(RECALLS))])]])


def _assured_recalls(keys: Doubles, hopes: Doubles) -> list[float]:
    """For each of `KS`, a lower confidence bound on the recall."""
    # A hit is examined once the threshold is no tighter than the key of rank `entry`.
    entry = np.empty(keys.shape[1:], np.int64)
    _ranks_of(keys, hopes, entry)
    settled = np.sort(np.maximum(entry, np.arange(DEPTH)), axis=1).clip(max=DEPTH - 1)
    bounds = []
    for k in KS:
        recalls = (entry[:, :k] <= settled[:, k - 1 : k]).mean(axis=1)
        # Misses cluster by query, so the variance is taken over queries. The last term stands
        # for misses too rare for the sample to have shown one.
        spread = _STANDARD_ERRORS * recalls.std() / np.sqrt(len(recalls))
        bounds.append(recalls.mean() - spread - 3 / (len(recalls) * np.sqrt(k)))
    return bounds


@kernel
def _ranks_of(keys: Doubles, hopes: Doubles, ranks: Longs) -> None:
    """For each hit, the number of true keys that beat its hope, under the stricter bound."""
    for query in range(len(ranks)):
        for hit in range(DEPTH):
            by_cell, by_row, beaten = hopes[0, query, hit], hopes[1, query, hit], 0
            for other in range(DEPTH):
                beaten += (keys[0, query, other] < by_cell) | (keys[1, query, other] < by_row)
            ranks[query, hit] = beaten


def look_up(table: Doubles, k: float, recall: float) -> tuple[float, float]:
    """The caps for a request: the more careful of the calibrated neighbours on both sides."""
    level = bisect_left(RECALLS, recall)
    if level == len(RECALLS):
        return 1.0, 1.0
    below = table[max(bisect_right(KS, k) - 1, 0), level].tolist()
    above = table[min(bisect_left(KS, k), len(KS) - 1), level].tolist()
    return max(below[0], above[0]), max(below[1], above[1])


def look_up_band(tables: Doubles, recall: float) -> tuple[float, float]:
    """The caps for a band, from the tables of both directions."""
    level = bisect_left(RECALLS, recall)
    return 1.0 if level == len(RECALLS) else float(tables[:, len(KS), level, 0].max()), 1.0


@kernel
def _bounds_of_hits(
    layout: Layout, sketch: Sketch, probes: Probes, cells: Longs, slots: Longs, distances: Doubles
) -> Doubles:
    """[(true score, centre, width), (cell bound, row bound), query, hit]"""
    found = np.empty((3, 2, len(slots), DEPTH))
    sums, lanes = np.empty(LANES, np.int32), np.empty((2, LANES), np.float32)
    for query in range(len(slots)):
        for hit in range(DEPTH):
            cell, distance, out = cells[query, hit], distances[query, hit], found[:, :, query, hit]
            block, lane = divmod(slots[query, hit], LANES)
            scores = scores_of(layout, probes, query, (distance, distance))
            out[0, 0], out[0, 1] = scores[0], row_scores(layout, scores)[0]

            base, curve, lever, _ = cell_bound(layout, probes, query, cell, 1.0)
            radius = layout.shells[block, 1]
            out[1, 0], out[2, 0] = base + curve * radius**2, 2 * lever * radius

            multiply(layout, sketch, block, block + 1, probes.weights[query], sums)
            bound = row_bound(layout, probes, query, cell, sketch.coarse, 1.0)
            estimates, errors = estimate_block(bound, sketch, block, load(sums, 0))
            store(lanes, 0, estimates)
            store(lanes, LANES, errors)
            out[1, 1], out[2, 1] = lanes[0, lane], lanes[1, lane]
    return found
