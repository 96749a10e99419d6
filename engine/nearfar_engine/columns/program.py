"""Conditions as postfix programs, which one kernel runs on a stack of bitmaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask, Record
from nearfar_engine.columns.bitmaps import has_bit, unpack, words_for
from nearfar_engine.columns.dictionary import run_from_kind, runs_in_range, runs_of_values
from nearfar_engine.columns.matching import FEW_RUNS, flag_runs, mark_flagged, mark_rows, mark_runs
from nearfar_engine.columns.table import Table, find_column
from nearfar_engine.columns.values import EMPTY_LIST, FALSE, Scalars
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import kernel, trusting

ANY_OF, ALL_OF, RANGE, EXISTS, HAS_KEY, EVERY_ROW, NOT, AND, OR = range(9)
"""The operations. The first five are tests: each takes a column's name and then its own operands,
and pushes the rows that pass. The others take no operand. The kernel relies on this order, in
which all before NOT push a bitmap, and all after it pop one. A row passes

    ANY_OF   if it has one of the operands,
    ALL_OF   if it has each of them, of which there must be at least one,
    RANGE    if one of its values is within the four `BOUNDS`,
    EXISTS   if it has the column, as something other than null or an empty list,
    HAS_KEY  if it has the column in any form.
"""


class Program(NamedTuple):
    steps: Longs
    """[step, (operation, the number of operands that it takes)]"""
    operands: Scalars

    @classmethod
    def of(cls, steps: Sequence[int], operands: bytes, count: int) -> "Program":
        """From the steps as a flat list, and `count` operands as a JSON list."""
        return cls(np.array(steps, np.int64).reshape(-1, 2), Scalars.of(operands, count))


@trusting
@kernel
def select(table: Table, program: Program, rows: Ints, mask: Mask) -> None:
    """Write whether each row i passes to `mask[rows[i]]`, or if `rows` is empty to `mask[i]`."""
    steps, height, deepest = program.steps, 0, 0
    for step in range(len(steps)):
        height += (steps[step, 0] < NOT) - (steps[step, 0] > NOT)
        deepest = max(deepest, height)
    stack, top, operand = np.empty((deepest, words_for(table.length)), np.int64), -1, wide(0)
    for step in range(len(steps)):
        operation, count = steps[step, 0], steps[step, 1]
        if operation < NOT:
            top += 1
            stack[top] = -1 if operation == EVERY_ROW else 0
            number = find_column(table, program.operands.hashes[operand]) if count else -1
            if number >= 0:
                column, members = table.columns[number], (operand + 1, operand + count)
                _test(table, column, operation, program.operands, members, stack[top])
            operand += count
        elif operation == NOT:
            for word in range(stack.shape[1]):
                stack[top, word] = ~stack[top, word]
        else:
            top -= 1
            kept, popped = stack[top], stack[top + 1]
            for word in range(len(kept)):
                both, either = kept[word] & popped[word], kept[word] | popped[word]
                kept[word] = both if operation == AND else either
    if len(rows) == 0:
        unpack(stack[0], mask[: table.length])
    for position in range(len(rows)):
        mask[rows[position]] = has_bit(stack[0], position)


@kernel
def _test(
    table: Table,
    column: Record,
    operation: int,
    operands: Scalars,
    members: tuple[int, int],
    bitmap: Longs,
) -> None:
    """`members` are the numbers of the test's first operand, and of the one after its last."""
    (first, end), values = members, column.end - column.first
    runs = np.empty((values if operation == RANGE else end - first + 1, 2), np.int64)
    if operation <= ALL_OF:
        count = runs_of_values(table, column, operands, range(first, end), runs)
    elif operation == RANGE:
        count = runs_in_range(table, column, operands, first, runs)
    else:
        least_kind = wide(FALSE if operation == EXISTS else EMPTY_LIST)
        count = run_from_kind(table, column, least_kind, runs)
    if count == 0 or (operation == ALL_OF and count < end - first):
        return
    positions, needed = np.zeros(words_for(column.length), np.int64), wide(1)
    if count <= FEW_RUNS and operation != ALL_OF:
        mark_runs(table, column, runs[:count], positions)
    else:
        flags = np.zeros(values + 1, np.bool_)
        distinct = flag_runs(runs[:count], flags)
        needed = distinct if operation == ALL_OF else needed
        mark_flagged(table, column, flags, positions)
    mark_rows(table, column, positions, needed, bitmap)
