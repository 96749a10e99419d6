"""An inverted index of attribute values, which answers `where`.

A *term* is a field's name, a value's type and the value, as bytes that sort as the values do.
Terms are kept in order with their rows, so the rows for a range of values are one slice.
"""

import heapq
import struct
from array import array
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine import Task
from nearfar_engine.arrays import Array, Ints, Longs, Mask
from nearfar_engine.task import slices
from nearfar_server.catalog.collection.columns import Ragged

Scalar = str | float | int | bool | None
Where = Mapping[str, Scalar | Mapping[str, Any]]
Span = tuple[bytes, bytes]
"""The terms from the first up to, but not including, the second."""

TERMS_VERSION = 1

_AT_ONCE = 20_000
"""Rows read, or terms sorted, in one go. A longer sort would hold up every other thread."""
_ABOVE_ALL = b"\xff" * 11


class Clause(NamedTuple):
    """Holds for an item that has a term in one of the spans or, if negated, in none."""

    spans: list[Span]
    negated: bool = False


class Terms(NamedTuple):
    texts: Array
    offsets: Longs
    starts: Longs
    """Term i belongs to `rows[starts[i]:starts[i + 1]]`."""
    rows: Ints

    def matching(self, clause: Clause, count: int) -> Mask:
        terms, matches = Ragged(self.texts, self.offsets), np.full(count, clause.negated)
        for low, high in clause.spans:
            first = bisect_left(terms, low)
            last = bisect_left(terms, high, first)
            matches[self.rows[self.starts[first] : self.starts[last]]] = not clause.negated
        return matches


def index_terms(attributes: Ragged, task: Task) -> Terms:
    codes: dict[bytes, int] = {}
    uses, users = array("i"), array("i")
    filled = np.flatnonzero(np.diff(attributes.offsets))
    for some in slices(len(filled), _AT_ONCE):
        task.check()
        for row in filled[some].tolist():
            for term in _terms_of(orjson.loads(attributes[row])):
                uses.append(codes.setdefault(term, len(codes)))
                users.append(row)
    met = list(codes)
    ordered = list(heapq.merge(*(sorted(met[some]) for some in slices(len(met), _AT_ONCE))))
    ranks = np.empty(len(ordered), np.int32)
    ranks[np.fromiter((codes[term] for term in ordered), np.int64)] = np.arange(len(ordered))
    used, terms = ranks[np.frombuffer(uses, np.int32)], Ragged.of_texts(ordered)
    starts = np.concatenate([[0], np.cumsum(np.bincount(used, minlength=len(ordered)))])
    rows = np.frombuffer(users, np.int32)[np.argsort(used, kind="stable")]
    task.advance(1)
    return Terms(terms.values, terms.offsets, starts, rows)


def clauses_of(where: Where) -> Iterator[Clause]:
    for field, test in where.items():
        tests: Mapping[str, Any] = test if isinstance(test, Mapping) else {"in": [test]}
        for name in ("in", "not_in"):
            if name in tests:
                terms = (_term(field, value) for value in tests[name])
                yield Clause([(term, term + b"\0") for term in terms], name == "not_in")
        # The bounds form one span, so that in a list a single value has to meet them all.
        if spans := [_span(field, name, tests[name]) for name in tests if "in" not in name]:
            yield Clause([(max(low for low, _ in spans), min(high for _, high in spans))])


def _span(field: str, comparison: str, bound: str | float) -> Span:
    term = _term(field, bound)
    alike = term[: len(_prefix(field)) + 1]
    edge = term + b"\0" if comparison in ("gt", "lte") else term
    return (edge, alike + _ABOVE_ALL) if comparison in ("gt", "gte") else (alike, edge)


def _terms_of(attributes: Mapping[str, Any]) -> Iterator[bytes]:
    for field, values in attributes.items():
        for value in values if isinstance(values, list) else (values,):
            if not isinstance(value, list | dict):
                yield _term(field, value)


def _prefix(field: str) -> bytes:
    return field.encode() + b"\xff"  # UTF-8 never holds this byte.


def _term(field: str, value: Scalar) -> bytes:
    if isinstance(value, str):
        return _prefix(field) + b"s" + value.encode()
    if value is None or isinstance(value, bool):
        return _prefix(field) + b"c" + orjson.dumps(value)
    # The nearest float, with its bits arranged to sort, then what a 64-bit integer exceeds it by.
    rounded = value + 0.0
    (bits,) = struct.unpack(">q", struct.pack(">d", rounded))
    excess = value - int(rounded) if isinstance(value, int) else 0
    order = ~bits if bits < 0 else bits + (1 << 63)
    return _prefix(field) + struct.pack(">cQH", b"n", order, excess + (1 << 15))
