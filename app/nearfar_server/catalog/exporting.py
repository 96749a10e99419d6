"""A collection's items as one streamed file, in the order in which they were written."""

from collections.abc import Generator, Iterator
from functools import partial
from typing import Any, Literal

import numpy as np

from nearfar_engine.arrays import Floats
from nearfar_engine.task import slices
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets import SetCollection
from nearfar_server.files.item_exports import Chunk, Header, write_ndjson, write_parquet

ExportFormat = Literal["parquet", "ndjson"]

_BYTES_AT_ONCE, _ROWS_AT_ONCE = 4 << 20, 8192


def export_items(collection: Index | SetCollection, form: ExportFormat) -> Generator[bytes]:
    settings = collection.config.model_dump_json(include={"metric", "methods", "seed", "tokenizer"})
    header = Header(settings=settings)
    if isinstance(collection, Index):
        header = Header(collection.dim, collection.embedder_digest, settings)
    write = write_parquet if form == "parquet" else write_ndjson
    return write(header, partial(_chunks, collection.snapshot))


def _chunks(snapshot: Snapshot[Any]) -> Iterator[Chunk]:
    for part in snapshot.parts:
        columns, alive = part.columns, np.flatnonzero(part.mask())
        step = min(_BYTES_AT_ONCE * len(columns) // part.stored_bytes + 1, _ROWS_AT_ONCE)
        for some in slices(len(alive), step):
            rows = alive[some]
            contents: Floats | list[bytes]
            if "vectors" in columns.arrays:
                contents = columns.arrays["vectors"][rows]
            else:
                contents = list(columns.ragged["sent"].take(rows))
            attributes = [text or b"{}" for text in part.attributes.take(rows)]
            yield Chunk(list(columns.ragged["ids"].take(rows)), contents, attributes)
