"""A program's answer for one row, for a search that reaches few of the rows.

`bind` looks up each test in the dictionaries once, and notes the codes that pass. `passes` then
runs the steps as `select_all` does, but on single words: bit 0 stands for the row, and each other
bit for one of its elements.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Longs, Record
from nearfar_engine.columns.bitmaps import WORD, code_at, has_bit, set_bits, words_for
from nearfar_engine.columns.groups import is_in_groups
from nearfar_engine.columns.layers import NO_LAYERS, LayeredTable, PackedLayers, locate, table_at
from nearfar_engine.columns.program import (
    ALL_OF,
    AND,
    ANY_OF,
    EVERY_ROW,
    IN_GROUPS,
    IN_ONE_ELEMENT,
    NOT,
    ONE_OF_KINDS,
    Program,
    runs_of_test,
)
from nearfar_engine.columns.table import Table, find_column, node_at, parent_of, positions_of
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.jit import helper, kernel, subroutine, unchecked

_STEP = np.dtype(
    [
        ("operation", np.int64),
        ("column", np.int64),  # -1 if the step needs none, or the layer lacks it
        ("first", np.int64),  # its words in `wanted`
        ("end", np.int64),
    ]
)
_MOST_STEPS, _MOST_ELEMENTS = 128, WORD - 1


class RowCondition(NamedTuple):
    """It has room for its own work, so only one thread may use it."""

    layers: PackedLayers
    steps: Array
    """[layer, step]"""
    wanted: Longs
    """For each test, a bitmap of the codes that pass; or for `IN_GROUPS` the groups."""
    stack: Longs


_NO_WORDS = np.zeros(0, np.int64)
NO_CONDITION = RowCondition(NO_LAYERS, np.zeros((0, 0), _STEP), _NO_WORDS, _NO_WORDS)


def bind(attributes: LayeredTable, program: Program) -> RowCondition | None:
    """None if the program is very long, or a row has more elements than a word has bits."""
    layers = attributes.packed
    steps, wanted = _bind(layers, program)
    stack = np.empty(_MOST_STEPS, np.int64)
    return RowCondition(layers, steps, wanted, stack) if steps.size else None


@unchecked
@kernel
def _bind(layers: PackedLayers, program: Program) -> tuple[Array, Longs]:
    """It lays out the steps first, so that `wanted` is allocated once."""
    count = 0
    for step in range(len(program.steps)):
        operation, operands = program.steps[step, 0], program.steps[step, 1]
        count += 2 * operands - 3 if operation == ALL_OF else 1
        for layer in range(len(layers.headers) if operation == IN_ONE_ELEMENT else 0):
            count += _MOST_STEPS * (table_at(layers, layer).most_elements > _MOST_ELEMENTS)
    steps = np.zeros((len(layers.headers), count if count <= _MOST_STEPS else 0), _STEP)
    members, words = np.empty((steps.shape[1], 2), np.int64), wide(0)
    for layer in range(len(steps) if steps.size else 0):
        words = _lay_out(table_at(layers, layer), program, steps[layer], members, words)

    wanted = np.zeros(words, np.int64)
    for layer in range(len(steps)):
        table = table_at(layers, layer)
        for at, step in enumerate(steps[layer]):
            own, first, end = wanted[step.first : step.end], members[at, 0], members[at, 1]
            if step.column >= 0 and step.operation == IN_GROUPS:
                for member in range(first, end):
                    own[member - first] = program.operands.hashes[member]
            elif step.column >= 0:
                column = table.columns[step.column]
                runs = runs_of_test(table, column, step.operation, program.operands, (first, end))
                for run in range(len(runs)):
                    set_bits(own, runs[run, 0], runs[run, 1])
    return steps, wanted


@helper
def _lay_out(table: Table, program: Program, steps: Array, members: Longs, words: int) -> int:
    """Fill in one layer's steps and their operands, and return the words in use after it.

    `ALL_OF` becomes an `ANY_OF` for each value, joined by `AND`.
    """
    at, operand = 0, 0
    for number in range(len(program.steps)):
        operation, count = program.steps[number, 0], program.steps[number, 1]
        column = find_column(table, program.operands.hashes[operand]) if count else -1
        codes = table.columns[column].end - table.columns[column].first + 1 if column >= 0 else 0
        is_split = operation == ALL_OF
        for value in range(count - 1 if is_split else 1):
            step, first = steps[at], operand + 1 + value
            members[at, 0], members[at, 1] = first, first + 1 if is_split else operand + count
            step.operation, step.column = ANY_OF if is_split else operation, column
            step.first = words
            words += count - 1 if operation == IN_GROUPS else words_for(codes)
            step.end, at = words, at + 1
            if value:
                steps[at].operation, steps[at].column, at = AND, -1, at + 1
        operand += count
    return words


@subroutine
def passes(condition: RowCondition, row: int) -> bool:
    layer, own_row = locate(condition.layers, row)
    table, stack, top = table_at(condition.layers, layer), condition.stack, -1
    for step in condition.steps[layer]:
        if step.operation < NOT:
            top += 1
            stack[top] = -1 if step.operation == EVERY_ROW else 0
        elif step.operation == NOT:
            stack[top] = ~stack[top]
        elif step.operation >= AND:
            top -= 1
            both, either = stack[top] & stack[top + 1], stack[top] | stack[top + 1]
            stack[top] = both if step.operation == AND else either
        if step.column >= 0:
            stack[top] = _test(condition, table, step, own_row, stack[top])
    return bool(stack[0] & 1)


@helper
def _test(condition: RowCondition, table: Table, step: Record, row: int, nodes: int) -> int:
    """The bits of the row's nodes after a step that reads a column."""
    column, wanted = table.columns[step.column], condition.wanted[step.first : step.end]
    positions, passed, holders = positions_of(table, column, row), 0, 0
    if step.operation == ONE_OF_KINDS and len(positions) > 1:
        return 0
    for position in positions:
        code = code_at(table.codes[column.codes_at :], column.width, position)
        if step.operation == IN_GROUPS:
            is_wanted = is_in_groups(table, column, code, wanted, condition.layers.seed)
        else:
            is_wanted = has_bit(wanted, code)
        own, above = _bits_of(table, node_at(table, column, position))
        if step.operation != IN_ONE_ELEMENT:
            passed |= (own | above) * is_wanted
        elif is_wanted:
            holders |= above
            passed |= above * (nodes & own != 0)
    return nodes & ~holders | passed


@helper
def _bits_of(table: Table, node: int) -> tuple[int, int]:
    """The bit of a node, and those of all nodes around it. A row's elements have consecutive
    numbers, so up to 63 of them get different bits."""
    own, above = 2 << node % _MOST_ELEMENTS if node >= table.length else 1, 0
    while node >= table.length:
        node = parent_of(table, node)
        above |= 2 << node % _MOST_ELEMENTS if node >= table.length else 1
    return own, above
