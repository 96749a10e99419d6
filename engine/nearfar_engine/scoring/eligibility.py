"""Which of a segment's rows may be hits: a mask, a list of exclusions, and a condition.

The last two are tested *lazily*, for the rows that a search reaches. If those would be many, they
are worked out for all rows instead, and become part of the mask.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import CACHE_LINE, Longs, Mask
from nearfar_engine.columns.row_conditions import NO_CONDITION, RowCondition, passes
from nearfar_engine.kernels.bits import fibonacci_hash, is_listed
from nearfar_engine.kernels.jit import bare_kernel, helper, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import NO_MASK, NO_ROWS, is_allowed

_RUN, _MOST_RUNS, _ENOUGH_PASSED = 4, 64, 12
_LEAST_ROWS_TO_SAMPLE, _SAMPLE_STEP = 1 << 17, 2048


class Eligibility(NamedTuple):
    allowed: Mask
    """A flag for each row, or `NO_MASK`."""
    excluded: Longs
    """Sorted, and numbered through all segments."""
    condition: RowCondition
    offset: int
    """The number of the segment's first row."""
    eligible: int
    """About how many rows are eligible."""
    most_refused: int
    """If lazy tests refuse more rows for one query, a mask is cheaper. 0 if there are none."""

    @property
    def is_lazy(self) -> bool:
        return self.most_refused > 0


def by_mask(allowed: Mask | None, rows: int, offset: int) -> Eligibility:
    if allowed is None:
        return Eligibility(NO_MASK, NO_ROWS, NO_CONDITION, offset, rows, 0)
    return Eligibility(allowed, NO_ROWS, NO_CONDITION, offset, _count(allowed), 0)


def with_lazy_tests(
    masked: Eligibility,
    excluded: Longs,
    condition: RowCondition,
    rows: int,
    wanted: float,
    most: int,
) -> Eligibility | None:
    """None if a query would test more than `most` rows until it has `wanted` eligible ones."""
    allowed, _, _, offset, flagged, _ = masked
    lazy = Eligibility(allowed, excluded, condition, offset, flagged, 2 * most)
    if flagged < most:
        return lazy
    eligible = int(_sampled_share(lazy, rows) * rows)
    return lazy._replace(eligible=eligible) if wanted * flagged < most * eligible else None


def _count(allowed: Mask) -> int:
    """A search needs only a rough count, and a sample gives that if many flags in it are set."""
    if len(allowed) >= _LEAST_ROWS_TO_SAMPLE:
        runs = allowed[: len(allowed) - len(allowed) % _SAMPLE_STEP].reshape(-1, _SAMPLE_STEP)
        if (found := np.count_nonzero(runs[:, :CACHE_LINE].copy())) >= CACHE_LINE * 4:
            return int(found) * _SAMPLE_STEP // CACHE_LINE
    return int(np.count_nonzero(allowed))


@helper
def is_eligible(eligibility: Eligibility, row: int) -> bool:
    excluded, condition = eligibility.excluded, eligibility.condition
    return (
        is_allowed(eligibility.allowed, row)
        and not is_listed(excluded, 0, len(excluded), eligibility.offset + row)
        and (len(condition.steps) == 0 or passes(condition, row))
    )


@unchecked
@bare_kernel
def _sampled_share(eligibility: Eligibility, rows: int) -> float:
    """The share of eligible rows in a sample of short runs, whose codes share cache lines. The
    runs are spread evenly over the rows, wherever the sample stops."""
    tests, runs, passed = by_reference(eligibility), 0, 0
    while runs < _MOST_RUNS and passed < _ENOUGH_PASSED:
        runs += 1
        start = fibonacci_hash(runs) * (rows - _RUN) >> 32
        for row in range(start, start + _RUN):
            passed += is_eligible(tests, row)
    return passed / (runs * _RUN)
