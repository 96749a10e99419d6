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
    batches, index = ids.batches, ids.index
    if len(ids.names) == 1:
        (name,) = ids.names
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


def _lone_column(batch: Batch, name: str, new_name: str) -> Batch:
    cells = batch[name]
    if len(batch) == 1 and is_list(cells[0]) and not isinstance(cells[0], str):
        return Batch(range(len(cells[0])), {new_name: cells[0]}, "row", batch.file)  # A JSON list.
    return replace(batch, columns={new_name: cells})


def _zipped(lefts: Iterator[Batch], rights: Iterator[Batch]) -> Iterator[Batch]:
    left, right, count = next(lefts, None), next(rights, None), 0
    while left and right:
        if shared := left.columns.keys() & right.columns.keys():
            raise InvalidError(f"ids_file: both files have a column {quoted(min(shared))}")
        size = min(len(left), len(right))
        yield left.rows(slice(size)).with_columns(right.rows(slice(size)).columns)
        count += size
        left = left.rows(slice(size, None)) or next(lefts, None)
        right = right.rows(slice(size, None)) or next(rights, None)
    if left or right:
        rows = count + len(left or ()) + sum(map(len, lefts))
        ids = count + len(right or ()) + sum(map(len, rights))
        advice = "; if its header is misjudged, say `header=true` or `header=false`"
        raise InvalidError(
            f"ids_file: it has {ids} rows, and the data has {rows}{advice * (abs(ids - rows) == 1)}"
        )
