"""The files that `/export` writes, and reading them back with nothing inferred.

A row has `id`; `vector`, or else `set` or `text`; `attributes`; and `nearfar_export`, which marks
the file and gives the version of this layout. Embedded vectors add `embedder`, a digest of theirs.

A Parquet column has one type. So `attributes` is JSON text there, and ids or tokens that are
neither all signed 64-bit integers nor all strings are JSON text in `id_json` or `set_json`.
"""

from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Floats
from nearfar_server.errors import InvalidError
from nearfar_server.files import cells
from nearfar_server.files.exports import parquet_pieces
from nearfar_server.files.options import ItemOptions
from nearfar_server.files.table import Batch, Table

MARK, VERSION = "nearfar_export", 1


class Header(NamedTuple):
    dim: int | None = None
    """None for sets."""
    embedder: str | None = None

    def constants(self) -> dict[str, Any]:
        return {MARK: VERSION} | ({"embedder": self.embedder} if self.embedder else {})


class Chunk(NamedTuple):
    """Some items. All but vectors are JSON texts."""

    ids: list[bytes]
    contents: Floats | list[bytes]
    attributes: list[bytes]


Chunks = Callable[[], Iterator[Chunk]]
"""Gives the same items each time."""


def write_ndjson(header: Header, chunks: Chunks) -> Generator[bytes]:
    ending = orjson.dumps(header.constants())[1:]
    for chunk in chunks():
        lines = bytearray()
        for item, content, attributes in zip(*chunk, strict=True):
            if header.dim:
                name, content = b"vector", orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
            else:
                name = b"text" if content.startswith(b'"') else b"set"
            lines += b'{"id":%b,"%b":%b,"attributes":%b,%b\n' % (
                item,
                name,
                content,
                attributes,
                ending,
            )
        yield bytes(lines)


def write_parquet(header: Header, chunks: Chunks) -> Generator[bytes]:
    import pyarrow as pa

    scalars = [pa.int64(), pa.string()]
    id_type = _common_type(scalars, (_parsed(chunk.ids) for chunk in chunks()))
    set_type = None
    if not header.dim:
        sets = (_only(list, _parsed(chunk.contents)) for chunk in chunks())
        set_type = _common_type([pa.list_(kind) for kind in scalars], sets)

    def typed(name: str, values: list[Any], kind: Any) -> dict[str, Any]:
        if kind is not None:
            return {name: pa.array(values, kind)}
        texts = [None if value is None else orjson.dumps(value).decode() for value in values]
        return {f"{name}_json": pa.array(texts, pa.string())}

    def table_of(chunk: Chunk) -> Any:
        columns = typed("id", _parsed(chunk.ids), id_type)
        if header.dim:
            values = pa.array(np.ravel(chunk.contents), pa.float32())
            columns["vector"] = pa.FixedSizeListArray.from_arrays(values, header.dim)
        else:
            contents = _parsed(chunk.contents)
            columns |= typed("set", _only(list, contents), set_type)
            columns["text"] = pa.array(_only(str, contents), pa.string())
        columns["attributes"] = pa.array(chunk.attributes, pa.string())
        constants = header.constants().items()
        return pa.table(columns | {name: pa.repeat(one, len(chunk.ids)) for name, one in constants})

    return parquet_pieces(table_of(Chunk([], [], [])).schema, map(table_of, chunks()))


def _parsed(texts: Any) -> list[Any]:
    values: list[Any] = orjson.loads(b"[%b]" % b",".join(texts))
    return values


def _only(kind: type, values: list[Any]) -> list[Any]:
    return [value if isinstance(value, kind) else None for value in values]


def _common_type(kinds: list[Any], chunks: Iterator[list[Any]]) -> Any:
    """The first of some Arrow types that holds all values, or None."""
    import pyarrow as pa

    def holds(kind: Any, values: list[Any]) -> bool:
        try:
            pa.array(values, kind)
        except (pa.ArrowException, OverflowError):
            return False
        return True

    for values in chunks:
        if not (kinds := [kind for kind in kinds if holds(kind, values)]):
            return None
    return kinds[0]


def is_export(table: Table, options: ItemOptions, content: str) -> bool:
    """`content` is `vector` or `set`. Naming a column has the file read like any other."""
    names_columns = any(value for name, value in options if "_column" in name)
    if MARK not in table.names or table.is_text or names_columns:
        return False
    if table.head[MARK][0] != VERSION:
        raise InvalidError(f"the file's `{MARK}` is not {VERSION}; a later nearfar may read it")
    if ("vector" in table.names) != (content == "vector"):
        other = "sets; import it into a set collection"
        raise InvalidError(
            f"this export holds {'vectors; import it into an index' if content == 'set' else other}"
        )
    return True


def exported_ids(batch: Batch) -> list[int | str]:
    name, parse = _column(batch, "id")
    return batch.read(name, lambda cell: _exact_id(parse(cell)))


def exported_sets(batch: Batch) -> list[Any]:
    """A list of tokens or a text for each row."""
    name, parse = _column(batch, "set")

    def tokens_of(cell: Any) -> list[int | str] | None:
        if cell is not None and not isinstance(cell := parse(cell), list):
            raise ValueError(f"expected a list of tokens, got {cells.shown(cell)}")
        return cell and list(map(_exact_id, cell))

    contents = []
    for row, (tokens, text) in enumerate(
        zip(batch.read(name, tokens_of), batch["text"], strict=True)
    ):
        if tokens is None and not isinstance(text, str):
            raise batch.error(row, name, "expected a set or a text")
        contents.append(text if tokens is None else tokens)
    return contents


def exported_attributes(batch: Batch) -> list[dict[str, Any]]:
    def attributes_of(cell: Any) -> dict[str, Any]:
        attributes = orjson.loads(cell) if isinstance(cell, str) else cell or {}
        if not isinstance(attributes, dict):
            raise ValueError(f"expected a JSON object, got {cells.shown(cell)}")
        return attributes

    return batch.read("attributes", attributes_of)


def _column(batch: Batch, name: str) -> tuple[str, Callable[[Any], Any]]:
    """The column that holds ids or sets, and what turns its cells into their values."""
    return (
        (f"{name}_json", orjson.loads) if f"{name}_json" in batch.columns else (name, lambda c: c)
    )


def _exact_id(cell: Any) -> int | str:
    return cell if isinstance(cell, str) and cell else cells.as_id(cell)
