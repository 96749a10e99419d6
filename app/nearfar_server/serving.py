"""A running server: its socket, its event loop, and its start and stop."""

import gc
import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager

import uvicorn
from threadpoolctl import threadpool_limits

from nearfar_engine import warm_up
from nearfar_engine.kernels import cache_folder
from nearfar_server.api import create_app
from nearfar_server.catalog.registry import Catalog
from nearfar_server.cluster import Connection, Placement
from nearfar_server.errors import StartError, logger
from nearfar_server.memory import tune_heap
from nearfar_server.protocol import HttpProtocol
from nearfar_server.settings import Settings, is_loopback

_DRAIN_SECONDS = 20
_SWITCH_SECONDS = 0.0005
"""The longest that a job's Python code keeps the event loop waiting at a time."""


@contextmanager
def running(settings: Settings, check: Callable[[], None] = lambda: None) -> Iterator[str]:
    """Serve for the length of the block, which gets the URL once the server is ready.

    Probes are answered from the start. On leaving, requests in flight are finished first.
    `check` is called often during the start, and may raise `KeyboardInterrupt` to end it.
    """
    start = time.perf_counter()
    _check_keys(settings)
    tune_heap()
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings.host, settings.port))
        cluster = None
        if settings.cluster:
            cluster = stack.enter_context(closing(Placement(Connection(settings.cluster))))
        catalog = stack.enter_context(closing(Catalog(settings, cluster)))
        stack.enter_context(_answering(catalog, listener))
        # Requests that wait on a job need not hold up a stop.
        stack.callback(catalog.jobs.interrupt)
        # Our own pool supplies the threads; more from BLAS would only contend with them.
        stack.enter_context(threadpool_limits(1))
        sys.setswitchinterval(_SWITCH_SECONDS)
        loading = catalog.pool.submit(catalog.load)
        _compile(check)
        loading.result()
        check()
        catalog.start()
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
        host = f"[{host}]" if ":" in host else host
        url = f"http://{host}:{listener.getsockname()[1]}"
        seconds = time.perf_counter() - start
        logger.info("Ready at %s after %.1f s, with data in %s", url, seconds, settings.data_dir)
        yield url


def _check_keys(settings: Settings) -> None:
    for key in filter(None, (settings.api_key, settings.read_key)):
        if not re.fullmatch(r"[!-~]+", key.get_secret_value()):
            raise StartError("a key must be printable ASCII, without spaces or a line end")
    if settings.read_key and settings.api_key in (None, settings.read_key):
        raise StartError("NEARFAR_READ_KEY needs a NEARFAR_API_KEY that differs from it")
    if not (settings.api_key or settings.allow_no_key or is_loopback(settings.reachable_at)):
        raise StartError(
            f"anyone who can reach {settings.reachable_at} could read and delete all data; "
            "set NEARFAR_API_KEY, or pass --allow-no-key"
        )


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise StartError(
            f"cannot listen on {host}:{port} ({error.strerror}); choose another --port or --host"
        ) from error


@contextmanager
def _answering(catalog: Catalog, listener: socket.socket) -> Iterator[None]:
    config = uvicorn.Config(
        create_app(catalog),
        http=HttpProtocol,
        log_config=None,
        log_level="warning",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener.dup()],), name="nearfar-http")
    thread.start()
    try:
        yield
    finally:
        logger.info("Stopping")
        server.should_exit = True
        thread.join()


def _compile(check: Callable[[], None]) -> None:
    if folder := cache_folder():
        logger.info("Preparing kernels; compiled code is cached in %s", folder)
    else:
        logger.warning(
            "Compiled code cannot be cached, so every start compiles it; "
            "set NUMBA_CACHE_DIR to a writable folder"
        )
    warm_up(lambda step: logger.info("Compiling %s", step), check)
    # Numba leaves so many objects that each full collection would stall requests.
    gc.freeze()
