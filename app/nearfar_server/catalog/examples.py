"""From the examples of a recommendation, which are ids and vectors, to a matrix."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Array, Floats, Longs
from nearfar_server.catalog.collection.ids import Id, keys_of
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.index import Index, IndexBody
from nearfar_server.errors import InvalidError, NotFoundError, quoted

_MOST_EXAMPLES = 10_000


class Example(NamedTuple):
    """A stored item, which may be of another index, or else a vector as the index holds them."""

    id: Id | None = None
    source: str | None = None
    """The name of the index that holds the item, if it is another."""
    vector: Floats | None = None
    weight: float | None = None


Examples = Sequence[Id | Example] | bytes
"""Examples, or the JSON list of a stored set's tokens."""


def check_count(count: int, field: str) -> None:
    if count > _MOST_EXAMPLES:
        raise InvalidError(f"{field}: expected at most {_MOST_EXAMPLES} examples, got {count}")


class Resolved(NamedTuple):
    """The examples that can be used, in their order."""

    vectors: Floats
    weights: list[float] | None
    names: list[Id]
    """The id of each, or for a vector its position among all the examples."""
    own_rows: list[Longs]
    """The rows of those that are items of the index that is searched."""
    missing: list[Id]


class ExampleResolver:
    """One request's view of the indexes that its examples name."""

    def __init__(self, index: Index, snapshot: Snapshot[IndexBody]) -> None:
        self._index, self._snapshots = index, {index: snapshot}

    def resolve(self, examples: Examples, field: str) -> Resolved:
        if isinstance(examples, bytes):
            examples = list({str(token): token for token in orjson.loads(examples)}.values())
            check_count(len(examples), field)
        self._index.reserve_vectors(len(examples), f"`{field}`")
        vectors = np.empty((len(examples), self._index.dim), np.float32)
        names, by_index, weights = list[Id](), defaultdict[str | None, list[int]](list), {}
        for position, example in enumerate(examples):
            item, index, vector, weight = (
                example if isinstance(example, Example) else (example, None, None, None)
            )
            names.append(position if item is None else item)
            if weight is not None:
                weights[position] = weight
            if vector is None:
                by_index[index].append(position)
            else:
                vectors[position] = vector

        own_rows, absent = [], set[int]()
        for index, positions in by_index.items():
            source, places = self._source(index, field), np.array(positions)
            rows = self._snapshots[source].find(keys_of([names[at] for at in positions]))
            absent.update(places[rows < 0].tolist())
            places, rows = places[rows >= 0], rows[rows >= 0]
            vectors[places] = self._vectors_at(source, rows, field)
            own_rows += [rows] if source is self._index else []
        missing, usable = [names[at] for at in sorted(absent)], list(range(len(names)))
        if absent:
            usable = [at for at in usable if at not in absent]
            vectors, names = vectors[usable], [names[at] for at in usable]
        listed = [weights.get(at, 1.0) for at in usable] if weights else None
        return Resolved(vectors, listed, names, own_rows, missing)

    def _source(self, name: str | None, field: str) -> Index:
        if name is None:
            return self._index
        try:
            source: Index = self._index.context.find(Index, name)
        except NotFoundError as error:
            raise NotFoundError(f"{field}.index: {error}") from None
        self._snapshots.setdefault(source, source.snapshot)
        return source

    def _vectors_at(self, source: Index, rows: Longs, field: str) -> Array:
        """Another index's vectors count as sent, unless the same embedder has embedded them."""
        index = self._index
        if source.dim == index.dim and source.embedder_digest == index.embedder_digest:
            return source.vectors_at(self._snapshots[source], rows)
        if source.dim != index.input_dim:
            raise InvalidError(
                f"{field}.index: {quoted(source.name)} holds vectors of {source.dim} values, "
                f"and {quoted(index.name)} takes {index.input_dim}"
            )
        source.reserve_vectors(len(rows), f"`{field}`")
        return index.admit(source.vectors_at(self._snapshots[source], rows), field)
