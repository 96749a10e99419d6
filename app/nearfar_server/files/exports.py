"""A join's whole result as one streamed file."""

import csv
import io
import re
from collections.abc import Generator, Iterable, Iterator
from typing import Any, Literal, Protocol

import orjson

Format = Literal["csv", "ndjson", "parquet"]
MEDIA_TYPES = {
    "csv": "text/csv",
    "ndjson": "application/x-ndjson",
    "parquet": "application/vnd.apache.parquet",
}

_FORMULA_START = re.compile(r'^(?=[\t\r\n])|(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-+=@\uff1d])')
"""Where semicolons or tabs separate, a spreadsheet starts a cell after one, even within quotes."""


class JoinResult(Protocol):
    what: Any
    value: str
    has_integer_ids: bool

    def chunks(self) -> Iterator[list[Any]]: ...


def _columns(result: JoinResult) -> tuple[str, ...]:
    return ("left", "right", result.value) if result.what == "pairs" else ("group", "id")


def _tables(result: JoinResult) -> Iterator[list[Any]]:
    """Chunks of rows. A group takes one row for each of its ids."""
    number = 0
    for chunk in result.chunks():
        if result.what == "pairs":
            yield [pair.values() for pair in chunk]
        else:
            yield [(at, item) for at, group in enumerate(chunk, number) for item in group]
        number += len(chunk)


def _ndjson(result: JoinResult) -> Generator[bytes]:
    for chunk in result.chunks():
        lines = bytearray()
        for entry in chunk:
            lines += orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE)
        yield bytes(lines)


def _csv(result: JoinResult) -> Generator[bytes]:
    yield csv_header(_columns(result))
    yield from map(csv_rows, _tables(result))


def csv_header(names: Iterable[str]) -> bytes:
    """Without a byte-order mark, spreadsheets read the file in a code page."""
    return f"{','.join(names)}\r\n".encode("utf-8-sig")


def csv_rows(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, row) for row in rows)
    return text.getvalue().encode()


def _inert(value: object) -> object:
    """A leading apostrophe makes a spreadsheet take a cell as text."""
    return _FORMULA_START.sub("'", value) if isinstance(value, str) else value


def _parquet(result: JoinResult) -> Generator[bytes]:
    import pyarrow

    ids = pyarrow.int64() if result.has_integer_ids else pyarrow.string()
    kinds = {result.value: pyarrow.float64(), "group": pyarrow.int64()}
    schema = pyarrow.schema([(name, kinds.get(name, ids)) for name in _columns(result)])

    def table_of(rows: list[Any]) -> Any:
        columns = [
            list(map(str, values) if field.type == pyarrow.string() else values)
            for field, values in zip(schema, zip(*rows, strict=True), strict=True)
        ]
        return pyarrow.table(columns, schema=schema)

    return parquet_pieces(schema, map(table_of, _tables(result)))


def parquet_pieces(schema: Any, tables: Iterator[Any]) -> Generator[bytes]:
    """A Parquet file with a row group for each Arrow table."""
    import pyarrow.parquet

    sink = _Pipe()
    with pyarrow.parquet.ParquetWriter(sink, schema, write_page_checksum=True) as writer:
        for table in tables:
            writer.write_table(table)
            yield sink.drain()
    yield sink.drain()


class _Pipe(io.RawIOBase):
    """Holds what is written until it is drained."""

    def __init__(self) -> None:
        self._held = bytearray()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._held += data
        return len(data)

    def drain(self) -> bytes:
        held, self._held = self._held, bytearray()
        return bytes(held)


WRITERS = {"csv": _csv, "ndjson": _ndjson, "parquet": _parquet}
