"""Keeping a server within its memory budget.

The `accountant` knows what the stored data takes, and what all processes have reserved. Each piece
of work has a `reservation`, to which it adds before it allocates. `heap` and `sweeping` hand freed
memory back to the system.
"""

from nearfar_server.memory.accountant import Accountant, Growth, Ledger
from nearfar_server.memory.heap import release_memory, tune_heap
from nearfar_server.memory.reservation import (
    JOB,
    REQUEST,
    UNDER_LOCK,
    NeedsThreadError,
    Reservation,
    current_reservation,
    hold,
    reserve,
    rewriting,
    temporarily,
)
from nearfar_server.memory.sweeping import note_temporary_map, sweeping

__all__ = [
    "JOB",
    "REQUEST",
    "UNDER_LOCK",
    "Accountant",
    "Growth",
    "Ledger",
    "NeedsThreadError",
    "Reservation",
    "current_reservation",
    "hold",
    "note_temporary_map",
    "release_memory",
    "reserve",
    "rewriting",
    "sweeping",
    "temporarily",
    "tune_heap",
]
