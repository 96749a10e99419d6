"""Matrices of raw numbers: the .fvecs family, the .fbin family, and the rows of any such array."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from nearfar_engine.arrays import Array
from nearfar_engine.searching import MAX_DIM
from nearfar_server.errors import InvalidError
from nearfar_server.files.options import FileOptions
from nearfar_server.files.streams import File
from nearfar_server.files.table import Batch, Table, rows_at_once

VECS = {"bvecs": "u1", "fvecs": "<f4", "ivecs": "<i4"}
"""Each row starts with the dimension."""
BINS = {"fbin": "<f4", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}
"""The file starts with the number of rows and the dimension."""


def format_by_sizes(file: File, head: bytes) -> str | None:
    """For a file whose name gives no hint."""
    first, second = (int.from_bytes(head[at : at + 4], "little") for at in (0, 4))
    words = np.frombuffer(head[: len(head) // 4 * 4], "<u4")
    # Integers read as floats would all be denormal.
    are_integers = (words < 1 << 23).all() and words[1 : first + 1].any()
    is_dim = 1 <= first <= MAX_DIM and len(head) >= 4 + first
    for form, step in (("bvecs", 4 + first), ("fvecs", 4 + 4 * first)):
        if is_dim and all(head[at : at + 4] == head[:4] for at in range(0, len(head) - 3, step)):
            return "ivecs" if form == "fvecs" and are_integers else form
    if first and 1 <= second <= MAX_DIM:
        size = file.path.stat().st_size - 8
        if size == 4 * first * second:
            return "ibin" if are_integers else "fbin"
        if size == first * second:
            raise InvalidError(
                "the bytes may be signed or unsigned; pass `format=i8bin` or `format=u8bin`"
            )
    return "fvecs" if is_dim else None


def read_vecs(file: File, options: FileOptions) -> Table:
    return matrix_table(_vecs_rows(file, str(options.format)))


def _vecs_rows(file: File, form: str) -> Iterator[Array]:
    if not 1 <= (dim := int.from_bytes(file.head()[:4], "little")) <= MAX_DIM:
        raise InvalidError(f"the file is not .{form}: it starts with the dimension {dim}")
    record, start = np.dtype([("dim", "<i4"), ("values", VECS[form], (dim,))]), 0
    with file.stream() as stream:
        while data := stream.read(rows_at_once(record.itemsize) * record.itemsize):
            rows = np.frombuffer(data, record, len(data) // record.itemsize)
            if (odd := np.flatnonzero(rows["dim"] != dim)).size:
                raise InvalidError(
                    f"row {start + odd[0]} does not have the {dim} values of the first; "
                    f"the file is damaged, or not .{form}"
                )
            if len(data) % record.itemsize:
                raise InvalidError(f"row {start + len(rows)} is cut short; copy the file again")
            yield rows["values"]
            start += len(rows)


def read_bin(file: File, options: FileOptions) -> Table:
    def rows() -> Iterator[Array]:
        with file.stream() as stream:
            count, dim = (int.from_bytes(stream.read(4), "little") for _ in range(2))
            if not 1 <= dim <= MAX_DIM:
                raise InvalidError(f"the file is not .{options.format}: its dimension is {dim}")
            dtype = np.dtype(BINS[str(options.format)])
            yield from raw_rows(stream, (count, dim), dtype, rows_at_once(dim * dtype.itemsize))
            check_ended(stream, count)

    return matrix_table(rows())


def raw_rows(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype[Any], step: int
) -> Iterator[Array]:
    """An array that is stored row by row, `step` rows at a time."""
    count, *rest = shape
    row_bytes = dtype.itemsize * int(np.prod(rest))
    for start in range(0, count, step):
        size = min(step, count - start)
        if len(data := stream.read(size * row_bytes)) < size * row_bytes:
            raise InvalidError(
                f"the file is cut short: its header declares {count} rows; copy it again"
            )
        yield np.frombuffer(data, dtype).reshape(size, *rest)


def check_ended(stream: IO[bytes], count: int) -> None:
    if stream.read(1):
        raise InvalidError(
            f"the file has more data after its {count} rows; save one array per file"
        )


def matrix_table(pieces: Iterator[Any]) -> Table:
    return Table(numbered({"vector": rows} for rows in pieces))


def numbered(pieces: Iterator[dict[str, Any]], start: int = 0) -> Iterator[Batch]:
    """Batches of a format that has rows, and no lines."""
    for columns in pieces:
        if size := len(next(iter(columns.values()), ())):
            yield Batch(range(start, start + size), columns, "row")
            start += size
