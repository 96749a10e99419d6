"""The options of a recommendation: how many hits, by which distance, and how varied."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.query import Band, Query

_LEAST_POOL, _POOL_PER_HIT = 100, 5


@dataclass(frozen=True)
class Ranking:
    """The options of a recommendation that do not depend on the rows."""

    k: int = 10
    offset: int = 0
    """How many hits to skip."""
    combine: Literal["mean", "any"] = "mean"
    """A row's distance is to the mean of the examples, or to the closest of them."""
    order: Literal["nearest", "furthest"] = "nearest"
    band: Band | None = None
    spacing: float | None = None
    """No two hits lie at this distance from each other, or closer."""
    diversity: float | None = None
    """The weight of the distance to earlier hits in maximal marginal relevance, from 0 to 1."""
    pool: int | None = None
    """How many of the best rows `diversity` picks from: by default 100, or 5k if that is more."""
    recall: float = 1.0
    method: str = "auto"
    """With `candidates`, as in a `Query`. It finds the rows that the rules then choose from."""
    candidates: int | None = None

    def __post_init__(self) -> None:
        if self.combine not in ("mean", "any"):
            raise InvalidInputError("combine: expected mean or any")
        if self.order not in ("nearest", "furthest"):
            raise InvalidInputError("order: expected nearest or furthest")
        self.plain_query  # noqa: B018 (making it checks its fields)
        if self.offset < 0:
            raise InvalidInputError("offset: expected 0 or more")
        if self.spacing is not None and not 0 <= self.spacing < math.inf:
            raise InvalidInputError("spacing: expected a finite distance of 0 or more")
        if self.diversity is not None and not 0 <= self.diversity <= 1:
            raise InvalidInputError("diversity: expected a number from 0 to 1")
        if self.pool is not None and self.diversity is None:
            raise InvalidInputError("pool: only `diversity` picks from a pool; give both")
        if self.pool is not None and self.pool < self.k:
            raise InvalidInputError(f"pool: expected at least k ({self.k}), got {self.pool}")

    @cached_property
    def plain_query(self) -> Query:
        """The same options as a search from one vector, with no band and no rules."""
        return Query(self.order, self.k, self.method, self.recall, self.candidates)

    @cached_property
    def wanted(self) -> int:
        """The number of hits, with those that `offset` skips."""
        return self.offset + self.k

    @cached_property
    def continues_a_page(self) -> bool:
        """Whether the skipped hits are those of an approximate search, and not simply the best."""
        is_later_page = self.recall < 1 and self.offset % self.k == 0
        return self.offset > 0 and (is_later_page or self.plain_query.has_named_method)

    @cached_property
    def compares_hits(self) -> bool:
        """Whether the distances between hits matter."""
        return self.spacing is not None or self.diversity is not None

    @cached_property
    def pool_size(self) -> int:
        """0 without `diversity`."""
        if self.diversity is None:
            return 0
        return self.pool or max(_LEAST_POOL, _POOL_PER_HIT * self.k)

    @cached_property
    def widest_query(self) -> Query:
        """A search that costs about as much as the first round."""
        k = max(self.wanted, self.pool_size)
        return Query(self.order, k, self.method, self.recall, self.candidates, self.band)
