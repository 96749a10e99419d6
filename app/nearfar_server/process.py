"""What each process of a server needs: its kernels, and an HTTP server in a thread."""

import gc
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI
from threadpoolctl import threadpool_limits

from nearfar_engine import warm_up
from nearfar_server.errors import logger
from nearfar_server.protocol import HttpProtocol

DRAIN_SECONDS = 20
_SWITCH_SECONDS = 0.0005
"""The longest that a job's Python code keeps the event loop waiting at a time."""


def http_config(app: FastAPI) -> uvicorn.Config:
    return uvicorn.Config(
        app,
        http=HttpProtocol,
        log_config=None,
        log_level="warning",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=app.state.catalog.settings.keep_alive,
        timeout_graceful_shutdown=DRAIN_SECONDS,
    )


@contextmanager
def answering(server: uvicorn.Server, listener: socket.socket) -> Iterator[None]:
    """On leaving, requests in flight are finished first. The server then closes the listener."""
    thread = threading.Thread(target=server.run, args=([listener],), name="nearfar-http")
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join()


@contextmanager
def tuned_threads() -> Iterator[None]:
    sys.setswitchinterval(_SWITCH_SECONDS)
    # Our own pool supplies the threads; more from BLAS would only contend with them.
    with threadpool_limits(1):
        yield


def load_arrow() -> None:
    """Its libraries take about 50 MB. Loaded by the first import or export, they would come on top
    of whatever that has reserved."""
    import pyarrow.compute
    import pyarrow.csv
    import pyarrow.parquet

    pyarrow.array([])  # It imports pandas, where that is installed.


def prepare_kernels(check: Callable[[], None]) -> None:
    warm_up(lambda step: logger.info("Compiling %s", step), check)
    # Numba leaves so many objects that each full collection would stall requests.
    gc.freeze()
