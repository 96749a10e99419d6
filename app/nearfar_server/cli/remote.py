"""Talking to a server from a command."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nearfar_server.cli.output import MISUSED, fail, progress, refusals, warn

if TYPE_CHECKING:
    import httpx

    from nearfar import Client, Job

DEFAULT_URL = "http://127.0.0.1:8000"

Url = Annotated[
    str,
    typer.Option(
        envvar="NEARFAR_URL", help="The server's URL. Its key is read from NEARFAR_API_KEY."
    ),
]


def key() -> str | None:
    """Keys come from the environment alone: an option would show in the list of processes."""
    return (
        os.environ.get("NEARFAR_API_KEY") or os.environ.get("NEARFAR_READ_KEY") or ""
    ).strip() or None


@contextmanager
def connected(url: str) -> Iterator["Client"]:
    from nearfar import Client, UnknownAttributeWarning

    with refusals(), Client(url, key(), timeout=600, retries=1) as client:
        with warnings.catch_warnings(
            record=True, action="always", category=UnknownAttributeWarning
        ) as caught:
            yield client
        for warning in caught:
            warn(warning.message)


def follow(job: "Job", label: str) -> dict[str, Any]:
    """The job's result. Ctrl+C cancels it."""
    from nearfar import NearfarError

    try:
        with progress(label) as report:
            return job.wait(progress=report).result or {}
    except KeyboardInterrupt:
        with suppress(NearfarError):
            job.cancel()
        raise


def everything(url: str) -> dict[str, list[dict[str, Any]]]:
    kinds = ("indexes", "sets", "filters", "embedders", "aliases")
    with connection(url) as http:
        try:
            return {kind: http.get(f"/v1/{kind}").json()[kind] for kind in kinds}
        except (ValueError, KeyError, TypeError):
            fail(f"{url} replied, but does not seem to be a nearfar server; check --url")


def find(url: str, name: str, follow_alias: bool = True) -> tuple[str | None, dict[str, Any]]:
    """The kind of what has this name, as in `indexes`, and its description."""
    held = {one["name"]: (kind, one) for kind, some in everything(url).items() for one in some}
    kind, facts = held.get(name, (None, {}))
    if kind == "aliases" and follow_alias:
        return held.get(facts["target"], (kind, facts))
    return kind, facts


def is_reachable(url: str) -> bool:
    from nearfar import Client, NearfarError

    with suppress(NearfarError), Client(url, key(), retries=0) as client:
        client.list_aliases()
        return True
    return False


@contextmanager
def connection(url: str) -> Iterator["httpx.Client"]:
    """For what the SDK has no call for. A refusal or a failure ends the command with one line."""
    import httpx

    from nearfar._pools import proxy_options

    if not url.startswith(("http://", "https://")):
        fail(f"--url: expected a URL like {DEFAULT_URL}, got {url!r}", MISUSED)

    def check(response: httpx.Response) -> None:
        if not response.is_success:
            response.read()
            is_ours = response.headers.get("content-type") == "application/problem+json"
            fail(response.json()["detail"] if is_ours else f"{url} replied {response.status_code}")

    headers = [(b"authorization", f"Bearer {key()}".encode())] if key() else []
    timeout = httpx.Timeout(600, connect=5)
    try:
        options = proxy_options(httpx.URL(url))
        with httpx.Client(base_url=url, headers=headers, timeout=timeout, **options) as http:
            http.event_hooks["response"].append(check)
            yield http
    except (httpx.RequestError, httpx.InvalidURL) as error:
        fail(f"no reply from {url} ({type(error).__name__}); start `nearfar serve`, or set --url")
