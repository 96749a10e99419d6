"""The memory that one request, job or commit has reserved.

Code that is about to allocate much calls `reserve` or `hold`. They act on the reservation of the
work that is running, so that it need not be passed down through every call.
"""

import asyncio
import math
import threading
import time
from collections.abc import Generator
from contextlib import closing
from contextvars import ContextVar
from typing import NamedTuple

from nearfar_engine import MemoryBudgetError
from nearfar_server.cancellation import check_cancelled
from nearfar_server.errors import MemoryBusyError
from nearfar_server.memory.accountant import Accountant

_ASK_FOR_LESS = "send or ask for less at a time"
_STEP = 256 << 10
"""Only whole steps go into the ledger. So a small request never waits, and is never refused."""
_MOST_ON_LOOP = 1 << 20
_POLL_SECONDS = 0.01


class NeedsThreadError(Exception):
    """Work that was tried on the event loop is too large for it."""


class Terms(NamedTuple):
    """How a kind of work may reserve."""

    patience: float
    """The seconds for which it waits for other work to end."""
    headroom_left: float = 0.0
    """The share of the headroom that it leaves to others."""
    may_overdraw: bool = False
    """Whether it takes the overdraft where there is no other room."""


REQUEST = Terms(10.0)
JOB = Terms(600.0, headroom_left=0.5)
UNDER_LOCK = Terms(0.0)
"""For work that others wait behind."""
_REWRITE = Terms(math.inf, headroom_left=0.5, may_overdraw=True)


class _Claim:
    """The total of a reservation and of its parts. Several threads may change it."""

    def __init__(self, accountant: Accountant, terms: Terms) -> None:
        self.accountant, self.terms = accountant, terms
        self.size = self._granted = 0
        self.is_on_loop = self._is_overdrawn = False
        self._lock, self.one_waiter = threading.Lock(), threading.Lock()

    def try_to_add(self, change: int) -> bool:
        """It always succeeds if `change` is negative."""
        with self._lock:
            size = self.size + change
            if size // _STEP * _STEP != self._granted and not self._resize(size // _STEP * _STEP):
                return False
            self.size = size
        return True

    def _resize(self, wanted: int) -> bool:
        accountant = self.accountant
        if self._is_overdrawn:
            pass
        elif wanted < self._granted:
            accountant.give_back(self._granted - wanted)
        elif self.is_on_loop and wanted > _MOST_ON_LOOP:
            return False
        elif not accountant.take(wanted - self._granted, self._leaving):
            self._is_overdrawn = self.terms.may_overdraw and accountant.take_overdraft()
            if not self._is_overdrawn:
                return False
            accountant.give_back(self._granted)
        if self._is_overdrawn and not wanted:
            self._is_overdrawn = False
            accountant.give_back_overdraft()
        self._granted = wanted
        return True

    def pauses(self, change: int, what: str, advice: str) -> Generator[float]:
        """Add what did not fit at once. Before each further try, this gives the time to sleep."""
        if self.is_on_loop:
            raise NeedsThreadError
        start, held, accountant = time.monotonic(), self._granted, self.accountant
        by_waiters = accountant.note_waiting(held)
        try:
            while not self.try_to_add(change):
                spare, waited = self._spare_after(change, what, advice), time.monotonic() - start
                # If those that wait hold what this lacks, none of them can go on until it gives up.
                # A job first lets the requests among them do so.
                is_deadlocked = held > 0 and by_waiters - held > spare
                may_give_way = self.terms is REQUEST or waited > REQUEST.patience
                if waited >= self.terms.patience or (is_deadlocked and may_give_way):
                    raise MemoryBusyError(
                        f"other work holds the memory that {what} needs; try again shortly"
                    )
                check_cancelled()
                yield _POLL_SECONDS
                by_waiters = min(by_waiters, accountant.note_waiting(0))
        finally:
            accountant.note_waiting(-held)

    def _spare_after(self, change: int, what: str, advice: str) -> float:
        """What would be left if this were the only work. If it can never fit, this raises."""
        if self.terms.may_overdraw:
            return math.inf
        size, room = self.size + change, self.accountant.room_for_work - self._leaving
        if size > room:
            raise MemoryBudgetError.of(size, room, what, advice)
        return room - size

    @property
    def _leaving(self) -> int:
        return int(self.terms.headroom_left * self.accountant.headroom)


class Reservation:
    """As a context manager it is the current one within its block, and is released at the end.

    Where there is no room, it waits. It raises `MemoryBudgetError` if no wait would help, and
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
        self._change(size, what, advice)
        self._added.append(size)

    def hold(self, size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
        """Reserve `size` bytes in all for `what`, in place of what was held for it before."""
        self._change(size - self._sizes.get(what, 0), what, advice)
        self._sizes[what] = size

    async def hold_on_loop(self, size: int, what: str, advice: str = _ASK_FOR_LESS) -> None:
        """`hold`, with a wait that lets other requests go on."""
        if not self.claim.try_to_add(change := size - self._sizes.get(what, 0)):
            with closing(self.claim.pauses(change, what, advice)) as pauses:
                for seconds in pauses:
                    await asyncio.sleep(seconds)
        self._sizes[what] = size

    def release(self, keep: int = 0) -> None:
        """Give back all but `keep` bytes."""
        if (size := sum(self._sizes.values()) + sum(self._added)) > keep:
            self._sizes, self._added = {}, [keep]
            self.claim.try_to_add(keep - size)

    def _change(self, change: int, what: str, advice: str) -> None:
        if not self.claim.try_to_add(change):
            with self.claim.one_waiter, closing(self.claim.pauses(change, what, advice)) as pauses:
                for seconds in pauses:
                    time.sleep(seconds)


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
    """For work on one segment, which must be possible on a full server. It is never refused.

    Within another such reservation it is a part of that, since there is only one overdraft.
    """
    is_nested = _current.get().claim.terms is _REWRITE
    return temporarily() if is_nested else Reservation.of(accountant, _REWRITE)
