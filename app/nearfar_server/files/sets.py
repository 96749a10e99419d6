"""Sets or texts from a file: one a line, one a row, or spread over the rows of a long table."""

from array import array
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nearfar_server.errors import InvalidError
from nearfar_server.files import cells, roles
from nearfar_server.files.cells import is_list, is_number, mostly
from nearfar_server.files.delimited import Layout
from nearfar_server.files.exported import (
    exported_attributes,
    exported_ids,
    exported_sets,
    is_export,
)
from nearfar_server.files.formats import DELIMITED, VECTOR_FORMATS, evident_format, table_of
from nearfar_server.files.options import SetOptions, character
from nearfar_server.files.source import Source
from nearfar_server.files.table import Batch, Table, grouped, listing

_SEPARATORS = "\t|;,"
_SHAPES = ("token_column", "list_column", "text_column")


class Contents(NamedTuple):
    batch: Batch
    ids: list[int | str]
    contents: Sequence[Any]
    attributes: list[dict[str, Any]] | None = None


class SetReader:
    """`takes_text` tells if the collection has a tokenizer. If there is none yet, the file does."""

    def __init__(self, source: Source, options: SetOptions, takes_text: bool | None = None) -> None:
        table = self._table = _table(source, options, takes_text)
        self._options, self._is_export = options, is_export(table, options, of_vectors=False)
        if self._is_export:
            self.id_column: str | None = "id"
            self.shape = "text_column" if any(table.head["text"]) else "list_column"
            source.facts |= {"id_column": "id", "attribute_columns": ["attributes"]}
        else:
            self._choose_columns(source, takes_text)

    def _choose_columns(self, source: Source, takes_text: bool | None) -> None:
        table, options = self._table, self._options
        self.shape, self._columns = _named_shape(table, options) or _shape(
            table, options, takes_text
        )
        free = [name for name in table.names if name not in self._columns]
        if self.shape == "token_column" and not options.id_column:
            self.id_column = _owner(free)
        else:
            self.id_column = roles.id_column(
                table, options, free, lambda: table.is_unique(next(iter(free)))
            )
        if self.shape == "token_column" and self.id_column is None:
            raise InvalidError("token_column: say whose tokens they are, with `id_column=NAME`")
        if self.shape == "text_column" and takes_text is False:
            raise InvalidError(
                "text_column: this collection has no `tokenizer`; create one that has"
            )
        is_guess = self.shape != "token_column" and not getattr(options, self.shape)
        if is_guess and self.id_column and table.repeats(self.id_column):
            raise InvalidError(
                f"the ids in {listing([self.id_column])} repeat; say `token_column=NAME` to gather "
                f"their rows into sets, or `{self.shape}={self._columns[0]}` to keep the last"
            )
        source.facts |= {"id_column": self.id_column, self.shape: ",".join(self._columns)}
        if self.shape == "list_column":
            given, sample = options.separator, table.head[self._columns[0]]
            self._separator = character(given) if given else _separator(sample)
            source.facts["separator"] = self._separator

    def __iter__(self) -> Iterator[Contents]:
        if self._is_export:
            for batch in self._table.batches:
                sets = exported_sets(batch)
                yield Contents(batch, exported_ids(batch), sets, exported_attributes(batch))
            return
        ids = roles.id_reader(self._table, self.id_column, self._options)
        if self.shape == "token_column":
            yield from self._gathered()
            return
        for batch in self._table.batches:
            contents: Sequence[Any]
            if self.shape == "list_column":
                contents = batch.read(self._columns[0], self._tokens)
            else:
                texts = zip(*(batch.read(name, _text) for name in self._columns), strict=True)
                contents = [" ".join(filter(None, parts)) for parts in texts]
            yield Contents(batch, ids(batch), contents)

    def _tokens(self, cell: Any) -> list[int | str]:
        is_guess = self._separator == " " and not self._options.separator
        is_plain = is_guess and isinstance(cell, str) and not is_list(cell)
        if is_plain and (marks := [mark for mark in "|;," if mark in cell]):
            raise ValueError(
                f"earlier sets are separated by spaces, and this one has {marks[0]!r}; "
                "say `separator=space`, name the character, or read texts with a `tokenizer`"
            )
        return cells.tokens_of(cell, self._separator)

    def _gathered(self) -> Iterator[Contents]:
        """A row is held as two 32-bit numbers until all rows have been seen."""
        owners, tokens = dict[int | str, int](), dict[int | str, int]()
        owner_of, token_of, first_lines = array("i"), array("i"), array("q")
        ids = roles.id_reader(self._table, self.id_column, self._options)
        as_token = roles.id_converter(self._table, self._columns[0])
        for batch in self._table.batches:
            for line, owner in zip(batch.lines, ids(batch), strict=True):
                if owner not in owners:
                    owners[owner] = len(owners)
                    first_lines.append(line)
                owner_of.append(owners[owner])
            read = batch.read(self._columns[0], as_token)
            token_of.extend(tokens.setdefault(token, len(tokens)) for token in read)
        codes, names = np.frombuffer(owner_of, np.int32), list(tokens)
        order, ends = codes.argsort(kind="stable"), np.bincount(codes).cumsum()
        members, starts = np.frombuffer(token_of, np.int32), np.append(0, ends)
        rows = (
            (line, (owner, [names[code] for code in members[order[a:b]].tolist()]), 8 * (b - a))
            for line, owner, a, b in zip(first_lines, owners, starts, ends, strict=False)
        )
        for lines, held in grouped(rows):
            items, sets = zip(*held, strict=True)
            yield Contents(Batch(lines, {}, self._table.head.unit), list(items), sets)


