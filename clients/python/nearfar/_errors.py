"""Everything that the SDK raises."""

from collections.abc import Mapping
from typing import Any


class NearfarError(Exception):
    """The root of the SDK's errors."""


class UnknownAttributeWarning(UserWarning):
    """A request names an attribute that no item has. It was answered all the same."""


class TransportError(NearfarError):
    """No reply came. A write may or may not have been stored."""


class WaitTimeoutError(NearfarError, TimeoutError):
    """A job did not end in the time given. It is still running."""


class ApiError(NearfarError):
    """A request was refused, and changed nothing. `code` is stable, and `detail` is for people."""

    def __init__(self, detail: str, status: int = 422, code: str = "invalid") -> None:
        super().__init__(detail)
        self.detail, self.status, self.code = detail, status, code


class InvalidRequestError(ApiError, ValueError):
    """The request is unreadable, too large or not valid (400, 413, 422)."""


class AuthError(ApiError):
    """The key is missing or wrong, or may only read (401, 403)."""


class NotFoundError(ApiError):
    """There is no such resource, item or job (404)."""


class ConflictError(ApiError):
    """The request conflicts with what exists (409)."""


class BusyError(ApiError):
    """The server was still busy or starting after every retry (429, 503)."""


class OutOfSpaceError(ApiError):
    """The server lacks the memory or the disk space (507)."""


class JobError(ApiError):
    """A job failed, or was cancelled."""


_BY_STATUS: dict[int, type[ApiError]] = {
    **dict.fromkeys((400, 413, 422), InvalidRequestError),
    **dict.fromkeys((401, 403), AuthError),
    404: NotFoundError,
    409: ConflictError,
    **dict.fromkeys((429, 503), BusyError),
    507: OutOfSpaceError,
}


def error_of(problem: Mapping[str, Any]) -> ApiError:
    kind = _BY_STATUS.get(problem["status"], ApiError)
    return kind(problem["detail"], problem["status"], problem["code"])
