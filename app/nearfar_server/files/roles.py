"""What a column's name says about it, and which column holds the ids."""

import re
from collections.abc import Callable, Sequence
from itertools import count, islice
from typing import Any

from nearfar_server.errors import InvalidError
from nearfar_server.files.cells import as_id, is_number, mostly
from nearfar_server.files.options import NONE, ItemOptions
from nearfar_server.files.table import Batch, Table, folded, listing

VECTOR_NAMES = ("vector", "vectors", "embedding", "embeddings", "features", "factors", "values")
OWNER_NAMES = ("user", "customer", "basket", "order", "session", "transaction", "invoice")
TOKEN_NAMES = ("token", "item", "product", "movie", "sku", "tag", "article", "track")
LIST_NAMES = ("set", "tokens", "items", "tags", "products", "genres")
TEXT_NAMES = ("text", "content", "body", "title", "description", "name")
CODE_NAMES = ("code", "codes", "hash", "fingerprint", "simhash", "phash", "pdq")

_ID_NAMES = ("id", "ids", "key", "uuid", "sku", "isbn")
_ID_LIKE = re.compile(r"(?i:.*[ _-]id|id[ _-].*)|.*[a-z]I[dD]|id[A-Z].*")
_ROW_LABELS = re.compile(r"unnamed:\d+|index|level0|indexlevel0")
_FAMILIAR = {*VECTOR_NAMES, *OWNER_NAMES, *TOKEN_NAMES, *LIST_NAMES, *TEXT_NAMES, *CODE_NAMES}
_HEADINGS = {f"{name}id" for name in ("", *OWNER_NAMES, *TOKEN_NAMES)}
_TOTALS = ("total", "total:", "totals", "grandtotal", "sum")
_WHOLE_FLOAT = re.compile(r"(0|-?[1-9]\d{0,14})[.,]0", re.ASCII)


def stem(name: str) -> str:
    """`movieId` and `Movie ID` are both about a movie."""
    return folded(name).removesuffix("id")


def is_id_like(name: str) -> bool:
    is_known = folded(name).endswith("id") and stem(name) in _FAMILIAR
    return is_known or folded(name) in _ID_NAMES or bool(_ID_LIKE.fullmatch(name))


def is_row_labels(name: str) -> bool:
    """The index that pandas or R saves along with a table."""
    return bool(_ROW_LABELS.fullmatch(folded(name)))


def is_familiar(name: str) -> bool:
    return folded(name) in _FAMILIAR or is_id_like(name)


def first_named(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    return next((name for one in wanted for name in names if stem(name) == one), None)


def id_column(
    table: Table, options: ItemOptions, free: Sequence[str], by_content: Callable[[], bool]
) -> str | None:
    """Among the `free` columns. `by_content` tells whether the first of them holds ids."""
    if wanted := options.id_column:
        return None if wanted == NONE else table.column("id_column", wanted)
    labels = [name for name in free if is_row_labels(name)]
    names = [name for name in free if name not in labels]
    alike = [name for name in names if is_id_like(name)]
    if plain := [name for name in alike if folded(name) == "id"]:
        return plain[0]
    unique = [name for name in alike if table.is_unique(name)]
    if len(alike) == 1 or (unique and (unique[0] == names[0] or len(unique) == 1)):
        return (unique or alike)[0]
    if alike:
        raise InvalidError(
            f"which of {listing(alike)} holds the ids? Say `id_column=NAME`. "
            "A long table, with a row for each rating or purchase, is imported as sets"
        )
    counted = [str(number) for number in range(len(table.head))]
    if labels and list(map(str, table.head[labels[0]])) != counted:
        return labels[0]
    return names[0] if names and by_content() else next(iter(labels), None)


def id_reader(
    table: Table, column: str | None, options: ItemOptions
) -> Callable[[Batch], list[int | str]]:
    numbers = count(options.first_id or 0)
    if column is None:
        return lambda batch: list(islice(numbers, len(batch)))
    convert = id_converter(table, column)
    return lambda batch: batch.read(column, convert)


def id_converter(table: Table, column: str) -> Callable[[Any], int | str]:
    """For a column of ids or tokens. Only where it holds numbers is there more to do."""
    sample = table.sample(column)
    if not (table.is_text and mostly(is_number, sample)):
        return as_id
    are_floats = mostly(_WHOLE_FLOAT.fullmatch, sample) and not any(
        is_number(cell) and not _WHOLE_FLOAT.fullmatch(cell) for cell in sample
    )

    def convert(cell: str) -> int | str:
        # pandas writes 7.0 for 7 in a column that once had a gap.
        value = as_id(whole[1] if are_floats and (whole := _WHOLE_FLOAT.fullmatch(cell)) else cell)
        if isinstance(value, str) and (folded(value) in _TOTALS or folded(value) in _HEADINGS):
            raise ValueError(f"{value!r} is a heading or a total; remove that row")
        return value

    return convert
