"""Ordering more pairs than memory holds: a sample sort, whose arrays may lie on disk."""

import numpy as np

from nearfar_engine import Task
from nearfar_engine.arrays import Array, Longs
from nearfar_engine.joins import Pairs
from nearfar_engine.task import slices

_BUCKET = 1 << 20
_SAMPLES_PER_BUCKET = 64


def most_similar_first(pairs: Pairs, task: Task) -> Longs:
    """The pairs' positions, in order. Ties go by left and then by right."""
    count = len(pairs.left)
    order, runs = task.allocate(count, np.int64), slices(count, _BUCKET)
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
        rows = np.argsort(buckets := buckets_of(run), kind="stable") + run.start
        for bucket, some in enumerate(np.split(rows, np.bincount(buckets).cumsum()[:-1])):
            order[filled[bucket] : filled[bucket] + len(some)] = some
            filled[bucket] += len(some)

    def sort(bucket: slice) -> None:
        rows = order[bucket]
        rows = rows[np.argsort(pairs.left[rows].astype(np.int64) << 32 | pairs.right[rows])]
        order[bucket] = rows[np.argsort(-pairs.similarities[rows], kind="stable")]

    task.map(sort, list(map(slice, starts, filled)))
    return order


def _keys(pairs: Pairs, run: slice) -> Array:
    """Complex numbers are ordered by their real part and then by their imaginary one."""
    return 1j * pairs.left[run] - pairs.similarities[run]
