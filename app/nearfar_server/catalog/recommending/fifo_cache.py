"""A small cache for the work that the queries of one batch share."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class FifoCache(Generic[Key, Value]):
    """It keeps the values that were made last. Unlike with `lru_cache`, the key may be other than
    the arguments, which need not be hashable."""

    def __init__(self, most: int) -> None:
        self._most, self._values = most, dict[Key, Value]()

    def get(self, key: Key, make: Callable[..., Value], *arguments: Any) -> Value:
        if key not in self._values:
            if len(self._values) == self._most:
                del self._values[next(iter(self._values))]
            self._values[key] = make(*arguments)
        return self._values[key]
