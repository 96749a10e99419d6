"""The structure of the query-independent methods: one list of rows, read from its start."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, Mask
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.scoring.topk import is_allowed
from nearfar_engine.sources.ivf.transform import Transform


class FixedOrder(NamedTuple):
    transform: Transform
    budget: int
    rows: Ints

    def propose(self, queries: Floats, allowed: Mask, budget: int) -> tuple[Ints, Longs]:
        rows = np.empty((1, min(budget, len(self.rows))), np.int32)
        return rows, np.array([_first_allowed(self.rows, allowed, rows[0])])


@kernel
def _first_allowed(order: Ints, allowed: Mask, chosen: Ints) -> int:
    count = 0
    for row in order:
        if count == len(chosen):
            break
        chosen[count] = row
        count += is_allowed(allowed, row)
    return count
