"""One call to the server: its encoding, its retries and its errors."""

import random
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from gzip import compress
from pathlib import Path
from typing import Any, Generic
from urllib.parse import quote

import httpx
import orjson

from nearfar._encoding import to_json
from nearfar._errors import ApiError, InvalidRequestError, TransportError, error_of
from nearfar._operations import SAVE_AS, Driven, Mode, Steps, operation
from nearfar._selection import raise_warnings

_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_TOO_MANY, _UNAVAILABLE = 429, 503
_LOST_BY_A_PROXY, _TIMED_OUT_AT_A_PROXY = (502, _UNAVAILABLE), 504
_UNCERTAIN = (*_LOST_BY_A_PROXY, _TIMED_OUT_AT_A_PROXY)
_FOREIGN = "unexpected_reply"
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0
_LEAST_PACKED = 1024


@dataclass(frozen=True)
class Session(Generic[Mode]):
    mode: Mode
    retries: int
    gzip: bool = False

    def call(
        self, method: str, path: str, body: object = None, *, repeatable: bool = True, **query: Any
    ) -> Steps[Any]:
        """The reply's JSON. A call that is not `repeatable` is only resent if it had no effect."""
        content = None if body is None else to_json(body)
        headers = {} if body is None else {"Content-Type": "application/json"}
        if self.gzip and content and len(content) >= _LEAST_PACKED:
            content, headers["Content-Encoding"] = compress(content, compresslevel=1), "gzip"
        request = self.request(method, path, query, content=content, headers=headers)
        reply = json_of((yield from self.send(request, repeatable)))
        raise_warnings(reply)
        return reply

    def download(self, path: str, query: Mapping[str, Any], target: Path) -> Steps[None]:
        """Stream a reply into a file. An earlier file is replaced only by a whole new one."""
        draft = target.with_name(f"{target.name}.{secrets.token_hex(4)}.part")
        try:
            draft.touch()
        except OSError as error:
            raise InvalidRequestError(
                f"path: cannot write {str(target)!r}: {error.strerror}"
            ) from None
        try:
            yield from self.send(self.request("GET", path, query, extensions={SAVE_AS: draft}))
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)

    def request(
        self, method: str, path: str, query: Mapping[str, Any], **parts: Any
    ) -> httpx.Request:
        given = {name: value for name, value in query.items() if value is not None}
        return self.mode._pool.get().build_request(method, f"/v1/{path}", params=given, **parts)

    def send(self, request: httpx.Request, repeatable: bool = True) -> Steps[httpx.Response]:
        attempt = 0
        while True:
            pause = _FIRST_PAUSE * 2**attempt * random.uniform(0.5, 1)
            try:
                response: httpx.Response = yield request
            except httpx.RequestError as error:
                if attempt >= self.retries or not _may_resend(request, repeatable, error):
                    raise TransportError(_no_reply(request, error)) from error
            else:
                if response.is_success:
                    return response
                if attempt >= self.retries or not _may_resend(request, repeatable, response):
                    raise _error_for(response, repeatable)
                if (asked := response.headers.get("Retry-After", "")).isdecimal():
                    pause = max(pause, float(asked))
            yield min(pause, _LONGEST_PAUSE)
            attempt += 1


class Handle(Driven[Mode]):
    """A named resource on the server. Making a handle sends nothing."""

    _kind: str

    def __init__(self, session: Session[Mode], name: str) -> None:
        self._session, self._mode, self.name = session, session.mode, name
        self._path = path_of(self._kind, name)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"

    @operation
    def drop(self) -> Steps[None]:
        """Delete the resource and all its data.

        Raises:
            ConflictError: An alias points to it, or it is an embedder that an index uses.
        """
        yield from self._session.call("DELETE", self._path, repeatable=False)

    def _post(self, route: str, body: object, **options: Any) -> Steps[Any]:
        return self._session.call("POST", f"{self._path}/{route}", body, **options)


def json_of(response: httpx.Response) -> Any:
    try:
        return orjson.loads(response.content) if response.content else None
    except orjson.JSONDecodeError:
        raise _foreign(response) from None


def path_of(kind: str, name: str) -> str:
    if not name.strip(".") or "/" in name:
        raise InvalidRequestError(
            f"{name!r} is not a valid name; use letters, digits, dots, underscores and hyphens"
        )
    return f"{kind}/{quote(name, safe='')}"


def _may_resend(
    request: httpx.Request, repeatable: bool, outcome: httpx.RequestError | httpx.Response
) -> bool:
    status = outcome.status_code if isinstance(outcome, httpx.Response) else None
    if isinstance(outcome, _NEVER_SENT) or status == _TOO_MANY:
        return True
    # nearfar's own 503 says that nothing happened. A proxy sends one for a lost reply too.
    if isinstance(outcome, httpx.Response) and status == _UNAVAILABLE and _problem_of(outcome):
        return True
    if isinstance(outcome, httpx.ReadTimeout) or status == _TIMED_OUT_AT_A_PROXY:
        return request.method == "GET"  # Other work would take as long again, and add to the load.
    return repeatable and status in (None, *_LOST_BY_A_PROXY)


def _no_reply(request: httpx.Request, error: httpx.RequestError) -> str:
    message = f"no reply from {_origin(request)}: {str(error) or type(error).__name__}"
    if isinstance(error, httpx.ReadTimeout):
        return f"{message}; ask for less at a time, or raise the client's `timeout`"
    return message


def _origin(request: httpx.Request) -> str:
    return f"{request.url.scheme}://{request.url.netloc.decode()}"


def _problem_of(response: httpx.Response) -> ApiError | None:
    """None if the reply is not nearfar's."""
    try:
        return error_of(orjson.loads(response.content))
    except (ValueError, KeyError, TypeError):
        return None


def _error_for(response: httpx.Response, repeatable: bool) -> ApiError:
    if problem := _problem_of(response):
        return problem
    if repeatable or (status := response.status_code) not in _UNCERTAIN:
        return _foreign(response)
    # A `BusyError` would invite the caller to send it again.
    detail = f"a proxy at {_origin(response.request)} replied {status}"
    return ApiError(f"{detail}; the request may or may not have been carried out", status, _FOREIGN)


def _foreign(response: httpx.Response) -> ApiError:
    status, origin = response.status_code, _origin(response.request)
    detail = (
        f"{origin} replied {status}, but does not seem to be a nearfar server: "
        f"{response.text[:200]!r}"
    )
    if status == 413:
        detail = f"a proxy at {origin} refused the body as too large; raise its limit"
    return error_of({"status": status, "code": _FOREIGN, "detail": detail})
