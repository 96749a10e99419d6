"""The options of a search: which rows it wants, how many, and by which method."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.metrics import Metric

Order = Literal["nearest", "furthest", "any", "diverse"]
SCANS = ("auto", "exact")
"""The methods that need no structure of their own."""
BEST, FIRST, SAMPLE = range(3)
"""Which k rows to keep: those with the least keys, the first found, or a sample."""


class SearchParams(NamedTuple):
    """A `Query` as kernels take it. The distance lies in [low, high], and counts `sign` times."""

    sign: float
    low: float = -math.inf
    high: float = math.inf
    keep: int = BEST
    after_key: float = -math.inf
    """With `after_item`, the last row of an earlier round. Only rows after it are wanted."""
    after_item: int = 0


NEAREST, FURTHEST = SearchParams(1.0), SearchParams(-1.0)


@dataclass(frozen=True)
class Band:
    """Both bounds are inclusive. Hits may come from the band widened by the factor `c`."""

    min_distance: float = -math.inf
    max_distance: float = math.inf
    c: float = 1.0

    def __post_init__(self) -> None:
        if not self.min_distance <= self.max_distance:
            raise InvalidInputError(
                f"min_distance: expected at most max_distance ({self.max_distance}), "
                f"got {self.min_distance}"
            )
        if not 1 <= self.c < math.inf:
            raise InvalidInputError("c: expected 1 or more")

    def widened(self) -> tuple[float, float]:
        """A negative bound, which only `dot` has, moves outwards too."""
        low, high, c = float(self.min_distance), float(self.max_distance), self.c
        return min(low / c, low * c), max(high / c, high * c)

    def check(self, metric: Metric) -> None:
        """Refuse a band that shows a wrong idea of the metric."""
        for name in ("min_distance", "max_distance"):
            if metric != "dot" and -math.inf < getattr(self, name) < 0:
                raise InvalidInputError(
                    f"{name}: expected 0 or more, since {metric} distances are never negative"
                )
        if metric == "cosine" and self.min_distance > 2:
            raise InvalidInputError(
                "min_distance: expected at most 2, since a cosine distance is 1 − cosine"
            )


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

    def made_exact(self) -> "Query":
        """The same query, to be answered by exact search."""
        return replace(self, method="exact", recall=1.0, candidates=None)

    @cached_property
    def has_named_method(self) -> bool:
        return self.method not in SCANS

    @cached_property
    def kind(self) -> str:
        return "annulus" if self.band else self.order

    @cached_property
    def params(self) -> SearchParams:
        keep = {"any": FIRST, "diverse": SAMPLE}.get(self.order, BEST)
        low, high = (self.band or Band()).widened()
        return SearchParams(-1.0 if self.order == "furthest" else 1.0, low, high, keep)

    @cached_property
    def collected(self) -> int:
        """The number of rows to collect: k, or the pool from which `diverse` chooses k.

        One row more than the pool tells whether the band is larger than the pool.
        """
        return pool_size(self.k) + 1 if self.order == "diverse" else self.k
