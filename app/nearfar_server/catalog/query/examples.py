"""From the examples of a recommendation, which are ids and vectors, to a matrix."""

from collections.abc import Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_server.catalog.attributes.selection import most_ids_in
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.index import Index, IndexBody
from nearfar_server.catalog.resources.sets.tokens import BYTES_PER_TOKEN
from nearfar_server.errors import InvalidError, NotFoundError, quoted
from nearfar_server.memory import reserve

_MOST_EXAMPLES = 10_000


class Items(NamedTuple):
    """Examples that are items of one index."""

    ids: list[Id]
    source: str | None
    """The name of that index, if the request gives one."""
    weights: list[float]
    """One for each, or none."""
    halvings: Sequence[float] = ()
    """How often each weight is to be halved, if at all."""


class ResolvedExamples(NamedTuple):
    """Examples with their vectors, as the index that is searched would hold them."""

    vectors: Floats
    names: list[Id]
    """The id of each, or for one that was given as a vector its position in the request."""
    weights: list[float]
    own_rows: tuple[Longs, ...] = ()
    """The rows of those that are items of the index that is searched."""
    missing: tuple[Id, ...] = ()
    """The ids that were skipped, as they are not held."""
    halvings: Sequence[float] = ()

    def mean_weights(self) -> Doubles | None:
        """Only their ratios count, so the least halving is left out. Then not all can underflow."""
        if not self.halvings:
            return np.array(self.weights) if self.weights else None
        halvings = np.array(self.halvings)
        weights: Doubles = np.exp2(halvings.min() - halvings) * self.weights
        return weights


GivenExamples = Sequence[Items | ResolvedExamples] | bytes
"""Runs of examples in their order, or the JSON list of a stored set's tokens."""


def check_count(count: int, field: str) -> None:
    if count > _MOST_EXAMPLES:
        raise InvalidError(f"{field}: expected at most {_MOST_EXAMPLES} examples, got {count}")


def most_examples_in(examples: GivenExamples) -> int:
    """Their number, or for a stored set an upper bound on it."""
    if isinstance(examples, bytes):
        return most_ids_in(examples)
    return sum(len(run.ids if isinstance(run, Items) else run.names) for run in examples)


def has_weights(examples: GivenExamples) -> bool:
    return not isinstance(examples, bytes) and any(run.weights for run in examples)


class ExampleResolver:
    """One request's view of the indexes that its examples name."""

    def __init__(self, index: Index, snapshot: Snapshot[IndexBody]) -> None:
        self._index, self._snapshots = index, {index: snapshot}

    def resolve(self, examples: GivenExamples, field: str) -> ResolvedExamples:
        if isinstance(examples, bytes):
            reserve(BYTES_PER_TOKEN * most_ids_in(examples), f"`{field}`")
            tokens = orjson.loads(examples)
            check_count(len(tokens), field)
            examples = [Items(tokens, None, [])]
        runs = [self._look_up(run, field) if isinstance(run, Items) else run for run in examples]
        return runs[0] if len(runs) == 1 else _joined(runs)

    def _look_up(self, items: Items, field: str) -> ResolvedExamples:
        (ids, name, weights, halvings), source = items, self._index
        if name is not None:
            try:
                source = source.context.find(Index, name)
            except NotFoundError as error:
                raise NotFoundError(f"{field}.index: {error}") from None
        rows = self._snapshots.setdefault(source, source.snapshot).find(keys_of(ids))
        missing: tuple[Id, ...] = ()
        if not (is_held := rows >= 0).all():
            missing, rows = tuple(compress(ids, ~is_held)), rows[is_held]
            ids, weights = list(compress(ids, is_held)), list(compress(weights, is_held))
            halvings = list(compress(halvings, is_held))
        own_rows = (rows,) if source is self._index else ()
        vectors = self._vectors_at(source, rows, field)
        return ResolvedExamples(vectors, ids, weights, own_rows, missing, halvings)

    def _vectors_at(self, source: Index, rows: Longs, field: str) -> Floats:
        """Another index's vectors are embedded like a query's, unless they are in this space."""
        index = self._index
        are_alike = source.dim == index.dim and source.embedder_digest == index.embedder_digest
        if not are_alike and source.dim != index.input_dim:
            raise InvalidError(
                f"{field}.index: {quoted(source.name)} holds vectors of {source.dim} values, "
                f"and {quoted(index.name)} takes {index.input_dim}"
            )
        vectors = source.vectors_at(self._snapshots[source], rows, f"`{field}`")
        if source is index:
            return vectors
        return index.as_held(vectors if are_alike else index.admit(vectors, field), field)


def _joined(runs: Sequence[ResolvedExamples]) -> ResolvedExamples:
    weights = [weight for run in runs for weight in run.weights or [1.0] * len(run.names)]
    halvings = [count for run in runs for count in run.halvings or [0.0] * len(run.names)]
    return ResolvedExamples(
        np.concatenate([run.vectors for run in runs]),
        [name for run in runs for name in run.names],
        weights if any(run.weights for run in runs) else [],
        tuple(chain.from_iterable(run.own_rows for run in runs)),
        tuple(chain.from_iterable(run.missing for run in runs)),
        halvings if any(run.halvings for run in runs) else (),
    )
