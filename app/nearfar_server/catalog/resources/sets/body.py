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
from nearfar_server.memory import current_reservation, reserve, rewriting

_BUILDING_PER_TOKEN, _BUILDING_PER_SET = 56, 40
"""The measured bytes that building an inverted index takes at its peak."""
_FEW_TOKENS, _SAMPLING = 1 << 16, 32


def index_of(sets: Sets) -> InvertedIndex:
    size = _BUILDING_PER_TOKEN * len(sets.tokens) + _BUILDING_PER_SET * len(sets.offsets)
    reserve(size, "the inverted index", "raise the memory budget")
    return InvertedIndex.of(sets)


@dataclass(frozen=True, eq=False)
class SetsBody:
    sets: Sets
    times: Ragged
    built_index: InvertedIndex | None
    _larger_than: dict[int, Longs] = field(default_factory=dict)

    @computed_once
    def inverted_index(self) -> InvertedIndex:
        """Where none has been built, the first query makes one. A full server must allow that."""
        if self.built_index:
            return self.built_index
        with rewriting(current_reservation().accountant):
            return index_of(self.sets)

    @computed_once
    def bytes_of_missing_index(self) -> int:
        """About what `inverted_index` will take, unless it is built already, or small."""
        tokens, offsets = self.sets
        if self.built_index or len(tokens) < _FEW_TOKENS:
            return 0
        # Tokens are hashes, so one byte picks a fair sample of the distinct ones.
        sample = np.sort(tokens[tokens.view(np.uint8)[:: tokens.itemsize] < 256 // _SAMPLING])
        distinct = _SAMPLING * (np.count_nonzero(np.diff(sample)) + 1)
        return int(4 * len(tokens) + 20 * distinct + 16 * len(offsets))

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
