"""Conditions as postfix programs, which one kernel runs on a stack of bitmaps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Ints, Longs, Mask, Record
from nearfar_engine.columns.bitmaps import unpack, words_for
from nearfar_engine.columns.dictionary import runs_in_range, runs_of_kinds, runs_of_values
from nearfar_engine.columns.groups import is_in_groups
from nearfar_engine.columns.hashing import SEED
from nearfar_engine.columns.layers import LayeredTable
from nearfar_engine.columns.matching import (
    keep_only_values,
    mark_flagged,
    mark_nodes,
    pass_by_elements,
    positions_in,
    words_for_nodes,
)
from nearfar_engine.columns.table import Table, find_column
from nearfar_engine.columns.values import OBJECT, VALUE, Scalars
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import allocating, kernel, unchecked

ANY_OF, ALL_OF, RANGE, OF_KINDS, ONE_OF_KINDS, IN_GROUPS = range(6)
EVERY_ROW, NOT, IN_ONE_ELEMENT, AND, OR = range(6, 11)
"""The operations. The first six are tests: each takes a column's name and then its own operands,
and pushes the rows that pass. A row passes

    ANY_OF        if it has one of the operands,
    ALL_OF        if it has each of them,
    RANGE         if one of its values is within the four `BOUNDS`,
    OF_KINDS      if one of its values is of a kind in the operand, a `kind_set`,
    ONE_OF_KINDS  if that is also its only value,
    IN_GROUPS     if one of its values is in one of the groups, the operands' sorted hashes.

All of this is worked out for the elements of lists too, as if they were rows. IN_ONE_ELEMENT takes
a column's name: a row that has elements there then passes if one of them does. The other operations
take no operand. The kernel relies on the order: all before NOT push a bitmap, and AND and OR pop.
"""


class Program(NamedTuple):
    steps: Longs
    """[step, (operation, the number of operands that it takes)]"""
    operands: Scalars

    @classmethod
    def of(cls, steps: Sequence[int], operands: bytes, count: int) -> "Program":
        """From the steps as a flat list, and `count` operands as a JSON list."""
        return cls(np.array(steps, np.int64).reshape(-1, 2), Scalars.of(operands, count))

    def without_groups(self, path: int, groups: Sequence[int]) -> "Program":
        """This program, with a further test that a row is in none of these groups of a column."""
        (text, values, hashes), more = self.operands, np.array([path, *sorted(groups)], np.int64)
        steps = np.concatenate([self.steps, [(IN_GROUPS, len(more)), (NOT, 0), (AND, 0)]])
        # Only these steps come after the last operand that has a value.
        return Program(steps, Scalars(text, values, np.concatenate([hashes, more])))


_NO_OPERANDS = Scalars(np.zeros(0, np.uint8), np.zeros(0, VALUE), np.zeros(0, np.int64))
EVERYTHING = Program(np.array([(EVERY_ROW, 0)], np.int64), _NO_OPERANDS)


def select_all(attributes: LayeredTable, program: Program, mask: Mask) -> None:
    """Write for each row whether it passes. Later layers overwrite the earlier answers."""
    for table, rows in attributes:
        _select(table, program, SEED, rows, mask)


@unchecked
@kernel
def _select(table: Table, program: Program, seed: int, rows: Ints, mask: Mask) -> None:
    """Write whether each row i passes to `mask[rows[i]]`, or if `rows` is empty to `mask[i]`."""
    (steps, operands), height, deepest = program, 0, 0
    for step in range(len(steps)):
        height += (steps[step, 0] < NOT) - (steps[step, 0] >= AND)
        deepest = max(deepest, height)
    stack, top, operand = np.empty((deepest, words_for_nodes(table)), np.int64), -1, wide(0)
    for step in range(len(steps)):
        operation, count = steps[step, 0], steps[step, 1]
        if operation < NOT:
            top += 1
            stack[top] = -1 if operation == EVERY_ROW else 0
        elif operation == NOT:
            for word in range(stack.shape[1]):
                stack[top, word] = ~stack[top, word]
        elif operation >= AND:
            top -= 1
            kept, popped = stack[top], stack[top + 1]
            for word in range(len(kept)):
                both, either = kept[word] & popped[word], kept[word] | popped[word]
                kept[word] = both if operation == AND else either
        number = find_column(table, operands.hashes[operand]) if count else -1
        if number >= 0:
            column, members = table.columns[number], (operand + 1, operand + count)
            if operation == ALL_OF:
                _test_each(table, column, operands, members, stack[top])
            elif operation == IN_GROUPS:
                groups = operands.hashes[operand + 1 : operand + count]
                _test_groups(table, column, groups, seed, stack[top])
            elif operation != IN_ONE_ELEMENT or len(table.parents):
                _test(table, column, operation, operands, members, stack[top])
        operand += count
    unpack(stack[0], table.length, rows, mask)


@allocating
def runs_of_test(
    table: Table, column: Record, operation: int, operands: Scalars, members: tuple[int, int]
) -> Longs:
    """The runs of codes that pass. `members` are the numbers of the test's first operand, and of
    the one after its last."""
    first, end = members
    most_runs = column.end - column.first if operation == RANGE else 2 * (end - first) + OBJECT
    runs = np.empty((most_runs, 2), np.int64)
    if operation == ANY_OF:
        count = runs_of_values(table, column, operands, range(first, end), runs)
    elif operation == RANGE:
        count = runs_in_range(table, column, operands, first, runs)
    else:
        kinds = 1 << OBJECT if operation == IN_ONE_ELEMENT else int(operands.values[first].major)
        count = runs_of_kinds(table, column, kinds, runs)
    return runs[:count]


@allocating
def _test(
    table: Table,
    column: Record,
    operation: int,
    operands: Scalars,
    members: tuple[int, int],
    bitmap: Longs,
) -> None:
    runs = runs_of_test(table, column, operation, operands, members)
    positions = positions_in(table, column, runs)
    if operation == ONE_OF_KINDS:
        keep_only_values(table, column, positions)
    if operation == IN_ONE_ELEMENT:
        pass_by_elements(table, column, positions, bitmap)
    else:
        mark_nodes(table, column, positions, bitmap)


@allocating
def _test_each(
    table: Table, column: Record, operands: Scalars, members: tuple[int, int], bitmap: Longs
) -> None:
    """Few rows have many given values, so this usually stops after a few of them."""
    bitmap.fill(-1)
    for member in range(members[0], members[1]):
        own, is_any_left = np.zeros(len(bitmap), np.int64), False
        _test(table, column, wide(ANY_OF), operands, (member, member + 1), own)
        for word in range(len(bitmap)):
            bitmap[word] &= own[word]
            is_any_left |= bitmap[word] != 0
        if not is_any_left:
            return


@allocating
def _test_groups(table: Table, column: Record, groups: Longs, seed: int, bitmap: Longs) -> None:
    flags = np.empty(column.end - column.first + 1, np.bool_)
    for code in range(len(flags)):
        flags[code] = is_in_groups(table, column, code, groups, seed)
    positions = np.empty(words_for(column.length), np.int64)
    mark_flagged(table, column, flags, positions)
    mark_nodes(table, column, positions, bitmap)
