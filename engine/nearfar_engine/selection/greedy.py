"""The greedy selection that defines an answer: go down the candidates, best score first, and take
each that breaks no distance rule, no cap and no spacing.

With a `diversity` λ, the first candidates form a *pool*, from which hits are picked by maximal
marginal relevance. With the scores scaled to [0, 1] over the pool, each pick maximises

    (1 − λ) · score + λ · the distance to the closest earlier pick.

Euclidean and Manhattan distances have the unit of the data, so they are divided by the greatest
distance from the first pick to a row of the pool. Like cosine distances, they are then 0 to 2.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.scoring.metrics import COSINE, all_distances
from nearfar_engine.scoring.rules import NO_RULES, NO_VECTORS, DistanceRules, first_passing
from nearfar_engine.selection.caps import Cap, CapCounts, Memberships
from nearfar_engine.selection.ranking import Ranking
from nearfar_engine.sources.scope import Scope


class KeyedRows(NamedTuple):
    """Rows with their keys, which are minus their scores."""

    rows: Longs
    keys: Doubles
    exact: bool


class _Candidate(NamedTuple):
    key: float
    row: int
    memberships: Memberships
    vector: Floats
    """A matrix of one row, or of none unless the selection compares vectors."""


class GreedySelection:
    """Offer it candidates until none is `lacking` or none is left, and then take its `hits`."""

    def __init__(
        self,
        scope: Scope,
        ranking: Ranking,
        caps: Sequence[Cap],
        rules: DistanceRules,
        deadline: Deadline,
    ) -> None:
        self._scope, self._ranking, self._deadline = scope, ranking, deadline
        self.rules, self.caps = rules, CapCounts(caps)
        """Each hit tightens these two, and a search for more candidates can apply them."""
        self.lacking, self._compares = ranking.wanted, rules is not NO_RULES
        self.refused = 0
        """How many candidates have broken a distance rule."""
        self._hits: list[_Candidate] = []
        self._pool: list[_Candidate] | None = [] if ranking.pool_size else None
        """None once it has been picked from."""
        if ranking.spacing is not None:
            most, dim = min(ranking.wanted, scope.rows), rules.like.shape[1]
            room = np.empty((most, dim), np.float32)
            self._centres = np.concatenate([rules.centres.reshape(-1, dim), room])
            self._radii = np.append(rules.radii, np.full(most, float(ranking.spacing)))

    def offer(self, found: KeyedRows) -> None:
        rows, keys, at = found.rows.tolist(), found.keys.tolist(), 0
        memberships = self.caps.memberships(self._scope, found.rows)
        vectors = self._scope.vectors_at(found.rows) if self._compares else NO_VECTORS
        while self.lacking and at < len(rows):
            if self._compares and (at := self._next_passing(vectors, at)) == len(rows):
                break
            candidate = _Candidate(keys[at], rows[at], memberships[at], vectors[at : at + 1])
            at = at + 1
            if self._pool is None:
                self._take_if_room(candidate)
            else:
                self._pool.append(candidate)
                if len(self._pool) == self._ranking.pool_size:
                    self._pick_from_pool()

    def hits(self, exact: bool) -> KeyedRows:
        """The hits, with those that `offset` skips. `exact` says if candidates came in order."""
        self._pick_from_pool()
        if not (exact or self._ranking.pool_size):
            page = slice(self._ranking.offset, None)
            self._hits[page] = sorted(self._hits[page], key=lambda hit: hit[:2])
        rows = np.array([hit.row for hit in self._hits], np.int64)
        return KeyedRows(rows, np.array([hit.key for hit in self._hits]), exact)

    def _next_passing(self, vectors: Floats, start: int) -> int:
        at = first_passing(self.rules, vectors, start, self._deadline.moment)
        self._deadline.check()
        self.refused += at - start
        return at

    def _take_if_room(self, candidate: _Candidate) -> bool:
        if not self.caps.add_if_room(candidate.memberships):
            return False
        self._hits.append(candidate)
        self.lacking -= 1
        if self._ranking.spacing is not None:
            count = len(self.rules.centres) + 1
            self._centres[count - 1] = candidate.vector[0]
            self.rules = self.rules._replace(centres=self._centres[:count], radii=self._radii)
        return True

    def _pick_from_pool(self) -> None:
        """The pool is sorted by score, so the better score wins a tie."""
        pool, self._pool = sorted(self._pool or (), key=lambda one: one[:2]), None
        if not pool:
            return
        scores, vectors = np.array([-c.key for c in pool]), np.vstack([c.vector for c in pool])
        diversity, spacing = self._ranking.diversity or 0.0, self._ranking.spacing
        relevance = (1 - diversity) * ((scores - scores[-1]) / (scores[0] - scores[-1] or 1))
        to_picks, values, unit = np.full(len(pool), np.inf), relevance.copy(), 1.0
        # A row that cannot be picked any more has the value −∞.
        while self.lacking and values[best := int(values.argmax())] > -np.inf:
            self._deadline.check()
            relevance[best] = values[best] = -np.inf
            if self._take_if_room(pool[best]):
                to_pick = all_distances(self.rules.metric, vectors[best, None], vectors)[0]
                to_picks = np.minimum(to_picks, to_pick)
                if len(self._hits) == 1 and self.rules.metric != COSINE:
                    unit = to_picks.max() or 1.0
                if spacing is not None:
                    relevance[to_picks <= spacing] = -np.inf
                values = relevance + diversity * (to_picks / unit)
