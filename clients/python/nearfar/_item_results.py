"""What calls on items give back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nearfar._encoding import Id
from nearfar._results import Reply, records_of


@dataclass(frozen=True, slots=True, eq=False)
class Items(Reply):
    """The items that `Index.get` found, as parallel lists."""

    ids: list[Id]
    """The ids that were found."""
    vectors: NDArray[np.float32]
    """A float32 matrix with a row for each id. With an embedder, these are the embedded vectors."""
    attributes: list[dict[str, Any]]
    """The attributes of each item, or `{}` if it has none."""
    missing: list[Id]
    """The requested ids that do not exist."""

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each item, for a data frame, with `id`, `vector` and its attributes."""
        return records_of(self.attributes, id=self.ids, vector=self.vectors)


@dataclass(frozen=True, slots=True, eq=False)
class Listing(Reply):
    """The items that `list_items` fetched, as parallel lists."""

    ids: list[Id]
    """The ids, ordered by length and then by bytes, which puts natural numbers in numeric order."""
    attributes: list[dict[str, Any]]
    """The attributes of each item, or `{}` if it has none."""
    next_cursor: str | None
    """Pass this as `cursor` to continue. It is None if no item is left."""
    vectors: NDArray[np.float32] | None = None
    """A float32 matrix with a row for each id, or None without `with_vectors`."""
    sets: list[list[Id]] | None = None
    """The distinct tokens of each item, oldest first, or None without `with_sets`."""
    texts: list[str | None] | None = None
    """With `with_sets`, the text of each item, which is None if it was written as a set."""
    times: list[list[float]] | None = None
    """The time of each token, in seconds since 1970, or None without `with_times`."""

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each item, for a data frame, with `id`, its attributes, and any
        `vector`, `set`, `text` or `times`."""
        contents = {"vector": self.vectors, "set": self.sets, "text": self.texts}
        return records_of(self.attributes, id=self.ids, **contents, times=self.times)


@dataclass(frozen=True, slots=True)
class Updated(Reply):
    """The outcome of an update."""

    updated: int
    """The number of items that the update was applied to."""
    missing: list[Id]
    """The requested ids that do not exist. They were not created."""


@dataclass(frozen=True, slots=True)
class Group(Reply):
    """One value of an attribute, from `count_by`."""

    value: str | int | float | bool | None
    """The value."""
    count: int
    """The number of items that have it."""


@dataclass(frozen=True, slots=True)
class SetItems(Reply):
    """The items that `SetCollection.get` found, as parallel lists."""

    ids: list[Id]
    """The ids that were found."""
    sets: list[list[Id]]
    """The distinct tokens of each item, oldest first."""
    texts: list[str | None]
    """The text of each item, or None if it was written as a set."""
    missing: list[Id]
    """The requested ids that do not exist."""
    attributes: list[dict[str, Any]] = field(default_factory=list)
    """The attributes of each item, or `{}` if it has none."""
    times: list[list[float]] | None = None
    """The time of each token, in seconds since 1970, or None without `with_times`."""

    def records(self) -> list[dict[str, Any]]:
        """Return a dict for each item, for a data frame, with `id`, `set`, `text`, any `times`, and
        its attributes."""
        contents = {"set": self.sets, "text": self.texts, "times": self.times}
        return records_of(self.attributes, id=self.ids, **contents)


@dataclass(frozen=True, slots=True)
class Preview(Reply):
    """How a file would be imported."""

    read_as: dict[str, Any]
    """The detected format, and what each column would be used for."""
    items: list[dict[str, Any]]
    """The first five items, as they would be read."""
    suggestions: list[str]
    """Import options that may be useful for this file."""
