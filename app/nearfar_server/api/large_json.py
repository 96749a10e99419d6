"""Parsing and validating a large JSON body in pieces.

A parser holds the GIL for a whole call, so one call on 100 MB would stop all other requests for
seconds. Here a long array or object is cut at its top-level commas. Each run of short members is
parsed in one call, and a long member is cut in the same way.
"""

import re
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails, from_json

from nearfar_server.api.problems import explain_findings, path_of
from nearfar_server.errors import UnreadableError

_PIECE = 256 << 10
_DEEPEST = 8
"""A long value deeper than this is parsed in one call, as each level costs one more pass over
the text. Only a deeply nested `where` has one."""

_WHITESPACE = b" \t\r\n"
_BLANK = re.compile(rb"[ \t\r\n]*")
_KEY = re.compile(rb'[ \t\r\n]*("[^"]*")[ \t\r\n]*:')
_CLOSING = {b"[": b"]", b"{": b"}"}

_IS_MARK = np.zeros(256, bool)
_IS_MARK[list(b'[]{},"')] = True
_DEPTH_STEP = np.zeros(256, np.int32)
_DEPTH_STEP[list(b"[{")], _DEPTH_STEP[list(b"]}")] = 1, -1


def parse_in_pieces(text: bytes) -> Any:
    return _Parser(text).value(0, len(text), 0)


def validate_in_pieces(schema: type[BaseModel], body: Any, pieces: int) -> BaseModel:
    """The model is validated with the first row of each list, and the rest a slice at a time.

    Strict mode does not turn a dict into a dataclass, so a schema for large bodies must use none.
    """
    if not isinstance(body, dict):
        return schema.model_validate(body)
    lists = {name: rows for name, rows in body.items() if isinstance(rows, list)}
    model = schema.model_validate(body | {name: rows[:1] for name, rows in lists.items()})
    for name, rows in lists.items():
        step = len(rows) // pieces + 1
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            try:
                rows[some] = _validator(schema, name).validate_python(rows[some])
            except ValidationError as error:
                findings = error.errors(include_url=False, include_input=False)
                in_body = [_in_body(one, name, start) for one in findings]
                raise explain_findings(in_body, schema) from None
    return model.model_copy(update=lists)


def _in_body(finding: ErrorDetails, field: str, first_row: int) -> ErrorDetails:
    """A finding about a slice of a list, with its location counted from the whole body."""
    match path_of(finding):
        case (int(row), *rest):
            return finding | {"loc": (field, first_row + row, *rest)}
    return finding | {"loc": (field,)}


@cache
def _validator(schema: type[BaseModel], field: str) -> TypeAdapter[Any]:
    annotation = schema.model_fields[field].rebuild_annotation()
    return TypeAdapter(annotation, config=ConfigDict(strict=True))


class _Parser:
    def __init__(self, text: bytes) -> None:
        self._text = text
        self._unescaped = text
        """With escapes blanked, so that every quote opens or closes a string."""
        if b"\\" in text:
            self._unescaped = text.replace(b"\\\\", b"__").replace(b'\\"', b"__")

    def value(self, start: int, end: int, depth: int) -> Any:
        start, end = self._trimmed(start, end)
        opening, closing = self._text[start : start + 1], self._text[end - 1 : end]
        if end - start <= _PIECE or depth == _DEEPEST or _CLOSING.get(opening) != closing:
            return self._parsed(start, end)
        cuts = [start, *self._commas(start + 1, end - 1), end - 1]
        members: Any = [] if opening == b"[" else {}
        add = members.extend if opening == b"[" else members.update
        for before, after in pairwise(cuts):
            first, last = self._trimmed(before + 1, after)
            if first == last and len(cuts) > 2:
                raise _unreadable("expected a value", before, after)
            if last - first <= _PIECE:
                add(self._parsed(first, last, opening, closing))
            elif opening == b"[":
                add([self.value(first, last, depth + 1)])
            elif key := _KEY.match(self._unescaped, first, last):
                add({self._parsed(*key.span(1)): self.value(key.end(), last, depth + 1)})
            else:
                raise _unreadable("expected a key", first, last)
        return members

    def _commas(self, start: int, end: int) -> list[int]:
        """Of the commas between members, the first and the last in each piece.

        What lies between two of those is then either within one piece, or a single member.
        """
        found, quotes, depth = [], 0, 0
        for at in range(start, end, _PIECE):
            piece = np.frombuffer(self._unescaped, np.uint8, min(_PIECE, end - at), at)
            if not len(positions := np.flatnonzero(_IS_MARK.take(piece))):
                continue
            marks = piece[positions]
            quotes_so_far = quotes + np.cumsum(marks == ord('"'))
            outside_strings = quotes_so_far % 2 == 0
            depths = depth + np.cumsum(_DEPTH_STEP[marks] * outside_strings)
            commas = at + positions[(marks == ord(",")) & outside_strings & (depths == 0)]
            found += sorted({*commas[:1].tolist(), *commas[-1:].tolist()})
            quotes, depth = quotes_so_far[-1], depths[-1]
        return found

    def _trimmed(self, start: int, end: int) -> tuple[int, int]:
        start = _BLANK.match(self._text, start, end).end()  # type: ignore[union-attr]
        while end > start and self._text[end - 1] in _WHITESPACE:
            tail = self._text[max(start, end - _PIECE) : end]
            end -= len(tail) - len(tail.rstrip(_WHITESPACE))
        return start, end

    def _parsed(self, start: int, end: int, opening: bytes = b"", closing: bytes = b"") -> Any:
        try:
            return from_json(opening + self._text[start:end] + closing, cache_strings="keys")
        except ValueError as error:
            raise _unreadable(str(error).partition(" at line ")[0], start, end) from None


def _unreadable(reason: str, start: int, end: int) -> UnreadableError:
    return UnreadableError(f"the body is not JSON: {reason}, between bytes {start} and {end}")
