"""Batches of Parquet and Arrow rows that are small once they are decoded.

A few bytes of such a file can stand for a long string that many rows share, or for a long run of
numbers. So the size of the file says little about that of its rows.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, Any

from nearfar_server.files.workspace import Workspace

PARQUET_OPTIONS = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
_BATCH_BYTES, _MOST_DECODED = 1 << 20, 2 << 20
_COPIES = 4
"""A batch is held decoded, as Python objects and as JSON, while the next one is read."""
_WIDTHS = {"BOOLEAN": 1, "FLOAT": 4, "INT32": 4, "FIXED_LEN_BYTE_ARRAY": 0}
_LONG_STRING = 64 << 10


def parquet_batches(
    parquet: Any, stream: IO[Any], most_rows: int, workspace: Workspace
) -> Iterator[Any]:
    """It decodes only as many rows at a time as would fit if each had the longest strings. Where
    they turn out small, they are put together again."""
    import pyarrow

    held, rows, size = list[Any](), 0, 0
    for number, row_bytes in enumerate(_largest_rows(parquet, stream)):
        count = parquet.metadata.row_group(number).num_rows
        step = max(min(_MOST_DECODED // row_bytes, most_rows, count), 1)
        workspace.limits.hold(_COPIES * step * row_bytes, "decoding the Parquet file")
        for batch in parquet.iter_batches(step, [number], use_threads=False):
            batch.validate(full=True)  # Before `nbytes` follows its offsets.
            held.append(batch)
            rows, size = rows + len(batch), size + decoded_bytes(batch)
            if rows >= most_rows or size >= _BATCH_BYTES:
                yield pyarrow.concat_batches(held) if len(held) > 1 else batch
                held, rows, size = [], 0, 0
    if held:
        yield pyarrow.concat_batches(held)


def decoded_bytes(rows: Any) -> int:
    """The most that a batch takes once each row has its own copy of a dictionary's string."""
    return int(rows.nbytes + len(rows) * sum(map(_longest_shared_value, rows.columns)))


def _largest_rows(parquet: Any, stream: IO[Any]) -> Iterator[int]:
    """For each row group, the bytes of its largest decoded row. Lists have their mean length."""
    import pyarrow.parquet

    facts, leaves = parquet.metadata, list(parquet.schema)
    texts = [at for at, leaf in enumerate(leaves) if leaf.physical_type == "BYTE_ARRAY"]
    coded = pyarrow.parquet.ParquetFile(
        stream, metadata=facts, read_dictionary=texts, **PARQUET_OPTIONS
    )
    for number in range(facts.num_row_groups):
        group, size = facts.row_group(number), 0
        for at, leaf in enumerate(leaves):
            column, width = group.column(at), _WIDTHS.get(leaf.physical_type, 8) + leaf.length
            if "DELTA_BYTE_ARRAY" in column.encodings:  # A string may repeat the one before it.
                width += min(column.total_uncompressed_size, _LONG_STRING)
            elif leaf.physical_type == "BYTE_ARRAY" and column.has_dictionary_page:
                # The first row comes with the whole dictionary.
                for first in islice(coded.reader.iter_batches(1, [number], [at], False), 1):
                    width += _longest_shared_value(first.column(0))
            size += max(column.total_uncompressed_size, width * column.num_values)
        yield size // max(group.num_rows, 1) + 1


def _longest_shared_value(array: Any) -> int:
    """The bytes of the longest string in the dictionaries of an array, at any depth."""
    import pyarrow
    import pyarrow.compute

    if pyarrow.types.is_dictionary(array.type):
        with suppress(pyarrow.ArrowNotImplementedError):  # They are not strings.
            return pyarrow.compute.max(pyarrow.compute.binary_length(array.dictionary)).as_py() or 0
    elif pyarrow.types.is_struct(array.type):
        return sum(_longest_shared_value(array.field(n)) for n in range(array.type.num_fields))
    elif pyarrow.types.is_nested(array.type) and hasattr(array, "values"):
        return _longest_shared_value(array.values)
    return 0
