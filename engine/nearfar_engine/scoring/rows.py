"""Taking rows that are numbered through several matrices, and counting those of a mask."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from nearfar_engine.arrays import CACHE_LINE, Floats, Longs, Mask

_LEAST_SAMPLED, _SAMPLE_STEP = 1 << 17, 2048


def take_rows(matrices: Sequence[Floats], rows: Longs) -> Floats:
    """A copy of these rows, in this order."""
    if len(matrices) == 1:
        return np.asarray(matrices[0]).take(rows, axis=0)
    starts = np.array([0, *accumulate(map(len, matrices))])
    owners = starts.searchsorted(rows, "right") - 1
    taken = np.empty((len(rows), matrices[0].shape[1]), np.float32)
    for owner in set(owners.tolist()):
        is_own = owners == owner
        taken[is_own] = matrices[owner][rows[is_own] - starts[owner]]
    return taken


def count_allowed(allowed: Mask, roughly: bool) -> int:
    """A scan needs only a rough count, and a sample gives that if many flags in it are set."""
    if roughly and len(allowed) >= _LEAST_SAMPLED:
        runs = allowed[: len(allowed) - len(allowed) % _SAMPLE_STEP].reshape(-1, _SAMPLE_STEP)
        if (found := np.count_nonzero(runs[:, :CACHE_LINE].copy())) >= CACHE_LINE * 4:
            return int(found) * _SAMPLE_STEP // CACHE_LINE
    return int(np.count_nonzero(allowed))
