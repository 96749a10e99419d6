"""What all of a server's processes take of its memory budget.

The *live* data, which is the stored data without its dead rows, may take the whole budget. The
stored data and all reservations together stay below the *ceiling*. That is within the budget until
the live data nearly fills it, and then up to a *headroom* more. So a full server has room for
queries, and for the writes that replace or delete items. Beyond the ceiling lies the *overdraft*,
which one rewrite of a segment at a time may use in each process.
"""

import threading
import time
from typing import NamedTuple
from weakref import WeakKeyDictionary

from nearfar_engine import MemoryBudgetError
from nearfar_server.errors import MemoryBusyError
from nearfar_server.memory.heap import release_memory

Row = list[int] | memoryview

_HEADROOM_SHARE, _LEAST_HEADROOM = 0.1, 16 << 20
_USABLE_SHARE = 0.7
"""Work may take this share of what the data leaves. The rest is lost to gaps in the heap."""
_LARGEST_PIECE = 32 << 20
_LEAST_RECLAIMED_SHARE = 1 / 64
"""Dead rows that take less of the budget than this stay, so that not every write has a rewrite."""
_SHORTAGE_NANOSECONDS = 2 * 10**9
"""For so long after some work has found no room, memory counts as short."""


class Ledger(NamedTuple):
    """Each row has a number for each process, which only that process writes."""

    live: Row
    """The bytes of the live data. The owner counts the workers' copies too."""
    dead: Row
    promised: Row
    """Live data that a write, an import or a build has made, but not yet committed."""
    reserved: Row
    lingering: Row
    """Data that is no longer stored, but that some work still reads."""
    waiting_requests: Row
    waiting_jobs: Row
    """How much of `reserved` belongs to requests and to jobs that wait for more."""
    short_until: Row
    """In nanoseconds of the monotonic clock."""


