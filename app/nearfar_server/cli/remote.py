"""Talking to a server from a command."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from nearfar_server.cli.output import fail

if TYPE_CHECKING:
    import httpx

DEFAULT_URL = "http://127.0.0.1:8000"

Url = Annotated[
    str,
    typer.Option(envvar="NEARFAR_URL", help="The server. Its key is read from NEARFAR_API_KEY."),
]


def key() -> str | None:
    """Keys come from the environment alone: an option would show in the list of processes."""
    return (
        os.environ.get("NEARFAR_API_KEY") or os.environ.get("NEARFAR_READ_KEY") or ""
    ).strip() or None


@contextmanager
def connection(url: str) -> Iterator["httpx.Client"]:
    """A client on which every refusal or failure ends the command with one line."""
    import httpx

    def check(response: httpx.Response) -> None:
        if not response.is_success:
            response.read()
            is_ours = response.headers.get("content-type") == "application/problem+json"
            fail(response.json()["detail"] if is_ours else f"{url} replied {response.status_code}")

    headers = [(b"authorization", f"Bearer {key()}".encode())] if key() else []
    timeout = httpx.Timeout(600, connect=5)
    try:
        with httpx.Client(
            base_url=url, headers=headers, timeout=timeout, event_hooks={"response": [check]}
        ) as http:
            yield http
    except (httpx.RequestError, httpx.InvalidURL) as error:
        fail(f"no reply from {url} ({type(error).__name__}); start `nearfar serve`, or set --url")
