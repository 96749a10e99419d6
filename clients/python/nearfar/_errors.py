"""Everything that the SDK raises."""

from collections.abc import Mapping
from typing import Any

_TOO_LARGE = 413


class NearfarError(Exception):
    """The base class of the SDK's errors."""


class UnknownAttributeWarning(UserWarning):
    """A condition, a cap or a boost named an attribute that no item has, perhaps by a typo. The
    request was carried out, and if it was a write it changed no item."""


class TransportError(NearfarError):
    """No reply came from the server. A write may or may not have been stored."""


class WaitTimeoutError(NearfarError, TimeoutError):
    """A job did not end within the `timeout` of `wait`. It continues on the server."""


class ApiError(NearfarError):
    """A request was refused or failed. It is raised itself for a status that has no subclass, such
    as 500.

    Attributes:
        detail: What went wrong and, where possible, how to fix it. The wording may change.
        status: The HTTP status code.
        code: A stable name for the kind of error, such as `"item_not_found"`.
    """

    def __init__(self, detail: str, status: int = 422, code: str = "invalid") -> None:
        super().__init__(detail)
        self.detail, self.status, self.code = detail, status, code
        self._is_too_large = status == _TOO_LARGE


class InvalidRequestError(ApiError, ValueError):
    """The request is unreadable, too large or invalid (400, 413, 422), or an argument cannot be
    sent."""


class AuthError(ApiError):
    """The key is missing, wrong or read-only, or the host is not allowed (401, 403)."""


class NotFoundError(ApiError):
    """There is no such resource, item or job (404)."""


class ConflictError(ApiError):
    """A name is taken, a resource is in use, a filter is full, or a result is missing (409)."""


class BusyError(ApiError):
    """The server was still busy, starting or without its cluster after all retries (429, 503)."""


class OutOfSpaceError(ApiError):
    """The server has too little memory or disk space for the request (507)."""


class JobError(ApiError):
    """A job failed or was cancelled. For a cancelled one, `code` is `"cancelled"`."""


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
    error = kind(problem["detail"], problem["status"], problem["code"])
    error._is_too_large |= bool(problem.get("may_fit_in_parts"))
    return error
