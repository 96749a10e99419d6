"""Keeping a server within its memory budget.

The `accountant` knows what the stored data takes, and what all processes have reserved. Each piece
of work has a `reservation`, to which it adds before it allocates. `heap` hands freed memory back.
"""

from nearfar_server.memory.accountant import Accountant, Growth, Ledger
from nearfar_server.memory.heap import release_memory, tune_heap
from nearfar_server.memory.reservation import (
    JOB,
    REQUEST,
    UNDER_LOCK,
    NeedsThreadError,
    Reservation,
    Terms,
    current_reservation,
    hold,
    reserve,
    rewriting,
    temporarily,
)

__all__ = [
    "JOB",
    "REQUEST",
    "UNDER_LOCK",
    "Accountant",
    "Growth",
    "Ledger",
    "NeedsThreadError",
    "Reservation",
    "Terms",
    "current_reservation",
    "hold",
    "release_memory",
    "reserve",
    "rewriting",
    "temporarily",
    "tune_heap",
]
