"""Which of a segment's rows may be hits: a mask, a list of exclusions, and a condition.

The last two are tested *lazily*, for the rows that a search reaches. If those would be many, they
are worked out for all rows instead, and become part of the mask.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import CACHE_LINE, Longs, Mask
from nearfar_engine.columns.layers import LayeredTable
from nearfar_engine.columns.program import Program, select_all
from nearfar_engine.columns.row_conditions import NO_CONDITION, RowCondition, bind, passes
from nearfar_engine.kernels.jit import bare_kernel, helper, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.kernels.topk import NO_MASK, NO_ROWS, is_allowed, is_listed
from nearfar_engine.scoring.costs import ROWS_PER_LAZY_TEST

_MOST_SAMPLED, _ENOUGH_PASSED = 256, 16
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


class RowFilter(NamedTuple):
    """What a request asks of one segment's rows."""

    rows: int
    offset: int
    allowed: Mask | None
    excluded: Longs
    condition: Program | None
    attributes: LayeredTable | None

    def eligibility(self, queries: int, wanted: float) -> Eligibility:
        """For queries that each test rows until they have about `wanted` eligible ones."""
        rows, offset, allowed, excluded, condition, attributes = self
        if condition is None and len(excluded) == 0:
            return by_mask(allowed, rows, offset)
        flagged, affordable = _count(allowed, rows), rows // (ROWS_PER_LAZY_TEST * queries)
        if min(wanted, flagged) < affordable:
            bound = bind(attributes, condition) if condition and attributes else NO_CONDITION
            if bound is not None:
                tests = NO_MASK if allowed is None else allowed, excluded, bound, offset
                lazy = Eligibility(*tests, flagged, 2 * affordable)
                if flagged < affordable:
                    return lazy
                eligible = int(_sampled_share(lazy, rows) * rows)
                if wanted * flagged < affordable * eligible:
                    return Eligibility(*tests, eligible, 2 * affordable)
        return by_mask(self.mask(), rows, offset)

    def mask(self) -> Mask:
        """All tests, for all rows."""
        mask = np.empty(self.rows, np.bool_)
        if self.condition and self.attributes:
            select_all(self.attributes, self.condition, mask)
        else:
            mask.fill(True)
        if self.allowed is not None:
            mask &= self.allowed
        if len(self.excluded):
            _clear(mask, self.excluded, self.offset)
        return mask


def by_mask(allowed: Mask | None, rows: int, offset: int) -> Eligibility:
    mask = NO_MASK if allowed is None else allowed
    return Eligibility(mask, NO_ROWS, NO_CONDITION, offset, _count(allowed, rows), 0)


def _count(allowed: Mask | None, rows: int) -> int:
    """A search needs only a rough count, and a sample gives that if many flags in it are set."""
    if allowed is None:
        return rows
    if rows >= _LEAST_ROWS_TO_SAMPLE:
        runs = allowed[: rows - rows % _SAMPLE_STEP].reshape(-1, _SAMPLE_STEP)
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
    """Multiples of the golden ratio spread evenly over the rows, wherever the sample stops."""
    tests, tested, passed = by_reference(eligibility), 0, 0
    while tested < _MOST_SAMPLED and passed < _ENOUGH_PASSED:
        tested += 1
        passed += is_eligible(tests, (tested * 0x9E3779B1 & 0xFFFFFFFF) * rows >> 32)
    return passed / tested


@unchecked
@bare_kernel
def _clear(mask: Mask, excluded: Longs, offset: int) -> None:
    for row in excluded:
        if 0 <= row - offset < len(mask):
            mask[row - offset] = False
