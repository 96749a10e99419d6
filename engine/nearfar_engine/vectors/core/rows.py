"""Rows that are numbered through several matrices."""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from nearfar_engine.arrays import Floats, Longs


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
