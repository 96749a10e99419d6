"""What a search asks for, and what it gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from nearfar_engine.arrays import Doubles, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.band import Band
from nearfar_engine.scoring.topk import BEST, FIRST, FURTHEST, NEAREST, SAMPLE, SearchParams

Order = Literal["nearest", "furthest", "any", "diverse"]
SCANS = ("auto", "exact")
"""The methods that need no structure of their own."""


def pool_size(k: int) -> int:
    """How many rows `diverse` chooses from. A band that holds more is sampled evenly."""
    return min(max(256, 8 * k), k + 2048)


@dataclass(frozen=True)
class Query:
    order: Order = "nearest"
    k: int = 10
    method: str = "auto"
    recall: float = 1.0
    """Each true hit is found with at least this probability; 1 means exact."""
    candidates: int | None = None
    """How many rows a named method examines in each segment, in place of its own default. For
    `graph` it is the width of the beam."""
    band: Band | None = None
    """Makes this an annulus query. Only that has the orders `any` and `diverse`."""

    def __post_init__(self) -> None:
        if self.order not in get_args(Order):
            raise InvalidInputError(f"order: expected one of {', '.join(get_args(Order))}")
        if self.band is None and self.order in ("any", "diverse"):
            raise InvalidInputError(
                f"order: `{self.order}` applies only to annulus queries; give a `band`"
            )
        if self.k < 1:
            raise InvalidInputError("k: expected 1 or more")
        if not 0 < self.recall <= 1:
            raise InvalidInputError("recall: expected a number above 0 and at most 1")
        if self.candidates is not None and self.candidates < 1:
            raise InvalidInputError("candidates: expected 1 or more")
        if self.method in SCANS and self.candidates is not None:
            raise InvalidInputError(
                f"candidates: the method `{self.method}` does not take this; name a `method` that "
                "the index has built, or lower `recall` instead"
            )
        if self.method not in SCANS and self.recall < 1:
            raise InvalidInputError(
                f"recall: `{self.method}` has no recall guarantee; tune it with `candidates` "
                "instead, or use the method `auto`"
            )

    @cached_property
    def has_named_method(self) -> bool:
        return self.method not in SCANS

    @cached_property
    def kind(self) -> str:
        return "annulus" if self.band else self.order

    @cached_property
    def params(self) -> SearchParams:
        params = FURTHEST if self.order == "furthest" else NEAREST
        if self.band is None:
            return params
        if self.order == "any":
            return SearchParams(params.sign, *self.band.widened(), FIRST)
        return SearchParams(
            params.sign, *self.band.widened(), SAMPLE if self.order == "diverse" else BEST
        )

    @cached_property
    def collected(self) -> int:
        """The number of rows to collect: k, or the pool from which `diverse` chooses k.

        One row more than the pool tells whether the band is larger than the pool.
        """
        return pool_size(self.k) + 1 if self.order == "diverse" else self.k


class Hits(NamedTuple):
    """The answers to a batch. Query i has `counts[i]` hits, best first; `of` picks them out."""

    rows: Longs
    """Rows are numbered through the segments, in the order in which those were given."""
    distances: Doubles
    counts: Longs
    examined: Longs
    """The number of rows that were compared at full precision."""
    exact: Mask
    ratio_bounds: Doubles
    """Furthest only: at least (true furthest distance / first hit's distance), or else NaN."""

    def of(self, query: int) -> tuple[Longs, Doubles]:
        """The rows and distances of one query."""
        count = self.counts[query]
        return self.rows[query, :count], self.distances[query, :count]
