"""What can go wrong, each with its HTTP status and its stable code."""

import errno
import logging
import os
import traceback
from contextlib import suppress
from typing import Any, ClassVar

from nearfar import InvalidRequestError
from nearfar_engine import EngineError, InvalidInputError, MemoryBudgetError, TooManyPairsError

logger = logging.getLogger("nearfar")

SYSTEM_REFUSALS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EMFILE, errno.ENFILE, errno.EIO)
"""Errors that say nothing about the content of a file."""
_TO_MAKE_ROOM = {
    errno.ENOSPC: "free some space or delete a resource",
    errno.EDQUOT: "raise the quota or delete a resource",
    errno.EFBIG: "raise the limit on the size of a file",
}


class StartError(Exception):
    """The server cannot start; the message names the cause and how to fix it."""


class OwnerOnlyError(Exception):
    """A query worker cannot answer this request just now, and is to forward it to the owner."""


class ProblemError(Exception):
    """A failure that is reported to the caller. The message is the `detail`."""

    status: ClassVar[int] = 500
    code: ClassVar[str] = "internal"
    title: ClassVar[str] = "Internal error"

    def document(self) -> dict[str, Any]:
        # A detail may quote a request, and so hold half of a surrogate pair.
        detail = str(self).encode(errors="backslashreplace").decode()
        return {"status": self.status, "code": self.code, "title": self.title, "detail": detail}


class UnreadableError(ProblemError):
    status, code, title = 400, "unreadable", "The request cannot be read"


class UnauthorizedError(ProblemError):
    status, code, title = 401, "unauthorized", "A valid key is needed"


class ForbiddenError(ProblemError):
    status, code, title = 403, "forbidden", "The request is not allowed"


class NotFoundError(ProblemError):
    status, code, title = 404, "not_found", "Not found"


class ItemNotFoundError(NotFoundError):
    code, title = "item_not_found", "No such item"


class WrongMethodError(ProblemError):
    status, code, title = 405, "method_not_allowed", "The route does not take this HTTP method"


class ConflictError(ProblemError):
    status, code, title = 409, "conflict", "The request conflicts with what exists"


class TooLargeError(ProblemError):
    status, code, title = 413, "too_large", "The request is too large"


class HeadersTooLargeError(ProblemError):
    status, code, title = 431, "headers_too_large", "The request's headers are too large"


class InvalidError(ProblemError):
    status, code, title = 422, "invalid", "The request is not valid"


class TooManyPairsProblemError(InvalidError):
    code, title = "too_many_pairs", "The join has too many pairs"


class TimedOutError(InvalidError):
    code, title = "timed_out", "The query takes too long"


class BusyError(ProblemError):
    status, code, title = 429, "busy", "The server is busy"


class MemoryBusyError(BusyError):
    """Some work would fit in the memory budget, but not beside the other work."""

    size, what = 0, "this work"
    """The bytes that the work needed in all, and the thing for which it lacked them."""

    @classmethod
    def of(cls, size: int, what: str) -> "MemoryBusyError":
        error = cls(f"other work leaves no memory for {what} just now; try again shortly")
        error.size, error.what = size, what
        return error


class DamagedError(ProblemError):
    status, code, title = 500, "damaged", "Stored data is damaged"


class StorageError(ProblemError):
    """The system refuses to read or write. Unlike damage, this may be temporary."""

    status, code, title = 500, "storage_error", "The data folder cannot be read or written"


class InterruptedJobError(ProblemError):
    status, code, title = 503, "interrupted", "The server stopped during the job"


class NotReadyError(ProblemError):
    status, code, title = 503, "not_ready", "The server is starting"


class ClusterError(ProblemError):
    status, code, title = 503, "cluster_unavailable", "The cluster cannot do this now"


class OutOfMemoryError(ProblemError):
    status, code, title = 507, "out_of_memory", "Not enough memory"


class TooMuchAtOnceError(OutOfMemoryError, MemoryBudgetError):
    """The work needs too much memory while it runs, whether or not its result would fit."""

    def document(self) -> dict[str, Any]:
        return super().document() | {"may_fit_in_parts": True}


class DiskFullError(ProblemError):
    status, code, title = 507, "disk_full", "Not enough disk space"

    def __init__(self, number: int = errno.ENOSPC) -> None:
        super().__init__(
            f"the data folder is full ({os.strerror(number)}); "
            f"{_TO_MAKE_ROOM[number]}, and send this again"
        )


def as_problem(error: Exception) -> ProblemError:
    """What to tell the caller. An unforeseen error is logged, and its text is not passed on."""
    match error:
        case ProblemError():
            return error
        case InvalidInputError() | InvalidRequestError():
            return InvalidError(error)
        case TooManyPairsError():
            return TooManyPairsProblemError(error)
        case MemoryBudgetError():
            return OutOfMemoryError(error)
        case MemoryError():
            return OutOfMemoryError("the server ran out of memory; ask for less at a time")
        case OSError(errno=int(number)) if number in _TO_MAKE_ROOM:
            return DiskFullError(number)
        case OSError(errno=int(number)) if number in SYSTEM_REFUSALS:
            logger.error("A file cannot be used: %s", error)
            return StorageError(f"the server cannot use its files: {os.strerror(number)}")
    logger.error("Unexpected error", exc_info=error)
    return ProblemError("the server met an unexpected error; its log has the details")


def forget_frames(error: BaseException) -> None:
    """Its frames and their callers refer back to it. That cycle would keep their data in memory."""
    traceback.clear_frames(error.__traceback__)
    frame = error.__traceback__ and error.__traceback__.tb_frame
    with suppress(RuntimeError):  # Clearing raises this at the first frame that still runs.
        while frame:
            frame.clear()
            frame = frame.f_back
    if isinstance(error, (ProblemError, EngineError)):  # Any other is logged with its traceback.
        error.__traceback__ = None  # Even a cleared frame keeps its function's closure.


def quoted_name(name: str) -> str:
    """A field or a key as one step of a path, such as `where.$or[1].price`."""
    return name if name.removeprefix("$").isidentifier() and len(name) < 64 else quoted(name)


def quoted(text: object) -> str:
    """A user's value as it appears in a message: escaped, and cut short."""
    shown = repr(text)
    return shown if len(shown) <= 140 else f"{shown[:139]}…"
