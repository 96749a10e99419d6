"""A second file that gives the rows of a matrix their ids and attributes."""

from collections.abc import Iterator
from dataclasses import replace

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files import names
from nearfar_server.files.cells import is_list
from nearfar_server.files.formats.delimited import delimited_table
from nearfar_server.files.formats.layout import Layout
from nearfar_server.files.formats.words import read_lines
from nearfar_server.files.table import Batch, Table
from nearfar_server.files.text import Text

_LONE_COLUMN = "ids"


def ids_table(text: Text) -> Table:
    """A wrong guess at the header cannot go unnoticed here, since the rows are counted."""
    layout = Layout(text)
    if not (layout.is_regular or layout.header):
        return read_lines(text)
    layout.header = layout.header is not False
    return delimited_table(text, layout)


def side_by_side(matrix: Table, ids: Table) -> Table:
    """Row i of the result has the cells of row i of both."""
    _check_row_numbers(ids)
    _check_same_ids(matrix, ids)
    batches, index = ids.batches, ids.index
    own = [name for name in ids.names if not _numbers_rows(ids, name)] or ids.names
    if len(own) == 1:
        (name,) = own
        index = name if ids.has_names and names.is_id_like(name) else _LONE_COLUMN
        batches = (_lone_column(batch, name, index) for batch in batches)
    elif not ids.has_names:
        batches = (
            replace(batch, columns={f"column {n}": cells for n, cells in batch.columns.items()})
            for batch in batches
        )
    return replace(
        matrix,
        batches=_zipped(matrix.batches, batches),
        is_text=matrix.is_text or ids.is_text,
        decimal_comma=matrix.decimal_comma if matrix.is_text else ids.decimal_comma,
        index=index,
    )


def _numbers_rows(ids: Table, name: str) -> bool:
    return names.is_row_labels(name) and ids[name].counts_from_zero


def _check_row_numbers(ids: Table) -> None:
    """Refuses a second file that is meant to be looked up, since its rows are in another order."""
    for name in ids.names if len(ids.names) > 1 else ():
        column = ids[name]
        # A JSON object from ids to rows has `value`, and one from rows to ids has `key`.
        is_row = names.is_row_number(name) or (name in ("key", "value") and 0 in column.numbers)
        if is_row and column.is_whole and column.is_unique and not column.ascends:
            raise InvalidError(
                f"ids_file: rows are paired by their order, but {quoted(name)} seems to hold row "
                "numbers in another order; sort the file by it, or else remove that column"
            )


def _check_same_ids(matrix: Table, ids: Table) -> None:
    """Where both files have ids, their first rows must agree."""
    left, right = _id_name(matrix), _id_name(ids)
    if not (left and right):
        return
    pairs = zip(matrix[left].cells, ids[right].cells, strict=False)
    if any(str(a) != str(b) for a, b in pairs):
        raise InvalidError(
            f"ids_file: rows are paired by their order, but the ids in {quoted(right)} differ from "
            f"those in {quoted(left)}; merge the two tables by id, and import the result"
        )


def _id_name(table: Table) -> str | None:
    alike = (name for name in table.names if name == table.index or names.is_id_like(name))
    return next((n for n in alike if table[n].is_unique and not names.is_row_labels(n)), None)


def _lone_column(batch: Batch, name: str, new_name: str) -> Batch:
    cells = batch[name]
    if len(batch) == 1 and is_list(cells[0]) and not isinstance(cells[0], str):
        return Batch(range(len(cells[0])), {new_name: cells[0]}, "row", batch.file)  # A JSON list.
    return replace(batch, columns={new_name: cells})


def _zipped(lefts: Iterator[Batch], rights: Iterator[Batch]) -> Iterator[Batch]:
    left, right, count = next(lefts, None), next(rights, None), 0
    while left and right:
        if shared := left.columns.keys() & right.columns.keys():
            raise InvalidError(
                f"ids_file: both files have a column {quoted(min(shared))}; rename or remove one"
            )
        size = min(len(left), len(right))
        yield left.rows(slice(size)).with_columns(right.rows(slice(size)).columns)
        count += size
        left = left.rows(slice(size, None)) or next(lefts, None)
        right = right.rows(slice(size, None)) or next(rights, None)
    if left or right:
        rows = count + len(left or ()) + sum(map(len, lefts))
        ids = count + len(right or ()) + sum(map(len, rights))
        advice = "; if its header was detected wrongly, pass `header=true` or `header=false`"
        raise InvalidError(
            f"ids_file: it has {ids} rows, and the data has {rows}{advice * (abs(ids - rows) == 1)}"
        )
