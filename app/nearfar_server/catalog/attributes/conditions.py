"""From a `where`, whose form the API has checked, to a program for the engine."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import orjson

from nearfar_engine.columns import (
    ALL_OF,
    AND,
    ANY_OF,
    BOUNDS,
    EVERY_ROW,
    IN_ONE_ELEMENT,
    INSTANT,
    NOT,
    NUMBER,
    NUMBER_TEXT,
    OF_KINDS,
    OR,
    RANGE,
    TEXTS,
    Program,
    kind_of,
    kind_set,
)
from nearfar_server.catalog.attributes.names import ANY_USE, EXISTING, Use
from nearfar_server.errors import InvalidError, quoted_name
from nearfar_server.memory import reserve
from nearfar_server.settings import Settings

Where = Mapping[str, Any]

_LEVEL_OF_WHERE, _BYTES_PER_OPERAND = 2, 48
_BOUNDS = frozenset(BOUNDS)
_START_OF_A_DATE = re.compile(r"\d{0,4}|\d{4}-\d{0,2}(-\d{0,2}[T ]?)?")
_UNSUITED_BOUNDS = (
    "where: the attribute {} holds {}, which these bounds do not suit. Numbers as bounds need an "
    "attribute that stores numbers, and dates need bounds such as 2024-03-01"
)
_NUMBER_RANGE = Use(kind_set(NUMBER), _UNSUITED_BOUNDS)


def too_long(values: Sequence[Any], field: str, limits: Settings) -> InvalidError:
    return InvalidError(f"{field}: expected at most {limits.max_list} values, got {len(values)}")


def spells_number(text: str) -> bool:
    return kind_of(orjson.dumps(text)) == NUMBER_TEXT


def side_by_side(first: Where, second: Where) -> Where:
    """One `where` with the tests of both, so that those on a list hold for one of its objects."""
    merged = {**first, **second}
    if replaced := {name: test for name, test in first.items() if name in second}:
        merged["$and"] = [replaced, *merged.get("$and", ())]
    return merged


class _Dotted(NamedTuple):
    """An entry of a `where` whose name has a dot."""

    keys: list[str]
    name: str
    test: Any


class Condition:
    """Steps are in postfix order: `a and b` is a, b, AND. Each is an operation and a count."""

    def __init__(self, where: Where, limits: Settings) -> None:
        self.uses: list[tuple[str, Use]] = []
        """Each test's attribute, and the kinds of value that it needs."""
        self.passes = 0
        """The most passes over a column that its tests take."""
        self.steps: list[int] = []
        self.operands: list[Any] = []
        self._limits, self._tests = limits, 0
        self._add_where(where, "where", _LEVEL_OF_WHERE)

    def program(self) -> Program:
        reserve(_BYTES_PER_OPERAND * len(self.operands), "`where`")
        return Program.of(self.steps, orjson.dumps(self.operands), len(self.operands))

    def operations(self) -> Iterable[tuple[int, list[Any]]]:
        """Each with its operands."""
        start = 0
        for operation, count in zip(self.steps[::2], self.steps[1::2], strict=True):
            yield operation, self.operands[start : (start := start + count)]

    def _add_where(self, where: Where, path: str, level: int) -> None:
        """`level` counts the objects and lists around it in the body, and itself."""
        if level > (most := self._limits.max_nesting):
            raise InvalidError(f"where: it is nested too deeply; the limit is {most} levels")
        dotted, added = [], 0
        for name, test in where.items():
            if "." in name:
                dotted.append(_Dotted(name.split(".", self._limits.max_nesting), name, test))
                continue
            if name == "$not":
                self._add_where(test, f"{path}.$not", level + 1)
                self.steps += NOT, 0
            elif name in ("$and", "$or"):
                self._add_group(test, AND if name == "$and" else OR, f"{path}.{name}", level + 1)
            else:
                self._add_entry(name, test, path)
            added += 1
            if added > 1:
                self.steps += AND, 0
        if dotted:
            self._add_dotted(sorted(dotted, key=lambda entry: entry.keys), 1, path)
            self.steps += (AND, 0) if added else ()
        if not where:
            self._add_constant(True)

    def _add_dotted(self, entries: list[_Dotted], depth: int, path: str) -> None:
        """Entries whose first `depth` keys lead to the same list must hold for one element."""
        runs = groupby(entries, lambda entry: (entry.keys[:depth], len(entry.keys) > depth))
        for position, ((keys, _), run) in enumerate(runs):
            if len(together := list(run)) == 1:
                self._add_entry(together[0].name, together[0].test, path)
            else:
                self._add_dotted(together, depth + 1, path)
                self.operands.append(".".join(keys))
                self.steps += IN_ONE_ELEMENT, 1
            if position:
                self.steps += AND, 0

    def _add_group(self, group: Sequence[Where], joined_by: int, path: str, level: int) -> None:
        for position, where in enumerate(group):
            self._add_where(where, f"{path}[{position}]", level + 1)
            if position:
                self.steps += joined_by, 0
        if not group:
            self._add_constant(joined_by == AND)

    def _add_entry(self, name: str, tests: Any, path: str) -> None:
        if not isinstance(tests, dict):
            self._add_test(ANY_OF, name, (tests,))
            return
        others = tests.keys() - _BOUNDS
        # The bounds form one test, so that in a list a single value has to meet them all.
        if has_range := len(others) < len(tests):
            bounds = list(map(tests.get, BOUNDS))
            self._add_test(RANGE, name, bounds, _use_of_range(bounds))
        for position, key in enumerate(others, has_range):
            operand = tests[key]
            if key == "exists":
                self._add_test(OF_KINDS, name, (EXISTING,))
            elif len(operand) > self._limits.max_list:
                raise too_long(operand, f"{path}.{quoted_name(name)}.{key}", self._limits)
            elif key != "all":
                self._add_test(ANY_OF, name, operand)
            elif operand:  # Each value takes a pass over the column, so repeats are dropped.
                self._add_test(ALL_OF, name, {(type(one), one): one for one in operand}.values())
            else:
                self._add_constant(True)
            if key == "not_in" or (key == "exists" and not operand):
                self.steps += NOT, 0
            if position:
                self.steps += AND, 0

    def _add_test(
        self, operation: int, name: str, operands: Iterable[Any], use: Use = ANY_USE
    ) -> None:
        before = len(self.operands)
        self.uses.append((name, use))
        self.operands.append(name)
        self.operands += operands
        self.steps += operation, len(self.operands) - before
        self.passes += self.steps[-1] - 1 if operation == ALL_OF else 1
        self._count_test()

    def _add_constant(self, holds: bool) -> None:
        self.steps += (EVERY_ROW, 0) if holds else (EVERY_ROW, 0, NOT, 0)
        self._count_test()

    def _count_test(self) -> None:
        self._tests += 1
        if self._tests > self._limits.max_tests:
            raise InvalidError(
                f"where: expected at most {self._limits.max_tests} tests; to match many values, "
                "use `in`, which counts as one test"
            )


def _use_of_range(bounds: list[Any]) -> Use:
    """The values that all of the bounds can be compared with."""
    if not {int, float}.isdisjoint(map(type, bounds)):
        return _NUMBER_RANGE
    kinds = TEXTS | kind_set(NUMBER)
    for bound in (one for one in bounds if one is not None):
        kind = kind_of(orjson.dumps(bound))
        if kind != NUMBER_TEXT:
            kinds &= ~kind_set(NUMBER)
        if kind != INSTANT and not _START_OF_A_DATE.fullmatch(bound):
            kinds &= ~kind_set(INSTANT)
    return Use(kinds, _UNSUITED_BOUNDS)
