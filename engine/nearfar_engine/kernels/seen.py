"""A set of row numbers, as an open-addressing table whose empty slots hold -1."""

from nearfar_engine.arrays import Ints
from nearfar_engine.kernels.bits import fibonacci_hash
from nearfar_engine.kernels.jit import helper


def table_size(capacity: int) -> int:
    """A power of two that keeps the table at most half full."""
    return 2 << capacity.bit_length()


@helper
def first_sight(table: Ints, row: int) -> bool:
    """Add a row, and tell whether it is new."""
    slot = fibonacci_hash(row) * len(table) >> 32
    while table[slot] >= 0:
        if table[slot] == row:
            return False
        slot = (slot + 1) & (len(table) - 1)
    table[slot] = row
    return True
