"""What is searched in a part of a set collection."""

import math
from dataclasses import dataclass, field

import numpy as np

from nearfar_engine import Sets
from nearfar_engine.arrays import Doubles, Longs
from nearfar_engine.sets import InvertedIndex
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.catalog.once import computed_once
from nearfar_server.catalog.resources.sets.histories import Retention


@dataclass(frozen=True)
class SetsBody:
    sets: Sets
    times: Ragged
    built_index: InvertedIndex | None
    _larger_than: dict[int, Longs] = field(default_factory=dict)

    @computed_once
    def inverted_index(self) -> InvertedIndex:
        return self.built_index or InvertedIndex.of(self.sets)

    @computed_once
    def largest(self) -> int:
        """The most tokens that a row has."""
        return int(np.diff(self.sets.offsets).max(initial=0))

    def stale_rows(self, retention: Retention) -> Longs:
        """Those with a token that is not to be kept. Dead ones are among them, and some repeat."""
        most, expiry = retention
        if most not in self._larger_than:
            self._larger_than[most] = np.flatnonzero(np.diff(self.sets.offsets) > most)
        if expiry == -math.inf:
            return self._larger_than[most]
        rows, oldest = self._by_age
        return np.concatenate([self._larger_than[most], rows[: oldest.searchsorted(expiry)]])

    @computed_once
    def _by_age(self) -> tuple[Longs, Doubles]:
        """The rows that have tokens, ordered by the time of their oldest, and those times."""
        rows = np.flatnonzero(np.diff(self.sets.offsets))
        oldest = self.times.values[self.times.offsets[rows]]
        order = oldest.argsort()
        return rows[order], oldest[order]
