"""The attributes of a table's rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from nearfar_server.errors import quoted
from nearfar_server.files import cells, names, values
from nearfar_server.files.columns import SAMPLE_ROWS, Type
from nearfar_server.files.instants import iso_instant
from nearfar_server.files.options import ALL, ItemOptions
from nearfar_server.files.table import Batch, Table

AttributeRows = Sequence[dict[str, Any] | None]

_LIST_MARKS = "|;,"


class AttributeReader:
    """`taken` are the columns that hold the id and the content. With `keeps_all`, the others are
    attributes unless the options say otherwise."""

    def __init__(
        self, table: Table, options: ItemOptions, taken: Sequence[str | None], keeps_all: bool
    ) -> None:
        self._table, self._options, self._taken = table, options, set(taken)
        self._named = table.attribute_columns(options)
        wanted = options.attribute_columns
        self._keeps_all = keeps_all if wanted is None else wanted == ALL and not self._named
        self._split = table.columns("split_columns", options.split_columns)
        self._converters: dict[str, values.Converter] = {}
        self._nested = [name.split(".") for name in table.nested_names if name in self._taken]

    def names(self, batch: Batch) -> list[str]:
        if not self._keeps_all:
            return list(dict.fromkeys(self._named + self._split))
        free = [n for n in batch.columns if n not in self._taken and not names.is_row_labels(n)]
        if self._table.is_text:
            return free
        return [name for name in free if not any(map(values.is_binary, batch[name]))]

    def read(self, batch: Batch) -> AttributeRows | None:
        """A row for which the file gives no attribute, not even an empty one, is None."""
        kept = self.names(batch)
        rows: list[dict[str, Any]] = [{} for _ in range(len(batch) if kept else 0)]
        is_given = [False] * len(rows)
        for name in kept:
            is_container = name in names.CONTAINER_NAMES
            holds_content = any(outer == name for outer, *_ in self._nested)
            for row, value in enumerate(self._values(batch, name)):
                attributes = rows[row]
                if holds_content:  # Such as `_source`, which may have nothing but the vector.
                    is_given[row] |= bool(value)
                elif value is not None or not (is_container or batch.lacks(row, name)):
                    is_given[row] = True
                if is_container and isinstance(value, dict):
                    attributes |= {
                        f"{name}.{key}" if key in kept and key != name else key: one
                        for key, one in value.items()
                        # A Parquet struct has a null for each field that a row lacks.
                        if one is not None or name == "attributes"
                    }
                elif value is not None:
                    attributes[name] = value
        return [one if given else None for one, given in zip(rows, is_given, strict=True)] or None

    def _values(self, batch: Batch, name: str) -> Iterator[Any]:
        column, missing = batch.as_written(name), ("", self._options.null_value)
        if name not in self._converters:
            texts = [cell for cell in column if isinstance(cell, str) and cell not in missing]
            if converter := self._converter(name, texts[:SAMPLE_ROWS]):
                self._converters[name] = converter
        convert = self._converters.get(name, values.as_text if self._table.is_text else str)
        inner = [path for outer, *path in self._nested if outer == name]
        for cell in column:
            if isinstance(cell, str):
                yield None if cell in missing else convert(cell)
            else:
                yield values.plain(_without(cell, inner))

    def _converter(self, name: str, texts: list[str]) -> values.Converter | None:
        """None while the column has shown no value."""
        order = self._options.date_order
        if name in self._split:
            marks = (mark for mark in _LIST_MARKS if any(mark in text for text in texts))
            return partial(_split, next(marks, "|")) if texts else None
        if self._table.is_text:
            return values.text_converter(texts, self._table.decimal_comma, order)
        instant = partial(iso_instant, order=order)
        if texts and order and values.fits(instant, texts):
            return partial(values.or_text, instant)
        return str if texts else None

    @property
    def has_only_folder_names(self) -> bool:
        """Whether the attributes, unasked, are just columns such as `date=2024-03-01`."""
        kept = set(self.names(self._table.head))
        is_unasked = self._options.attribute_columns is None
        return is_unasked and bool(kept) and kept <= set(self._table.partition_names)

    def suggestions(self) -> Iterator[str]:
        """Options that may be wanted for the columns that stay text. Call it after `read`."""
        head, to_split, nulls = self._table.head, [], set[str]()
        for name in self.names(head):
            sample = self._table[name].cells
            texts = {cell for cell in sample if isinstance(cell, str) and cell}
            if not texts or self._converters.get(name, str) not in (str, values.as_text):
                continue
            nulls |= texts & values.NULLS - {values.POSTGRES_NULL, self._options.null_value}
            if sum("|" in text for text in texts) > len(texts) / 10:
                to_split.append(name)
            if self._table.is_text and self._table[name].type == Type.NUMBER:
                yield from self._why_no_numbers(name, texts)
            orders = [
                f"`date_order={order}`"
                for order in ("dmy", "mdy")
                if values.fits(partial(iso_instant, order=order), texts - values.NULLS)
            ]
            if orders and not values.fits(partial(iso_instant, order=None), texts - values.NULLS):
                yield f"{' or '.join(orders)} turns {quoted(name)} into ISO 8601 dates"
        if to_split:
            yield f"`split_columns={','.join(to_split)}` turns texts such as a|b into lists"
        for null in sorted(nulls):
            yield f"`null_value={null}` leaves out that text where it stands for a missing value"

    def _why_no_numbers(self, name: str, texts: set[str]) -> Iterator[str]:
        odd = texts - values.NULLS - {self._options.null_value}
        if text := min((one for one in odd if cells.as_number(one) is None), default=None):
            yield f"{quoted(name)} stays text, since {quoted(text)} is not a plain number"


def _split(mark: str, cell: str) -> list[str] | None:
    return None if cell == values.POSTGRES_NULL else cells.split(cell, mark)


def _without(cell: Any, paths: Sequence[Sequence[str]]) -> Any:
    """An object without the fields at the ends of these paths."""
    if not paths or not isinstance(cell, dict):
        return cell
    return {
        key: _without(value, [path[1:] for path in paths if path[0] == key])
        for key, value in cell.items()
        if [key] not in paths
    }
