"""From a `where`, whose form the API has checked, to a program for the engine."""

from collections.abc import Mapping, Sequence
from functools import cached_property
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


def check_length(values: Sequence[Any], field: str, limits: Settings) -> None:
    if len(values) > limits.max_list:
        raise InvalidError(f"{field}: expected at most {limits.max_list} values, got {len(values)}")


class Condition:
    def __init__(self, where: Where, limits: Settings) -> None:
        self.names: list[str] = []
        """The attribute of each test."""
        self._limits, self._steps, self._operands = limits, list[int](), list[Any]()
        self._empty_groups = 0
        self._add_where(where, "where")

    @property
    def size(self) -> int:
        """The number of its names and values."""
        return len(self._operands)

    @cached_property
    def program(self) -> Program:
        return Program.of(self._steps, orjson.dumps(self._operands), len(self._operands))

    def _add_where(self, where: Where, path: str) -> None:
        for position, (name, test) in enumerate(where.items()):
            if name == "$not":
                self._add_where(test, f"{path}.$not")
                self._steps += NOT, 0
            elif name in ("$and", "$or"):
                self._add_group(test, AND if name == "$and" else OR, f"{path}.{name}")
            elif isinstance(test, dict):
                self._add_tests(name, test, path)
            else:
                self._add_test(ANY_OF, name, (test,))
            self._steps += (AND, 0) if position else ()
        if not where:
            self._add_constant(True)

    def _add_group(self, group: Sequence[Where], joined_by: int, path: str) -> None:
        for position, where in enumerate(group):
            self._add_where(where, f"{path}[{position}]")
            self._steps += (joined_by, 0) if position else ()
        if not group:
            self._add_constant(joined_by == AND)

    def _add_tests(self, name: str, tests: Mapping[str, Any], path: str) -> None:
        # The bounds form one test, so that in a list a single value has to meet them all.
        others = [key for key in tests if key not in BOUNDS]
        if has_range := len(others) < len(tests):
            self._add_test(RANGE, name, list(map(tests.get, BOUNDS)))
        for position, key in enumerate(others, has_range):
            operand = tests[key]
            if key == "exists":
                self._add_test(EXISTS, name, ())
            elif key == "all" and not operand:
                self._add_constant(True)
            else:
                check_length(operand, f"{path}.{quoted_name(name)}.{key}", self._limits)
                self._add_test(ALL_OF if key == "all" else ANY_OF, name, operand)
            self._steps += (NOT, 0) if key == "not_in" or operand is False else ()
            self._steps += (AND, 0) if position else ()

    def _add_test(self, operation: int, name: str, operands: Sequence[Any]) -> None:
        self.names.append(name)
        self._check_count()
        self._steps += operation, 1 + len(operands)
        self._operands.append(name)
        self._operands += operands

    def _add_constant(self, holds: bool) -> None:
        self._empty_groups += 1
        self._check_count()
        self._steps += (EVERY_ROW, 0) if holds else (EVERY_ROW, 0, NOT, 0)

    def _check_count(self) -> None:
        if len(self.names) + self._empty_groups > self._limits.max_tests:
            raise InvalidError(
                f"where: expected at most {self._limits.max_tests} tests; "
                "an `in` takes many values as one test"
            )
