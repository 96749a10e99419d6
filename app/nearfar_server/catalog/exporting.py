"""A collection's items as one streamed file, in the order in which they were written."""

from collections.abc import Generator, Iterator
from functools import partial
from typing import Any, Literal

import numpy as np

from nearfar_server.catalog.collection.columns import slices_of
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection, times_at
from nearfar_server.files.item_exports import Chunk, Header, write_ndjson, write_parquet
from nearfar_server.memory import reserve

ExportFormat = Literal["parquet", "ndjson"]

_BYTES_AT_ONCE, _ROWS_AT_ONCE = 4 << 20, 8192
_WRITING_FACTOR = 14
"""How many times their stored size some rows take while they are written. It is measured."""
_SETTINGS = {"metric", "methods", "seed", "tokenizer", "max_tokens", "max_age"}


def export_items(collection: Index | SetCollection, form: ExportFormat) -> Generator[bytes]:
    settings = collection.config.model_dump_json(include=_SETTINGS)
    header = Header(settings=settings)
    if isinstance(collection, Index):
        header = Header(collection.dim, collection.embedder_digest, settings)
    write = write_parquet if form == "parquet" else write_ndjson
    snapshot: Snapshot[Any] = collection.current()
    step = min(collection.context.memory.piece // 4, _BYTES_AT_ONCE)
    largest = max(
        (int(p.sizes(np.flatnonzero(p.mask())).max(initial=0)) for p in snapshot.parts), default=0
    )
    reserve(_WRITING_FACTOR * max(step, largest), "this export", "raise the memory budget")
    return write(header, partial(_chunks, snapshot, step))


def _chunks(snapshot: Snapshot[Any], step: int) -> Iterator[Chunk]:
    for start, part in zip(snapshot.starts, snapshot.parts, strict=False):
        columns, alive = part.columns, np.flatnonzero(part.mask())
        for some in slices_of(np.maximum(part.sizes(alive), step // _ROWS_AT_ONCE), step):
            rows = alive[some]
            ids = list(columns.ragged["ids"].take(rows))
            attributes = [text or b"{}" for text in part.attributes.take(rows)]
            if "vectors" in columns.arrays:
                yield Chunk(ids, columns.arrays["vectors"][rows], attributes)
                continue
            contents = list(columns.ragged["sent"].take(rows))
            pairs = zip(contents, times_at(snapshot, start + rows), strict=True)
            times = [own[:1] if content.startswith(b'"') else own for content, own in pairs]
            yield Chunk(ids, contents, attributes, times)
