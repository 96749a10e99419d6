"""Files of named arrays: .npy, .npz and safetensors. One array is the matrix, and the flat arrays
of the same length are further columns."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Array
from nearfar_engine.searching import MAX_DIM
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files import archives, names
from nearfar_server.files.formats import sparse
from nearfar_server.files.formats.matrices import check_ended, numbered, raw_rows
from nearfar_server.files.options import FileOptions
from nearfar_server.files.readings import Evidence, Reading, choose
from nearfar_server.files.streams import File, reporting_damage
from nearfar_server.files.table import Table, no_such_dataset, rows_at_once

_LONGEST_HEADER = 16 << 20
_MAIN_NAMES = (*names.VECTOR_NAMES, "train")
"""In the files of ANN-Benchmarks, `train` holds the items and `test` the queries."""
_TENSOR_TYPES = {"BOOL": "?", "BF16": "<u2"} | {
    f"{letter}{8 * size}": f"<{letter.lower()}{size}"
    for letter in "FIU"
    for size in (1, 2, 4, 8)
    if (letter, size) != ("F", 1)
}


class Stored(NamedTuple):
    """An array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    rows: Callable[[int], Iterator[Array]]
    """Reads it, so many rows at a time."""

    @property
    def row_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.shape[1:])

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 and self.dtype.kind in "fiub" and 1 <= self.shape[1] <= MAX_DIM

    @property
    def is_flat(self) -> bool:
        is_plain = self.dtype.kind in "fiubUSM" and 0 < self.dtype.itemsize < 1 << 20
        return len(self.shape) == 1 and is_plain


def table_of_arrays(arrays: Mapping[str, Stored], wanted: str | None) -> Table:
    name = _named_array(arrays, wanted) if wanted else _main_array(arrays)
    main = arrays[name]
    _check_readable(main, quoted(name))
    columns = {"vector" if main.is_matrix else name: main}
    for other, array in arrays.items():
        if other != name and other not in columns and array.shape == main.shape[:1]:
            _check_readable(array, quoted(other))
            columns[other] = array
    table = _table(columns)
    table.facts["dataset"] = name
    return table


def _table(columns: Mapping[str, Stored]) -> Table:
    step = rows_at_once(sum(array.row_bytes for array in columns.values()))
    pieces = zip(*(map(_decoded, array.rows(step)) for array in columns.values()), strict=True)
    return Table(numbered(dict(zip(columns, piece, strict=True)) for piece in pieces))


def _decoded(rows: Array) -> Any:
    with reporting_damage("an array of texts"):
        if rows.dtype.kind == "S":
            return [text.decode() for text in rows.tolist()]
        if rows.dtype.kind == "U":
            return [text.encode().decode() for text in rows.tolist()]  # Refuses lone surrogates.
        return rows.astype("datetime64[us]") if rows.dtype == "datetime64[ns]" else rows


def _named_array(arrays: Mapping[str, Stored], wanted: str) -> str:
    if (name := wanted if wanted in arrays else wanted.strip("/")) not in arrays:
        raise no_such_dataset(wanted, arrays)
    return name


def _main_array(arrays: Mapping[str, Stored]) -> str:
    if not arrays:
        raise InvalidError("the file holds no arrays")
    matrices = {name: array for name, array in arrays.items() if len(array.shape) > 1} or arrays
    readings = [
        Reading(
            name,
            f"dataset={name}",
            Evidence.NAME if names.stem(name) in _MAIN_NAMES else Evidence.CONTENT,
            f"for {' × '.join(map(str, array.shape)) or 'one'} values",
        )
        for name, array in matrices.items()
    ]
    return choose("the file holds several arrays", readings)


def _check_readable(array: Stored, what: str) -> None:
    if not (array.is_matrix or array.is_flat) or not 0 <= array.shape[0] < 1 << 40:
        advice = "; its objects are pickled, so save it with .astype(str) or numpy.stack"
        advice *= array.dtype.hasobject
        raise InvalidError(
            f"expected a matrix of numbers with rows of up to {MAX_DIM}, or a flat array; {what} "
            f"has the shape {array.shape} and the type {array.dtype}{advice}"
        )


