"""One table from all the files of an import."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from typing import Any
from urllib.parse import unquote

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.archives import partition_values
from nearfar_server.files.cells import as_id
from nearfar_server.files.formats import arrays, arrow, hdf5, json, matrices, sparse, words, xlsx
from nearfar_server.files.formats.delimited import delimited_table
from nearfar_server.files.formats.detection import binary_format
from nearfar_server.files.formats.ids_file import ids_table, side_by_side
from nearfar_server.files.formats.layout import Layout
from nearfar_server.files.names import is_familiar, is_id
from nearfar_server.files.options import FileOptions
from nearfar_server.files.source import Source
from nearfar_server.files.streams import File
from nearfar_server.files.table import Batch, NoRowsError, Table, listing
from nearfar_server.files.text import Text

TextReader = Callable[[Text], Table]

_BINARY_READERS: dict[str, Callable[[File, FileOptions], Table]] = {
    "parquet": arrow.read_parquet,
    "arrow": arrow.read_arrow,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "safetensors": arrays.read_safetensors,
    "hdf5": hdf5.read_hdf5,
    "xlsx": xlsx.read_xlsx,
    "word2vec-binary": words.read_binary_word2vec,
    **dict.fromkeys(matrices.VECS, matrices.read_vecs),
    **dict.fromkeys(matrices.BINS, matrices.read_bin),
}
_TEXT_READERS: dict[str, TextReader] = {
    "jsonl": json.read_json_lines,
    "json": json.read_json,
    "word2vec": words.read_word_vectors,
    "lines": words.read_lines,
    "mtx": sparse.read_matrix_market,
}
_FREE_FORM = ("json", "jsonl")
"""Formats in which a row may leave out any field."""


def table_of(source: Source, read_plain_text: TextReader) -> Table:
    """`read_plain_text` gets the text that has no evident format, since the same lines mean one
    thing to an index and another to a set collection."""
    tables = _tables(source, read_plain_text)
    if (first := next(tables, None)) is None:
        raise InvalidError("none of the files has rows of data")
    table = first
    if source.is_archive:
        rest = (batch for part in tables for batch in _checked_like(first, part))
        table = replace(first, batches=chain(first.batches, rest))
    if source.ids_file:
        # The options for text are meant for the file that is text.
        options = FileOptions() if "charset" in table.facts else source.options
        options = options.model_copy(update={"format": None, "dataset": None})
        with _naming(source.ids_file):
            ids = _in_archive(_read(source.ids_file, options, ids_table), source.ids_file)
        table = side_by_side(table, ids)
    source.facts |= table.facts
    table.batches = source.workspace.read_ahead(table.batches)
    return table


def read_delimited(text: Text, by_spaces: bool) -> Table:
    """`by_spaces` lets white space separate the columns, where no delimiter does."""
    return delimited_table(text, Layout(text, by_spaces))


def _tables(source: Source, read_plain_text: TextReader) -> Iterator[Table]:
    options = source.options
    if not source.is_archive:
        yield _read(source.files[0], options, read_plain_text)
        return
    for file in source.files:
        with file.resources, _naming(file), suppress(NoRowsError):
            table = _in_archive(_read(file, options, read_plain_text), file)
            # A small part may not show what the first one did.
            shown = {name: table.facts.get(name) for name in ("format", "header", "delimiter")}
            if table.has_names and not shown["header"]:
                del shown["header"]  # The names come from cells such as `hash=f00d`.
            options = options.model_copy(update=shown)
            yield table


def _read(file: File, options: FileOptions, read_plain_text: TextReader) -> Table:
    if not file.head():
        raise NoRowsError("the file is empty")
    form = (options.format or binary_format(file) or "").replace("ndjson", "jsonl")
    if form in _BINARY_READERS:
        table = _BINARY_READERS[form](file, options.model_copy(update={"format": form}))
    else:
        text = Text(file, options)
        form = form or json.json_format(text) or ("mtx" if sparse.is_matrix_market(text) else "")
        table = _TEXT_READERS.get(form, read_plain_text)(text)
        table.facts = {"charset": text.charset} | table.facts
    if options.dataset and "dataset" not in table.facts:
        raise InvalidError("dataset: this file holds only one table; leave the option out")
    table.facts = {"format": form} | table.facts
    return table


def _in_archive(table: Table, file: File) -> Table:
    """Its errors name the file, and it gains the columns that the file's folders stand for."""
    constants: dict[str, Any] = {}
    for name, text in partition_values(file).items():
        value = "" if text == "__HIVE_DEFAULT_PARTITION__" else unquote(text)
        if name not in table.names:
            constants[name] = value if table.is_text or not value.isdecimal() else as_id(value)

    def batches() -> Iterator[Batch]:
        with _naming(file):
            for batch in table.batches:
                added = {n: [one] * len(batch) for n, one in constants.items()}
                yield replace(batch, columns={**batch.columns, **added}, file=file.name)

    return replace(table, batches=batches(), partition_names=list(constants))


def _checked_like(first: Table, part: Table) -> Iterator[Batch]:
    here, there = quoted(part.head.file), quoted(first.head.file)
    gained, lost = set(part.names) - set(first.names), set(first.names) - set(part.names)
    differs = bool(gained or lost)
    if part.facts["format"] in _FREE_FORM:
        is_renamed = any(map(is_familiar, gained)) and any(map(is_familiar, lost))
        differs = is_renamed or any(map(is_id, gained))
    if differs:
        raise InvalidError(
            f"{here} has the columns {listing(part.names)}, and {there} has "
            f"{listing(first.names)}; to read only one, pass `member={first.head.file}`"
        )
    if part.decimal_comma and not first.decimal_comma:
        raise InvalidError(f"{here} has decimal commas, unlike {there}; pass `decimal=comma`")
    return part.batches


@contextmanager
def _naming(file: File) -> Iterator[None]:
    try:
        yield
    except InvalidError as error:
        if quoted(file.name) in str(error):
            raise
        raise type(error)(f"{quoted(file.name)}: {error}") from None
