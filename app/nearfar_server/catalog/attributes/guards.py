"""Refusing a write whose condition selects items by mistake."""

from collections.abc import Container, Iterator
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import orjson

from nearfar_engine.arrays import Longs
from nearfar_engine.columns import (
    ALL_OF,
    AND,
    ANY_OF,
    BOOLEAN,
    BOOLEAN_TEXT,
    EVERY_ROW,
    IN_ONE_ELEMENT,
    INSTANT,
    NOT,
    NULL,
    NUMBER,
    NUMBER_TEXT,
    STRING,
    TEXTS,
    Scalars,
    kind_set,
)
from nearfar_server.catalog.attributes.conditions import Condition
from nearfar_server.catalog.attributes.names import Use, as_field, check_uses
from nearfar_server.catalog.attributes.selection import Selection
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.errors import InvalidError

_COMPARABLE = {
    NULL: 0,
    BOOLEAN: kind_set(BOOLEAN, BOOLEAN_TEXT),
    NUMBER: kind_set(NUMBER, NUMBER_TEXT),
    BOOLEAN_TEXT: TEXTS | kind_set(BOOLEAN),
    NUMBER_TEXT: TEXTS | kind_set(NUMBER),
    INSTANT: TEXTS,
    STRING: TEXTS & ~kind_set(INSTANT),
}
_NEVER_EQUAL = (
    "where: the attribute {} holds {}, which never equal the values that it is compared with. "
    "Nothing was changed"
)
_MOST_VARIABLES = 10
_CASES = range(1 << _MOST_VARIABLES)
_ALWAYS = (1 << len(_CASES)) - 1
_VARIABLES = [sum((case >> bit & 1) << case for case in _CASES) for bit in range(_MOST_VARIABLES)]
"""The columns of a truth table, each as an integer with a bit for every case."""


def rows_to_change(
    snapshot: Snapshot[Any], selection: Selection, being_set: Container[str] = ()
) -> tuple[Longs, dict[str, list[str]]]:
    """The selected rows, and the reply's warnings.

    A negative test on a misspelt attribute holds for every item, so a name that no item has is an
    error unless nothing is selected. A name that is `being_set` is known to be meant.
    """
    rows, condition = selection.rows(snapshot), selection.condition
    unknown = check_uses(snapshot, condition.uses if condition else ())
    warnings = [warning for name, warning in unknown.items() if name not in being_set]
    if condition and len(rows):
        if warnings:
            raise InvalidError(
                f"where: {warnings[0]}. Nothing was changed; correct the name, or remove its test"
            )
        check_uses(snapshot, _comparisons(condition))
    return rows, as_field(warnings)


def _comparisons(condition: Condition) -> Iterator[tuple[str, Use]]:
    """Values of the wrong type equal nothing, and so select every item once they are negated."""
    if NOT not in condition.steps[::2]:
        return
    for operation, operands in condition.operations():
        if operation in (ANY_OF, ALL_OF):
            name, *values = operands
            kinds = np.unique(Scalars.of(orjson.dumps(values), len(values)).values["kind"]).tolist()
            if comparable := reduce(or_, map(_COMPARABLE.__getitem__, kinds), 0):
                yield name, Use(comparable, _NEVER_EQUAL)


def always_holds(condition: Condition) -> bool:
    """Whether it holds whatever its tests find, as `not_in` an empty list does.

    The stack has two truth tables for each step: where it surely holds, and where it may. They
    differ only for the tests after the first few, which count as unknown.
    """
    stack, variables = list[tuple[int, int]](), dict[bytes, int]()
    for operation, operands in condition.operations():
        if operation == EVERY_ROW:
            stack.append((_ALWAYS, _ALWAYS))
        elif operation == ANY_OF and len(operands) == 1:
            stack.append((0, 0))
        elif operation < NOT:
            number = variables.setdefault(orjson.dumps([operation, operands]), len(variables))
            is_known = number < _MOST_VARIABLES
            stack.append((_VARIABLES[number], _VARIABLES[number]) if is_known else (0, _ALWAYS))
        elif operation == NOT:
            surely, maybe = stack.pop()
            stack.append((_ALWAYS ^ maybe, _ALWAYS ^ surely))
        elif operation == IN_ONE_ELEMENT:
            surely, maybe = stack.pop()
            stack.append((_ALWAYS if surely == _ALWAYS else 0, _ALWAYS if maybe else 0))
        else:
            (a, b), (c, d) = stack.pop(), stack.pop()
            stack.append((a & c, b & d) if operation == AND else (a | c, b | d))
    return stack[0][0] == _ALWAYS
