"""What a query sees of a collection: an immutable list of parts, in the order of writing."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import orjson

from nearfar_engine import Task
from nearfar_engine.arrays import Mask, size_of
from nearfar_server.catalog.collection.columns import Columns
from nearfar_server.catalog.collection.ids import Id, IdLookup, keys_of, sorted_hashes

Body = TypeVar("Body")
"""What a kind of collection searches: a part's columns and structures, put together."""


@dataclass(frozen=True, eq=False)
class Part(Generic[Body]):
    key: int
    """The number of the first write that it holds."""
    columns: Columns
    lookup: IdLookup | None
    body: Body
    sealed: bool = False
    """Whether it is stored as a whole, and no longer as entries in the log."""
    alive: Mask | None = None
    """None while no row has been deleted or overwritten."""
    structures: Mapping[str, "Built"] = field(default_factory=dict)
    mapped_bytes: int = 0
    """How much of it is mapped from the data folder, and so takes none of the server's memory."""

    @cached_property
    def count(self) -> int:
        return len(self.columns) if self.alive is None else int(np.count_nonzero(self.alive))

    @cached_property
    def memory_bytes(self) -> int:
        built = (built.structure for built in self.structures.values())
        return size_of((self.columns, self.lookup, self.alive, *built)) - self.mapped_bytes

    def mask(self) -> Mask:
        """A copy of the flags of the rows that are alive."""
        return np.ones(len(self.columns), np.bool_) if self.alive is None else self.alive.copy()


class Recipe(NamedTuple):
    """How to build one structure for a sealed part."""

    name: str
    edition: str
    """Its version and options. What was stored under another edition is built anew."""
    kind: type[tuple[Any, ...]]
    build: Callable[[Part[Any], Task], tuple[Any, ...]]
    weight: float = 1.0
    """Its share of a build's progress, beside the other recipes."""


class Built(NamedTuple):
    edition: str
    structure: Any


class Snapshot(Generic[Body]):
    """Rows are numbered through the parts, dead ones included."""

    def __init__(self, parts: Sequence[Part[Body]] = ()) -> None:
        self.parts = tuple(parts)
        self.bodies = [part.body for part in parts]
        self.starts = [0, *accumulate(len(part.columns) for part in parts)]
        self.count = sum(part.count for part in parts)

    def locate(self, row: int) -> tuple[Part[Body], int]:
        position = bisect_right(self.starts, row) - 1
        return self.parts[position], row - self.starts[position]

    def json_at(self, column: str, rows: Sequence[int]) -> list[orjson.Fragment]:
        """Values of a column of JSON texts, ready for a reply. An empty text stands for `{}`."""
        texts, start, end = [], 0, 0
        for row in rows:
            if not start <= row < end:
                position = bisect_right(self.starts, row) - 1
                start, end = self.starts[position : position + 2]
                text_at = self.parts[position].columns.ragged[column].__getitem__
            texts.append(orjson.Fragment(text_at(row - start) or b"{}"))
        return texts

    def find(self, keys: Sequence[bytes]) -> list[int]:
        """The row of each key, or -1."""
        rows = [-1] * len(keys)
        for position, pairs in self._matches(keys):
            for slot, row in pairs:
                rows[slot] = self.starts[position] + row
        return rows

    def held(self, ids: Sequence[Id]) -> tuple[list[int], list[Id]]:
        """The row of each id that is held, in the order given, and the other ids."""
        rows = self.find(keys_of(ids))
        missing = [item for item, row in zip(ids, rows, strict=True) if row < 0]
        return [row for row in rows if row >= 0], missing

    def without(self, keys: Sequence[bytes]) -> "Snapshot[Body]":
        parts = list(self.parts)
        for position, pairs in self._matches(keys):
            alive = parts[position].mask()
            alive[[row for _, row in pairs]] = False
            parts[position] = replace(parts[position], alive=alive)
        return Snapshot(parts)

    def _matches(self, keys: Sequence[bytes]) -> Iterator[tuple[int, list[tuple[int, int]]]]:
        """Each part that has some of the keys alive, with their (position in `keys`, row) pairs."""
        hashes, owners = sorted_hashes(keys)
        for position, part in enumerate(self.parts):
            found = part.lookup.find(keys, hashes, owners) if part.lookup else ()
            if pairs := [pair for pair in found if part.alive is None or part.alive[pair[1]]]:
                yield position, pairs
