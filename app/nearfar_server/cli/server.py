"""The commands that run a server."""

import gc
import logging
import os
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from nearfar_server.cli.output import MISUSED, fail, flag_of


def _option(name: str, text: str, default: str) -> Any:
    return typer.Option(envvar=f"NEARFAR_{name}", help=text, show_default=default)


Host = Annotated[str | None, _option("HOST", "The address to listen on.", "127.0.0.1")]
# `Settings` reads NEARFAR_PORT, since that may hold something other than a number.
Port = Annotated[
    int | None,
    typer.Option(help="The port; 0 takes a free one.", show_default="NEARFAR_PORT, or 8000"),
]
RootPath = Annotated[
    str | None, _option("ROOT_PATH", "The path prefix under which a proxy serves it.", "none")
]
Threads = Annotated[
    int | None,
    _option(
        "THREADS",
        "The number of threads for a job. The workers share the same number for queries.",
        "all cores",
    ),
]
Workers = Annotated[
    int | None, _option("WORKERS", "The number of processes that answer queries.", "1")
]
DataDir = Annotated[Path | None, _option("DATA_DIR", "Where data is kept.", "./nearfar-data")]
DemoDir = Annotated[Path | None, _option("DATA_DIR", "Where data is kept.", "a temporary folder")]
Cluster = Annotated[str | None, _option("CLUSTER", "A Dask scheduler, as tcp://host:8786.", "none")]
NoKey = Annotated[
    bool,
    typer.Option(
        "--allow-no-key",
        envvar="NEARFAR_ALLOW_NO_KEY",
        help="Allow listening on a non-loopback address without an API key.",
    ),
]


def serve(
    host: Host = None,
    port: Port = None,
    data_dir: DataDir = None,
    threads: Threads = None,
    cluster: Cluster = None,
    allow_no_key: NoKey = False,
    root_path: RootPath = None,
    workers: Workers = None,
) -> None:
    """Run the server."""
    _run(lambda _url: True, **locals())


def demo(
    host: Host = None,
    port: Port = None,
    data_dir: DemoDir = None,
    threads: Threads = None,
    cluster: Cluster = None,
    allow_no_key: NoKey = False,
    then_exit: Annotated[bool, typer.Option("--exit", help="Stop after the tour.")] = False,
) -> None:
    """Run the server with a real catalogue, and take a short tour of it."""
    from nearfar import NearfarError
    from nearfar_server.demo import tour

    def show(url: str) -> bool:
        try:
            logging.getLogger("nearfar").setLevel(logging.WARNING)
            tour(url, os.environ.get("NEARFAR_API_KEY"), keeps_serving=not then_exit)
        except NearfarError as error:
            fail(error)
        return not then_exit

    os.environ.setdefault("NEARFAR_LOG_FORMAT", "text")
    with ExitStack() as stack:
        folder = data_dir or stack.enter_context(tempfile.TemporaryDirectory(prefix="nearfar-"))
        _run(
            show,
            host=host,
            port=port,
            data_dir=folder,
            threads=threads,
            workers=1,
            cluster=cluster,
            allow_no_key=allow_no_key,
        )


def _run(when_ready: Callable[[str], bool], **options: Any) -> None:
    """Serve until a signal comes, unless `when_ready` returns False."""
    # Starting makes many objects that last. Searching them for garbage would take a tenth of it.
    usual = gc.get_threshold()
    gc.set_threshold(200_000)
    from pydantic import ValidationError

    from nearfar_server.errors import StartError, logger
    from nearfar_server.logs import start_logging
    from nearfar_server.serving import running
    from nearfar_server.settings import Settings, is_service_address

    try:
        settings = Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        finding = error.errors()[0]
        name = str(finding["loc"][0])
        flag = f"{flag_of(name)} or " if name in options else ""
        fail(f"{flag}NEARFAR_{name.upper()}: {finding['msg']}", MISUSED)
    start_logging(settings.log_format)
    if is_service_address(address := os.environ.get("NEARFAR_PORT")):
        logger.warning("NEARFAR_PORT is ignored: %s is an address, and not a port", address)
    signals = _StopSignals()
    try:
        with suppress(KeyboardInterrupt), running(settings, signals.check) as url:
            gc.set_threshold(*usual)
            with signals.interrupting():
                keeps_serving = when_ready(url)
                while keeps_serving:
                    time.sleep(0.2)
    except StartError as error:
        fail(error)


class _StopSignals:
    """Turns SIGINT and SIGTERM into `KeyboardInterrupt`, but only where that is safe.

    Raised inside a callback from LLVM, it would be printed and lost. Raised during the stop, it
    would cut that short.
    """

    def __init__(self) -> None:
        self._received = self._raises_at_once = False
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self._receive)

    def check(self) -> None:
        if self._received:
            raise KeyboardInterrupt

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Within the block, a signal raises at once."""
        try:
            self._raises_at_once = True
            self.check()
            yield
        finally:
            self._raises_at_once = False

    def _receive(self, _number: int, _frame: object) -> None:
        self._received = True
        if self._raises_at_once:
            raise KeyboardInterrupt
