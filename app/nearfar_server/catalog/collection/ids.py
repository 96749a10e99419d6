"""Item ids. Each is held as its JSON text, and known by that text without its quotes.

So 7 and "7" are one item, "007" is another, and a reply gives back the form last written.
"""

import math
from collections.abc import Iterable, Sequence, Sized

import numpy as np
import orjson

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_engine.columns import KeyIndex, Keys
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.catalog.once import computed_once
from nearfar_server.errors import InvalidError

Id = int | str

_QUOTE = ord('"')
_BYTES_PER_SORTED_ROW = 4

ALL_ALIVE: Mask = np.zeros(0, np.bool_)


def encode_ids(ids: Sequence[Id], longest: float = math.inf) -> Ragged:
    # Indented, a list has one id a line, and no id's own text holds a line feed.
    lines = orjson.dumps(list(ids), option=orjson.OPT_INDENT_2)[4:-2]
    texts = lines.split(b",\n  ") if lines else []
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    if lengths.max(initial=0) > longest:
        check_sizes(ids, "ids", longest)
    return Ragged.of_lengths(np.frombuffer(bytearray().join(texts), np.uint8), lengths)


def check_sizes(ids: Sequence[Id], field: str, longest: float) -> None:
    if 4 * max(map(len, map(str, ids)), default=0) > longest:  # A character takes up to 4 bytes.
        for row, item in enumerate(ids):
            if (size := len(str(item).encode())) > longest:
                raise InvalidError(
                    f"{field}: row {row} takes {size} bytes; the limit is {longest:d}"
                )


def decode_ids(ids: Ragged) -> list[Id]:
    decoded: list[Id] = orjson.loads(ids.as_json_list())
    return decoded


def check_parallel(ids: Sized, **lists: Sized | None) -> None:
    for name, values in lists.items():
        if values is not None and len(values) != len(ids):
            raise InvalidError(f"{name}: expected {len(ids)} rows, one per id, got {len(values)}")


def distinct(ids: Iterable[Id]) -> list[Id]:
    """In the order in which they first occur."""
    return list({str(item): item for item in ids}.values())


def keys_of(ids: Sequence[Id]) -> Keys:
    """From a list or a tuple."""
    return Keys.of_list(orjson.dumps(ids))


def keys_of_column(ids: Ragged) -> Keys:
    return Keys.of_column(ids.values, ids.offsets)


def key_of_text(text: bytes) -> bytes:
    return text[1:-1] if text[0] == _QUOTE else text


class IdLookup:
    """Finds a part's rows by their ids, and lists them in the order of their ids."""

    def __init__(self, ids: Ragged) -> None:
        self._ids, self._index = ids, KeyIndex.of(ids.values, ids.offsets)
        self.find = self._index.find
        self.nbytes = self._index.slots.nbytes + _BYTES_PER_SORTED_ROW * len(ids)

    def last_rows(self, among: Mask = ALL_ALIVE) -> Longs:
        """For each row, the last of the flagged rows that have its id, or else the row itself."""
        self.find(keys_of_column(self._ids), among, 0, rows := np.arange(len(self._ids)))
        return rows

    def last_of_each(self) -> Mask | None:
        """Flags the last row of each id, or is None if no id repeats."""
        is_last: Mask = self.last_rows() == np.arange(len(self._ids))
        return None if is_last.all() else is_last

    def are_below(self, bound: int, alive: Mask | None) -> bool:
        """Whether the id of each live row is one of the integers from 0 up to `bound`."""
        if self._bound_of_all_rows <= bound:
            return True
        return alive is not None and self._index.least_bound(alive) <= bound

    @computed_once
    def _bound_of_all_rows(self) -> int:
        return self._index.least_bound(ALL_ALIVE)

    @computed_once
    def sorted_rows(self) -> Ints:
        """In the order of `sort_key`. Only listings need this, so the first one computes it."""
        return self._index.sorted_rows()

    def sort_key(self, row: int) -> tuple[int, bytes]:
        """Cursors rely on this being the order of `KeyIndex.sorted_rows`."""
        key = key_of_text(self._ids[row])
        return len(key), key