def read_npy(file: File, _options: FileOptions) -> Table:
    _check_readable(array := stored_npy(file), "this one")
    return _table({"vector" if array.is_matrix else "value": array})


def stored_npy(file: File) -> Stored:
    with file.stream() as stream:
        shape, is_by_column, dtype = npy_header(stream)

    def by_row(step: int) -> Iterator[Array]:
        with file.stream() as stream:
            npy_header(stream)
            yield from raw_rows(stream, shape, dtype, step)
            check_ended(stream, shape[0])

    def by_column(step: int) -> Iterator[Array]:
        with file.path.open("rb") as stream:
            npy_header(file.workspace.track(stream))
            origin, (count, dim) = stream.tell(), shape
            if origin + count * dim * dtype.itemsize != file.path.stat().st_size:
                raise InvalidError(
                    f"the file's size does not fit the {count} rows that its header declares; "
                    "copy it again"
                )
            for start in range(0, count, step):
                columns = np.empty((dim, min(step, count - start)), dtype)
                for position, column in enumerate(columns):
                    stream.seek(origin + (position * count + start) * dtype.itemsize)
                    stream.readinto(column.view(np.uint8).data)
                file.share_read = start / count
                yield np.ascontiguousarray(columns.T)

    return Stored(shape, dtype, by_column if is_by_column and len(shape) == 2 else by_row)


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether it is stored column by column, and the type."""
    formats = np.lib.format
    with reporting_damage("the .npy header"):
        is_first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        return read(stream)


def read_npz(file: File, options: FileOptions) -> Table:
    file.uncount()
    members = {one.name.removesuffix(".npy"): one for one in archives.zip_members(file)}
    if members.keys() >= {"format", "shape", "data"}:
        return sparse.scipy_table(partial(_whole_array, members))
    return table_of_arrays({n: stored_npy(one) for n, one in members.items()}, options.dataset)


def _whole_array(members: Mapping[str, File], name: str) -> Array:
    member = members[name]
    member.count(member.size)
    member.workspace.limits.hold(4 * member.size, "the sparse matrix")
    with member.stream() as stream:
        shape, _, dtype = npy_header(stream)
        return np.frombuffer(stream.read(), dtype).reshape(shape)


def read_safetensors(file: File, options: FileOptions) -> Table:
    with file.path.open("rb") as stream, reporting_damage("the safetensors header"):
        if (length := int.from_bytes(stream.read(8), "little")) > _LONGEST_HEADER:
            raise ValueError(f"it claims to have {length} bytes")
        tensors = {
            name: _tensor(file, 8 + length, **entry)
            for name, entry in orjson.loads(stream.read(length)).items()
            if name != "__metadata__"
        }
    return table_of_arrays(tensors, options.dataset)


def _tensor(file: File, origin: int, dtype: str, shape: list[int], data_offsets: Any) -> Stored:
    stored, (start, end) = np.dtype(_TENSOR_TYPES.get(dtype, "V1")), data_offsets
    if not all(type(number) is int and number >= 0 for number in (*shape, start, end)):
        raise ValueError("a size is not a whole number")
    if origin + end > file.path.stat().st_size:
        raise ValueError("a tensor ends after the file does")
    if dtype in _TENSOR_TYPES and end - start != math.prod(shape) * stored.itemsize:
        raise ValueError("a tensor's shape does not fit its size")

    def rows(step: int) -> Iterator[Array]:
        with file.path.open("rb") as stream:
            file.workspace.track(stream).seek(origin + start)
            for some in raw_rows(stream, tuple(shape), stored, step):
                file.share_read = (stream.tell() - origin - start) / (end - start)
                # A bfloat16 is the upper half of a float32.
                yield (some.astype(np.uint32) << 16).view(np.float32) if dtype == "BF16" else some

    return Stored(tuple(shape), stored, rows)
