"""How a file would be read, and its first items."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
import orjson

from nearfar._codes import decode
from nearfar_engine import SparseRows
from nearfar_server.errors import InvalidError
from nearfar_server.files.attributes import AttributeReader
from nearfar_server.files.codes import CodeReader
from nearfar_server.files.options import CodeOptions, SetOptions, VectorOptions
from nearfar_server.files.sets import SetReader
from nearfar_server.files.source import Source
from nearfar_server.files.vectors import VectorReader

SHOWN = 5


def preview(source: Source, options: Any, known: Any = None) -> dict[str, Any]:
    """`known` is what the reader takes of an existing resource: its `dim`, whether it has a
    tokenizer, or its `bits`."""
    attributes: AttributeReader | None = None
    if isinstance(options, VectorOptions):
        vectors = VectorReader(source, options, known)
        if known and not vectors.embedder:
            vectors.check_dim(known)
        attributes, items = vectors.attributes, _vectors(vectors)
    elif isinstance(options, SetOptions):
        sets = SetReader(source, options, known)
        attributes, items = sets.attributes, _sets(sets)
    else:
        items = _codes(source, options, known)
    first = list(islice(items, SHOWN))
    try:
        orjson.dumps(first)
    except orjson.JSONEncodeError as error:
        raise InvalidError(f"the first items cannot be stored: {error}") from None
    suggestions = list(attributes.suggestions()) if attributes else []
    return {"read_as": source.facts, "items": first, "suggestions": suggestions}


def _vectors(reader: VectorReader) -> Iterator[dict[str, Any]]:
    for _, ids, vectors, attributes in reader.items(keep_sparse=True):
        if isinstance(vectors, SparseRows):
            rows = (slice(*ends) for ends in pairwise(vectors.offsets))
            contents: Iterator[dict[str, Any]] = (
                {"indices": vectors.indices[row].tolist(), "values": _short(vectors.values[row])}
                for row in rows
            )
        else:
            contents = ({"vector": _short(vector)} for vector in vectors)
        for row, content in enumerate(contents):
            yield {
                "id": ids[row],
                **content,
                "attributes": (attributes[row] if attributes else None) or {},
            }


def _short(values: Any) -> list[float]:
    """As an index holds them, in the fewest digits."""
    with np.errstate(over="ignore", invalid="ignore"):
        return [float(str(value)) for value in values.astype(np.float32)]


def _sets(reader: SetReader) -> Iterator[dict[str, Any]]:
    for _, ids, contents, attributes, times in reader:
        for row, content in enumerate(contents):
            name = "text" if isinstance(content, str) else "set"
            yield {
                "id": ids[row],
                name: content,
                **({"times": times[row]} if times and times[row] else {}),
                "attributes": (attributes[row] if attributes else None) or {},
            }


def _codes(source: Source, options: CodeOptions, bits: int | None) -> Iterator[dict[str, Any]]:
    reader = CodeReader(source, options, bits)
    source.facts["bits"] = reader.bits
    for batch, codes in reader:
        with batch.locating_errors():
            decoded = decode(codes[:SHOWN], reader.encoding, reader.bits)
        yield from ({"code": row.tobytes().hex()} for row in decoded)
