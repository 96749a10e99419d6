import gc
import math
import uuid
from unittest.mock import patch

import httpx
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from nearfar import Client
from nearfar_engine.searching import IvfIndex
from nearfar_server.catalog.collection import upkeep
from tests.processes import local

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
threadpool_limits(1)


def pytest_collection_modifyitems(items):
    for item in items:
        if "url" in item.fixturenames:
            item.add_marker("shared_server")
    gc.freeze()  # The imports have left many objects, which each full collection would visit.


@pytest.fixture(scope="session", autouse=True)
def idle_tails_stay():
    """Sealing what earlier tests have left would disturb those that watch builds or commits."""
    with patch.object(upkeep, "_LEAST_IDLE", math.inf):
        yield


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    """One server on a loopback socket, for tests that need no settings of their own.

    Like every other server of the tests, it takes `NEARFAR_WORKERS` from the environment.
    """
    with local(tmp_path_factory.mktemp("data")) as address:
        yield address


@pytest.fixture(scope="session")
def client(url):
    with Client(url) as connected:
        yield connected


@pytest.fixture(scope="session")
def http(url):
    with httpx.Client(base_url=url, timeout=60) as connected:
        yield connected


@pytest.fixture
def name():
    return uuid.uuid4().hex


@pytest.fixture(scope="module")
def always_scanning():
    """Keeps built segments from going to brute force, as they would on the small data of tests."""
    with patch.object(IvfIndex, "rerank_limit", return_value=2**40):
        yield
