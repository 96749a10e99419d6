"""What a symmetric join needs from its input, for sets and for vectors."""

from collections.abc import Callable
from functools import partial

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Ints
from nearfar_engine.joins.approximate.minhash import (
    Embedding,
    embed_sets,
    embed_vectors,
    suits_bbit,
)
from nearfar_engine.joins.compare.buckets import Found, across, compare
from nearfar_engine.joins.compare.verification import verify
from nearfar_engine.joins.exact.allpairs import all_rows, plan, prefixes
from nearfar_engine.joins.exact.bitmaps import bitmap_filter, draw_bitmaps, lowest_partners
from nearfar_engine.joins.matches import PairBatch
from nearfar_engine.joins.vectors.join import Neighbours, match_vectors
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.scoring.metrics import DOT, distance
from nearfar_engine.scoring.query import Band
from nearfar_engine.sets.corpus.prepared import Copies, Sets, prepare
from nearfar_engine.sets.corpus.ranking import ranked
from nearfar_engine.sets.measures import Rule
from nearfar_engine.task import Backlog, Task

Receiver = Callable[[Found], object]


class SetInput:
    """Costs are about nanoseconds on one thread. Finish `backlog` before verifying pairs."""

    def __init__(
        self, left: Sets, right: Sets | None, rule: Rule, allow_bbit: bool, task: Task
    ) -> None:
        """Unless `allow_bbit`, sketches are as the thesis has them."""
        corpus, self.copies = prepare(left, right, task)
        self._corpus, self._rule, self.first_right = corpus, rule, len(left.offsets) - 1
        self.lowest = lowest_partners(corpus.sizes, rule)
        planning = partial(plan, corpus, rule, self.lowest, self.copies.on_right)
        self._bitmaps, self.backlog = draw_bitmaps(corpus, task)
        self.exact_cost, self._by_token = self.backlog.during(planning)
        self.verifier = partial(verify, corpus, rule, self._bitmaps, False)
        self._is_bbit = allow_bbit and suits_bbit(corpus, rule.jaccard)
        self.embedding_cost = (0.15 if self._is_bbit else 1) * (
            15.0 * corpus.total + 400 * len(self.lowest)
        )

    def embed(self, rng: np.random.Generator, task: Task) -> Embedding:
        return embed_sets(self._corpus, self._rule.jaccard, self._is_bbit, rng, task)

    def join_exactly(self, receive: Receiver, task: Task) -> None:
        corpus, rule = self._corpus, self._rule
        if self._by_token:
            corpus = ranked(corpus, 1, task.part(0))
        buckets = prefixes(corpus, rule, 1, task.part(0)) if self._by_token else all_rows(corpus)
        sketch_filter = bitmap_filter(corpus, rule, self._bitmaps, self.lowest)
        verifier = partial(verify, corpus, rule, self._bitmaps, self._by_token)
        compare(across(buckets, self.copies.on_right), sketch_filter, verifier, receive, task)


class VectorInput:
    """Rows are the vectors in their own order, those of the left side first."""

    def __init__(self, left: Floats, right: Floats | None, least: float, most: float) -> None:
        self._vectors = left if right is None else np.concatenate([left, right])
        self._least, self._most, self.first_right = float(least), float(most), len(left)
        (count, dim), rows = self._vectors.shape, np.arange(len(self._vectors) + 1)
        self.copies = Copies(rows[:-1], rows, None if right is None else rows[:-1] >= len(left))
        self.lowest, self.backlog = np.zeros(count, np.int32), Backlog([], Task())
        self.verifier = partial(_cosines, self._vectors, self._least, self._most)
        self.embedding_cost = count * (12.0 * dim + 2000)
        pairs = len(left) * len(left if right is None else right)
        self.exact_cost = pairs * (0.2 + dim / 160) + len(left) * 60.0 * dim + 1

    def embed(self, rng: np.random.Generator, task: Task) -> Embedding:
        return embed_vectors(self._vectors, self._least, rng, task)

    def join_exactly(self, receive: Receiver, task: Task) -> None:
        left, is_self = self._vectors[: self.first_right], self.copies.on_right is None
        right = None if is_self else self._vectors[self.first_right :]

        def verify_matches(found: PairBatch) -> None:
            pairs = np.column_stack([found.right + self.first_right * (not is_self), found.left])
            pairs = pairs[pairs[:, 0] > pairs[:, 1]]
            receive(Found.among(pairs, self.verifier(pairs)))

        # A little wider than the bounds, which `verifier` alone decides.
        band = Band(1 - self._most - 1e-9 if self._most < 0.999 else 0, 1 - self._least + 1e-9)
        skip = np.arange(len(left)) if is_self else np.full(len(left), -1)
        match_vectors(left, right, skip, Neighbours("cosine", None, band), verify_matches, task)


@kernel
def _cosines(vectors: Floats, least: float, most: float, pairs: Ints) -> Doubles:
    results = np.zeros(len(pairs))
    for pair in range(len(pairs)):
        x, y = wide(pairs[pair, 0]), wide(pairs[pair, 1])
        squares = distance(DOT, vectors, x, vectors, x) * distance(DOT, vectors, y, vectors, y)
        cosine = min(-distance(DOT, vectors, x, vectors, y) / np.sqrt(squares), 1.0)
        results[pair] = cosine if least <= cosine <= most else 0.0
    return results
