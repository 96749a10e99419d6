"""A record, and how whatever loads it reads its bundles."""

from collections.abc import Callable, Mapping, Set
from typing import Any, NamedTuple, Protocol, TypeVar

from nearfar_server.storage.bundles import Arrays

Parsed = TypeVar("Parsed")


class Record(NamedTuple):
    """A resource or a job."""

    id: str
    kind: str
    name: str | None
    document: Mapping[str, Any]

    def with_entries(self, entries: Mapping[str, Any]) -> "Record":
        return self._replace(document={**self.document, **entries})


class Contents(Protocol):
    """The bundles of one record."""

    @property
    def labels(self) -> Set[str]: ...

    def read(self, label: str, parse: Callable[[Arrays], Parsed]) -> Parsed:
        """What `parse` makes of a bundle, once every byte of that has been checked.

        The result must be immutable, since a later load may get the same one again.
        """
