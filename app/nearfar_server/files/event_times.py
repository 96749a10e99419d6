"""The times in a table of events: which column has them, and what its cells mean."""

import re
from collections.abc import Sequence
from datetime import date, datetime
from statistics import median
from typing import Any

from nearfar_server.errors import InvalidError, quoted
from nearfar_server.files import cells, names
from nearfar_server.files.columns import Column
from nearfar_server.files.inference.long_tables import has_unix_times
from nearfar_server.files.instants import iso_instant
from nearfar_server.files.options import NONE, SetOptions
from nearfar_server.files.readings import Evidence, Reading, choose
from nearfar_server.files.table import Batch, Table
from nearfar_server.times import LATEST_IN_SECONDS, seconds_since_1970

_UNITS = ("seconds", "milliseconds", "microseconds", "nanoseconds")
_SERIAL_DAYS = (30_000, 60_000)
"""How a spreadsheet counts the days from 1982 to 2064."""
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(\d{6})?")
_CLOCK = re.compile(r"\d\d?:\d\d")
_EARLIEST_LIKELY = 5e8
"""In 1985."""
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][A-Za-z]{3}|[A-Za-z]{3,9}\.? \d")


class TimeReader:
    def __init__(self, table: Table, name: str, options: SetOptions) -> None:
        self._name, self._order, column = name, options.date_order, table[name]
        self._has_compact_dates = _has_compact_dates(column)
        self._clock = _clock_beside(table, name)
        self.facts = {"time_column": name} | ({"time_of_day": self._clock} if self._clock else {})
        usual = 0 if self._has_compact_dates else median(column.numbers or [0])
        self._power = _power_of(usual)
        if self._power:
            self.facts["time_unit"] = _UNITS[self._power]
        is_counted = bool(column.numbers) and not self._has_compact_dates
        self.are_implausible = is_counted and usual / 1000**self._power < _EARLIEST_LIKELY
        """Whether the numbers may well be durations or steps, and not points in time."""

    def read(self, batch: Batch) -> list[float]:
        if self._clock:
            pairs = zip(batch[self._name], batch[self._clock], strict=True)
            joined = [day and f"{day} {clock or ''}".strip() for day, clock in pairs]
            batch = batch.with_columns({self._name: joined})
        try:
            return batch.read(self._name, self._seconds)
        except InvalidError as error:
            advice = "To import without times, pass `time_column=none`"
            raise InvalidError(f"{error}. {advice}") from None

    def _seconds(self, cell: Any) -> float:
        if cells.is_blank(cell):
            raise ValueError("the time is missing")
        if isinstance(cell, datetime):
            return seconds_since_1970(cell)
        if self._has_compact_dates and (parts := _COMPACT_DATE.fullmatch(str(cell))):
            return seconds_since_1970("T".join(filter(None, parts.groups())))
        if not self._has_compact_dates and (number := cells.as_number(cell)) is not None:
            if _power_of(number) < self._power:
                raise ValueError(f"expected {_UNITS[self._power]}, as in most rows; got {cell}")
            return seconds_since_1970(number / 1000**self._power)
        try:
            text = iso_instant(str(cell).strip(), self._order)
        except ValueError:
            advice = "" if self._order else ", unless you pass `date_order=dmy` or `date_order=mdy`"
            raise ValueError(
                f"expected a time in ISO 8601 or in seconds{advice}; got {quoted(cell)}"
            ) from None
        return seconds_since_1970(text)


def _power_of(number: float) -> int:
    """The position in `_UNITS` of the unit that a time of this size is in."""
    return sum(number >= LATEST_IN_SECONDS * 1000**power for power in range(len(_UNITS) - 1))


def _clock_beside(table: Table, name: str) -> str | None:
    """For a column of days, the one that has their times of day, such as 15:30."""
    if not all(_is_date(cell) and ":" not in str(cell) for cell in table[name].filled):
        return None
    named = (other for other in table.names if "time" in names.words(other) and table[other].filled)
    clocks = [one for one in named if all(_CLOCK.match(str(cell)) for cell in table[one].filled)]
    return clocks[0] if len(clocks) == 1 else None


def time_reader(
    table: Table, options: SetOptions, taken: Sequence[str | None]
) -> TimeReader | None:
    """None if the table has no times. `taken` are the columns of ids and of tokens."""
    if wanted := options.time_column:
        is_none = wanted == NONE and NONE not in table.names
        return None if is_none else TimeReader(table, table.column("time_column", wanted), options)
    free = [name for name in table.names if name not in taken and table[name].filled]
    if not (readings := [one for name in free if (one := _reading(table, name))]):
        return None
    readings.append(Reading("", "time_column=none", Evidence.POSSIBLE, "to import without times"))
    return TimeReader(table, choose("it is unclear which column has the times", readings), options)


def _reading(table: Table, name: str) -> Reading[str] | None:
    column, words, option = table[name], names.words(name), f"time_column={name}"
    has_dates = _has_compact_dates(column) or cells.mostly(_is_date, column.filled)
    has_times = has_dates or has_unix_times(column)
    if "".join(words) in names.TIME_NAMES and (has_times or column.numbers):
        if _SERIAL_DAYS[0] < median(column.numbers or [0]) < _SERIAL_DAYS[1]:
            meaning = "if it holds seconds, and not a spreadsheet's days, which need a date format"
            return Reading(name, option, Evidence.POSSIBLE, meaning)
        return Reading(name, option, Evidence.NAME if has_times else Evidence.CONTENT)
    if has_times and (not table.has_names or not set(words).isdisjoint(names.TIME_WORDS)):
        return Reading(name, option, Evidence.CONTENT)
    return None


def _is_date(cell: Any) -> bool:
    return isinstance(cell, date) or (isinstance(cell, str) and bool(_DATE.match(cell)))


def _has_compact_dates(column: Column) -> bool:
    """Whether it has times such as 20240301 or 20240301153000, which are no Unix times."""
    return bool(column.filled) and all(_COMPACT_DATE.fullmatch(str(one)) for one in column.filled)
