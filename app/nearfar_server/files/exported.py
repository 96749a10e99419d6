"""Reading a file that `/export` wrote, with nothing inferred. `item_exports` has its layout."""

from collections.abc import Iterator
from datetime import datetime
from operator import itemgetter
from typing import Any

import numpy as np
import orjson

from nearfar_server.errors import InvalidError
from nearfar_server.files import cells, names
from nearfar_server.files.item_exports import MARK, SETTINGS, VERSION
from nearfar_server.files.options import ALL, NONE, ItemOptions
from nearfar_server.files.table import Batch, Table
from nearfar_server.files.values import plain
from nearfar_server.times import seconds_since_1970

_COMMON_COLUMNS = {MARK, SETTINGS, "id", "id_json", "attributes"}
_VECTOR_COLUMNS, _SET_COLUMNS = {"vector", "embedder"}, {"set", "set_json", "text", "times"}
_OWN_OPTIONS = {("id_column", "id"), ("vector_columns", "vector"), ("attribute_columns", ALL)}
_OWN_OPTIONS |= {("time_column", "times"), ("time_column", NONE)}


def has_mark(table: Table) -> bool:
    return MARK in table.names


def is_export(table: Table, options: ItemOptions, of_vectors: bool) -> bool:
    """Raises if it is one that cannot be read as asked."""
    if not has_mark(table):
        return False
    for problem in _problems(table, options, of_vectors):
        raise InvalidError(f"the column `{MARK}` marks this file as an export, and {problem}")
    return True


def _problems(table: Table, options: ItemOptions, of_vectors: bool) -> Iterator[str]:
    if table.is_text:
        yield "CSV does not keep its types; save it as Parquet or NDJSON"
    if table.head[MARK][0] != VERSION:
        yield f"its version is not {VERSION}; a newer version of nearfar may read it"
    if not {"id", "id_json"} & set(table.names):
        yield "it has no column `id`"
    if of_vectors and "vector" not in table.names:
        yield "it holds no vectors; import it into a set collection"
    if not of_vectors and "vector" in table.names:
        yield "it holds vectors; import it into an index"
    for name, value in options:
        if value and "_column" in name and (name, value) not in _OWN_OPTIONS:
            yield f"its columns are fixed; leave out `{name}`"


def settings(table: Table) -> dict[str, Any]:
    """Of the resource that the file was exported from. Empty for any other file."""
    if not has_mark(table):
        return {}
    return next(filter(None, table.head.read(SETTINGS, _object_of)), {})


def ids(batch: Batch) -> list[int | str]:
    return _with_json(batch, "id").read("id", _exact_id)


def sets(batch: Batch) -> list[Any]:
    """A list of tokens or a text for each row."""
    contents = []
    for row, tokens in enumerate(_with_json(batch, "set").read("set", _tokens_of)):
        if tokens is None and not isinstance(batch["text"][row], str):
            raise batch.error(row, "set", "expected a set or a text")
        contents.append(batch["text"][row] if tokens is None else tokens)
    return contents


def timed_sets(batch: Batch) -> tuple[list[Any], list[list[float] | None]]:
    """Each row's text or tokens, and its times if it has any. Tokens are then oldest first."""
    contents, times = sets(batch), batch.read("times", _times_of)
    for row, (content, own) in enumerate(zip(contents, times, strict=True)):
        if own and isinstance(content, str):
            times[row] = [max(own)]
        elif own is not None and not isinstance(content, str):
            if len(own) != len(content):
                cause = f"expected a time for each of {len(content)} tokens, got {len(own)}"
                raise batch.error(row, "times", f"{cause}; or leave the cell empty")
            by_time = sorted(zip(own, content, strict=True), key=itemgetter(0))
            latest = {str(token): at for at, (_, token) in enumerate(by_time)}
            kept = [by_time[at] for at in sorted(latest.values())]
            times[row], contents[row] = [time for time, _ in kept], [token for _, token in kept]
    return contents, times


def attributes(batch: Batch) -> list[dict[str, Any] | None]:
    """Columns that were added to the file are attributes too. A row without any cell is None."""
    rows: list[Any] = batch.read(
        "attributes", lambda cell: cell if cell is None else _object_of(cell)
    )
    own = _COMMON_COLUMNS | (_VECTOR_COLUMNS if "vector" in batch.columns else _SET_COLUMNS)
    for name in batch.columns:
        if name not in own and not names.is_row_labels(name):
            for row, cell in enumerate(batch.as_written(name)):
                if cell is not None:
                    rows[row] = (rows[row] or {}) | {name: plain(cell)}
    return rows


def _with_json(batch: Batch, name: str) -> Batch:
    """The batch, with the values of the column `NAME_json` in the column `NAME`."""
    if f"{name}_json" not in batch.columns:
        return batch
    parsed = batch.read(f"{name}_json", lambda cell: cell and orjson.loads(cell))
    values = [one if one is not None else own for one, own in zip(parsed, batch[name], strict=True)]
    return batch.with_columns({name: values})


def _exact_id(cell: Any) -> int | str:
    return cell if isinstance(cell, str) and cell else cells.as_id(cell)


def _tokens_of(cell: Any) -> list[int | str] | None:
    if not isinstance(cell, list | None):
        raise ValueError(f"expected a list of tokens, got {cells.shown(cell)}")
    return None if cell is None else list(map(_exact_id, cell))


def _times_of(cell: Any) -> list[float] | None:
    if cell is None:
        return None
    cell = cell.tolist() if isinstance(cell, np.ndarray) else cell  # A row of a matrix.
    if not (isinstance(cell, list) and {int, float, str, datetime}.issuperset(map(type, cell))):
        raise ValueError(f"expected a list of times, got {cells.shown(cell)}")
    return list(map(seconds_since_1970, cell))


def _object_of(cell: Any) -> dict[str, Any]:
    value = orjson.loads(cell) if isinstance(cell, str) else cell
    if not isinstance(value, dict | None):
        raise ValueError(f"expected a JSON object, got {cells.shown(cell)}")
    return value or {}
