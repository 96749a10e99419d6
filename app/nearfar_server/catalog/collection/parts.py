"""What a query sees of a collection: an immutable list of parts, in the order of writing."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from operator import attrgetter
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import orjson
from numpy.typing import DTypeLike

from nearfar_engine import Task
from nearfar_engine.arrays import Longs, Mask, size_of
from nearfar_engine.columns import Keys
from nearfar_server.catalog.collection.columns import Columns, Ragged, take_from
from nearfar_server.catalog.collection.events import PendingEvents
from nearfar_server.catalog.collection.ids import (
    ALL_ALIVE,
    Id,
    IdLookup,
    decode_ids,
    keys_of,
    keys_of_column,
)
from nearfar_server.catalog.collection.layers import AttributeLayers
from nearfar_server.catalog.resource import Size
from nearfar_server.memory import reserve
from nearfar_server.storage import LARGEST_INLINE

Body = TypeVar("Body")
"""What a kind of collection searches: a part's columns and structures, put together."""

Column = Callable[["Part[Any]"], Ragged | AttributeLayers]
attributes_of = attrgetter("attributes")
_NO_EVENTS = PendingEvents()


@dataclass(frozen=True, eq=False)
class Part(Generic[Body]):
    key: int
    """The number of the first write that it holds."""
    columns: Columns
    """All but the attributes, which can change while the other columns stay."""
    attributes: AttributeLayers
    lookup: IdLookup | None
    body: Body
    sealed: bool = False
    """Whether it is stored as a whole, and no longer as entries in the log."""
    alive: Mask | None = None
    """None while no row has been deleted or overwritten."""
    dead_row_bytes: int = 0
    """The `sizes` of those rows, as they were when they died."""
    structures: Mapping[str, "Built"] = field(default_factory=dict)
    mapped_bytes: int = 0
    """How much of it is mapped from the data folder, and so takes none of the server's memory."""
    is_joined: bool = False
    """Whether it was made in memory from several entries of the log, so that no file holds it."""

    @cached_property
    def count(self) -> int:
        return len(self.columns) if self.alive is None else int(np.count_nonzero(self.alive))

    @cached_property
    def memory_bytes(self) -> int:
        built = (built.structure for built in self.structures.values())
        held = self.columns, self.attributes, self.lookup, self.alive, *built
        return size_of(held) - self.mapped_bytes

    @cached_property
    def holders(self) -> tuple[tuple[object, int], ...]:
        """Objects that live as long as so many of its bytes do, whichever version of it is read."""
        first = self.attributes.layers[0].texts
        attributes = first.nbytes + self.attributes.tables[0].nbytes
        return (self.columns, self.memory_bytes - self.attributes.nbytes), (first, attributes)

    @cached_property
    def dead_share(self) -> float:
        """The share of its memory that dead rows take, if all of that grows with their sizes."""
        if self.alive is None:
            return 0.0
        held = self.columns.nbytes + sum(layer.texts.nbytes for layer in self.attributes.layers)
        return min(self.dead_row_bytes / held, 1.0) if self.count else 1.0

    @cached_property
    def unshared_bytes(self) -> int:
        """What a query worker holds for itself. What lies in a file, it shares with the others."""
        if self.is_joined or self.stored_bytes <= LARGEST_INLINE:
            return self.memory_bytes
        first = self.attributes.layers[0]
        mapped = first.texts.nbytes if first.version == 0 else 0
        return size_of((self.attributes, self.lookup, self.alive)) - mapped

    @cached_property
    def shareable_bytes(self) -> int:
        """How much of `unshared_bytes` a file would hold once the part has been rewritten."""
        if self.stored_bytes <= LARGEST_INLINE:
            return 0
        kept = sum(table.nbytes for table in self.attributes.tables) + size_of((self.lookup,))
        return self.unshared_bytes - kept

    @property
    def stored_bytes(self) -> int:
        """About the size of `all_columns`."""
        return self.columns.nbytes + self.attributes.layers[0].texts.nbytes

    def sizes(self, rows: Longs) -> Longs:
        """The bytes of each of these rows, as it is stored."""
        sizes = self.columns.sizes(rows)
        return sizes + self.attributes.sizes(rows) if self.lookup else sizes

    def without(self, rows: Longs) -> "Part[Body]":
        """With these live rows dead."""
        if not len(rows):
            return self
        (alive := self.mask())[rows] = False
        dead = self.dead_row_bytes + int(self.sizes(rows).sum())
        return replace(self, alive=alive, dead_row_bytes=dead)

    def all_columns(self) -> Columns:
        """As they are stored, with the attributes as they are now."""
        if self.lookup is None:
            return self.columns
        return Columns.of(self.columns.by_name() | {"attributes": self.attributes.texts()})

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
    estimate_bytes: Callable[[int], int] = lambda _rows: 0
    """Its size for so many rows, or 0 if only a build can tell."""
    may_be_slow: bool = False
    """Whether its options can make a build slow even for few rows."""

    @property
    def title(self) -> str:
        return f"the structure `{self.name}`"


