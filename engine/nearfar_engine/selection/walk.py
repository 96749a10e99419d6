"""The walk that defines an answer: down the rows that qualify, best score first, taking each that
breaks no cap and no spacing.

Candidates come in *rounds*. The first goes by score alone, and is nearly always enough. Each later
one starts after the last candidate, applies the distance rules within its scan, and has the groups
that are full in its mask. So its best row is always a hit, however many rows it has to skip.

An approximate round may have missed better rows, so the next one searches again, among the rows
that have not been candidates. No such round depends on `offset`, and so pages never overlap.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs, Mask
from nearfar_engine.kernels.jit import unchecked
from nearfar_engine.scoring.rules import Balls, DistanceRules, first_passing
from nearfar_engine.scoring.scoring import Position
from nearfar_engine.selection.caps import CapCounts
from nearfar_engine.selection.mmr import pick_by_mmr
from nearfar_engine.selection.plan import Plan, candidates_for

_first_passing = unchecked(first_passing)
_MOST_EXTRA = 1024
"""A round grows by the number of rows that the distance rules have refused so far, up to this."""


class KeyedRows(NamedTuple):
    """Rows with their keys, which are minus their scores."""

    rows: Longs
    keys: Doubles
    exact: bool


class Source(Protocol):
    """The rows that a walk draws on."""

    rows: int

    def vectors_at(self, rows: Longs) -> Floats: ...

    def search_again(self, plan: Plan, found: Longs) -> tuple[Plan, KeyedRows]:
        """The plan without the rows that an approximate round found, and its first round."""

    def next_round(
        self, plan: Plan, after: Position, allowed: Mask | None, rules: DistanceRules, count: int
    ) -> KeyedRows:
        """The best `count` of the allowed rows that come after a position and break no rule."""


class _Candidate(NamedTuple):
    row: int
    key: float
    vector: Floats


class Walk:
    """`check` is called between steps that may be slow, and may raise to stop the walk."""

    def __init__(
        self, plan: Plan, rules: DistanceRules, source: Source, check: Callable[[], None]
    ) -> None:
        self._plan, self._rules, self._source, self._check = plan, rules, source, check
        self._ranking, self._caps = plan.request.ranking, CapCounts(plan.request.caps)
        self._hits: list[_Candidate] = []
        spaced = 0 if self._ranking.spacing is None else min(self._ranking.wanted, source.rows)
        centres = np.empty((spaced, plan.examples.shape[1]), np.float32)
        self._around_hits = Balls.of(centres, self._ranking.spacing or 0)

    def hits(self, first_round: KeyedRows) -> KeyedRows:
        """Those that `offset` skips are included."""
        candidates, wanted = self._candidates(first_round), self._ranking.wanted
        if pool := list(islice(candidates, self._ranking.pool_size)):
            self._pick_from(pool)
        while len(self._hits) < wanted and (candidate := next(candidates, None)):
            self._take_if_room(candidate)
        if not (first_round.exact or pool):  # A later round may have found better rows.
            page = slice(self._ranking.offset, None)
            self._hits[page] = sorted(self._hits[page], key=lambda hit: (hit.key, hit.row))
        rows = np.array([hit.row for hit in self._hits], np.int64)
        return KeyedRows(rows, np.array([hit.key for hit in self._hits]), first_round.exact)

    def _candidates(self, found: KeyedRows) -> Iterator[_Candidate]:
        """The rows that break no distance rule when their turn comes, best first.

        Each hit changes the rules and the caps, so this reads them anew after every yield.
        """
        plan, asked, fetched, passed = self._plan, self._plan.query.k, 0, 0
        while True:
            vectors, at = self._source.vectors_at(found.rows), 0
            rows, keys, count = found.rows.tolist(), found.keys.tolist(), len(vectors)
            fetched += count
            while (at := _first_passing(self._rules, vectors, at, count)) < count:
                self._check()
                yield _Candidate(rows[at], keys[at], vectors[at])
                at, passed = at + 1, passed + 1
            if not found.exact:
                plan, found = self._source.search_again(plan, found.rows)
                asked = plan.query.k
                continue
            if count < asked:
                return
            lacking = max(self._ranking.wanted - len(self._hits), self._ranking.pool_size)
            asked = candidates_for(lacking) + min(fetched - passed, _MOST_EXTRA)
            allowed = self._caps.without_full_groups(plan.allowed)
            found = self._source.next_round(plan, (keys[-1], rows[-1]), allowed, self._rules, asked)

    def _pick_from(self, pool: list[_Candidate]) -> None:
        pool.sort(key=lambda one: (one.key, one.row))
        _, keys, vectors = map(np.array, zip(*pool, strict=True))

        def take(position: int) -> bool:
            self._check()
            return self._take_if_room(pool[position])

        pick_by_mmr(-keys, vectors, self._rules.metric, self._ranking, take)

    def _take_if_room(self, candidate: _Candidate) -> bool:
        if not self._caps.add_if_room(candidate.row):
            return False
        self._hits.append(candidate)
        if self._ranking.spacing is not None:
            centres, count = self._around_hits.centres, len(self._hits)
            centres[count - 1] = candidate.vector
            balls = self._around_hits._replace(centres=centres[:count])
            self._rules = self._rules._replace(around_hits=balls)
        return True
