"""Similarity joins: what is asked, which method runs, and what comes back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.sets.corpus import Sets
from nearfar_engine.sets.inputs import SetInput, VectorInput
from nearfar_engine.sets.measures import Measure, Rule, rule_of
from nearfar_engine.sets.nodes import Nodes, Screen, across, between, combined, compare, cost_of
from nearfar_engine.sets.output import Collector, Groups, Pairs
from nearfar_engine.sets.recall import SAMPLE, Monitor, draw_sample, sketch_miss
from nearfar_engine.sets.sketches import Embedding
from nearfar_engine.sets.trees import Repetition, best_width, chosen_path, min_hash
from nearfar_engine.task import Task
from nearfar_engine.vectors.metrics import as_matrix

JoinMethod = Literal["auto", "allpairs", "cpsjoin", "minhash"]

_GENEROUS = 0.02
"""The sample's sketches miss this share of what the join's own may."""
_PREFER_EXACT = 1.15
_LEAST_REPETITION_COST = 350
"""Nanoseconds a row, for guessing at a tree before there is one."""


@dataclass(frozen=True)
class Join:
    """All pairs with a similarity from `threshold` to `max_similarity`."""

    threshold: float
    measure: Measure = "jaccard"
    max_similarity: float = 1.0
    recall: float = 1.0
    method: JoinMethod = "auto"
    output: Literal["pairs", "groups"] = "pairs"
    max_pairs: int = 50_000_000
    seed: int = 0

    def __post_init__(self) -> None:
        self.rule()
        if not 0 < self.recall <= 1:
            raise InvalidInputError("recall: expected a number in (0, 1]")
        if self.method not in get_args(JoinMethod):
            raise InvalidInputError(f"method: expected one of {', '.join(get_args(JoinMethod))}")
        if self.method in ("cpsjoin", "minhash") and self.recall == 1:
            raise InvalidInputError(
                f"recall: `{self.method}` is approximate; give a `recall` below 1, such as 0.9"
            )

    def rule(self) -> Rule:
        return rule_of(self.measure, self.threshold, self.max_similarity)


class Joined(NamedTuple):
    pairs: Pairs | None
    """None if only groups were asked for."""
    groups: Groups
    pair_count: int | None
    """An approximate join that keeps only groups cannot tell them from repeats."""
    method: str
    estimated_recall: float
    repetitions: int
    candidates: int
    """The number of pairs that were verified."""


def join_sets(left: Sets, right: Sets | None, join: Join, task: Task | None = None) -> Joined:
    """With no `right`, each pair of `left` once. Every reported pair is verified."""
    task = task or Task()
    return _Run(SetInput(left, right, join.rule(), task.part(0.05)), join, task.part(0.95)).run()


def join_vectors(
    left: ArrayLike, right: ArrayLike | None, join: Join, task: Task | None = None
) -> Joined:
    """The same for vectors, by their cosine."""
    if join.measure != "cosine":
        raise InvalidInputError("measure: vectors are joined by `cosine`")
    task, first = task or Task(), as_matrix(left, "cosine", "left")
    second = None if right is None else as_matrix(right, "cosine", "right", first.shape[1])
    rows = len(first) + (0 if second is None else len(second))
    task.reserve(rows * (6 * first.shape[1] + 1200), "this join", "join fewer vectors")
    return _Run(VectorInput(first, second, join.threshold, join.max_similarity), join, task).run()


def _keys(pairs: Ints, similarities: Doubles) -> tuple[Longs, Doubles]:
    kept = np.flatnonzero(similarities)
    return pairs[kept, 0].astype(np.int64) << 32 | pairs[kept, 1], similarities[kept]


class _Keys:
    """Pairs that the estimate of recall needs."""

    def __init__(self, task: Task) -> None:
        self._task, self._parts, self._count = task, [np.zeros(0, np.int64)], 0

    def add(self, keys: Longs) -> None:
        self._parts.append(keys)
        self._count += len(keys)
        self._task.reserve(
            80 * self._count, "estimating `recall`", "raise `threshold`, or join exactly"
        )

    def all(self) -> Longs:
        """Distinct and in order, which also takes the threads' timing out of them."""
        keys = np.sort(np.concatenate(self._parts))
        return keys[np.diff(keys, prepend=-1) > 0]


