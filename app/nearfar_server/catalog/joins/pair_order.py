"""Ordering more pairs than memory holds: a sample sort, whose arrays may lie on disk.

Each step goes through the arrays in order, so that few of their pages are in memory at once.
"""

import numpy as np

from nearfar_engine import Task
from nearfar_engine.arrays import Array, Longs
from nearfar_engine.joins import Pairs
from nearfar_engine.task import slices

_BUCKET, _BYTES_PER_PAIR = 1 << 17, 64
_SAMPLES_PER_BUCKET = 64


def most_similar_first(pairs: Pairs, task: Task) -> Pairs:
    """The same pairs, in order. Ties go by left and then by right."""
    count = len(pairs.left)
    size = _BYTES_PER_PAIR * min(count, _BUCKET * task.pool.threads)
    task.reserve(size, "sorting the pairs", "raise the memory budget")
    ordered = Pairs._make(task.allocate(count, column.dtype) for column in pairs)
    runs = slices(count, _BUCKET)
    sample = np.sort(_keys(pairs, slice(0, count, _BUCKET // _SAMPLES_PER_BUCKET)))
    splitters = sample[_SAMPLES_PER_BUCKET::_SAMPLES_PER_BUCKET]

    def buckets_of(run: slice) -> Longs:
        task.check()
        return splitters.searchsorted(_keys(pairs, run))

    sizes = np.zeros(len(splitters) + 1, np.int64)
    for run in runs:
        sizes += np.bincount(buckets_of(run), minlength=len(sizes))
    starts = np.cumsum(sizes) - sizes
    filled = starts.copy()
    for run in runs:
        order = np.argsort(buckets := buckets_of(run), kind="stable")
        counts = np.bincount(buckets, minlength=len(sizes))
        places = np.arange(len(order)) + (filled - counts.cumsum() + counts).repeat(counts)
        for column, target in zip(_columns(pairs, run), _columns(ordered), strict=True):
            target[places] = column[order]
        filled += counts

    def sort(bucket: slice) -> None:
        left, right, similarities = columns = _columns(ordered, bucket)
        order = np.argsort(left.astype(np.int64) << 32 | right)
        order = order[np.argsort(-similarities[order], kind="stable")]
        for column in columns:
            column[:] = column[order]

    task.map(sort, list(map(slice, starts, filled)))
    return ordered


def _columns(pairs: Pairs, some: slice = slice(None)) -> list[Array]:
    return [column[some] for column in pairs]


def _keys(pairs: Pairs, run: slice) -> Array:
    """Complex numbers are ordered by their real part and then by their imaginary one."""
    return 1j * pairs.left[run] - pairs.similarities[run]
