"""The binary formats: NumPy's .npy, the .fvecs family, and Parquet."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from nearfar_engine import CancelledError
from nearfar_engine.arrays import Array
from nearfar_engine.vectors import MAX_DIM
from nearfar_server.errors import InvalidError, ProblemError
from nearfar_server.files.source import Source
from nearfar_server.files.table import BATCH_ROWS, Batch

VECS = {"bvecs": "u1", "fvecs": "<f4", "ivecs": "<i4"}

_BYTES_AT_ONCE = 4 << 20


def vecs_format(head: bytes) -> str | None:
    """Each record starts with the dimension. Integers read as floats would all be denormal."""
    dim = int.from_bytes(head[:4], "little")
    if not 1 <= dim <= MAX_DIM or len(head) < 4 + dim:
        return None
    if all(head[at : at + 4] == head[:4] for at in range(0, len(head) - 3, 4 + dim)):
        return "bvecs"
    words = np.frombuffer(head[: len(head) // 4 * 4], "<u4")
    return "ivecs" if (words < 1 << 23).all() and words[1 : dim + 1].any() else "fvecs"


def vecs(source: Source, form: str) -> Iterator[Batch]:
    if not 1 <= (dim := int.from_bytes(source.head[:4], "little")) <= MAX_DIM:
        raise InvalidError(f"the file is not .{form}: it starts with the dimension {dim}")
    record = np.dtype([("dim", "<i4"), ("values", VECS[form], (dim,))])
    stream, start = source.rewound(), 0
    while data := stream.read(_rows_at_once(record.itemsize) * record.itemsize):
        rows = np.frombuffer(data, record, len(data) // record.itemsize)
        if (odd := np.flatnonzero(rows["dim"] != dim)).size:
            raise InvalidError(
                f"row {start + odd[0]} does not have the {dim} values of the first; "
                f"the file is damaged, or not .{form}"
            )
        if len(data) % record.itemsize:
            raise InvalidError(f"row {start + len(rows)} is cut short; copy the file again")
        yield _matrix(start, rows["values"])
        start += len(rows)


def npy(source: Source) -> Iterator[Batch]:
    stream = source.rewound()
    (count, dim), by_column, dtype = _npy_header(stream)
    origin, step = stream.tell(), _rows_at_once(dim * dtype.itemsize) * (8 if by_column else 1)

    def read(at: int, size: int) -> Array:
        stream.seek(origin + at * dtype.itemsize)
        if len(data := stream.read(size * dtype.itemsize)) < size * dtype.itemsize:
            raise InvalidError(f"the .npy file is cut short of its {count} rows; copy it again")
        return np.frombuffer(data, dtype)

    for start in range(0, count, step):
        size = min(step, count - start)
        if by_column:
            yield _matrix(start, np.stack([read(c * count + start, size) for c in range(dim)], 1))
        else:
            yield _matrix(start, read(start * dim, size * dim).reshape(size, dim))
    if stream.read(1):
        raise InvalidError(f"the .npy file goes on after its {count} rows; save one array a file")


def _npy_header(stream: IO[bytes]) -> tuple[Any, bool, np.dtype[Any]]:
    formats = np.lib.format
    try:
        is_first = formats.read_magic(stream) == (1, 0)
        read = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, by_column, dtype = read(stream)
    except (ProblemError, CancelledError):
        raise
    except Exception as error:  # The header is parsed as Python, which fails in many ways.
        raise InvalidError(f"the .npy header is damaged: {error}") from None
    is_matrix = len(shape) == 2 and 0 <= shape[0] < 1 << 40 and 1 <= shape[1] <= MAX_DIM
    if dtype.kind not in "fiub" or not is_matrix:
        raise InvalidError(
            f"expected a .npy matrix of numbers, with rows of up to {MAX_DIM}; "
            f"this one has the shape {shape} and the type {dtype}"
        )
    return shape, by_column, dtype


def _rows_at_once(row_bytes: int) -> int:
    return min(max(_BYTES_AT_ONCE // row_bytes, 1), 8 * BATCH_ROWS)


def _matrix(start: int, rows: Array) -> Batch:
    return Batch(range(start, start + len(rows)), {"vector": rows}, "row")


def parquet(source: Source) -> Iterator[Batch]:
    import pyarrow
    import pyarrow.parquet

    start = 0
    try:
        options = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
        file = pyarrow.parquet.ParquetFile(source.rewound(), **options)
        facts = file.metadata
        size = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
        step = _rows_at_once(4 * max(size // max(facts.num_rows, 1), 1))
        for rows in file.iter_batches(step, use_threads=False):
            rows.validate(full=True)
            columns = dict(zip(rows.column_names, map(_cells, rows.columns), strict=True))
            yield Batch(range(start, start + len(rows)), columns, "row")
            start += len(rows)
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0]
        raise InvalidError(f"the Parquet file is damaged after row {start}: {cause}") from None
    if start != facts.num_rows:
        raise InvalidError(f"the Parquet file is damaged: it lacks rows after row {start}")


def _cells(column: Any) -> Any:
    """Lists of floats that have one length become a matrix, without a Python object for each."""
    import pyarrow
    import pyarrow.compute

    inner = getattr(column.type, "value_type", None)
    is_lists = inner and not pyarrow.types.is_dictionary(column.type)
    if is_lists and pyarrow.types.is_floating(inner) and not column.null_count:
        lengths = np.array(pyarrow.compute.list_value_length(column))
        if lengths.min() == lengths.max() > 0:
            return column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
    return column.to_pylist()