class _Run:
    def __init__(self, source: SetInput | VectorInput, join: Join, task: Task) -> None:
        self._source, self._join, self._task = source, join, task
        self._rng, self._count = np.random.default_rng(join.seed), len(source.lowest)
        listed = join.max_pairs if join.output == "pairs" else None
        self._output = Collector(source.copies, join.max_similarity == 1, listed, task)

    def run(self) -> Joined:
        join, source = self._join, self._source
        if join.recall == 1 or join.method == "allpairs":
            return self._exactly()
        exact_cost = source.exact_cost / _PREFER_EXACT if join.method == "auto" else math.inf
        sample_cost = min(SAMPLE, self._count) * self._count * 0.6
        needed = -math.log1p(-join.recall)
        guess = _LEAST_REPETITION_COST * self._count * needed
        if exact_cost <= source.embedding_cost + sample_cost + guess:
            return self._exactly()

        embedding = source.embed(self._rng, self._task.part(0.2))
        screen = embedding.screen(source.lowest, sketch_miss(join.recall))
        if join.method == "minhash":
            draw = partial(min_hash, embedding, best_width(embedding, screen, self._rng), self._rng)
        else:
            draw = partial(chosen_path, embedding, self._rng, self._task)
        first = draw()
        if join.method == "auto":
            cost = first.cost + cost_of(self._across(first.nodes), screen)
            if exact_cost <= sample_cost + cost * max(needed / first.success, 1):
                return self._exactly()
        return self._repeat(first, draw, embedding, screen)

    def _exactly(self) -> Joined:
        def receive(pairs: Ints, similarities: Doubles) -> None:
            self._output.add(*_keys(pairs, similarities))

        return self._result("allpairs", 1.0, 1, self._source.join_exactly(receive, self._task))

    def _repeat(
        self,
        first: Repetition,
        draw: Callable[[], Repetition],
        embedding: Embedding,
        screen: Screen,
    ) -> Joined:
        def search(repetition: Repetition, note: Callable[[Longs], None]) -> int:
            def receive(pairs: Ints) -> None:
                note(self._output.add(*_keys(pairs, self._source.verify(pairs))))

            return compare(self._across(repetition.nodes), screen, receive, self._task.part(0))

        self._output.may_repeat, found = True, _Keys(self._task)
        repetitions, candidates, done = 1, search(first, found.add), 0.0
        monitor = self._monitor(embedding, found.all())
        monitor.repeated(first.success)
        while True:
            before, done = done, min(max(monitor.progress(), done), 1)
            self._task.advance(0.7 * (done - before))
            if done == 1:
                break
            repetition = draw()
            repetitions, candidates = repetitions + 1, candidates + search(repetition, monitor.saw)
            monitor.repeated(repetition.success)
        method = "minhash" if self._join.method == "minhash" else "cpsjoin"
        return self._result(method, float(monitor.estimate()[0]), repetitions, candidates)

    def _monitor(self, embedding: Embedding, found: Longs) -> Monitor:
        source, wanted, truth = self._source, self._join.recall, _Keys(self._task)
        counts, rows = source.copies.counts, np.arange(self._count, dtype=np.int32)
        sample, chances = draw_sample(counts, found, self._rng)
        nodes = combined([between(rows, sample), between(sample, np.delete(rows, sample))])
        screen = embedding.screen(source.lowest, _GENEROUS * sketch_miss(wanted))

        def receive(pairs: Ints) -> None:
            truth.add(_keys(pairs, source.verify(pairs))[0])

        compare(self._across(nodes), screen, receive, self._task.part(0.1))
        monitor = Monitor(wanted, truth.all(), sample, chances, counts, self._output.among_copies)
        monitor.saw(found)
        return monitor

    def _across(self, nodes: Nodes) -> Nodes:
        return across(nodes, self._source.copies.on_right)

    def _result(self, method: str, estimate: float, repetitions: int, candidates: int) -> Joined:
        output, lists_pairs = self._output, self._join.output == "pairs"
        pairs = output.pairs(self._source.first_right) if lists_pairs else None
        count = output.count if lists_pairs or not output.may_repeat else None
        return Joined(pairs, output.groups(), count, method, estimate, repetitions, candidates)
