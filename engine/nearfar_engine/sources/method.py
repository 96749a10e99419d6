"""What a named method consists of: options that build a structure, and a search of it.

To add one, subclass `Method` in a folder of its own, and list it in `METHODS`. The server's schema,
its builds, storage, workers and cluster, and `warm_up` all go by that list.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.metrics import Metric
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.task import Task

_LARGEST_SIZE = 2**31 - 1


class Scan(NamedTuple):
    """The exact search of the segment, to which a method may leave some or all of its queries."""

    run: Callable[[Search], None]
    ivf: IvfIndex | None


@dataclass(frozen=True)
class Method(ABC):
    """The options of a method."""

    name: ClassVar[str]
    metrics: ClassVar[tuple[Metric, ...]]
    structure: ClassVar[Any]
    """The named tuple of arrays that `build` gives."""
    answers: ClassVar[str]
    """The queries that `can_answer` accepts, in words, for error messages."""
    may_answer_short: ClassVar[bool] = False
    """Otherwise a query that gets fewer than k hits is asked again, exactly."""

    @classmethod
    def check(cls, metric: Metric) -> None:
        if metric not in cls.metrics:
            *others, last = cls.metrics
            suited = f"{', '.join(others)} and {last}" if others else last
            raise InvalidInputError(
                f"method: `{cls.name}` supports {suited} indexes, not {metric}; `auto` supports "
                "every metric"
            )

    @classmethod
    @abstractmethod
    def can_answer(cls, query: Query) -> bool: ...

    @classmethod
    def options_for(cls, query: Query) -> dict[str, float]:
        """The options that have no default, with values that would serve this query."""
        return {}

    def admit(self, query: Query) -> None:  # noqa: B027
        """Refuse a query that these options cannot serve."""

    def check_sizes(self, *fields: str) -> None:
        for field in fields:
            if (size := getattr(self, field)) is not None and not 1 <= size <= _LARGEST_SIZE:
                raise InvalidInputError(f"`{field}` must be from 1 to {_LARGEST_SIZE}")

    def estimate_bytes(self, count: int, dim: int) -> int:
        """The size of the structure for so many rows, or 0 if only a build can tell."""
        return 0

    @abstractmethod
    def build(self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task) -> Any:
        """The structure for one segment."""

    @classmethod
    @abstractmethod
    def search(cls, structure: Any, search: Search, query: Query, scan: Scan) -> None:
        """Add a segment's hits to the heaps. `structure` is None until it is built."""

    @classmethod
    def cost(cls, structure: Any, query: Query, vectors: Floats) -> float | None:
        """About how many bytes one query reads; None if it may well be as many as a scan does."""
        return None
