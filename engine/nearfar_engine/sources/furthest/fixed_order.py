"""The structure of the query-independent methods: one list of rows, read from its start."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import bare_kernel, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.scoring.eligibility import Eligibility, is_eligible
from nearfar_engine.sources.ivf.transform import Transform


class FixedOrder(NamedTuple):
    transform: Transform
    budget: int
    rows: Ints

    def propose(self, queries: Floats, eligibility: Eligibility, budget: int) -> tuple[Ints, Longs]:
        rows = np.empty((1, min(budget, len(self.rows))), np.int32)
        return rows, np.array([_first_eligible(self.rows, eligibility, rows[0])])


@unchecked
@bare_kernel
def _first_eligible(order: Ints, eligibility: Eligibility, chosen: Ints) -> int:
    tests, count = by_reference(eligibility), 0
    for row in order:
        if count == len(chosen):
            break
        chosen[count] = row
        count += is_eligible(tests, wide(row))
    return count
