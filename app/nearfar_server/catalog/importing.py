"""Importing a file as a job. Its items become durable and visible in one step, at its end."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from nearfar_server.cancellation import current_check
from nearfar_server.catalog.attributes.names import some_names
from nearfar_server.catalog.collection.base import Collection
from nearfar_server.catalog.collection.columns import Columns, gather
from nearfar_server.catalog.collection.parts import Snapshot
from nearfar_server.catalog.collection.upserts import Revise, upsert_all
from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.resources.filter import Filter
from nearfar_server.catalog.resources.index import Index
from nearfar_server.catalog.resources.sets.collection import SetCollection
from nearfar_server.catalog.resources.sets.events import added_to_stored
from nearfar_server.errors import ConflictError, InvalidError, quoted
from nearfar_server.files.codes import CodeReader
from nearfar_server.files.options import CodeOptions, ItemOptions, SetOptions, VectorOptions
from nearfar_server.files.preview import preview
from nearfar_server.files.sets import SetReader
from nearfar_server.files.source import Content, Source, opened
from nearfar_server.files.vectors import VectorReader
from nearfar_server.files.workspace import Limits
from nearfar_server.jobs import Job
from nearfar_server.memory import current_reservation, release_memory, temporarily
from nearfar_server.storage import Record

_WRITE_ROWS = 1 << 17
_BYTES_PER_BYTE, _MOST_READING_BYTES = 64, 12 << 20
"""Three batches are held as Python objects: the first, the present one, and one read ahead."""

_Rows = tuple[Iterator[Columns], Revise | None]
"""The rows of a file, piece by piece, and how they are to be combined with the stored ones."""


def start_import(
    catalog: Catalog, target: Collection[Any, Any], content: Content, options: Any
) -> Job:
    def work(job: Job) -> dict[str, Any]:
        start, rows, result = time.perf_counter(), 0, dict[str, Any]()

        def counted(pieces: Iterable[Columns]) -> Iterator[Columns]:
            nonlocal rows
            for piece in pieces:
                rows, job.progress = rows + len(piece), 0.95 * source.share_read
                job.check()
                yield piece

        def job_record(after: Snapshot[Any]) -> Record:
            added, seconds = after.count - target.snapshot.count, time.perf_counter() - start
            result.update(count=after.count, rows=rows, replaced=rows - added)
            result.update(read_as=source.facts, seconds=round(seconds, 3))
            return job.record_as_done(result)

        try:
            with _opened(catalog, content, options) as source:
                pieces, revise = _READERS[type(target)](target, source, options)
                upsert_all(
                    target,
                    _joined(counted(pieces), catalog.context.memory.piece),
                    job_record,
                    revise,
                )
        finally:
            release_memory()
        return result

    return catalog.jobs.start("import", target.name, work)


def preview_import(
    catalog: Catalog, target: Collection[Any, Any] | None, content: Content, options: Any
) -> dict[str, Any]:
    """`target` is None if the resource does not exist yet."""
    known: Any = None
    if isinstance(target, Index):
        known = target.input_dim
    elif isinstance(target, SetCollection):
        known = target.config.tokenizer is not None
    elif isinstance(target, Filter):
        known = target.config.bits
    with _opened(catalog, content, options) as source:
        return preview(source, options, known)


@contextmanager
def _opened(catalog: Catalog, content: Content, options: Any) -> Iterator[Source]:
    """The file is read in more threads than this one, so they are handed what they need."""
    reservation, context = current_reservation(), catalog.context
    hold = partial(reservation.hold, advice="split the file, or raise NEARFAR_MEMORY_BUDGET")
    limits = Limits(context.settings.max_import, current_check.get(), hold, context.store.scratch)
    with opened(content, options, limits) as source:
        parsed = _BYTES_PER_BYTE * sum(file.size for file in source.files)
        hold(min(parsed, _MOST_READING_BYTES + 2 * context.memory.piece), "reading this file")
        yield source


def _joined(pieces: Iterable[Columns], size: int) -> Iterator[Columns]:
    """The same rows, in runs of about `size` bytes."""
    held: list[Columns] = []
    for piece in pieces:
        held.append(piece)
        if sum(one.nbytes for one in held) >= size or sum(map(len, held)) >= _WRITE_ROWS:
            yield gather([(one, None) for one in held])
            held.clear()
    if held:
        yield gather([(one, None) for one in held])


def _vectors(index: Index, source: Source, options: VectorOptions) -> _Rows:
    reader = VectorReader(source, options, index.input_dim)
    if reader.embedder and index.embedder_digest not in (None, reader.embedder):
        raise InvalidError(
            "the file's vectors were made by a different embedder than this index has; import "
            "them into an index with an equal embedder, or with none"
        )
    reader.check_dim(index.dim if reader.embedder else index.input_dim)
    embeds = bool(index.needs) and not reader.embedder
    _check_numbering(index, reader.id_column, options)
    if reader.attributes and reader.attributes.has_only_folder_names:
        _check_no_other_attributes(index, reader.table.partition_names)

    def pieces() -> Iterator[Columns]:
        for batch, ids, vectors, attributes in reader.items(keep_sparse=embeds):
            with batch.locating_errors(), temporarily():
                rows = index.columns_of(
                    ids, index.admit(vectors) if embeds else vectors, attributes
                )
            yield rows

    return pieces(), None


def _sets(sets: SetCollection, source: Source, options: SetOptions) -> _Rows:
    reader = SetReader(source, options, takes_text=sets.config.tokenizer is not None)
    _check_numbering(sets, reader.id_column, options)
    if sets.config.max_age and reader.times and reader.times.are_implausible:
        raise InvalidError(
            f"time_column: the numbers in {quoted(reader.times.facts['time_column'])} are too "
            "small for recent times, so `max_age` would drop every token; pass `time_column=none`, "
            "or name another column"
        )

    def pieces() -> Iterator[Columns]:
        for batch, ids, contents, attributes, times in reader:
            with batch.locating_errors(), temporarily():
                rows = sets.columns_of(ids, contents, "sets", attributes, times)
            yield rows

    adds = reader.shape == "token_column" and not options.replace
    return pieces(), partial(added_to_stored, sets) if adds else None


def _codes(held: Filter, source: Source, options: CodeOptions) -> _Rows:
    reader = CodeReader(source, options, held.config.bits)

    def pieces() -> Iterator[Columns]:
        for batch, codes in reader:
            with batch.locating_errors(), temporarily():
                rows = Columns.of({"signatures": held.sign(codes, reader.encoding)})
            yield rows

    return pieces(), None


def _check_numbering(target: Collection[Any, Any], ids: str | None, options: ItemOptions) -> None:
    if ids is None and options.first_id is None and (count := target.snapshot.count):
        raise ConflictError(
            "the file has no ids, and its row numbers might replace existing items; pass the "
            f"first number, as in `first_id={count}`, or `first_id=0` to replace them"
        )


def _check_no_other_attributes(index: Index, from_folders: Sequence[str]) -> None:
    if other := next(
        (name for name in some_names(index.snapshot) if name not in from_folders), None
    ):
        raise ConflictError(
            f"the files have no attributes but {quoted(from_folders[0])} from a folder's name, "
            f"which would replace those of existing items, such as {quoted(other)}; pass "
            "`attribute_columns=none` to keep them, or `attribute_columns=all` to replace them"
        )


_READERS: dict[type[Any], Any] = {Index: _vectors, SetCollection: _sets, Filter: _codes}
