"""Finding items by a piece of their id or of an attribute, for people who browse."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import orjson

from nearfar_server.cancellation import check_cancelled
from nearfar_server.catalog.collection.columns import Ragged, slices_of
from nearfar_server.catalog.collection.parts import Snapshot

_ROWS_AT_ONCE, _BYTES_AT_ONCE = 2048, 256 << 10
"""One search holds the GIL, so each covers few rows."""


def find_items(snapshot: Snapshot[Any], text: str, limit: int) -> list[dict[str, Any]]:
    """In any case. The item with exactly this id comes first."""
    exact, _ = snapshot.held([text])
    others = (row for row in _matching(snapshot, text) if row not in exact)
    rows = list(islice(chain(exact, others), limit))
    pairs = zip(snapshot.ids_at(rows), snapshot.attributes_at(rows), strict=True)
    return [{"id": item, "attributes": attributes} for item, attributes in pairs]


def _matching(snapshot: Snapshot[Any], text: str) -> Iterator[int]:
    """The stored JSON is searched as bytes, and only what that finds is parsed."""
    cases = ({orjson.dumps(c)[1:-1] for c in (one, one.lower(), one.upper())} for one in text)
    pattern = re.compile(b"".join(b"(?:%b)" % b"|".join(map(re.escape, c)) for c in cases))
    for start, part in zip(snapshot.starts, snapshot.parts, strict=False):
        alive = np.flatnonzero(part.mask())
        sizes = np.maximum(part.attributes.sizes(alive), _BYTES_AT_ONCE // _ROWS_AT_ONCE)
        for some in slices_of(sizes, _BYTES_AT_ONCE):
            check_cancelled()
            rows = alive[some]
            columns = part.columns.ragged["ids"].take(rows), part.attributes.take(rows)
            for position in sorted(
                {position for column in columns for position in _rows(column, pattern)}
            ):
                values = [orjson.loads(column[position] or b"{}") for column in columns]
                if _holds(values, text.lower()):
                    yield start + int(rows[position])


def _rows(column: Ragged, pattern: re.Pattern[bytes]) -> Iterator[int]:
    at, end = 0, len(column.values)
    while at < end and (found := pattern.search(column.values.data, at, end)):
        row = int(np.searchsorted(column.offsets, found.start(), "right")) - 1
        yield row
        at = column.offsets[row + 1]


def _holds(value: Any, text: str) -> bool:
    if isinstance(value, dict | list):
        return any(
            _holds(one, text) for one in (value.values() if isinstance(value, dict) else value)
        )
    return text in str(value).lower()
