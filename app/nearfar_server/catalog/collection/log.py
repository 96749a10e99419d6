"""The log: the entries that a restart replays, each a bundle with the label `log/N`.

An entry adds items, or has the column `deleted` with ids, or has the column `updated` with ids and
beside it their whole new attributes.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from nearfar_server.catalog.collection.columns import Columns, Ragged, gather
from nearfar_server.catalog.collection.parts import Part

DELETED, UPDATED = "deleted", "updated"
LOG_END = "log_end"
"""In a collection's record: the number of the first entry after the last checkpoint. All entries
from there on are in the log, and earlier ones may have been dropped."""

_COST_OF_AN_UPDATE, _MOST_COST = 256, 1 << 16
"""In rows to replay, which take a few microseconds each."""


def log_label(number: int) -> str:
    return f"log/{number}"


def logged_numbers(labels: Iterable[str]) -> list[int]:
    return sorted(int(label.removeprefix("log/")) for label in labels if label.startswith("log/"))


def deletion(ids: Ragged) -> Columns:
    return Columns.of({DELETED: ids})


def attribute_update(ids: Ragged, texts: Ragged) -> Columns:
    return Columns.of({UPDATED: ids, "attributes": texts})


def compacted_updates(parts: Sequence[Part[Any]]) -> Columns:
    """An update that gives the parts' live rows the attributes that they now have."""
    updates = [attribute_update(p.columns.ragged["ids"], p.attributes.texts()) for p in parts]
    return gather([(update, part.alive) for update, part in zip(updates, parts, strict=True)])


@dataclass
class Log:
    next: int = 0
    """The number of the next entry."""
    writes: list[int] = field(default_factory=list)
    """The numbers of the entries that add or delete items."""
    has_updates: bool = False
    update_cost: int = 0

    def add(self, entry: Columns) -> None:
        if UPDATED in entry.ragged:
            self.has_updates = True
            self.update_cost += _COST_OF_AN_UPDATE + len(entry)
        else:
            self.writes.append(self.next)
        self.next += 1

    def add_compacted_updates(self) -> None:
        """It has no cost, since another checkpoint would not make it shorter."""
        self.has_updates, self.next = True, self.next + 1

    @property
    def is_long(self) -> bool:
        """Whether its updates would slow a restart."""
        return self.update_cost >= _MOST_COST

    def after_checkpoint(self, fresh: Sequence[Part[Any]]) -> "Log":
        """Without updates, and without the writes that came before these parts."""
        first = fresh[0].key if fresh else self.next
        return Log(self.next, [number for number in self.writes if number >= first])
