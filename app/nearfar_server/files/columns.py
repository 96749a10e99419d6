"""The type of a column and the shape of its values, as its first cells show them."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property
from typing import Any

from nearfar_server.files import cells
from nearfar_server.files.cells import mostly

SAMPLE_ROWS = 2048

_TYPED_ROWS, _TYPED_LISTS = 200, 20
_MOST_FIELDS = 200


class Type(Enum):
    EMPTY = auto()
    NUMBER = auto()
    VECTOR = auto()
    """A list of numbers."""
    LIST = auto()
    TEXT = auto()
    OTHER = auto()


class Column:
    def __init__(self, sample: Sequence[Any]) -> None:
        self.cells = sample
        self.filled = [cell for cell in sample[:_TYPED_ROWS] if not cells.is_blank(cell)]
        """The cells that decide its type."""

    @cached_property
    def type(self) -> Type:
        if not self.filled:
            return Type.EMPTY
        if mostly(cells.is_number, self.filled):
            return Type.NUMBER
        if mostly(cells.is_vector, self.filled[:_TYPED_LISTS]):
            return Type.VECTOR
        if mostly(cells.is_list, self.filled):
            return Type.LIST
        return Type.TEXT if mostly(lambda cell: isinstance(cell, str), self.filled) else Type.OTHER

    @cached_property
    def is_whole(self) -> bool:
        """Whether all values are written as integers."""
        return bool(self.filled) and all(map(cells.is_whole, self.filled))

    @cached_property
    def numbers(self) -> list[float]:
        """The values of those cells that are plain numbers."""
        values = (cells.as_number(cell) for cell in self.filled)
        return [value for value in values if value is not None]

    @cached_property
    def lists(self) -> list[Sequence[Any]]:
        return [cells.values_of(cell) for cell in self.filled[:_TYPED_LISTS]]

    @cached_property
    def usual_length(self) -> int | None:
        """Of its lists. None if they differ by more than a few bad cells would explain."""
        ((length, count),) = Counter(map(len, self.lists)).most_common(1) or [(0, 0)]
        return length if length and count >= 0.8 * len(self.lists) else None

    @cached_property
    def fields(self) -> list[str]:
        """The keys of its objects, unless those are vectors of Spark ML."""
        if self.type != Type.OTHER:
            return []
        objects = (cell for cell in self.filled[:_TYPED_LISTS] if isinstance(cell, dict))
        return list(dict.fromkeys(key for cell in objects for key in cell))[:_MOST_FIELDS]

    @cached_property
    def distinct_share(self) -> float:
        return len(set(map(str, self.cells))) / len(self.cells)

    @property
    def is_unique(self) -> bool:
        return self.distinct_share == 1

    @property
    def repeats(self) -> bool:
        """More often than a few corrections would explain."""
        return self.distinct_share < 0.8

    @property
    def ascends(self) -> bool:
        return self.numbers == sorted(self.numbers)

    @property
    def counts_from_zero(self) -> bool:
        """As the index does that pandas gives a table which has none."""
        return all(str(cell) == str(number) for number, cell in enumerate(self.cells))

    @property
    def has_blanks(self) -> bool:
        return any(map(cells.is_blank, self.cells))
