"""Points in time, and durations, which are written like `90s`, `30m`, `12h` or `7d`."""

import re
import time
from datetime import UTC, datetime
from typing import Annotated

from pydantic import BeforeValidator, Field

LATEST_IN_SECONDS = 10**10
"""As seconds this is in the year 2286, so a larger number is in a smaller unit."""

_MOST_AHEAD = 86_400
"""Seconds. That allows for a wrong clock, and for a local time that is sent without its offset."""
_NO_TIME = "expected a time such as 2024-03-01T12:00:00Z, or seconds since 1970 without quotes"
_SECONDS_PER_UNIT = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_FORM = r"^[0-9]{1,10}(\.[0-9]{1,9})?[smhd]$"


def seconds_in(duration: str) -> float:
    return float(duration[:-1]) * _SECONDS_PER_UNIT[duration[-1]]


def _checked(duration: object) -> str:
    if not (isinstance(duration, str) and re.fullmatch(_FORM, duration) and seconds_in(duration)):
        raise ValueError(
            "expected a duration: a number above 0 and the unit s, m, h or d, as in 7d"
        )
    return duration


Duration = Annotated[str, BeforeValidator(_checked), Field(json_schema_extra={"pattern": _FORM})]


def seconds_since_1970(moment: float | str | datetime) -> float:
    """The time of an event, once it has been checked. A date without an offset is in UTC."""
    if isinstance(moment, str):
        try:
            moment = datetime.fromisoformat(moment)
        except ValueError:
            raise ValueError(_NO_TIME) from None
    if isinstance(moment, datetime):
        moment = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    if not moment >= 0:
        raise ValueError("expected a time in 1970 or later")
    if moment > time.time() + _MOST_AHEAD:
        hint = "; give seconds, not milliseconds" if moment > LATEST_IN_SECONDS else ""
        raise ValueError(f"this time is more than a day in the future{hint}")
    return float(moment)