class Accountant:
    """One process' access to the ledger."""

    def __init__(self, budget: int, ledger: Ledger | None = None, own: int = 0) -> None:
        self.budget, self.headroom = budget, max(int(_HEADROOM_SHARE * budget), _LEAST_HEADROOM)
        self._kept_from_jobs = self.headroom // 2
        self.piece = min(self.headroom // 8, _LARGEST_PIECE)
        """The bytes that a batch or an import works on at a time."""
        self._ledger, self._own = ledger or Ledger._make([0] for _ in Ledger._fields), own
        self._lock = threading.Lock()
        self._lingering = WeakKeyDictionary[object, int]()
        self._by_jobs = self._freed = 0
        self._overdraft = threading.Lock()

    @property
    def stored(self) -> int:
        """All data, whether live, dead or promised."""
        return sum(self._ledger.live) + sum(self._ledger.dead) + self.promised

    @property
    def live(self) -> int:
        return sum(self._ledger.live)

    @property
    def promised(self) -> int:
        return sum(self._ledger.promised)

    @property
    def reserved(self) -> int:
        """What work holds, and the old data that it still reads."""
        return sum(self._ledger.reserved) + sum(self._ledger.lingering)

    @property
    def ceiling(self) -> int:
        """Promised data raises it as far as the budget, since an import may still fail."""
        live, most = self.live, int((1 - _HEADROOM_SHARE) * self.budget) + self.headroom
        return max(self._ceiling_above(live), min(self._ceiling_above(live + self.promised), most))

    def _ceiling_above(self, live: int) -> int:
        budget = self.budget
        least = max(3 * self.headroom // 2, 2 * _LEAST_HEADROOM)
        for_work = max(int(_USABLE_SHARE * (budget - live)), least)
        # A server may have been started on more data than its budget.
        return min(live + for_work, max(budget, live) + self.headroom)

    @property
    def room_for_data(self) -> int:
        return max(self.budget - self.live - self.promised, 0)

    @property
    def room_for_work(self) -> int:
        """The most that one piece of work could get, after all others and all reclaiming."""
        live = self.live
        return (
            self._ceiling_above(live) - live - (0 if self.can_reclaim else sum(self._ledger.dead))
        )

    @property
    def room_for_job(self) -> int:
        """The same for a job. What is promised does not come free, as it may be the job's own."""
        data = self.live + self.promised if self.can_reclaim else self.stored
        return self.ceiling - data - self._kept_from_jobs

    @property
    def can_reclaim(self) -> bool:
        return self.is_worth_reclaiming(sum(self._ledger.dead))

    def is_worth_reclaiming(self, dead: int) -> bool:
        return dead > _LEAST_RECLAIMED_SHARE * self.budget

    @property
    def is_short(self) -> bool:
        """Whether dead rows are in the way, if there are any."""
        is_wanted = time.monotonic_ns() < max(self._ledger.short_until)
        return is_wanted or self._is_near_ceiling

    @property
    def _is_near_ceiling(self) -> bool:
        return self.stored + self.reserved > min(self.budget, self.ceiling - self.headroom // 2)

    @property
    def needs_sweeping(self) -> bool:
        """Whether work is going on that takes the total near the ceiling, or past it."""
        return self._overdraft.locked() or (self._is_near_ceiling and any(self._ledger.reserved))

    def record(self, more_live: int, more_dead: int) -> None:
        with self._lock:
            self._ledger.live[self._own] += more_live
            self._ledger.dead[self._own] += more_dead

    def count_while_alive(self, holder: object, size: int) -> None:
        """Count memory that is in use for as long as anything refers to `holder`."""
        with self._lock:
            self._lingering[holder] = size

    def promise(self, growth: int) -> bool:
        """Count live data that is about to be stored, if it fits. A negative growth undoes that."""
        with self._lock:
            if growth > self.room_for_data:
                return False
            self._ledger.promised[self._own] += growth
        return True

    def check_ceiling(self, growth: int) -> None:
        """Refuse to store more while dead rows, or data that lingers, fill the headroom."""
        if self.stored + sum(self._ledger.lingering) + growth > self.ceiling:
            self.note_shortage()
            raise MemoryBusyError(
                "the memory of replaced items is not free yet, since a build or a download still "
                "uses it; try again shortly"
            )

    def take(self, size: int, is_job: bool) -> bool:
        """Reserve `size` bytes, if they fit below the ceiling.

        Processes share no lock. Each writes first and then reads, so of two that compete at least
        one sees the other.
        """
        self.tidy()
        with self._lock:
            self._ledger.reserved[self._own] += size
            room = self.ceiling - self.stored
            leaves_enough = not is_job or self._by_jobs + size + self._kept_from_jobs <= room
            if self.reserved <= room and leaves_enough:
                self._by_jobs += size * is_job
                return True
            self._ledger.reserved[self._own] -= size
        self.note_shortage()
        return False

    def give_back(self, size: int, is_job: bool) -> None:
        with self._lock:
            self._by_jobs -= size * is_job
            self._ledger.reserved[self._own] -= size
            self._freed += size

    def take_overdraft(self) -> bool:
        """It is refused while much lingers, since a rewrite would then only add to that."""
        lingers = sum(self._ledger.lingering) > max(self.ceiling - self.stored, 0)
        return not lingers and self._overdraft.acquire(blocking=False)

    def give_back_overdraft(self) -> None:
        release_memory()
        self._overdraft.release()

    def note_shortage(self) -> None:
        self._ledger.short_until[self._own] = time.monotonic_ns() + _SHORTAGE_NANOSECONDS

    def note_waiting(self, held: int, is_job: bool) -> None:
        """Count the bytes of work that starts to wait. A negative number takes them back."""
        ledger = self._ledger
        with self._lock:
            (ledger.waiting_jobs if is_job else ledger.waiting_requests)[self._own] += held

    def held_by_waiting(self, is_job: bool) -> int:
        return sum(self._ledger.waiting_jobs if is_job else self._ledger.waiting_requests)

    @property
    def blocked_by_jobs(self) -> int:
        """What stays taken while jobs wait. An import also has its promised rows, and may have the
        lock that reclaiming needs."""
        held = self.held_by_waiting(is_job=True)
        return held and held + self.stored - self.live

    def tidy(self) -> None:
        """Notice what has stopped lingering, and keep freed memory from piling up in the heap."""
        with self._lock:
            before, now = self._ledger.lingering[self._own], sum(self._lingering.values())
            self._ledger.lingering[self._own] = now
            self._freed += max(before - now, 0)
            if self._freed < self.headroom // 4:
                return
            self._freed = 0
        release_memory()


class Growth:
    """Room for the live data that one commit adds. It is given back at the end of the block."""

    def __init__(self, accountant: Accountant, leaving: int = 0) -> None:
        """`leaving` bytes of the budget stay free for other commits."""
        self._accountant, self._leaving, self._promised = accountant, leaving, 0
        self.size = 0
        """It is negative while the commit frees more than it adds."""

    def __enter__(self) -> "Growth":
        return self

    def __exit__(self, *_error: object) -> None:
        self.release()

    def release(self) -> None:
        if self._promised:
            self._accountant.promise(-self._promised)
        self.size = self._promised = 0

    @property
    def room(self) -> int:
        """How much more may be added."""
        return max(self._accountant.room_for_data - self._leaving, 0) + self._promised - self.size

    def free(self, size: int) -> None:
        """Note that the commit also drops so many bytes, which then make room for as many."""
        self.size -= size

    def add(self, size: int, what: str, advice: str) -> None:
        wanted = max(self.size + size, 0)
        if size > self.room or not self._accountant.promise(wanted - self._promised):
            if wanted <= self._accountant.budget - self._accountant.live - self._leaving:
                raise MemoryBusyError.of(0, what)  # What is promised to others may come free.
            raise MemoryBudgetError.of(
                self._promised + size, self._promised + self.room, what, advice
            )
        self.size, self._promised = self.size + size, wanted
