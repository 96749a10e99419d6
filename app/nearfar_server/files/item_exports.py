"""The files that `/export` writes.

A row has `id`; `vector`, or else `set` or `text` with `times`; `attributes`; and `nearfar_export`,
which marks the file and gives the version of this layout. Embedded vectors add `embedder`, a digest
of theirs. A set has a time for each token, and a text has one.
`nearfar_settings` is JSON text with the resource's settings; in NDJSON only the first row has it.

A Parquet column has one type. So `attributes` is JSON text there, and ids or tokens that are
neither all signed 64-bit integers nor all strings are JSON text in `id_json` or `set_json`.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Doubles, Floats
from nearfar_server.files.exports import parquet_pieces

MARK, VERSION = "nearfar_export", 1
SETTINGS = "nearfar_settings"


class Header(NamedTuple):
    dim: int | None = None
    """None for sets."""
    embedder: str | None = None
    settings: str = "{}"

    def constants(self) -> dict[str, Any]:
        return {MARK: VERSION} | ({"embedder": self.embedder} if self.embedder else {})


class Chunk(NamedTuple):
    """Some items. All but vectors and times are JSON texts."""

    ids: list[bytes]
    contents: Floats | list[bytes]
    attributes: list[bytes]
    times: Sequence[Doubles] = ()


Chunks = Callable[[], Iterator[Chunk]]
"""Gives the same items each time."""


def write_ndjson(header: Header, chunks: Chunks) -> Generator[bytes]:
    endings = chain(
        [orjson.dumps(header.constants() | {SETTINGS: header.settings})[1:]],
        repeat(orjson.dumps(header.constants())[1:]),
    )
    for chunk in chunks():
        lines = bytearray()
        for row, (item, content, attributes) in enumerate(zip(*chunk[:3], strict=True)):
            if header.dim:
                name, content = b"vector", orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
            else:
                name = b"text" if content.startswith(b'"') else b"set"
                times = orjson.dumps(chunk.times[row], option=orjson.OPT_SERIALIZE_NUMPY)
                content += b',"times":' + times
            lines += b'{"id":%b,"%b":%b,"attributes":%b,%b\n' % (
                item,
                name,
                content,
                attributes,
                next(endings),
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
            columns["times"] = pa.array(chunk.times, pa.list_(pa.float64()))
        columns["attributes"] = pa.array(chunk.attributes, pa.string())
        constants = (header.constants() | {SETTINGS: header.settings}).items()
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
