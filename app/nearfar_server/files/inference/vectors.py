"""Which columns hold the vector, and which the id."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from nearfar_server.errors import InvalidError
from nearfar_server.files import names
from nearfar_server.files.cells import Sparse, as_number, is_list, is_number, mostly
from nearfar_server.files.columns import Column, Type
from nearfar_server.files.inference.ids import id_column
from nearfar_server.files.inference.long_tables import is_ratings
from nearfar_server.files.options import NONE, VectorOptions
from nearfar_server.files.readings import Evidence, Reading, UnclearError, choose, signs
from nearfar_server.files.table import Table, folded, listing

_NUMBERED = re.compile(r"(\D*)\d+\D?|([a-z])")
_LONG = 16
"""So many numbers together are hardly anything but a vector."""
_AS_SETS = "import it into a set collection (`--kind sets` on the command line)"


def id_and_vector(
    table: Table, options: VectorOptions, dim: int | None
) -> tuple[str | None, list[str]]:
    """`dim` is that of the index, if there is one yet."""
    kept = table.attribute_columns(options)
    kept += [name for name in table.partition_names if not names.is_id_like(name)]
    vector = table.columns("vector_columns", options.vector_columns)
    if not vector and (readings := _readings(table, kept, dim)):
        vector = choose("several columns may hold the vectors", readings)
    if not vector and is_ratings(table):
        raise InvalidError(
            f"this looks like a table of ratings or purchases; {_AS_SETS}. "
            "If its rows are vectors, pass `vector_columns=FIRST..LAST`"
        )
    free = [name for name in table.names if name not in {*vector, *kept}]
    ids = id_column(
        table, options, free, partial(_evidence_for_integer_ids, table, free, bool(vector), dim)
    )
    vector = [name for name in vector if name != ids]
    vector = vector or _coordinates(table, [name for name in free if name != ids])
    if not (ids or options.id_column or options.vector_columns or dim == len(vector)):
        _check_first_coordinate(table, vector)
    return ids, vector


def _readings(table: Table, kept: Sequence[str], dim: int | None) -> list[Reading[list[str]]]:
    """Columns of lists, and series of columns. These signs speak for one:

    - `regular`: all rows have one length; `fits`: it is that of the index.
    - `several`, `long`: it has over two values, or very many.
    - `fractional`: not all values are whole.
    - `together`: the values share a cell or a name.
    - `plain`: it is no mere pair in a text, such as the location `55.6, 12.5`.
    """

    def reading(
        columns: list[str], evidence: Evidence, length: int, **holds: object
    ) -> Reading[list[str]]:
        """`length` is 0 for lists of many lengths."""
        has_fractions = any(_has_fractions(table[name]) for name in columns[:_LONG])
        points = signs(fractional=has_fractions or length >= _LONG, long=length >= _LONG, **holds)
        points |= signs(regular=True, fits=length == dim)
        option = f"vector_columns={_spelled(table, columns)}"
        meaning = f"for {length} values" if length else ""
        return Reading(columns, option, evidence, meaning, points if length else set())

    found = []
    for name in (*table.names, *table.nested_names):
        column, is_named = table[name], folded(name) in names.VECTOR_NAMES
        if name not in kept and column.type == Type.VECTOR:
            length = column.usual_length or 0
            evidence = Evidence.NAME if names.is_vector_like(name) and length else Evidence.CONTENT
            is_plain = length > 2 or is_list(column.filled[0])
            holds = {"together": True, "plain": is_plain, "several": length > 2}
            found.append(
                reading([name], Evidence.DECLARED if is_named else evidence, length, **holds)
            )
        elif name not in kept and is_named:
            found.append(reading([name], Evidence.CONTENT, 0))
    for series in _series(table, kept):
        holds = {"together": True, "plain": True, "several": len(series) > 2}
        is_named = names.is_vector_like(series[0]) or len(series) >= _LONG
        found.append(
            reading(series, Evidence.NAME if is_named else Evidence.CONTENT, len(series), **holds)
        )
    taken = {*kept, *(name for one in found for name in one.value)}
    others = [name for name in table.names if name not in taken and _has_fractions(table[name])]
    if found and len(others) > 1:
        # These never win, since they do not stand together. But they can leave the choice open.
        found.append(reading(others, Evidence.CONTENT, len(others), plain=True))
    return found


def _has_fractions(column: Column) -> bool:
    values = column.numbers
    if column.type == Type.VECTOR:
        lists = (one.values if isinstance(one, Sparse) else one for one in column.lists)
        values = [as_number(value) or 0.0 for one in lists for value in one[:_LONG]]
    return not all(value.is_integer() for value in values)


def _spelled(table: Table, columns: list[str]) -> str:
    if len(columns) > 2:
        start = table.names.index(columns[0])
        if table.names[start : start + len(columns)] == columns or len(columns) > _LONG:
            return f"{columns[0]}..{columns[-1]}"
    return ",".join(columns)


def _series(table: Table, kept: Sequence[str]) -> Iterator[list[str]]:
    """Columns that are named alike, as `f0`, `f1`, `f2`, or as `x`, `y`, `z`."""
    families = defaultdict[str | None, list[str]](list)
    for name in table.names if table.has_names else ():
        match = _NUMBERED.fullmatch(folded(name))
        if match and name not in kept and name != table.index and not names.is_row_labels(name):
            families[match[1]].append(name)
    for family in families.values():
        if len(family) > 1 and mostly(lambda name: table[name].type == Type.NUMBER, family[:50]):
            # By their numbers, so that files whose columns are in another order agree.
            are_distinct = len(set(map(_number_in, family))) == len(family)
            yield sorted(family, key=_number_in) if are_distinct else family


def _number_in(name: str) -> float:
    return float(digits[0]) if (digits := re.search(r"\d+", name)) else 0


def _evidence_for_integer_ids(
    table: Table, free: list[str], has_vector: bool, dim: int | None, first: str
) -> Evidence | None:
    """What speaks for ids in a first column of whole numbers, whose name says nothing."""
    column = table[first]
    counts_up = len(column.numbers) > 2 and set(np.diff(column.numbers)) == {1}
    if has_vector or any(re.match(r"0\d", str(cell)) for cell in column.filled):
        # It is no coordinate, so it holds ids or an attribute.
        leads = first == names.without_row_labels(table.names)[0]
        evidence = Evidence.CONTENT if leads or counts_up else Evidence.POSSIBLE
        return evidence if column.is_unique else None
    others = [name for name in names.without_row_labels(free) if name != first]
    numeric = [name for name in others if table[name].type == Type.NUMBER]
    if not numeric or column.distinct_share < 0.9:
        return None
    # It holds ids or the first coordinate.
    stands_out = not any(table[name].is_whole for name in numeric)
    if dim == len(numeric) or (not dim and stands_out and (counts_up or len(column.cells) > 9)):
        return Evidence.CONTENT
    return None if dim == len(numeric) + 1 and not counts_up else Evidence.POSSIBLE


def _coordinates(table: Table, free: list[str]) -> list[str]:
    """All columns of numbers, unless some count things while others measure them."""
    free = [name for name in free if not (names.is_id_like(name) or names.is_row_labels(name))]
    numeric = [name for name in free if table[name].type == Type.NUMBER]
    if not numeric:
        raise InvalidError(
            f"no column holds vectors or coordinates; the file has {listing(table.names)}. "
            f"Name them with `vector_columns`, or {_AS_SETS}"
        )
    if len(free) == 1 and isinstance(table.head.columns[free[0]], np.ndarray):
        raise InvalidError(
            "expected a matrix, but the array is flat; for one vector, save it as .reshape(1, -1)"
        )
    if not table.has_names:
        # A column that is partly numbers is more likely damaged than an attribute.
        cells = (table[name].filled[:50] or [""] for name in free)
        shares = np.array([np.mean([is_number(str(c).strip("()")) for c in one]) for one in cells])
        positions = np.flatnonzero(shares >= min(0.2, shares.max()))
        return free[positions[0] : positions[-1] + 1]
    if len({table[name].is_whole for name in numeric}) > 1 or len(numeric) == 1 < len(free):
        raise UnclearError(
            f"it is unclear which of {listing(numeric)} are coordinates; "
            "pass `vector_columns=FIRST..LAST`"
        )
    return numeric


def _check_first_coordinate(table: Table, vector: list[str]) -> None:
    """Ids that were saved as a part of the matrix are distinct whole numbers among fractions."""
    first, *rest = (table[name] for name in vector[:_LONG])
    are_ids = len(first.numbers) > 9 and first.is_unique and not _has_fractions(first)
    if are_ids and rest and all(map(_has_fractions, rest)):
        raise UnclearError(
            f"the column {listing(vector[:1])} may hold ids or coordinates; "
            f"pass `id_column={vector[0]}`, or `id_column={NONE}` to number the rows"
        )
