"""The data folder: records in SQLite, each with labelled bundles of arrays."""

from nearfar_server.storage.bundles import LARGEST_INLINE, Arrays
from nearfar_server.storage.commits import CommitCounts
from nearfar_server.storage.reader import Reader, ReadTransaction
from nearfar_server.storage.records import Contents, Record
from nearfar_server.storage.store import Staged, Store

__all__ = [
    "LARGEST_INLINE",
    "Arrays",
    "CommitCounts",
    "Contents",
    "ReadTransaction",
    "Reader",
    "Record",
    "Staged",
    "Store",
]
