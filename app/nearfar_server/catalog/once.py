"""A cached property for values that are slow to compute."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class ComputedOnce(Generic[Value]):
    """Like `functools.cached_property`, with a lock for each instance.

    That one has a single lock for all instances in Python 3.11, so one index would hold up the
    others. Later it has none, so every waiting query would compute the value again.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self._name = compute, compute.__name__

    def __get__(self, instance: Any, _owner: type | None = None) -> Value:
        fields = vars(instance)
        with fields.setdefault(f"_{self._name}_lock", threading.Lock()):
            if self._name not in fields:
                fields[self._name] = self._compute(instance)
        value: Value = fields[self._name]
        return value


computed_once = ComputedOnce
