"""What the files of one import share: its limits, its open files, and a thread that reads ahead."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar
from weakref import WeakSet

from nearfar_engine import CancelledError
from nearfar_server.errors import TooLargeError

Value = TypeVar("Value")


@dataclass(frozen=True)
class Limits:
    unpacked_bytes: int = 1 << 62
    """For all files of the import together."""
    check: Callable[[], None] = lambda: None
    """Raises if the import is cancelled."""
    hold: Callable[[int, str], None] = lambda _size, _what: None
    """Reserves so many bytes in all for the thing that it names, or raises."""
    scratch: Path | None = None
    """The folder for temporary files."""


class Workspace:
    def __init__(self, limits: Limits) -> None:
        self.limits, self._total, self._is_closing = limits, 0, False
        self.resources, self._streams = ExitStack(), WeakSet[IO[Any]]()
        self._thread = ThreadPoolExecutor(1, "nearfar-read")

    def check(self) -> None:
        """Raises if there is no need to read on."""
        if self._is_closing:
            raise CancelledError
        self.limits.check()

    def count(self, size: int) -> None:
        self._total += size
        if self._total > (limit := self.limits.unpacked_bytes):
            raise TooLargeError(
                f"the unpacked data is larger than the limit of {limit:d} bytes; split the file"
            )

    def track(self, stream: IO[Any]) -> IO[Any]:
        """A refusal can leave a reader half-way through a stream, which then needs closing."""
        self._streams.add(stream)
        return stream

    def read_ahead(self, values: Iterator[Value]) -> Iterator[Value]:
        """The thread makes the next value while this one is used. None ends them."""
        following = self._thread.submit(next, values, None)
        while (value := following.result()) is not None:
            following = self._thread.submit(next, values, None)
            yield value

    def close(self) -> None:
        """The thread stops before the files that it reads are closed and removed."""
        self._is_closing = True
        self._thread.shutdown()
        with self.resources:
            for stream in list(self._streams):
                stream.close()
