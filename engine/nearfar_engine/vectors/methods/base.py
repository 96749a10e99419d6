"""What a named method consists of: options that build, and a structure that proposes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, Mask
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.task import Task
from nearfar_engine.vectors.core.metrics import Metric
from nearfar_engine.vectors.index import IvfIndex
from nearfar_engine.vectors.ivf.transform import Transform
from nearfar_engine.vectors.query import Query

_LARGEST_SIZE = 2**31 - 1


class Proposer(Protocol):
    """A named tuple of arrays."""

    @property
    def transform(self) -> Transform:
        """A ball around the segment's rows, from which `ratio_bound` follows."""

    @property
    def budget(self) -> int:
        """The number of rows to propose, unless the query says otherwise."""

    def propose(self, queries: Floats, allowed: Mask, budget: int) -> tuple[Ints, Longs]:
        """Lists of distinct, allowed rows and their sizes: one a query, or one for all."""


@dataclass(frozen=True)
class Method(ABC):
    """The options of a method."""

    name: ClassVar[str]
    metrics: ClassVar[tuple[Metric, ...]]
    structure: ClassVar[Any]
    answers: ClassVar[str] = "furthest"
    """The kind of query."""

    @classmethod
    def check(cls, metric: Metric) -> None:
        if metric not in cls.metrics:
            raise InvalidInputError(
                f"method: `{cls.name}` suits {' and '.join(cls.metrics)} indexes, not {metric}; "
                "`auto` suits every metric"
            )

    def admit(self, query: Query) -> None:  # noqa: B027
        """Refuse a query that these options cannot serve."""

    def check_sizes(self, *fields: str) -> None:
        for field in fields:
            if (size := getattr(self, field)) is not None and not 1 <= size <= _LARGEST_SIZE:
                raise InvalidInputError(f"`{field}` must be from 1 to {_LARGEST_SIZE}")

    @abstractmethod
    def build(self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task) -> Any:
        """The structure for one segment."""
