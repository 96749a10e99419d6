"""An inverted index, for finding the sets that are similar to one."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.sets.corpus.prepared import Sets
from nearfar_engine.sets.measures import Rule, similarity

POSTINGS_VERSION = 1


class Postings(NamedTuple):
    tokens: Longs
    """Rising. Token i is in the sets `rows[starts[i]:starts[i + 1]]`."""
    starts: Longs
    rows: Ints
    sizes: Ints

    @classmethod
    def of(cls, sets: Sets) -> "Postings":
        """No set may repeat a token."""
        sizes, order = np.diff(sets.offsets).astype(np.int32), sets.tokens.argsort()
        tokens, rows = sets.tokens[order], np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        starts = np.flatnonzero(np.append(True, tokens[1:] != tokens[:-1])[: len(tokens)])
        return cls(tokens[starts], np.append(starts, len(tokens)), rows[order], sizes)

    def similarities(self, query: Longs, rule: Rule) -> Doubles:
        """For each set; 0 where the rule is not met. The query's tokens are distinct."""
        slots = self.tokens.searchsorted(query)
        inside = slots < len(self.tokens)
        return _score(
            self, slots[inside][self.tokens[slots[inside]] == query[inside]], len(query), rule
        )


@kernel
def _score(postings: Postings, slots: Longs, size: int, rule: Rule) -> Doubles:
    scores = np.zeros(len(postings.sizes))
    for slot in slots:
        for at in range(postings.starts[slot], postings.starts[slot + 1]):
            scores[postings.rows[at]] += 1
    for row in range(len(scores)):
        if scores[row]:
            scores[row] = similarity(rule, int(scores[row]), size, wide(postings.sizes[row]))
    return scores
