"""The results of a request's queries. Each becomes JSON as soon as it is found, since that takes
a tenth of the memory of its Python objects."""

import threading
from collections.abc import Callable
from typing import Any

import orjson

from nearfar_server.memory import current_reservation, temporarily

_BYTES_PER_RESULT, _BYTES_BETWEEN_RESERVATIONS = 64, 128 << 10
_ENOUGH_TO_EXTRAPOLATE = 64
"""After so many results, room is reserved for all. A batch that is too large then ends early."""


class Results:
    """Any thread may add one."""

    def __init__(self, count: int) -> None:
        self.texts = [b""] * count
        """Each a JSON object without its closing brace, so that fields can be appended."""
        self._reservation, self._lock = current_reservation(), threading.Lock()
        self._done = self._size = self._checked = 0

    def add(self, position: int, describe: Callable[..., dict[str, Any]], *arguments: Any) -> None:
        """What `describe` reserves is released once its result is JSON."""
        if len(self.texts) == 1:  # What it reserves can stay until the request ends.
            self.texts[0] = orjson.dumps(describe(*arguments))[:-1]
            return
        with temporarily():
            self.texts[position] = text = orjson.dumps(describe(*arguments))[:-1]
        with self._lock:
            self._done, self._size = self._done + 1, self._size + len(text) + _BYTES_PER_RESULT
            if self._size > self._checked + _BYTES_BETWEEN_RESERVATIONS:
                share = self._done / len(self.texts) if self._done >= _ENOUGH_TO_EXTRAPOLATE else 1
                self._reservation.hold(int(self._size / share), "the reply")
                self._checked = self._size
