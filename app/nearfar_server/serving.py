"""A running server: its socket, its processes, and its start and stop."""

import re
import resource
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress

import uvicorn
from prometheus_client import ProcessCollector

from nearfar_engine.kernels import cache_folder
from nearfar_server.api import CatalogMetrics, Load, Observer, RequestObserver, create_app
from nearfar_server.catalog.registry import Catalog
from nearfar_server.cluster import Connection, Placement
from nearfar_server.errors import StartError, logger
from nearfar_server.memory import sweeping, tune_heap
from nearfar_server.process import (
    answering,
    http_config,
    load_arrow,
    prepare_kernels,
    tuned_threads,
)
from nearfar_server.settings import Settings, is_loopback
from nearfar_server.workers import OwnerServer, WorkerMetrics, Workers


@contextmanager
def running(settings: Settings, check: Callable[[], None] = lambda: None) -> Iterator[str]:
    """Serve for the length of the block, which gets the URL once the server is ready.

    Probes are answered from the start. On leaving, requests in flight are finished first.
    `check` is called often during the start, and may raise `KeyboardInterrupt` to end it.
    """
    start = time.perf_counter()
    _check_keys(settings)
    tune_heap(settings.memory_budget)
    _allow_many_files()
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings.host, settings.port))
        cluster = workers = None
        if settings.cluster:
            cluster = stack.enter_context(closing(Placement(Connection(settings.cluster))))
        if settings.workers > 1:
            workers = stack.enter_context(closing(Workers(settings, listener)))
        shared = (workers.counters.commits, workers.counters.ledger) if workers else (None, None)
        catalog = stack.enter_context(closing(Catalog(settings, cluster, *shared)))
        stack.enter_context(sweeping(catalog.context.memory))
        stack.enter_context(_as_owner(catalog, workers) if workers else _alone(catalog, listener))
        stack.callback(logger.info, "Stopping")
        # Requests that wait on a job need not hold up a stop.
        stack.callback(catalog.jobs.interrupt)
        stack.enter_context(tuned_threads())
        loading = catalog.pool.submit(catalog.load)
        load_arrow()
        _compile(check)
        loading.result()
        check()
        if catalog.context.memory.live > settings.memory_budget:
            logger.warning(
                "The data exceeds the memory budget, so new items will be refused; "
                "raise NEARFAR_MEMORY_BUDGET%s",
                ", or use fewer workers" if workers else "",
            )
        sizes = (size / 2**20 for size in (catalog.context.memory.live, settings.memory_budget))
        logger.info("The data takes %.0f MiB, and the memory budget is %.0f MiB", *sizes)
        catalog.start()
        if workers:
            workers.wait_until_ready(check)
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
        raise StartError(
            "NEARFAR_READ_KEY needs a NEARFAR_API_KEY too; set both, to different keys"
        )
    if not (settings.api_key or settings.allow_no_key or is_loopback(settings.reachable_at)):
        raise StartError(
            f"anyone who can reach {settings.reachable_at} could read and delete all data; "
            "set NEARFAR_API_KEY, or pass --allow-no-key"
        )


def _allow_many_files() -> None:
    """Each idle connection and each mapped file takes a descriptor. Workers inherit the limit."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # macOS refuses its own hard limit.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise StartError(
            f"cannot listen on {host}:{port} ({error.strerror}); choose another --port or --host"
        ) from error


def _alone(catalog: Catalog, listener: socket.socket) -> AbstractContextManager[None]:
    metrics = CatalogMetrics(catalog), ProcessCollector(registry=None)
    app = create_app(catalog, Load(catalog.context), RequestObserver(catalog.settings, *metrics))
    return answering(uvicorn.Server(http_config(app)), listener.dup())


@contextmanager
def _as_owner(catalog: Catalog, workers: Workers) -> Iterator[None]:
    """The owner answers its workers until the last of them has stopped."""
    load = Load(catalog.context, workers.counters.requests)
    app = create_app(catalog, load, Observer(CatalogMetrics(catalog), WorkerMetrics(workers)))
    with (
        answering(OwnerServer(http_config(app), workers), workers.owner_socket.dup()),
        workers.running(),
    ):
        yield


def _compile(check: Callable[[], None]) -> None:
    if folder := cache_folder():
        logger.info("Preparing kernels; compiled code is cached in %s", folder)
    else:
        logger.warning(
            "Compiled code cannot be cached, so every start compiles it; "
            "set NUMBA_CACHE_DIR to a writable folder"
        )
    prepare_kernels(check)
