"""The memory that one request, job or commit has reserved.

Code that is about to allocate much calls `reserve`, which adds to the reservation, or `hold`, which
sets the running total of one named thing. They act on the reservation of the work that is running,
so that it need not be passed down through every call.
"""

import asyncio
import math
import threading
import time
from collections.abc import Generator
from contextlib import closing, suppress
from contextvars import ContextVar
from typing import NamedTuple

from nearfar_server.cancellation import check_cancelled
from nearfar_server.errors import MemoryBusyError, TooMuchAtOnceError
from nearfar_server.memory.accountant import Accountant

_ASK_FOR_LESS = "send or ask for less at a time, or raise NEARFAR_MEMORY_BUDGET"
_STEP = 256 << 10
"""Only whole steps go into the ledger. So a small request never waits, and is never refused."""
_MOST_ON_LOOP = 1 << 20
_POLL_SECONDS = 0.01


class NeedsThreadError(Exception):
    """Work that was tried on the event loop is too large for it, or would have to wait."""


class Terms(NamedTuple):
    """How a kind of work may reserve."""

    patience: float
    """The seconds for which it waits for other work to end."""
    is_job: bool = False
    """A job leaves half of the headroom to requests. Where both wait, the request gives way."""
    may_overdraw: bool = False
    """Whether it takes the overdraft where there is no other room."""


REQUEST = Terms(10.0)
JOB = Terms(600.0, is_job=True)
UNDER_LOCK = Terms(0.0)
"""For work that others wait behind."""
_REWRITE = Terms(REQUEST.patience, is_job=True, may_overdraw=True)


class _Claim:
    """The total of a reservation and of its parts. Several threads may change it."""

    def __init__(self, accountant: Accountant, terms: Terms) -> None:
        self.accountant, self.terms = accountant, terms
        self.size, self._granted, self._is_overdrawn = 0, 0, False
        self._lock, self.one_waiter = threading.Lock(), threading.Lock()

    def try_to_add(self, change: int) -> bool:
        """It always succeeds if `change` is negative."""
        if self._granted or self.size + change >= _STEP:
            with self._lock:
                wanted = (self.size + change) // _STEP * _STEP
                if wanted != self._granted and not self._resize(wanted):
                    return False
                self.size += change
        else:  # The usual case needs no lock, since no other thread can run within this line.
            self.size += change
        return True

    def _resize(self, wanted: int) -> bool:
        accountant, is_job = self.accountant, self.terms.is_job
        if self._is_overdrawn:
            pass
        elif wanted < self._granted:
            accountant.give_back(self._granted - wanted, is_job)
        elif not accountant.take(wanted - self._granted, is_job):
            self._is_overdrawn = self.terms.may_overdraw and accountant.take_overdraft()
            if not self._is_overdrawn:
                return False
            accountant.give_back(self._granted, is_job)
        if self._is_overdrawn and not wanted:
            self._is_overdrawn = False
            accountant.give_back_overdraft()
        self._granted = wanted
        return True

    def pauses(self, change: int, what: str, advice: str) -> Generator[float]:
        """Add what did not fit at once. Before each further try, this gives the time to sleep.

        If those that wait hold what this lacks, none of them can go on. So it gives way to those of
        its own kind that waited first, and a request to any job.
        """
        end, held = time.monotonic() + self.terms.patience, self._granted
        accountant, is_job = self.accountant, self.terms.is_job
        by_earlier = accountant.held_by_waiting(is_job)
        accountant.note_waiting(held, is_job)
        try:
            while not self.try_to_add(change):
                by_earlier = min(by_earlier, accountant.held_by_waiting(is_job) - held)
                blocked = by_earlier + (0 if is_job else accountant.blocked_by_jobs)
                is_deadlocked = blocked > self.spare_after(change, what, advice) and held > 0
                if is_deadlocked or time.monotonic() >= end:
                    raise MemoryBusyError.of(self.size + change, what)
                check_cancelled()
                yield _POLL_SECONDS
        finally:
            accountant.note_waiting(-held, is_job)

    def spare_after(self, change: int, what: str, advice: str) -> float:
        """What would be left if this were the only work. If it can never fit, this raises."""
        if self.terms.may_overdraw:
            return math.inf
        size, accountant = self.size + change, self.accountant
        room = accountant.room_for_job if self.terms.is_job else accountant.room_for_work
        if size > room:
            rows = accountant.promised if self.terms.is_job else 0
            raise TooMuchAtOnceError.of(size + rows, room + rows, what, advice)
        return room - size


