"""A progress bar that needs no library."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = bool | Callable[[float], object]
"""True draws a bar on standard error. A function is called with the share that is done."""

_WIDTH = 30


@contextmanager
def reporter(progress: Progress, label: str) -> Iterator[Callable[[float], object]]:
    if progress is not True:
        yield progress or (lambda _share: None)
        return

    def draw(share: float) -> None:
        bar = "#" * int(share * _WIDTH)
        print(f"\r{label} [{bar:<{_WIDTH}}] {share:4.0%}", end="", file=sys.stderr, flush=True)

    draw(0)
    try:
        yield draw
    finally:
        print(file=sys.stderr)
