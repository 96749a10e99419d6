"""An owner's catalog and a worker's replica of it, both in this process."""

from contextlib import closing, contextmanager
from unittest.mock import patch

from nearfar_server.catalog.registry import Catalog
from nearfar_server.catalog.replica import Replica, follower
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
        closing(Replica(settings, counts)) as replica,
    ):
        catalog.load()
        catalog.start()
        yield catalog, replica
