"""The rows that a group of queries may find, in all segments, and their boosts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, Mask
from nearfar_engine.columns.layers import LayeredTable
from nearfar_engine.columns.program import Program, select_all
from nearfar_engine.columns.row_conditions import NO_CONDITION, bind
from nearfar_engine.columns.terms import Terms, sums_for_all_rows
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.topk import NO_ROWS
from nearfar_engine.scoring.costs import ROWS_PER_LAZY_TEST
from nearfar_engine.scoring.eligibility import Eligibility, by_mask, with_lazy_tests
from nearfar_engine.scoring.metrics import Metric
from nearfar_engine.sources.segment import Segment, take_rows

Masks = Sequence[Mask | None]


class SegmentView(NamedTuple):
    """A segment as one search sees it."""

    segment: Segment
    allowed: Mask | None
    offset: int
    """The number of its first row."""
    boosts: Doubles | None = None
    """One for each row, in place of the scope's terms."""
    attributes: LayeredTable | None = None
    """What the scope's condition and terms read."""


MapSegments = Callable[[Callable[[Sequence[SegmentView]], Any], Sequence[SegmentView]], list[Any]]
"""Runs a function on groups of the segments, wherever each is held, and gives the results."""


class Scope(NamedTuple):
    views: Sequence[SegmentView]
    """One or more."""
    condition: Program | None = None
    excluded: Longs = NO_ROWS
    """The rows to leave out, sorted."""
    terms: Terms | None = None
    visit: MapSegments | None = None
    """How to reach the segments, if they are held elsewhere."""

    @property
    def metric(self) -> Metric:
        return self.views[0].segment.metric

    @property
    def rows(self) -> int:
        return self.views[-1].offset + len(self.views[-1].segment.vectors)

    @property
    def has_boosts(self) -> bool:
        return self.terms is not None or self.views[0].boosts is not None

    def vectors_at(self, rows: Longs) -> Floats:
        return take_rows([view.segment.vectors for view in self.views], rows)

    def eligibility(self, view: SegmentView, queries: int, wanted: float) -> Eligibility:
        """Lazy tests or a mask, whichever is cheaper if each query needs `wanted` eligible rows."""
        segment, allowed, offset, _, attributes = view
        masked = by_mask(allowed, rows := len(segment.vectors), offset)
        if self.condition is None and len(self.excluded) == 0:
            return masked
        affordable = rows // (ROWS_PER_LAZY_TEST * max(queries, 1))
        # Each operand is looked up for the lazy tests, and again if a mask is needed after all.
        operands = len(self.condition.operands.hashes) if self.condition else 0
        if max(min(wanted, masked.eligible), operands) < affordable:
            bound = (
                bind(attributes, self.condition) if self.condition and attributes else NO_CONDITION
            )
            if bound and (
                lazy := with_lazy_tests(masked, self.excluded, bound, rows, wanted, affordable)
            ):
                return lazy
        return by_mask(self.mask(view), rows, offset)

    def mask(self, view: SegmentView) -> Mask:
        """All tests, for all rows of a segment."""
        mask, excluded = np.ones(len(view.segment), np.bool_), self.excluded
        if self.condition and view.attributes:
            select_all(view.attributes, self.condition, mask)
        if view.allowed is not None:
            mask &= view.allowed
        first, end = excluded.searchsorted((view.offset, view.offset + len(mask)))
        mask[excluded[first:end] - view.offset] = False
        return mask

    def portable_views(self) -> list[SegmentView]:
        """Views with masks and boosts for all rows, since a cluster's workers lack attributes."""
        views = []
        for view in self.views:
            allowed = self.mask(view) if self.condition else view.allowed
            boosts = view.boosts
            if self.terms and view.attributes:
                boosts = sums_for_all_rows(view.attributes, self.terms)
            views.append(SegmentView(view.segment, allowed, view.offset, boosts))
        return views


def with_masks(segments: Sequence[Segment], allowed: Masks | None) -> list[SegmentView]:
    if len(segments) != 1 and len({(s.metric, s.vectors.shape[1]) for s in segments}) != 1:
        raise InvalidInputError(
            "segments: expected one or more, all with the same metric and dimension"
        )
    if allowed is not None and len(allowed) != len(segments):
        raise InvalidInputError("allowed: expected a mask for each segment")
    views: list[SegmentView] = []
    offset = 0
    for segment in segments:
        if (mask := None if allowed is None else allowed[len(views)]) is not None:
            if mask.shape != (len(segment),):
                raise InvalidInputError("allowed: expected each mask to have one flag per row")
            if not (mask.dtype == np.bool_ and mask.flags.carray):
                mask = np.array(mask, np.bool_)
        views.append(SegmentView(segment, mask, offset))
        offset += len(segment.vectors)
    return views
