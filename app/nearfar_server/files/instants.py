"""Dates and times as ISO 8601, which is the form that conditions compare as instants."""

import re
from datetime import date

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = (
    r"(?:,?[ T](?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AaPp][Mm])?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?(?: UTC)?)?"
)
_YEAR, _DAY, _MONTH = r"(?P<year>\d{4})", r"(?P<day>\d\d?)", r"(?P<month>\d\d?)"
_NAME = r"(?P<month>[A-Za-z]{3,9})\.?"
_YEAR_FIRST = [f"{_YEAR}[-/]{_MONTH}[-/]{_DAY}"]
_NAMED_MONTH = [f"{_DAY}[- ]{_NAME}[- ]{_YEAR}", f"{_NAME} {_DAY},? {_YEAR}"]
_DATES = {
    None: _YEAR_FIRST,
    "dmy": [*_YEAR_FIRST, *_NAMED_MONTH, f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}"],
    "mdy": [*_YEAR_FIRST, *_NAMED_MONTH, f"{_MONTH}[-/.]{_DAY}[-/.]{_YEAR}"],
}
_FORMS = {
    order: [re.compile(form + _TIME, re.ASCII) for form in forms] for order, forms in _DATES.items()
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d[\d:.]*(Z|[-+][\d:]+)?)?", re.ASCII)


def iso_instant(cell: str, order: str | None) -> str:
    """Without an `order` of day and month, the year must come first. Raises ValueError."""
    if _ISO.fullmatch(cell):
        return cell
    parts = next(filter(None, (form.fullmatch(cell) for form in _FORMS[order])), None)
    if parts is None:
        raise ValueError
    month = parts["month"]
    number = int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) + 1
    day = date(int(parts["year"]), number, int(parts["day"])).isoformat()
    if not parts["hour"]:
        return day
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    zone = {None: "", "UTC": "Z", "GMT": "Z"}.get(parts["zone"], parts["zone"])
    return f"{day}T{hour:02}:{parts['rest']}{zone}"
