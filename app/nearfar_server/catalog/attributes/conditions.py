"""From a `where`, whose form the API has checked, to a program for the engine."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import orjson

from nearfar_engine.columns import (
    ALL_OF,
    AND,
    ANY_OF,
    BOUNDS,
    EVERY_ROW,
    EXISTS,
    NOT,
    OR,
    RANGE,
    Program,
)
from nearfar_server.errors import InvalidError, quoted_name
from nearfar_server.settings import Settings

Where = Mapping[str, Any]

_BOUNDS = frozenset(BOUNDS)


def too_long(values: Sequence[Any], field: str, limits: Settings) -> InvalidError:
    return InvalidError(f"{field}: expected at most {limits.max_list} values, got {len(values)}")


class Condition:
    """Steps are in postfix order: `a and b` is a, b, AND. Each is an operation and a count."""

    def __init__(self, where: Where, limits: Settings) -> None:
        self.names: list[str] = []
        """The attribute of each test."""
        self.operands: list[Any] = []
        self._steps: list[int] = []
        self._limits, self._tests = limits, 0
        self._add_where(where, "where")

    def program(self) -> Program:
        return Program.of(self._steps, orjson.dumps(self.operands), len(self.operands))

    def _add_where(self, where: Where, path: str) -> None:
        for position, (name, test) in enumerate(where.items()):
            if name == "$not":
                self._add_where(test, f"{path}.$not")
                self._steps += NOT, 0
            elif name in ("$and", "$or"):
                self._add_group(test, AND if name == "$and" else OR, f"{path}.{name}")
            elif not isinstance(test, dict):
                self._add_test(ANY_OF, name, (test,))
            elif test.keys() <= _BOUNDS:
                self._add_test(RANGE, name, map(test.get, BOUNDS))
            else:
                self._add_tests(name, test, path)
            if position:
                self._steps += AND, 0
        if not where:
            self._add_constant(True)

    def _add_group(self, group: Sequence[Where], joined_by: int, path: str) -> None:
        for position, where in enumerate(group):
            self._add_where(where, f"{path}[{position}]")
            if position:
                self._steps += joined_by, 0
        if not group:
            self._add_constant(joined_by == AND)

    def _add_tests(self, name: str, tests: Mapping[str, Any], path: str) -> None:
        others = tests.keys() - _BOUNDS
        # The bounds form one test, so that in a list a single value has to meet them all.
        if has_range := len(others) < len(tests):
            self._add_test(RANGE, name, map(tests.get, BOUNDS))
        for position, key in enumerate(others, has_range):
            operand = tests[key]
            if key == "exists":
                self._add_test(EXISTS, name, ())
            elif len(operand) > self._limits.max_list:
                raise too_long(operand, f"{path}.{quoted_name(name)}.{key}", self._limits)
            elif key == "all" and not operand:
                self._add_constant(True)
            else:
                self._add_test(ALL_OF if key == "all" else ANY_OF, name, operand)
            if key == "not_in" or (key == "exists" and not operand):
                self._steps += NOT, 0
            if position:
                self._steps += AND, 0

    def _add_test(self, operation: int, name: str, operands: Iterable[Any]) -> None:
        before = len(self.operands)
        self.names.append(name)
        self.operands.append(name)
        self.operands += operands
        self._steps += operation, len(self.operands) - before
        self._count_test()

    def _add_constant(self, holds: bool) -> None:
        self._steps += (EVERY_ROW, 0) if holds else (EVERY_ROW, 0, NOT, 0)
        self._count_test()

    def _count_test(self) -> None:
        self._tests += 1
        if self._tests > self._limits.max_tests:
            raise InvalidError(
                f"where: expected at most {self._limits.max_tests} tests; to match many values, "
                "use `in`, which counts as one test"
            )
