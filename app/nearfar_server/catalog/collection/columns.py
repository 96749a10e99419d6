"""The columns of a run of items: plain arrays, and ragged ones for values of varying length."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from nearfar_engine.arrays import Array, Longs, Mask
from nearfar_engine.columns import copy_spans
from nearfar_server.storage import Arrays

_OFFSETS = ".offsets"


class Ragged(Sequence[bytes]):
    """Row i is `values[offsets[i]:offsets[i + 1]]`. As a sequence, it gives each row's bytes."""

    def __init__(self, values: Array, offsets: Longs) -> None:
        self.values, self.offsets = values, offsets
        self.nbytes = values.nbytes + offsets.nbytes
        # Indexing a memory view is several times faster than indexing an array.
        self._values, self._offsets = values.data, offsets.data

    @classmethod
    def of_lengths(cls, values: Array, lengths: Array) -> "Ragged":
        return cls(values, np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)]))

    @classmethod
    def of_texts(cls, texts: Iterable[bytes]) -> "Ragged":
        """No text is kept once it is copied, which matters since orjson's take 4 KB each."""
        values, offsets = bytearray(), [0]
        for text in texts:
            values += text
            offsets.append(len(values))
        return cls(np.frombuffer(values, np.uint8), np.array(offsets, np.int64))

    @classmethod
    def blank(cls, count: int) -> "Ragged":
        return cls(np.zeros(0, np.uint8), np.zeros(count + 1, np.int64))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, row: int) -> bytes:  # type: ignore[override]
        return self.view(row).tobytes()

    def view(self, row: int) -> memoryview:
        return self._values[self._offsets[row] : self._offsets[row + 1]]

    def at(self, rows: Iterable[int]) -> list[memoryview]:
        """Views of the few rows of a reply, which is quicker than `take`."""
        values, offsets = self._values, self._offsets
        return [values[offsets[row] : offsets[row + 1]] for row in rows]

    def sizes(self, rows: Array) -> Longs:
        """The bytes of each of these rows, with its offset."""
        lengths: Longs = self.offsets[rows + 1] - self.offsets[rows]
        return lengths * self.values.itemsize + self.offsets.itemsize

    def __iter__(self) -> Iterator[bytes]:
        values = self._values
        return (values[start:end].tobytes() for start, end in pairwise(self._offsets))

    def values_at(self, row: int) -> Array:
        return self.values[self._offsets[row] : self._offsets[row + 1]]

    def as_bytes(self) -> "Ragged":
        if self.values.itemsize == 1:
            return self
        return Ragged(self.values.view(np.uint8), self.offsets * self.values.itemsize)

    def as_type(self, dtype: DTypeLike) -> "Ragged":
        """The inverse of `as_bytes`."""
        if self.values.dtype == dtype:
            return self
        return Ragged(self.values.view(dtype), self.offsets // np.dtype(dtype).itemsize)

    def as_json_list(self) -> bytes:
        """Its rows, which are JSON texts, as the members of one list."""
        return b"[%b]" % np.insert(self.values, self.offsets[1:-1], ord(",")).tobytes()

    def take(self, rows: Array) -> "Ragged":
        """Some rows of a column of bytes."""
        return take_from([(self, rows, slice(None))], len(rows))


def take_from(sources: Sequence[tuple[Ragged, Array, Array | slice]], count: int) -> Ragged:
    """Put a column of bytes together. A source is a column, its rows, and their new positions."""
    lengths = np.zeros(count, np.int64)
    spans = [(column.offsets[rows], column.offsets[rows + 1]) for column, rows, _ in sources]
    for (starts, ends), (_, _, positions) in zip(spans, sources, strict=True):
        lengths[positions] = ends - starts
    taken = Ragged.of_lengths(np.empty(lengths.sum(), np.uint8), lengths)
    for (starts, ends), (column, _, positions) in zip(spans, sources, strict=True):
        copy_spans(column.values, starts, ends, taken.values, taken.offsets[positions])
    return taken


def concatenated(columns: Sequence[Ragged]) -> Ragged:
    offsets, end = [columns[0].offsets[:1]], 0
    for column in columns:
        offsets.append(column.offsets[1:] + end)
        end += len(column.values)
    return Ragged(np.concatenate([column.values for column in columns]), np.concatenate(offsets))


class Columns:
    """Immutable columns of equal length, held as the named arrays that are stored."""

    def __init__(self, arrays: Arrays) -> None:
        self.arrays = arrays
        self.nbytes = sum(array.nbytes for array in arrays.values())
        self.ragged = {
            name: Ragged(values, arrays[name + _OFFSETS])
            for name, values in arrays.items()
            if name + _OFFSETS in arrays
        }
        self._count = min(map(len, self.ragged.values() if self.ragged else arrays.values()))

    @classmethod
    def of(cls, columns: Mapping[str, Array | Ragged]) -> "Columns":
        arrays: dict[str, Array] = {}
        for name, column in columns.items():
            if isinstance(column, Ragged):
                arrays |= {name: column.values, name + _OFFSETS: column.offsets}
            else:
                arrays[name] = column
        return cls(arrays)

    def __len__(self) -> int:
        return self._count

    def by_name(self) -> dict[str, Array | Ragged]:
        names = (name for name in self.arrays if not name.endswith(_OFFSETS))
        return {name: self.ragged.get(name, self.arrays[name]) for name in names}

    def sizes(self, rows: Array) -> Longs:
        """The bytes of each of these rows."""
        ragged = self.ragged.values()
        plain = (self.nbytes - sum(column.nbytes for column in ragged)) // max(self._count, 1)
        return sum((column.sizes(rows) for column in ragged), np.full(len(rows), plain))

    def rows(self, some: slice) -> "Columns":
        """A copy of a run of rows."""
        is_kept = np.zeros(self._count, np.bool_)
        is_kept[some] = True
        return gather([(self, is_kept)])

    def only(self, *names: str) -> "Columns":
        columns = self.by_name()
        return Columns.of({name: columns[name] for name in names})


def gather(sources: Sequence[tuple[Columns, Mask | None]]) -> Columns:
    """The flagged rows of several runs, as one run. None flags all rows."""
    first, gathered = sources[0][0], dict[str, Array | Ragged]()
    for name in first.by_name():
        if name in first.ragged:
            gathered[name] = concatenated([_kept(run.ragged[name], keep) for run, keep in sources])
        else:
            gathered[name] = _gather_plain([(run.arrays[name], keep) for run, keep in sources])
    return Columns.of(gathered)


def slices_of(sizes: Array, most: int) -> list[slice]:
    """Runs of rows whose sizes add up to at most `most`. A larger row has a run to itself."""
    ends, cuts = np.cumsum(sizes), [0]
    while (start := cuts[-1]) < len(ends):
        stop = ends.searchsorted(ends[start] - sizes[start] + most, "right")
        cuts.append(max(int(stop), start + 1))
    return [slice(*pair) for pair in pairwise(cuts)]


def _gather_plain(picks: list[tuple[Array, Mask | None]]) -> Array:
    """Straight into the result, so that a merge needs room for one copy and not two."""
    first, start = picks[0][0], 0
    counts = [len(array) if keep is None else int(keep.sum()) for array, keep in picks]
    result = np.empty((sum(counts), *first.shape[1:]), first.dtype)
    for (array, keep), count in zip(picks, counts, strict=True):
        if keep is None:
            result[start : start + count] = array
        else:
            rows = np.flatnonzero(keep)
            np.take(array, rows, axis=0, out=result[start : start + count], mode="clip")
        start += count
    return result


def _kept(column: Ragged, keep: Mask | None) -> Ragged:
    if keep is None:
        return column
    return column.as_bytes().take(np.flatnonzero(keep)).as_type(column.values.dtype)
