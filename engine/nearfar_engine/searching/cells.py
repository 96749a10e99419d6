"""What the scan for recommendations knows of cells beforehand: their boosts, and their order."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.kernels.jit import bare_kernel, helper, unchecked
from nearfar_engine.kernels.lanes import LANES, element
from nearfar_engine.sources.ivf.exact.context import Context
from nearfar_engine.sources.ivf.exact.order import typical_surrogate
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.transform import to_distance

_CELLS_ALONE = 4


class BoostRanges(NamedTuple):
    """The least and the greatest boost in each block and each cell; empty without boosts."""

    blocks: Doubles
    cells: Doubles


_NO_RANGES = BoostRanges(np.zeros((0, 2)), np.zeros((0, 2)))


def boost_ranges(partition: Partition, boosts: Doubles) -> BoostRanges:
    """`boosts` starts at the segment's first row."""
    if len(boosts) == 0:
        return _NO_RANGES
    ranges = BoostRanges(
        np.empty((len(partition.block_cells), 2)), np.empty((len(partition.cells), 2))
    )
    _fill_ranges(partition, boosts, ranges)
    return ranges


@unchecked
@bare_kernel
def _fill_ranges(partition: Partition, boosts: Doubles, ranges: BoostRanges) -> None:
    for cell in range(len(partition.cells)):
        record, cell_least, cell_most = partition.cells[cell], np.inf, -np.inf
        for block in range(record.first, record.last):
            least, most = np.inf, -np.inf
            for slot in range(block * LANES, (block + 1) * LANES):
                row = element(partition.rows, slot)
                if row >= 0:
                    least, most = min(least, element(boosts, row)), max(most, element(boosts, row))
            ranges.blocks[block, 0], ranges.blocks[block, 1] = least, most
            cell_least, cell_most = min(cell_least, least), max(cell_most, most)
        ranges.cells[cell, 0], ranges.cells[cell, 1] = cell_least, cell_most


@helper
def range_at(ranges: Doubles, number: int) -> tuple[float, float]:
    return (ranges[number, 0], ranges[number, 1]) if len(ranges) else (0.0, 0.0)


def visit_order(context: Context, offsets: Longs, boosts: BoostRanges, requests: Longs) -> Longs:
    """Each pair of a request and a cell once, as request · cells + cell.

    As in `exact/order.py`, each request first visits its most promising cells alone, and then all
    sweep the others together.
    """
    cells = len(context.partition.cells)
    keys = np.empty((len(requests), cells))
    _estimate_keys(context, offsets, boosts, requests, keys)
    ranked, firsts = keys.argsort(axis=1), requests[:, None] * cells
    if len(requests) == 1:
        return (firsts + ranked).ravel()
    alone, is_swept = ranked[:, :_CELLS_ALONE], np.ones(keys.shape, np.bool_)
    np.put_along_axis(is_swept, alone, False, axis=1)
    return np.concatenate([(firsts + alone).ravel(), (firsts + np.arange(cells)).T[is_swept.T]])


@unchecked
@bare_kernel
def _estimate_keys(
    context: Context, offsets: Longs, boosts: BoostRanges, requests: Longs, keys: Doubles
) -> None:
    """About the best key that each request will find in each cell."""
    sign = context.params.sign
    for at, request in enumerate(requests):
        keys[at] = np.inf
        for example in range(offsets[request], offsets[request + 1]):
            for cell in range(keys.shape[1]):
                keys[at, cell] = min(keys[at, cell], typical_distance(context, example, cell, sign))
        for cell in range(keys.shape[1]):
            keys[at, cell] = sign * keys[at, cell] - range_at(boosts.cells, cell)[1]


@helper
def typical_distance(context: Context, example: int, cell: int, sign: float) -> float:
    """To a typical row if `sign` is 0, to a near one if it is 1, and to a far one if it is -1."""
    (score, spread), scalars = (
        typical_surrogate(context, example, cell),
        context.prepared.scalars[example],
    )
    return to_distance(context.segment.metric, score - sign * spread, scalars.gain, scalars.shift)
