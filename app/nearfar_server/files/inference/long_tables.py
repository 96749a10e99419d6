"""Recognising a long table: one with a row for each owner and token, as a table of ratings has."""

from collections.abc import Sequence
from itertools import pairwise

from nearfar_server.files import names
from nearfar_server.files.columns import Column, Type
from nearfar_server.files.table import Table

_WIDEST = 4
"""An owner, a token, a rating and a time."""
_HIGHEST_RATING = 10
_UNIX_TIMES = ((5e8, 2.2e9), (5e11, 2.2e12))
"""From 1985 to 2039, in seconds and in milliseconds."""


def named_owner(table: Table, among: Sequence[str]) -> str | None:
    """A column with gaps, such as the customer of a shop that has guests, comes last."""
    filled = [name for name in among if not table[name].has_blanks]
    return names.first_named(filled, names.OWNER_NAMES) or names.first_named(
        among, names.OWNER_NAMES
    )


def is_ratings(table: Table) -> bool:
    if not table.has_names:
        return len(table.names) <= _WIDEST and _are_ratings([table[n] for n in table.names])
    owner = named_owner(table, table.names)
    if not (owner and names.first_named(table.names, names.TOKEN_NAMES)):
        return False
    return not table[owner].is_unique or bool(names.first_named(table.names, names.RATING_NAMES))


def has_unix_times(column: Column) -> bool:
    times = column.numbers
    return bool(times) and any(a < min(times) <= max(times) < b for a, b in _UNIX_TIMES)


def _are_ratings(columns: Sequence[Column]) -> bool:
    if len(columns) < 3 or not all(one.is_whole or one.type == Type.TEXT for one in columns[:2]):
        return False
    owner, token, *rest = columns
    if any(one.type != Type.NUMBER or not one.numbers for one in rest):
        return False
    if rest[-1].is_whole and has_unix_times(rest[-1]):
        return True
    if not owner.repeats or owner.type == token.type == Type.TEXT:
        return owner.repeats
    are_stars = all(
        0 <= one <= _HIGHEST_RATING and (2 * one).is_integer() for one in rest[0].numbers
    )
    return are_stars and max(token.numbers, default=float("inf")) > _HIGHEST_RATING


def may_be_table(columns: Sequence[Column]) -> bool:
    """For lines that all have the same number of cells, and that may also be one set each.

    In a table, each column has values of its own. Sets of one size are often in ascending order.
    """
    rows, first = len(columns[0].cells), columns[0]
    if len(columns) > _WIDEST:
        return False
    if len(columns) == 2 and (first.repeats or rows >= 10):
        return rows > 2
    if _are_ratings(columns) or (rows > 2 and len({one.is_whole for one in columns}) > 1):
        return True
    if not all(one.is_whole and len(one.numbers) == rows for one in columns):
        return False
    neighbours = list(pairwise(one.numbers for one in columns))
    if all(a < b for left, right in neighbours for a, b in zip(left, right, strict=True)):
        return False
    are_apart = any(max(a) < min(b) or max(b) < min(a) for a, b in neighbours)
    return (are_apart and rows >= 5) or (first.repeats and rows >= 10)
