"""Sets or texts from a file: one a line, one a row, or spread over the rows of a long table."""

from array import array
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs
from nearfar_server.errors import InvalidError
from nearfar_server.files import cells, exported
from nearfar_server.files.attributes import AttributeReader, AttributeRows
from nearfar_server.files.cells import Sparse, is_list
from nearfar_server.files.event_times import TimeReader, time_reader
from nearfar_server.files.formats.reading import table_of
from nearfar_server.files.ids import Id, id_converter, with_ids
from nearfar_server.files.inference.sets import id_and_shape, lines_or_table, separator_of
from nearfar_server.files.options import ALL, NONE, SetOptions, character
from nearfar_server.files.source import Source
from nearfar_server.files.table import Batch, grouped
from nearfar_server.files.values import POSTGRES_NULL

_BYTES_PER_ROW, _BYTES_PER_TIMED_ROW, _BYTES_PER_ID = 30, 64, 120
"""Of a long table, while its rows are sorted."""


class Contents(NamedTuple):
    batch: Batch
    ids: list[Id]
    contents: Sequence[Any]
    attributes: AttributeRows | None = None
    times: Sequence[Sequence[float] | None] | None = None
    """Where a set has any, its tokens are distinct and oldest first. A text has a single time."""


class SetReader:
    """`takes_text` tells if the collection has a tokenizer. If there is none yet, the file does."""

    def __init__(self, source: Source, options: SetOptions, takes_text: bool | None = None) -> None:
        table = self.table = table_of(source, partial(lines_or_table, options, takes_text))
        self._source, self._options = source, options
        self._nulls = (POSTGRES_NULL, "NULL", options.null_value)
        self.attributes: AttributeReader | None = None
        """None for an export, in which nothing is inferred."""
        self.id_column: str | None = "id"
        self.times: TimeReader | None = None
        if exported.is_export(table, options, of_vectors=False):
            self.shape = "text_column" if any(table.head["text"]) else "list_column"
            source.facts |= {"id_column": "id", "attribute_columns": ["attributes"]}
            return
        if table.is_dense_matrix:
            form = table.facts["format"]
            raise InvalidError(
                f"a file of the format {form} holds vectors; import it into an index. "
                "For sets, save a table, or a sparse matrix with scipy.sparse.save_npz"
            )
        self.id_column, (self.shape, self._columns) = id_and_shape(table, options, takes_text)
        source.facts |= {"id_column": self.id_column, self.shape: ",".join(self._columns)}
        if self.shape == "token_column":
            self.times = time_reader(table, options, [self.id_column, *self._columns])
            source.facts |= (self.times.facts if self.times else {}) | {"replace": options.replace}
        elif options.time_column not in (None, NONE):
            raise InvalidError(
                "time_column: times need one token per row; pass `token_column=NAME`"
            )
        if self.shape == "list_column":
            given, sample = options.separator, table[self._columns[0]].cells
            self._separator = character(given) if given else separator_of(sample)
            source.facts["separator"] = self._separator
        self.attributes = AttributeReader(table, options, [self.id_column, *self._columns], False)
        kept = self.attributes.names(table.head)
        if kept and self.shape != "token_column":
            source.facts["attribute_columns"] = kept
        elif kept and options.attribute_columns != ALL:
            raise InvalidError(
                "with one token per row, a set spans many rows and cannot have attributes; leave "
                "out `attribute_columns` and the other attribute options"
            )

    def __iter__(self) -> Iterator[Contents]:
        if self.attributes is None:
            has_times = self._options.time_column != NONE
            for batch in self.table.batches:
                sets, times = (
                    exported.timed_sets(batch) if has_times else (exported.sets(batch), None)
                )
                yield Contents(batch, exported.ids(batch), sets, exported.attributes(batch), times)
        elif self.shape == "token_column":
            yield from self._gathered()
        else:
            has_parts = len(self._source.files) > 1
            for batch, ids in with_ids(self.table, self.id_column, self._options, has_parts):
                yield Contents(batch, ids, self._contents(batch), self.attributes.read(batch))

    def _contents(self, batch: Batch) -> Sequence[Any]:
        if self.shape == "list_column":
            return batch.read(self._columns[0], self._tokens)
        texts = zip(*(batch.read(name, _text) for name in self._columns), strict=True)
        return [" ".join(filter(None, parts)) for parts in texts]

    def _tokens(self, cell: Any) -> list[Id]:
        if isinstance(cell, Sparse):
            # The columns are numbered as the format numbers its rows, or with them from 0.
            first = 0 if self._options.first_id == 0 else self.table.first_number
            return [first + index for index in cell.indices[cell.values != 0].tolist()]
        if self.table.facts["format"] == "csv" and cell in self._nulls:
            return []
        is_guess = self._separator == " " and not self._options.separator
        is_plain = is_guess and isinstance(cell, str) and not is_list(cell)
        if is_plain and (marks := [mark for mark in "|;," if mark in cell]):
            raise ValueError(
                f"it is unclear whether {marks[0]!r} or spaces separate the tokens; pass "
                f"`separator={marks[0]}` or `separator=space`, or read texts with a `tokenizer`"
            )
        return cells.tokens_of(cell, self._separator)

    def _gathered(self) -> Iterator[Contents]:
        """A row is held as two 32-bit numbers and any time, until all rows have been seen."""
        owners, tokens = _Codes(), _Codes()
        owner_of, token_of, time_of, first_lines = array("i"), array("i"), array("d"), array("q")
        owner_column, token_column = str(self.id_column), self._columns[0]
        as_owner, as_token = (id_converter(self.table, n) for n in (owner_column, token_column))
        hold = self._source.files[0].workspace.limits.hold
        for batch in self.table.batches:
            for line, owner in zip(batch.lines, batch.read(owner_column, as_owner), strict=True):
                owner_of.append(code := owners[owner])
                if code == len(first_lines):
                    first_lines.append(line)
            token_of.extend(map(tokens.__getitem__, batch.read(token_column, as_token)))
            time_of.extend(self.times.read(batch) if self.times else ())
            size = len(owner_of) * (_BYTES_PER_TIMED_ROW if self.times else _BYTES_PER_ROW)
            hold(size + _BYTES_PER_ID * (len(owners) + len(tokens)), "the rows of this table")
        codes, members = np.frombuffer(owner_of, np.int32), np.frombuffer(token_of, np.int32)
        times = np.frombuffer(time_of) if self.times else None
        order = codes.argsort(kind="stable") if times is None else _by_time(codes, members, times)
        starts = np.append(0, np.bincount(codes[order]).cumsum())
        size = sum(one.nbytes for one in (codes, members, order, starts, times) if one is not None)
        hold(size + _BYTES_PER_ID * (len(owners) + len(tokens)), "the rows of this table")
        spans = zip(first_lines, owners.ids, starts, starts[1:], strict=False)
        for lines, held in grouped((n, (one, order[a:b]), 8 * (b - a)) for n, one, a, b in spans):
            sets = [[tokens.ids[code] for code in members[rows].tolist()] for _, rows in held]
            own_times = None if times is None else [times[rows].tolist() for _, rows in held]
            batch = Batch(lines, {}, self.table.head.unit)
            yield Contents(batch, [owner for owner, _ in held], sets, None, own_times)


class _Codes(dict[Id, int]):
    """Numbers ids in the order in which they first occur. 7 and "7" get one number."""

    def __init__(self) -> None:
        self.ids: list[Id] = []

    def __missing__(self, item: Id) -> int:
        if (code := self.get(str(item))) is None:
            code = self[str(item)] = len(self.ids)
            self.ids.append(item)
        self[item] = code
        return code


def _by_time(owners: Ints, tokens: Ints, times: Doubles) -> Longs:
    """The latest row for each owner and token, ordered by owner and then by time."""
    order = np.lexsort((-times, tokens, owners))
    is_latest = np.append(True, (np.diff(owners[order]) != 0) | (np.diff(tokens[order]) != 0))
    rows = np.sort(order[is_latest])
    return rows[np.lexsort((times[rows], owners[rows]))]


def _text(cell: Any) -> str:
    if (is_list(cell) and not isinstance(cell, str)) or isinstance(cell, dict | bytes):
        raise ValueError(f"expected a text, got {cells.shown(cell)}")
    return "" if cell is None else str(cell)