def _table(source: Source, options: SetOptions, takes_text: bool | None) -> Table:
    form = evident_format(source)
    if form in VECTOR_FORMATS:
        raise InvalidError(f"a file of the format {form} holds vectors; import it into an index")
    says_columns = any(getattr(options, name) for name in (*_SHAPES, "id_column", "delimiter"))
    if form or says_columns or options.header is not None:
        return table_of(source, form, by_spaces=bool(options.token_column))
    layout = Layout(source)
    if layout.header and (layout.is_regular or layout.has_familiar_names):
        return layout.table()
    if layout.is_regular and (source.suffix in DELIMITED or (layout.repeats and not takes_text)):
        raise InvalidError(
            "the lines may be sets, or rows of a table; say `format=lines`, or else "
            "`header=true` or `header=false`, with `id_column` and the column to read"
        )
    return table_of(source, "lines")


def _named_shape(table: Table, options: SetOptions) -> tuple[str, list[str]] | None:
    named = {shape: wanted for shape in _SHAPES if (wanted := getattr(options, shape))}
    if len(named) > 1:
        raise InvalidError("give only one of `token_column`, `list_column` and `text_column`")
    for shape, wanted in named.items():
        several = table.columns(shape, wanted) if shape == "text_column" else []
        return shape, several or [table.column(shape, wanted)]
    return None


def _shape(table: Table, options: SetOptions, takes_text: bool | None) -> tuple[str, list[str]]:
    names = [name for name in table.names if not roles.is_row_labels(name)] or table.names
    owner = table.column("id_column", options.id_column) if options.id_column in names else None
    owner = owner or _owner(names)
    others = [name for name in names if name != owner] if len(names) > 1 else names
    texts = [name for name in others if mostly(_is_text, table.sample(name))]
    lists = [name for name in others if mostly(_is_list, table.sample(name))]
    text = roles.first_named(others, roles.TEXT_NAMES)
    if takes_text and (text or (len(texts) == 1 and not lists)):
        return "text_column", [text or texts[0]]
    listed = roles.first_named(others, roles.LIST_NAMES) or (lists[0] if len(lists) == 1 else None)
    if len(names) > 1 and owner and not listed:
        alike = [name for name in others if roles.is_id_like(name)]
        token = roles.first_named(others, roles.TOKEN_NAMES) or (
            alike[0] if len(alike) == 1 else None
        )
        if not table.is_unique(owner) and (token or len(others) == 1):
            return "token_column", [token or others[0]]
        if token and not text:
            return "token_column", [token]
    if text and takes_text is None and not listed:
        return "text_column", [text]
    if listed or (len(others) == 1 and not text):
        return "list_column", [listed or others[0]]
    raise InvalidError(
        f"it is unclear where the sets are among {listing(table.names)}; say `token_column=NAME` "
        "for one token a row, `list_column=NAME`, or with a tokenizer `text_column=NAME`"
    )


def _owner(names: Sequence[str]) -> str | None:
    names = [name for name in names if not roles.is_row_labels(name)]
    alike = [name for name in names if roles.is_id_like(name)]
    return roles.first_named(names, roles.OWNER_NAMES) or next(iter(alike or names), None)


def _separator(sample: Sequence[Any]) -> str:
    texts = [cell for cell in sample if isinstance(cell, str)]
    counts = {mark: sum(mark in text for text in texts) for mark in _SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    parts = [part for text in texts if best in text for part in text.split(best)]
    by_spaces = sum(" " in text and best not in text for text in texts)
    is_prose = best in ",;" and sum(len(part.split()) for part in parts) > 3 * len(parts)
    return best if counts[best] >= max(by_spaces, 1) and not is_prose else " "


def _is_list(cell: Any) -> bool:
    return is_list(cell) or (isinstance(cell, str) and "|" in cell)


def _is_text(cell: Any) -> bool:
    return isinstance(cell, str) and not is_number(cell)


def _text(cell: Any) -> str:
    if (is_list(cell) and not isinstance(cell, str)) or isinstance(cell, dict | bytes):
        raise ValueError(f"expected a text, got {cells.shown(cell)}")
    return "" if cell is None else str(cell)
