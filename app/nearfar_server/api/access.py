"""Who may call: keys and, where there are none, a defence against foreign web pages."""

import hashlib
import hmac
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from pydantic import SecretStr

from nearfar_server.errors import ForbiddenError, UnauthorizedError, quoted
from nearfar_server.settings import Settings, is_loopback

PUBLIC: dict[str, Any] = {"openapi_extra": {"x-access": "public", "security": []}}
READS: dict[str, Any] = {"openapi_extra": {"x-access": "read"}}
WRITES: dict[str, Any] = {"openapi_extra": {"x-access": "write"}}
"""A route without one of these reads if it is a GET, and otherwise writes."""
EVENTS: dict[str, Any] = {"openapi_extra": {"x-access": "events"}}
"""Writes that come as often as queries, and like those are not logged."""
WRITING = ("write", "events")


def _digest(key: SecretStr | None) -> bytes:
    """Keys are compared as digests, so that not even their length shows in the time taken."""
    return hashlib.sha256(key.get_secret_value().encode()).digest() if key else b""


class Access:
    def __init__(self, settings: Settings) -> None:
        self._write, self._read = _digest(settings.api_key), _digest(settings.read_key)
        self._hosts = set(settings.allowed_hosts.lower().replace(",", " ").split())
        self._checks_host = bool(self._hosts) or is_loopback(settings.reachable_at)
        self._good_host = b""

    def check(self, headers: Mapping[bytes, bytes], needed: str) -> None:
        if needed == "public":
            return
        if not self._write:
            self._check_page(headers)
            return
        writes, reads = self._matches(headers)
        if not (writes or reads):
            raise UnauthorizedError("send a valid key, as the header `Authorization: Bearer KEY`")
        if needed in WRITING and not writes:
            raise ForbiddenError("this key may only read")

    def may_write(self, headers: Mapping[bytes, bytes]) -> bool:
        """For a caller who has passed `check`. A server without a key lets all of those write."""
        return not self._write or self._matches(headers)[0]

    def _matches(self, headers: Mapping[bytes, bytes]) -> tuple[bool, bool]:
        """Whether the caller sent the key that may write, and whether the read-only one."""
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        if scheme.lower() != b"bearer":
            return False, False
        given = hashlib.sha256(key.strip()).digest()
        return hmac.compare_digest(given, self._write), hmac.compare_digest(given, self._read)

    def _check_page(self, headers: Mapping[bytes, bytes]) -> None:
        """A page elsewhere names itself in Origin. One that points its own name at this machine
        passes as the same origin, but gives that name as Host."""
        host = headers.get(b"host", b"")
        if b"origin" in headers and not self._is_own_page(headers):
            raise ForbiddenError(
                "without a key, a page from another origin may not call this server; "
                "behind a proxy, list the proxy's name in NEARFAR_ALLOWED_HOSTS"
            )
        if self._checks_host and host != self._good_host:
            name = _host_name(host.decode("latin-1"))
            if not (is_loopback(name) or name in self._hosts):
                raise ForbiddenError(
                    f"without a key, the host {quoted(name)} is refused; "
                    "set NEARFAR_API_KEY, or list it in NEARFAR_ALLOWED_HOSTS"
                )
            self._good_host = host

    def _is_own_page(self, headers: Mapping[bytes, bytes]) -> bool:
        """A proxy may replace Host with the server's address. Origin then names the proxy.

        Browsers send Sec-Fetch-Site, which a page cannot forge, only to loopback and over HTTPS.
        """
        page = headers[b"origin"].partition(b"://")[2].lower()
        if page == headers.get(b"host", b"").lower():
            return True
        name, site = _host_name(page.decode("latin-1")), headers.get(b"sec-fetch-site")
        if site is None:
            return name in self._hosts
        return site == b"same-origin" and (name in self._hosts or is_loopback(name))


def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return host
