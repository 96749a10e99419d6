"""Sparse matrices: SciPy's .npz, and Matrix Market. Each row becomes a `Sparse` cell.

SciPy's own readers are not used, since they trust the file: damaged ones crash the process.
"""

import io
from collections.abc import Callable, Iterator
from itertools import dropwhile, pairwise
from typing import Any

import numpy as np

from nearfar_engine.arrays import Array
from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files.cells import Sparse
from nearfar_server.files.formats.matrices import matrix_table, numbered
from nearfar_server.files.streams import reporting_damage
from nearfar_server.files.table import BATCH_ROWS, Table, rows_at_once
from nearfar_server.files.text import Text

_BYTES_PER_ENTRY = 64
"""While the entries are sorted by row."""
_MOST_EMPTY_ROWS = 1 << 24


def scipy_table(array_named: Callable[[str], Array]) -> Table:
    with reporting_damage("the sparse matrix"):
        layout = array_named("format").astype(str).item()
        (height, width), values = array_named("shape").tolist(), array_named("data")
        if layout == "coo":
            rows, columns = array_named("row"), array_named("col")
        elif layout in ("csr", "csc"):
            lengths, inner = np.diff(array_named("indptr")), array_named("indices")
            if lengths.min(initial=0) < 0 or lengths.sum() != len(inner):
                raise ValueError("its offsets do not fit its entries")
            outer = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
            rows, columns = (outer, inner) if layout == "csr" else (inner, outer)
        else:
            raise InvalidError(
                f"the sparse layout {quoted(layout)} is not supported; convert the matrix with "
                ".tocsr()"
            )
        return Table(numbered(_by_row(rows, columns, values, height, width)))


def _by_row(
    rows: Array, columns: Array, values: Array, height: int, width: int
) -> Iterator[dict[str, Any]]:
    if not rows.shape == columns.shape == values.shape or values.dtype.kind not in "fiub":
        raise ValueError("expected a row, a column and a real number for each entry")
    for positions, size in ((rows, height), (columns, width)):
        if (
            positions.dtype.kind not in "iu"
            or size < 1
            or ((positions < 0) | (positions >= size)).any()
        ):
            raise ValueError(f"an entry lies outside its {height} × {width} cells")
    if height > len(rows) + _MOST_EMPTY_ROWS:
        raise ValueError(f"it claims {height} rows for {len(rows)} entries")
    order = np.argsort(rows, kind="stable")
    sorted_rows, step = rows[order], min(BATCH_ROWS, rows_at_once(64 * len(rows) // height))
    for start in range(0, height, step):
        bounds = np.arange(start, min(start + step, height) + 1).astype(rows.dtype)
        picks = (order[a:b] for a, b in pairwise(sorted_rows.searchsorted(bounds)))
        yield {"vector": [Sparse(width, columns[pick], values[pick]) for pick in picks]}


def is_matrix_market(text: Text) -> bool:
    return text.first_lines[0][1].lstrip().lower().startswith("%%matrixmarket")


def read_matrix_market(text: Text) -> Table:
    """It numbers rows and columns from 1."""
    banner = text.first_lines[0][1].lower().split()
    if len(banner) != 5 or banner[1] != "matrix" or banner[2] not in ("coordinate", "array"):
        raise InvalidError("line 1: expected `%%MatrixMarket matrix coordinate real general`")
    layout, field, symmetry = banner[2:]
    is_dense = layout == "array"
    symmetries = ["general"] if is_dense else ["general", "symmetric"]
    if field == "complex" or symmetry not in symmetries:
        raise InvalidError(
            f"a {quoted(' '.join(banner[2:]))} matrix is not supported; save it as .npz"
        )
    with reporting_damage("the Matrix Market file"):
        lines = dropwhile(lambda line: line[1].lstrip().startswith("%"), text.filled_lines())
        number, sizes = next(lines, (0, ""))
        height, width, *declared = map(int, sizes.split())
        count = height * width if is_dense else declared[0]
        entries = _entries(text, number + 1, 1 if is_dense else 2 if field == "pattern" else 3)
        if len(entries) != count:
            raise ValueError(f"line {number} announces {count} entries, but {len(entries)} follow")
        if is_dense:
            matrix, step = entries.reshape(width, height).T, rows_at_once(8 * width)
            table = matrix_table(matrix[at : at + step] for at in range(0, height, step))
        else:
            rows, columns, values = _coordinates(entries, symmetry == "symmetric")
            table = Table(numbered(_by_row(rows, columns, values, height, width), start=1))
    table.first_number = 1
    return table


def _entries(text: Text, first_line: int, width: int) -> Array:
    pieces, count = [np.zeros((0, width))], 0
    for block in text.blocks(1 << 20, first_line):
        if not block.text.isspace():
            try:
                pieces.append(np.loadtxt(io.StringIO(block.text), ndmin=2, comments=None))
                is_regular = pieces[-1].shape[1] == width
            except ValueError:
                is_regular = False
            if not is_regular:
                first, last = block.numbers[0], block.numbers[-1]
                raise ValueError(f"one of the lines {first} to {last} is not {width} numbers")
            count += len(pieces[-1])
            text.file.workspace.limits.hold(count * _BYTES_PER_ENTRY, "the matrix")
    return np.concatenate(pieces)


def _coordinates(entries: Array, is_symmetric: bool) -> tuple[Array, Array, Array]:
    if is_symmetric:
        mirrored = entries[entries[:, 0] != entries[:, 1]]
        mirrored[:, :2] = mirrored[:, 1::-1]
        entries = np.concatenate([entries, mirrored])
    positions = entries[:, :2]
    if not ((positions == positions.round()) & (abs(positions) < 2**53)).all():
        raise ValueError("a row or a column is not a whole number")
    rows, columns = positions.T.astype(np.int64) - 1
    return rows, columns, entries[:, 2] if entries.shape[1] > 2 else np.ones(len(entries))
