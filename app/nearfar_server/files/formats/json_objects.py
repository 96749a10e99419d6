"""The rows of a file that is one JSON object, in the shapes that pandas and others write."""

import re
from typing import Any, NamedTuple

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files import names
from nearfar_server.files.options import FileOptions
from nearfar_server.files.readings import Evidence, Reading, choose, signs
from nearfar_server.files.table import UNNAMED_INDEX, no_such_dataset

_KEYS = "key"
_COORDINATE = re.compile(r"[xyz]|([a-z]|dim|emb|col|feature|factor)_?\d+", re.IGNORECASE)


class Rows(NamedTuple):
    rows: list[Any]
    index_column: str | None
    facts: dict[str, Any]


def rows_of_object(document: dict[str, Any], options: FileOptions) -> Rows:
    if wanted := options.dataset:
        if wanted not in document:
            raise no_such_dataset(wanted, document)
        inner = document[wanted]
        found = Rows(inner if isinstance(inner, list) else [inner], None, {})
        if isinstance(inner, dict):
            found = rows_of_object(inner, options.model_copy(update={"dataset": None}))
        return found._replace(facts=found.facts | {"dataset": wanted})
    if not options.orient and document.keys() - {"index"} == {"columns", "data"}:
        return _split(**document)
    chosen = options.orient or choose(
        "the JSON object can be read in several ways", _readings(document)
    )
    if isinstance(chosen, dict):
        return rows_of_object(document, options.model_copy(update=chosen))
    read = {"records": _one_record, "columns": _by_column, "index": _by_id}[chosen]
    return Rows(*read(document), {"orient": chosen})


def _readings(document: dict[str, Any]) -> list[Reading[Any]]:
    values = list(document.values())
    are_lists, are_objects = (all(isinstance(v, kind) for v in values) for kind in (list, dict))
    has_names = any(map(names.is_familiar, list(document)[:1000])) and len(document) < 5000
    wrappers = [key for key, value in document.items() if _are_records(value)]
    if wrappers and not any(map(names.is_id, document)):
        return [
            Reading({"dataset": key}, f"dataset={key}", Evidence.CONTENT, "for the records in it")
            for key in wrappers
        ]
    if not values or not (are_lists or are_objects):
        is_mixed = len(set(map(type, values))) > 1
        is_record = has_names or (is_mixed and not all(map(str.isdecimal, document)))
        orient = "records" if is_record else "index"
        return [Reading(orient, f"orient={orient}", Evidence.CONTENT)]

    is_even = len(set(map(len, values))) == 1
    if are_lists:
        is_nested = any(isinstance(one, list | dict) for value in values for one in value[:1])
        are_coordinates = all(map(_COORDINATE.fullmatch, document))
        by_column = signs(names=has_names, nested=is_nested, coordinates=are_coordinates)
        by_id = signs(flat=not (is_nested or has_names))
    else:
        inner = list(values[0])
        by_column = signs(names=has_names or all(map(_COORDINATE.fullmatch, document)))
        by_id = signs(names=any(names.is_familiar(k) or _COORDINATE.fullmatch(k) for k in inner))
        by_column |= signs(numbered_rows=all(map(str.isdecimal, inner)))
        by_id |= signs(numbered_rows=all(map(str.isdecimal, document)))
    readings = [Reading("index", "orient=index", Evidence.CONTENT, "if its keys are ids", by_id)]
    # A lone `{"vector": [1, 2]}` is one line of JSON Lines.
    if are_lists and not is_nested and any(map(_names_a_list, document)):
        readings.append(Reading("records", "orient=records", Evidence.NAME, "if it is one item"))
    if is_even or are_objects:
        meaning = "if its keys name columns"
        readings.append(Reading("columns", "orient=columns", Evidence.CONTENT, meaning, by_column))
    return readings


def _names_a_list(key: str) -> bool:
    return names.stem(key) in (*names.VECTOR_NAMES, *names.VECTOR_HINTS, "set", "tokens")


def _are_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(one, dict) for one in value)


def _one_record(document: dict[str, Any]) -> tuple[list[Any], None]:
    return [document], None


def _by_id(document: dict[str, Any]) -> tuple[list[Any], str]:
    # pandas writes its default index too, which should not outrank a column of ids.
    is_default = list(document) == list(map(str, range(len(document))))
    index = UNNAMED_INDEX if is_default else _KEYS
    rows = []
    for key, value in document.items():
        fields = value if isinstance(value, dict) else {"value": value}
        if index in fields:
            raise InvalidError(
                f"the field {quoted(index)} clashes with the column that holds the object's keys; "
                "rename it"
            )
        rows.append({index: key} | fields)
    return rows, index


def _by_column(document: dict[str, Any]) -> tuple[list[Any], str | None]:
    columns = list(document.values())
    if all(isinstance(column, dict) for column in columns):
        labels = dict.fromkeys(label for column in columns for label in column)
        if len(labels) * len(columns) > 100 * sum(map(len, columns)):
            raise InvalidError("orient: the columns have few rows in common; pass `orient=index`")
        rows = [
            {UNNAMED_INDEX: label} | {name: column.get(label) for name, column in document.items()}
            for label in labels
        ]
        return rows, UNNAMED_INDEX
    if not all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns):
        raise InvalidError("orient: the columns are not lists of equal length")
    return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)], None


def _split(columns: Any, data: Any, index: Any = None) -> Rows:
    """What pandas writes with `orient="split"`."""
    try:
        rows = [dict(zip(map(str, columns), row, strict=True)) for row in data]
        if index is not None:
            rows = [{UNNAMED_INDEX: label} | row for label, row in zip(index, rows, strict=True)]
    except (TypeError, ValueError):
        raise InvalidError("the lengths of `columns`, `index` and `data` do not agree") from None
    return Rows(rows, None if index is None else UNNAMED_INDEX, {})