class Reservation:
    """As a context manager it is the current one within its block, and is released at the end.

    Where there is no room, it waits. It raises `TooMuchAtOnceError` if no wait would help, and
    `MemoryBusyError` once it has waited for too long.
    """

    def __init__(self, claim: _Claim) -> None:
        self.claim, self.accountant = claim, claim.accountant
        self._sizes: dict[str, int] = {}
        self._added: list[int] = []

    @classmethod
    def of(cls, accountant: Accountant, terms: Terms) -> "Reservation":
        return cls(_Claim(accountant, terms))

    def __enter__(self) -> "Reservation":
        self._token = _current.set(self)
        return self

    def __exit__(self, *_error: object) -> None:
        _current.reset(self._token)
        if self._sizes or self._added:
            self.release()

    def add(self, size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
        """Reserve `size` more bytes. `what` and `advice` are for the message of a refusal."""
        if self.claim.size + size > _MOST_ON_LOOP:
            _leave_event_loop()
        if not self.claim.try_to_add(size):
            self._wait_for(size, what, advice)
        self._added.append(size)

    def hold(self, size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
        """Reserve `size` bytes in all for `what`, in place of what was held for it before."""
        if not self.claim.try_to_add(change := size - self._sizes.get(what, 0)):
            self._wait_for(change, what, advice)
        self._sizes[what] = size

    async def hold_on_loop(self, size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
        """`hold`, with a wait that lets other requests go on."""
        if not self.claim.try_to_add(change := size - self._sizes.get(what, 0)):
            with closing(self.claim.pauses(change, what, advice)) as pauses:
                for seconds in pauses:
                    await asyncio.sleep(seconds)
        self._sizes[what] = size

    def refuse_if_hopeless(self, failure: MemoryBusyError) -> None:
        """Raise if work that is part of this one cannot fit beside what this itself holds."""
        self.claim.spare_after(failure.size, failure.what, _ASK_FOR_LESS)

    @property
    def is_counted(self) -> bool:
        """Whether its work has reserved enough for that to show in the ledger."""
        return self.claim.size >= _STEP

    @property
    def holds_up_others(self) -> bool:
        """Whether much is reserved by the same work, while other work waits for memory."""
        waiting = map(self.accountant.held_by_waiting, (False, True))
        return self.claim.size > self.accountant.piece // 2 and any(waiting)

    def hurry(self) -> None:
        """Make a job wait no longer than a request from now on, as others wait behind it."""
        if self.claim.terms is JOB:
            self.claim.terms = JOB._replace(patience=REQUEST.patience)

    def release(self, keep: int = 0) -> None:
        """Give back all but `keep` bytes."""
        if (size := sum(self._added, sum(self._sizes.values()))) > keep:
            self._sizes, self._added = {}, [keep]
            self.claim.try_to_add(keep - size)

    def _wait_for(self, change: int, what: str, advice: str) -> None:
        _leave_event_loop()
        with self.claim.one_waiter, closing(self.claim.pauses(change, what, advice)) as pauses:
            for seconds in pauses:
                time.sleep(seconds)


def _leave_event_loop() -> None:
    """Raise if this thread runs an event loop, which large work or a wait would hold up."""
    with suppress(RuntimeError):
        asyncio.get_running_loop()
        raise NeedsThreadError


class _Unlimited(Reservation):
    """For work outside any request or job, such as loading the data at the start."""

    def add(self, size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
        pass

    hold = add


_UNLIMITED = _Unlimited.of(Accountant(2**62), REQUEST)
_current = ContextVar("reservation", default=_UNLIMITED)
current_reservation = _current.get


def reserve(size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
    """Add `size` bytes to the current reservation."""
    _current.get().add(size, what, advice)


def hold(size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
    """Make the current reservation hold `size` bytes in all for `what`."""
    _current.get().hold(size, what, advice)


def temporarily() -> Reservation:
    """A part of the current reservation. What is reserved in its block is released at the end."""
    return Reservation(_current.get().claim)


def rewriting(accountant: Accountant) -> Reservation:
    """For work on one segment, which must be possible on a full server.

    It is never too large. But it gives up if the overdraft is not to be had, as it may itself hold
    the old data that is in the way. Its caller then starts again.

    Within another such reservation it is a part of that, since there is only one overdraft.
    """
    is_nested = _current.get().claim.terms is _REWRITE
    return temporarily() if is_nested else Reservation.of(accountant, _REWRITE)
