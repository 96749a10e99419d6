"""The log: the entries that a restart replays, each a bundle with the label `log/NUMBER/KIND`.

An entry for rows holds results, and not operations such as an increment, so replaying it again
changes nothing. Events are replayed exactly once, since a checkpoint compacts them all.
"""

import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.collection.parts import Part
from nearfar_server.storage import Staged

LOG_END = "log_end"
"""In a collection's record: the number of the first entry after the last checkpoint. All entries
from there on are in the log, and earlier ones may have been dropped."""

_COST_OF_AN_ENTRY, _MOST_COST = 64, 1 << 16
"""In rows to replay, which take a few microseconds each."""


class Kind(StrEnum):
    UPSERT = "upsert"
    """Whole rows. They replace those with the same ids, and any pending events for those."""
    DELETE = "delete"
    """The column `ids`."""
    UPDATE = "update"
    """The column `ids`, and each item's whole new `attributes`."""
    EVENTS = "events"
    """Tokens that are added to sets or removed from them, as `Events.columns` has them."""
    PENDING = "pending"
    """All events that were pending at a checkpoint, in place of those of the earlier entries."""

    @property
    def changes_rows(self) -> bool:
        """A checkpoint keeps such an entry until its rows are sealed, and compacts the others."""
        return self in (Kind.UPSERT, Kind.DELETE)


class Entry(NamedTuple):
    kind: Kind
    columns: Columns
    part: Part[Any] | None = None
    """The rows of an upsert, ready to be searched."""
    staged: Staged | None = None
    """Its bundle, once that is on disk."""


def log_prefix(number: int) -> str:
    return f"log/{number}/"


def log_label(number: int, kind: Kind) -> str:
    return log_prefix(number) + kind


def logged_in(labels: Iterable[str]) -> list[tuple[int, Kind]]:
    """The number and the kind of each entry among some labels, in order."""
    pieces = (label.split("/") for label in labels if label.startswith("log/"))
    return sorted((int(number), Kind(kind)) for _, number, kind in pieces)


def deletion(ids: Ragged) -> Entry:
    return Entry(Kind.DELETE, Columns.of({"ids": ids}))


def attribute_update(ids: Ragged, texts: Ragged) -> Entry:
    return Entry(Kind.UPDATE, Columns.of({"ids": ids, "attributes": texts}))


def compacted_updates(parts: Sequence[Part[Any]]) -> Entry:
    """An update that gives the parts' live rows the attributes that they now have."""
    updates = [attribute_update(p.columns.ragged["ids"], p.attributes.texts()) for p in parts]
    picks = [(update.columns, part.alive) for update, part in zip(updates, parts, strict=True)]
    return Entry(Kind.UPDATE, gather(picks))


@dataclass
class Log:
    next: int = 0
    """The number of the next entry."""
    kinds: dict[int, Kind] = field(default_factory=dict)
    """The kind of each stored entry, by its number."""
    row_changes: int = 0
    """How many of the entries add or delete rows."""
    cost: int = 0
    """The work of replaying those entries that a checkpoint would compact."""
    written_at: float = 0.0

    def add(self, entry: Entry) -> None:
        self.kinds[self.next], self.written_at = entry.kind, time.monotonic()
        self.next += 1
        if entry.kind.changes_rows:
            self.row_changes += 1
        elif entry.kind is Kind.UPDATE:
            self.cost += 4 * _COST_OF_AN_ENTRY + len(entry.columns)
        else:
            self.cost += _COST_OF_AN_ENTRY

    def is_long(self, pending_events: int) -> bool:
        """Whether a checkpoint, which writes the pending events again, would speed up a restart."""
        return self.cost >= _MOST_COST + 4 * pending_events

    def after_checkpoint(self, fresh: Sequence[Part[Any]], compacted: Sequence[Entry]) -> "Log":
        """It has the changes of rows from the first of these parts on, and then `compacted`."""
        first = fresh[0].key if fresh else self.next
        kept = {n: kind for n, kind in self.kinds.items() if n >= first and kind.changes_rows}
        kinds = kept | {n: entry.kind for n, entry in enumerate(compacted, self.next)}
        return Log(self.next + len(compacted), kinds, len(kept), 0, self.written_at)
