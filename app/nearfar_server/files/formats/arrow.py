"""Parquet, and Arrow's own files and streams."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.floats import has_float32, with_short_floats
from nearfar_server.files.formats.arrow_batches import (
    PARQUET_OPTIONS,
    decoded_bytes,
    parquet_batches,
)
from nearfar_server.files.formats.matrices import numbered
from nearfar_server.files.options import FileOptions
from nearfar_server.files.streams import File, reporting_damage
from nearfar_server.files.table import UNNAMED_INDEX, Table, rows_at_once


def read_parquet(file: File, _options: FileOptions) -> Table:
    import pyarrow.parquet

    with reporting_damage("the Parquet file"):
        stream = file.workspace.track(file.path.open("rb"))
        parquet = pyarrow.parquet.ParquetFile(stream, **PARQUET_OPTIONS)
        facts, schema = parquet.metadata, parquet.schema_arrow
        size = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
    file.count(size)

    def batches() -> Iterator[Any]:
        step, count = rows_at_once(4 * size // max(facts.num_rows, 1)), 0
        with stream:
            for rows in parquet_batches(parquet, stream, step, file.workspace):
                count += len(rows)
                file.share_read = count / max(facts.num_rows, count, 1)
                yield rows
        if count != facts.num_rows:
            raise ValueError(f"it lacks rows after row {count}")

    return _table(file, "the Parquet file", schema, batches())


def read_arrow(file: File, _options: FileOptions) -> Table:
    import pyarrow

    with reporting_damage("the Arrow file"):
        if file.head().startswith(b"ARROW1"):
            stream = file.workspace.track(pyarrow.memory_map(str(file.path)))
            reader = pyarrow.ipc.open_file(stream)
            stored = map(reader.get_batch, range(reader.num_record_batches))
        else:
            stored = reader = pyarrow.ipc.open_stream(stream := file.stream())

    def batches() -> Iterator[Any]:
        with stream:
            for rows in stored:
                rows.validate(full=True)  # Before `nbytes` follows its offsets.
                file.workspace.limits.hold(rows.nbytes, "a batch of the Arrow file")
                step = rows_at_once(4 * decoded_bytes(rows) // max(len(rows), 1))
                yield from (rows.slice(start, step) for start in range(0, len(rows), step))

    return _table(file, "the Arrow file", reader.schema, batches())


def _table(file: File, what: str, schema: Any, batches: Iterable[Any]) -> Table:
    with reporting_damage(what):
        index, labels = _pandas_index(schema)
        if twice := [name for name in schema.names if schema.names.count(name) > 1]:
            raise InvalidError(f"the file has two columns named {quoted(twice[0])}; rename one")

    def pieces() -> Iterator[dict[str, Any]]:
        count = size = 0
        with reporting_damage(what):
            for rows in batches:
                file.workspace.check()
                rows.validate(full=True)
                file.count(size := size + rows.nbytes)
                columns = dict(zip(rows.column_names, map(_cells, rows.columns), strict=True))
                if labels is not None:
                    columns[index] = labels[count : count + len(rows)]
                    if len(columns[index]) < len(rows):
                        raise _stale_index()
                count += len(rows)
                yield columns
        if labels is not None and len(labels) != count:
            raise _stale_index()

    return Table(numbered(pieces()), index=index)


def _pandas_index(schema: Any) -> tuple[Any, range | None]:
    """Its name; and its labels if they are evenly spaced, since those are stored in no column."""
    match (schema.pandas_metadata or {}).get("index_columns"):
        case [str(name)] if name in schema.names:
            return name, None
        case [{"kind": "range", "name": name, "start": start, "stop": stop, "step": step}]:
            label = UNNAMED_INDEX if name is None else str(name)
            if (name, start, step) != (None, 0, 1) and label not in schema.names:
                return label, range(start, stop, step)
    return None, None


def _stale_index() -> InvalidError:
    return InvalidError(
        "the pandas index in the file's metadata does not fit its rows; "
        "save it again after .reset_index()"
    )


def _cells(column: Any) -> Any:
    """Lists of numbers that have one length become a matrix, with no Python object for each."""
    import pyarrow
    import pyarrow.compute

    if isinstance(column.type, pyarrow.FixedShapeTensorType):
        column = column.storage
    if pyarrow.types.is_map(column.type):
        return [
            None if pairs is None else dict(pairs)
            for pairs in with_short_floats(column).to_pylist()
        ]
    inner = getattr(column.type, "value_type", None)
    is_lists = inner and not pyarrow.types.is_dictionary(column.type) and not column.null_count
    if is_lists and len(column) and (pyarrow.types.is_floating(inner) or inner == pyarrow.uint8()):
        lengths, values = np.array(pyarrow.compute.list_value_length(column)), column.flatten()
        if lengths.min() == lengths.max() > 0 and not values.null_count:
            return values.to_numpy(zero_copy_only=False).reshape(len(column), -1)
    if pyarrow.types.is_float16(column.type):
        return column.to_numpy(zero_copy_only=False)
    if pyarrow.types.is_timestamp(column.type) and column.type.unit == "ns":
        # Python's own times end at microseconds, and pandas may not be installed.
        column = column.cast(pyarrow.timestamp("us", column.type.tz), safe=False)
    # What a float32 becomes depends on whether it is part of a vector or an attribute.
    return column if has_float32(column.type) else column.to_pylist()