class Built(NamedTuple):
    edition: str
    structure: Any


class Snapshot(Generic[Body]):
    """Rows are numbered through the parts, dead ones included. They lack the `pending` events."""

    def __init__(
        self, parts: Sequence[Part[Body]] = (), pending: PendingEvents = _NO_EVENTS
    ) -> None:
        self.parts, self.pending = tuple(parts), pending
        self.bodies = [part.body for part in parts]
        self.starts = [0, *accumulate(len(part.columns) for part in parts)]
        self.count = sum(part.count for part in parts) + pending.new_sets
        self.attribute_warnings: dict[tuple[str, Any], str] = {}
        """A cache of the warning for each name and use of an attribute. Most are empty."""
        self.size: Size | None = None
        """A cache for `Collection.size_of`."""
        self.folded: dict[str, Any] = {}
        """A cache for `Collection.current`, shared by the snapshots that differ only in events."""

    def ids_at(self, rows: Sequence[int]) -> list[orjson.Fragment]:
        """Ready for a reply, like `attributes_at`."""
        return [orjson.Fragment(text.tobytes()) for text in self.texts_for_reply(rows, _ids_of)]

    def attributes_at(self, rows: Sequence[int]) -> list[orjson.Fragment]:
        texts = self.texts_for_reply(rows, attributes_of)
        return [orjson.Fragment(text.tobytes() or b"{}") for text in texts]

    def texts_for_reply(self, rows: Sequence[int], column: Column) -> list[memoryview]:
        """`texts_at`, with memory reserved for a copy of each, and for the JSON that holds it."""
        texts = self.texts_at(rows, column)
        reserve(2 * sum(map(len, texts)), "the reply")
        return texts

    def texts_at(self, rows: Sequence[int], column: Column) -> list[memoryview]:
        """`column` picks the one to read from a part."""
        if len(self.parts) == 1:
            return column(self.parts[0]).at(rows)
        owners = [bisect_right(self.starts, row) - 1 for row in rows]
        own_rows: dict[int, list[int]] = {owner: [] for owner in owners}
        for owner, row in zip(owners, rows, strict=True):
            own_rows[owner].append(row - self.starts[owner])
        texts = {owner: iter(column(self.parts[owner]).at(own)) for owner, own in own_rows.items()}
        return [next(texts[owner]) for owner in owners]

    def part_and_row(self, row: int) -> tuple[Part[Body], int]:
        position = bisect_right(self.starts, row) - 1
        return self.parts[position], row - self.starts[position]

    def by_part(self, rows: Longs) -> Iterator[tuple[int, Longs, Longs]]:
        """For each part that has some of the rows: its position, their slots in `rows`, and
        their numbers within it. A row of -1 is in no part."""
        owners = np.searchsorted(self.starts, rows, "right")
        for owner in np.bincount(owners)[1:].nonzero()[0].tolist():
            (slots,) = (owners == owner + 1).nonzero()
            yield owner, slots, rows[slots] - self.starts[owner]

    def column_at(self, name: str, rows: Longs, dtype: DTypeLike = np.uint8) -> Ragged:
        """Some rows of a ragged column, whose values are of this type. A row of -1 is empty."""
        sources = [
            (self.parts[position].columns.ragged[name].as_bytes(), own, slots)
            for position, slots, own in self.by_part(rows)
        ]
        return take_from(sources, len(rows)).as_type(dtype)

    def sizes(self, rows: Longs) -> Longs:
        """The bytes of each row, as it is stored. A row of -1 has none."""
        sizes = np.zeros(len(rows), np.int64)
        for position, slots, own in self.by_part(rows):
            sizes[slots] = self.parts[position].sizes(own)
        return sizes

    def attribute_column(self, rows: Longs) -> Ragged:
        """A row of -1 is blank. Memory is reserved for it."""
        sources = []
        for position, slots, own in self.by_part(rows):
            attributes = self.parts[position].attributes
            reserve(2 * int(attributes.sizes(own).sum()), "the attributes of these items")
            sources.append((attributes.take(own), np.arange(len(own)), slots))
        return take_from(sources, len(rows))

    def find(self, keys: Keys) -> Longs:
        """The live row of each key, or -1."""
        rows = np.empty(len(keys.records), np.int64)
        rows.fill(-1)
        for start, part in zip(self.starts, self.parts, strict=False):
            if part.lookup:
                part.lookup.find(keys, ALL_ALIVE if part.alive is None else part.alive, start, rows)
        return rows

    def has_only_ids_below(self, bound: int) -> bool:
        """Whether each id is one of the integers from 0 up to `bound`."""
        return all(part.lookup.are_below(bound, part.alive) for part in self.parts if part.lookup)

    def held(self, ids: Sequence[Id]) -> tuple[list[int], list[Id]]:
        """The row of each id that is held, in the order given, and the other ids."""
        rows = self.find(keys_of(ids))
        return rows[rows >= 0].tolist(), [ids[at] for at in np.flatnonzero(rows < 0).tolist()]

    def without(self, ids: Ragged) -> "Snapshot[Body]":
        """The ids are distinct. Their rows are then dead, and their pending events cancelled."""
        parts, pending, found = list(self.parts), self.pending, self.find(keys_of_column(ids))
        for position, _, rows in self.by_part(found):
            parts[position] = parts[position].without(rows)
        if pending.sets:
            pending = pending.without(decode_ids(ids), self._count_without_rows)
        return Snapshot(parts, pending)

    def with_attributes(self, ids: Ragged, texts: Ragged) -> "Snapshot[Body]":
        """The ids are distinct. Those that have no row are skipped."""
        parts = list(self.parts)
        for position, slots, rows in self.by_part(self.find(keys_of_column(ids))):
            own = texts if len(slots) == len(texts) else texts.take(slots)
            attributes = parts[position].attributes.updated(rows, own)
            parts[position] = replace(parts[position], attributes=attributes)
        return Snapshot(parts, self.pending)

    def with_events(self, columns: Columns) -> "Snapshot[Body]":
        pending = self.pending.with_events(columns, self._count_without_rows)
        after = Snapshot(self.parts, pending)
        after.folded, after.attribute_warnings = self.folded, self.attribute_warnings
        return after

    def differs_only_in_events(self, earlier: "Snapshot[Body]") -> bool:
        return self.folded is earlier.folded

    def _count_without_rows(self, ids: list[Id]) -> int:
        return self.find(keys_of(ids)).tolist().count(-1) if ids else 0


def fresh_among(parts: Sequence[Part[Body]]) -> list[Part[Body]]:
    return [part for part in parts if not part.sealed]


def _ids_of(part: Part[Any]) -> Ragged:
    return part.columns.ragged["ids"]
