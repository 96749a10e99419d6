"""Whether the query or the job that is running has been cancelled, or has run out of time."""

from collections.abc import Callable
from contextvars import ContextVar

current_check = ContextVar[Callable[[], None]]("current_check", default=lambda: None)
"""Whatever starts some work sets this to a function that raises once the work is to stop."""


def check_cancelled() -> None:
    """Call it now and then in any loop that may take long."""
    current_check.get()()
