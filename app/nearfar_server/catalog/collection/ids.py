"""Item ids. Each is held as its JSON text, and known by that text without its quotes.

So 7 and "7" are one item, "007" is another, and a reply gives back the form last written.
"""

from collections.abc import Iterable, Iterator, Sequence, Sized
from itertools import chain

import numpy as np
import orjson

from nearfar_engine.arrays import Ints, Longs, Mask
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.errors import InvalidError

Id = int | str

_QUOTE = ord('"')
_RUN = 1 << 14
_FLAGS_AN_ID = 16
_FEW = 8
"""Up to this many keys, plain Python is quicker than a dozen calls into NumPy."""


def json_column(values: Iterable[object]) -> Ragged:
    # orjson gives each result a kilobyte or so of room; a copy takes only what it needs.
    return Ragged.of_texts([memoryview(orjson.dumps(value)).tobytes() for value in values])


def encode_ids(ids: Sequence[Id], longest: int) -> Ragged:
    # Indented, a list has one id a line, and no id's own text holds a line feed.
    lines = orjson.dumps(list(ids), option=orjson.OPT_INDENT_2)[4:-2]
    column = Ragged.of_texts(lines.split(b",\n  ") if lines else [])
    for row in np.flatnonzero(np.diff(column.offsets) > longest).tolist():
        if (size := len(str(ids[row]).encode())) > longest:
            raise InvalidError(f"ids: row {row} takes {size} bytes; the limit is {longest}")
    return column


def check_parallel(ids: Sized, **lists: Sized | None) -> None:
    for name, values in lists.items():
        if values is not None and len(values) != len(ids):
            raise InvalidError(f"{name}: expected {len(ids)} rows, one an id, got {len(values)}")


def keys_of(ids: Iterable[Id]) -> list[bytes]:
    return [b"%d" % value if type(value) is int else orjson.dumps(value)[1:-1] for value in ids]


def key_of_text(text: bytes) -> bytes:
    return text[1:-1] if text[0] == _QUOTE else text


def keys_of_column(ids: Ragged) -> Iterator[bytes]:
    """`key_of_text` for many at a time. JSON text has no line feed, so one can part the rows."""

    def keys_from(first: int) -> list[bytes]:
        ends = ids.offsets[first : first + _RUN + 1]
        lines = np.insert(ids.values[ends[0] : ends[-1]], ends - ends[0], ord("\n")).tobytes()
        return lines.replace(b'\n"', b"\n").replace(b'"\n', b"\n").split(b"\n")[1:-1]

    return chain.from_iterable(map(keys_from, range(0, len(ids), _RUN)))


def last_of_each(keys: Sequence[bytes]) -> Mask | None:
    """Flags the last row of each key, or is None if no key repeats."""
    last = {key: row for row, key in enumerate(keys)}
    if len(last) == len(keys):
        return None
    keep = np.zeros(len(keys), np.bool_)
    keep[list(last.values())] = True
    return keep


def sorted_hashes(keys: Iterable[bytes]) -> tuple[Longs, Ints]:
    """The hashes in order, and whose each is. Python salts them anew, so they are never stored."""
    hashes = np.fromiter(map(hash, keys), np.int64)
    order = hashes.argsort()
    return hashes[order], order.astype(np.int32)


class IdLookup:
    """Finds rows by key, through their sorted hashes."""

    def __init__(self, ids: Ragged) -> None:
        self._ids = ids
        self._hashes, self._rows = sorted_hashes(keys_of_column(ids))
        flags = np.zeros(_FLAGS_AN_ID << len(ids).bit_length(), np.bool_)
        flags[self._hashes & (len(flags) - 1)] = True
        self._flags = np.packbits(flags, bitorder="little")
        self.nbytes = self._rows.nbytes + self._hashes.nbytes + self._flags.nbytes

    def find(self, keys: Sequence[bytes], hashes: Longs, owners: Ints) -> Iterable[tuple[int, int]]:
        """(position in `keys`, row) for each row that has one of the keys, alive or not."""
        known, rows, wanted = self._hashes.data, self._rows.data, hashes.data
        for position, slot in self._slots(hashes):
            while slot < len(known) and known[slot] == wanted[position]:
                if key_of_text(self._ids[rows[slot]]) == keys[owner := owners.data[position]]:
                    yield owner, rows[slot]
                slot += 1

    def _slots(self, hashes: Longs) -> Iterable[tuple[int, int]]:
        """(position in `hashes`, where it would stand among ours), for each that may be here."""
        if len(hashes) <= _FEW or not len(self._hashes):
            return enumerate(self._hashes.searchsorted(hashes).data)
        # An upload asks every part for ids that none holds. The flags spare most of the searches.
        flags = self._flags.take((hashes >> 3) & (len(self._flags) - 1))
        positions = ((flags >> (hashes.astype(np.uint8) & 7)) & 1).view(np.bool_).nonzero()[0]
        slots = self._hashes.searchsorted(hashes[positions])
        held = self._hashes.take(slots, mode="clip") == hashes[positions]
        return zip(positions[held].tolist(), slots[held].tolist(), strict=True)
