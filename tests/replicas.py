"""An owner's catalog and a worker's replica of it, both in this process."""

from contextlib import closing, contextmanager
from unittest.mock import patch

import orjson

from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.replica import Replica, follower
from nearfar_server.memory import Accountant
from nearfar_server.settings import Settings
from nearfar_server.storage import CommitCounts


@contextmanager
def replicated(folder):
    """The replica waits for its updates, however slow, and so leaves no query to the owner."""
    settings = Settings(data_dir=folder, threads=2, workers=2)
    counts = CommitCounts(memoryview(bytearray(8 * CommitCounts.LENGTH)).cast("q"))
    with (
        patch.object(follower, "_MAX_WAIT_SECONDS", 60),
        closing(Catalog(settings, None, counts)) as catalog,
        closing(Replica(settings, counts, Accountant(settings.memory_budget))) as replica,
    ):
        catalog.load()
        catalog.start()
        yield catalog, replica


def as_build(collection, work, *arguments):
    """Run `work` on a collection while no other build does."""
    with collection.building:
        work(collection, *arguments)


def first_hits(results):
    return orjson.loads(results.texts[0] + b"}")["hits"]
