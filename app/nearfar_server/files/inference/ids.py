"""Which column holds the ids."""

from collections.abc import Callable, Iterator, Sequence
from uuid import UUID

from nearfar_server.files import names
from nearfar_server.files.columns import Column, Type
from nearfar_server.files.options import NONE, ItemOptions
from nearfar_server.files.readings import Evidence, Reading, choose, signs
from nearfar_server.files.table import Table, listing

_LONGEST_ID = 512
"""In bytes. A longer text is a document, not a label."""


def id_column(
    table: Table,
    options: ItemOptions,
    free: Sequence[str],
    evidence_for_integers: Callable[[str], Evidence | None],
    if_repeated: Sequence[Reading[None]] = (),
) -> str | None:
    """Among the `free` columns. None if the rows are to be numbered.

    `evidence_for_integers` tells what speaks for the first of them, if it holds whole numbers.
    `if_repeated` are further readings to offer where the ids repeat.
    """
    if wanted := options.id_column:
        return None if wanted == NONE else table.column("id_column", wanted)
    found = list(_readings(table, free, evidence_for_integers))
    if not found:
        return None
    columns = [str(reading.value) for reading in found]
    numbering = Reading(None, f"id_column={NONE}", Evidence.POSSIBLE, "to number the rows")
    if all(table[name].repeats for name in columns):
        doubt = f"the ids in {listing(columns)} repeat"
        return choose(doubt, [*if_repeated, *found, numbering])
    if len(found) == 1:
        doubt = f"the column {listing(columns)} may hold ids or coordinates"
        return choose(doubt, [*found, numbering])
    return choose("several columns may hold the ids", [*found, numbering])


def _readings(
    table: Table, free: Sequence[str], evidence_for_integers: Callable[[str], Evidence | None]
) -> Iterator[Reading[str | None]]:
    first = next(iter(names.without_row_labels(table.names)), None)
    first_free = next(iter(names.without_row_labels(free)), None)
    for name in free:
        column, is_first = table[name], name == first_free
        evidence: Evidence | None = None
        points = signs(first=is_first and column.is_unique, unique=column.is_unique)
        if names.is_id(name):
            evidence = Evidence.DECLARED
        elif names.is_row_labels(name):
            # An index without a name beats a first column, unless it only counts the rows.
            # Slicing a data frame leaves a range, which is a better id only than a title.
            is_range = isinstance(table.head.columns[name], range)
            is_count = column.counts_from_zero or (is_range and names.stem(first or "") != "title")
            evidence, points = Evidence.CONTENT, set() if is_count else points | {"first", "index"}
        elif name == table.index:
            evidence, points = Evidence.NAME, points | {"first", "index"}
        elif names.is_id_like(name) and column.type not in (Type.VECTOR, Type.LIST, Type.EMPTY):
            evidence = Evidence.NAME
        elif is_first and column.is_whole:
            evidence = evidence_for_integers(name)
        elif name == first and _holds_labels(column):
            evidence, points = Evidence.CONTENT, points | signs(item=_rivals_index(table, name))
        if evidence is None:
            continue
        # Under the name `id`, a later row may well correct an earlier one.
        if column.distinct_share <= 0.5 or (column.repeats and not names.is_id(name)):
            evidence = Evidence.POSSIBLE
        meaning = "" if column.is_unique else "to keep the last row of each id"
        yield Reading(name, f"id_column={name}", evidence, meaning, points)


def _rivals_index(table: Table, name: str) -> bool:
    """Beside `item` with values such as B17, a numeric index may be left from selecting rows."""
    are_single_words = not any(" " in str(cell) for cell in table[name].filled)
    has_numeric_index = any(table[n].is_whole for n in table.names if names.is_row_labels(n))
    return are_single_words and has_numeric_index and names.stem(name) in names.TOKEN_NAMES


def _holds_labels(column: Column) -> bool:
    def is_label(cell: object) -> bool:
        if not isinstance(cell, str):
            return isinstance(cell, UUID)
        return "\n" not in cell and len(cell.encode(errors="replace")) <= _LONGEST_ID

    is_text = column.type in (Type.TEXT, Type.OTHER)
    return is_text and column.is_unique and all(map(is_label, column.cells))
