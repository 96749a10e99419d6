"""Joins by a threshold on a symmetric measure: which method runs, and for how long."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from nearfar_engine.arrays import Longs
from nearfar_engine.joins.approximate.cpsjoin import Repetition, best_width, chosen_path, min_hash
from nearfar_engine.joins.approximate.minhash import Embedding
from nearfar_engine.joins.approximate.recall import (
    SAMPLE,
    Monitor,
    draw_sample,
    sample_miss,
    sketch_miss,
)
from nearfar_engine.joins.compare.buckets import (
    Buckets,
    Found,
    across,
    between,
    combined,
    compare,
    cost_of,
    halves,
)
from nearfar_engine.joins.compare.sketch_filter import SketchFilter
from nearfar_engine.joins.inputs import SetInput, VectorInput
from nearfar_engine.joins.output import Collector, Joined
from nearfar_engine.joins.request import Join
from nearfar_engine.task import Task

_PREFER_EXACT = 1.15
_USUAL_SHARE = 0.6
"""Of the repetitions that pairs at the threshold would take: most pairs lie above it."""
_SAMPLE_PAIR_COST = 0.4
_LEAST_REPETITION_COST = 350
"""Nanoseconds a row, for guessing at a tree before there is one."""


def join_symmetric(source: SetInput | VectorInput, join: Join, task: Task) -> Joined:
    return _Run(source, join, task).run()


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
        return np.concatenate(self._parts)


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
        sample_cost = min(SAMPLE, self._count) * self._count * _SAMPLE_PAIR_COST
        needed = -math.log1p(-join.recall) * _USUAL_SHARE
        guess = _LEAST_REPETITION_COST * self._count * needed
        if exact_cost <= source.embedding_cost + sample_cost + guess:
            return self._exactly()

        embedding = source.embed(self._rng, self._task.part(0.2))
        sketch_filter = embedding.sketch_filter(source.lowest, sketch_miss(join.recall))
        (rng,) = self._rng.spawn(1)
        if join.method == "minhash":
            draw = partial(min_hash, embedding, best_width(embedding, sketch_filter, rng), rng)
        else:
            draw = partial(chosen_path, embedding, rng, self._task)

        def begin() -> tuple[Repetition, float]:
            first = draw()
            cost = first.cost + cost_of(
                self._across(first.buckets), sketch_filter.lowest, sketch_filter.cost_model
            )
            return first, cost * max(needed / first.success, 1)

        first, cost = source.backlog.during(begin)
        if exact_cost <= sample_cost + cost:
            return self._exactly()
        source.backlog.finish()
        return self._repeat(first, draw, embedding, sketch_filter)

    def _exactly(self) -> Joined:
        self._source.backlog.finish()
        self._source.join_exactly(self._output.receive, self._task)
        return self._result("allpairs", 1.0, 1, None)

    def _repeat(
        self,
        repetition: Repetition,
        draw: Callable[[], Repetition],
        embedding: Embedding,
        sketch_filter: SketchFilter,
    ) -> Joined:
        def search(buckets: Buckets, note: Callable[[Longs], None]) -> None:
            def receive(found: Found) -> None:
                note(self._output.receive(found))

            compare(
                self._across(buckets),
                sketch_filter,
                self._source.verifier,
                receive,
                self._task.part(0),
            )

        self._output.may_repeat = True
        search(repetition.buckets, lambda _keys: None)
        with ExitStack() as ahead:
            coming = ahead.enter_context(self._task.pool.meanwhile(draw))
            monitor = self._monitor(embedding)
            if self._join.output == "pairs":
                keys = self._output.keys
                self._task.part(0).map_rows(lambda some: monitor.saw(keys[some]), len(keys), 16)
            else:
                # No pairs were kept, so they are found again for the sample to see.
                search(repetition.buckets, monitor.saw)
            monitor.repeated(repetition.success)
            miss, repetitions, done = sketch_miss(self._join.recall), 1, 0.0
            sketch_filter = embedding.sketch_filter(
                sketch_filter.lowest, miss, monitor.needed_limit
            )
            waiting: list[Buckets] = []
            while (progress := monitor.progress()) < 1:
                self._task.advance(0.7 * max(progress - done, 0))
                done = max(progress, done)
                if not waiting:
                    repetition, repetitions = coming(), repetitions + 1
                    ahead.close()
                    # One that is likely to be the last may not be needed whole.
                    if progress * repetitions > repetitions - 1:
                        waiting, coming = halves(repetition.buckets), draw
                    else:
                        waiting = [repetition.buckets]
                        coming = ahead.enter_context(self._task.pool.meanwhile(draw))
                search(waiting.pop(0), monitor.saw)
                if not waiting:
                    monitor.repeated(repetition.success)
        self._task.advance(0.7 * (1 - done))
        method = "minhash" if self._join.method == "minhash" else "cpsjoin"
        sketch = f"{embedding.width}-bit"
        return self._result(method, float(monitor.estimate()[0]), repetitions, sketch)

    def _monitor(self, embedding: Embedding) -> Monitor:
        source, wanted, truth = self._source, self._join.recall, _Keys(self._task)
        counts, rows = source.copies.counts, np.arange(self._count, dtype=np.int32)
        sample, chances = draw_sample(counts, self._output.degrees, self._rng)
        buckets = combined([between(rows, sample), between(sample, np.delete(rows, sample))])
        sketch_filter = embedding.sketch_filter(source.lowest, sample_miss(wanted))

        def receive(found: Found) -> None:
            truth.add(found.keys)

        compare(
            self._across(buckets), sketch_filter, source.verifier, receive, self._task.part(0.1)
        )
        return Monitor(
            wanted, np.sort(truth.all()), sample, chances, counts, self._output.among_copies
        )

    def _across(self, buckets: Buckets) -> Buckets:
        return across(buckets, self._source.copies.on_right)

    def _result(self, method: str, estimate: float, repetitions: int, sketch: str | None) -> Joined:
        output, lists_pairs = self._output, self._join.output == "pairs"
        with self._task.pool.meanwhile(output.groups) as grouped:
            pairs = output.pairs(self._source.first_right) if lists_pairs else None
            groups = grouped()
        count = output.count if lists_pairs or not output.may_repeat else None
        return Joined(
            pairs, groups, count, method, estimate, repetitions, output.candidates, sketch
        )
