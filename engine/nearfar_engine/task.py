"""Long work in slices: its threads, its memory budget, its progress and its cancellation."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from operator import call
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from nearfar_engine.arrays import Array
from nearfar_engine.errors import CancelledError, MemoryBudgetError
from nearfar_engine.kernels.pool import Item, Pool, Result

# Large enough to dwarf the interpreter's share of a slice, small enough to stay in cache.
_SLICE_VALUES, _LEAST_SLICE_VALUES, _LEAST_SLICES = 1 << 18, 1 << 16, 16
_GRAINS, _EXECUTOR_GRAINS = (5e5, 8e6), (2.5e7, 2e8)


class Step(NamedTuple):
    result: Any
    rest: Any = None
    """What is left of the portion, if the work stopped to keep its result small."""


class Executor(Protocol):
    """Other processes that take portions of a task."""

    threads: int
    room: float
    """The bytes of shared input that each of them can hold."""

    def run(
        self,
        work: Callable[..., Step],
        shared: Sequence[Any],
        portions: Sequence[Any],
        receive: Callable[[Any], object],
        task: "Task",
    ) -> None: ...


@dataclass(frozen=True)
class Task:
    """What a build may use, and how it reports. The default is one thread and no limit."""

    pool: Pool = field(default_factory=lambda: Pool(1))
    memory_budget: float = math.inf
    advance: Callable[[float], None] = lambda _share: None
    """Called with each further share of the whole that has been done."""
    cancelled: threading.Event = field(default_factory=threading.Event)
    executor: Executor | None = None
    spill: Callable[[int, Any], Array] | None = None
    """Makes an array of a length and a type that lies on disk, for results that may be huge."""
    hold: Callable[[int, str, str], None] = lambda _size, _what, _advice: None
    """Takes each `reserve` to whoever shares out the memory. It may wait, or raise."""

    def part(self, share: float) -> "Task":
        """A task whose completion is `share` of this one."""
        return replace(self, advance=lambda done: self.advance(done * share))

    def check(self) -> None:
        if self.cancelled.is_set():
            raise CancelledError("the task was cancelled")

    def reserve(self, size: float, what: str, advice: str) -> None:
        """Call it before `what` comes to take `size` bytes in all. Past the budget, it raises."""
        if size > self.memory_budget:
            raise MemoryBudgetError.of(size, self.memory_budget, what, advice)
        self.hold(int(size), what, advice)

    def has_room_for(self, size: float, what: str) -> bool:
        """`reserve`, for memory that the work can do without."""
        try:
            self.reserve(size, what, "")
        except MemoryBudgetError:
            return False
        return True

    def allocate(self, count: int, dtype: Any) -> Array:
        return (self.spill or np.empty)(count, dtype)

    def grain(self, total: float) -> float:
        """The nanoseconds that one portion of so much work should take."""
        if self.executor:
            return min(
                max(total / (8 * self.executor.threads), _EXECUTOR_GRAINS[0]), _EXECUTOR_GRAINS[1]
            )
        return min(max(total / (2 * self.pool.threads - 1), _GRAINS[0]), _GRAINS[1])

    def portions(self, costs: Array) -> list[slice]:
        """Runs of items with these costs. They shrink towards the end, where threads would idle."""
        ends, cuts, done = np.cumsum(costs), [0], 0.0
        while cuts[-1] < len(ends):
            last = ends.searchsorted(done + self.grain(ends[-1] - done))
            cuts.append(min(int(last) + 1, len(ends)))
            done = ends[cuts[-1] - 1]
        return [slice(*pair) for pair in pairwise(cuts)]

    def run(
        self,
        work: Callable[..., Step],
        shared: Sequence[Any],
        portions: Sequence[Any],
        receive: Callable[[Any], object],
    ) -> None:
        """The whole of this task, as `work(*shared, portion)` here or on the executor.

        Each result is received once, on any thread.
        """

        def finish(portion: Any) -> None:
            while portion is not None:
                self.check()
                result, portion = work(*shared, portion)
                receive(result)

        if self.executor:
            self.executor.run(work, shared, portions, receive, self)
        else:
            self.map(finish, portions)

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """The whole of this task, as one slice an item."""

        def run(item: Item) -> Result:
            self.check()
            result = work(item)
            self.advance(1 / len(items))
            return result

        return self.pool.spread(run, items)

    def map_rows(self, work: Callable[[slice], Result], count: int, width: int) -> list[Result]:
        """The whole of this task, over slices of `count` rows that hold `width` values each.

        Threads work far apart. Two that first touch one huge page both wait for it to be cleared.
        """
        runs = row_slices(count, width)
        apart = -(-len(runs) // self.pool.threads)
        order = sorted(range(len(runs)), key=lambda at: at % apart)
        done = dict(zip(order, self.map(work, [runs[at] for at in order]), strict=True))
        return [done[at] for at in range(len(runs))]


class Backlog:
    """Steps that must be done by some later time, for threads that would otherwise idle."""

    def __init__(self, steps: Iterable[Callable[[], object]], task: Task) -> None:
        self._steps, self._task = iter(list(steps)), task.part(0)

    def during(self, work: Callable[[], Result]) -> Result:
        """Do `work`, which cannot be spread, while the other threads take steps."""
        ended = threading.Event()

        def lead() -> Result:
            try:
                return work()
            finally:
                ended.set()

        def fill() -> None:
            while not ended.is_set() and (step := next(self._steps, None)):
                step()

        roles: list[Callable[[], Any]] = [lead, *[fill] * (self._task.pool.threads - 1)]
        return cast(Result, self._task.pool.spread(call, roles)[0])

    def finish(self) -> None:
        self._task.map(call, list(self._steps))


def slices(count: int, step: int) -> list[slice]:
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def row_slices(count: int, width: int) -> list[slice]:
    return slices(count, max(1, values_per_slice(count * width) // width))


def values_per_slice(total: int) -> int:
    """A small matrix has small slices, so that their copies stay small beside it."""
    return min(max(total // _LEAST_SLICES, _LEAST_SLICE_VALUES), _SLICE_VALUES)


def split_batch(count: int, most: int, threads: int) -> Iterator[slice]:
    """Split a batch into pieces that shrink towards the end, to balance the threads."""
    done, least = 0, min(-(-most // 4), -(-count // threads))
    while done < count:
        size = min(max((count - done) // (2 * threads - 1), least), most)
        yield slice(done, done := min(done + size, count))
