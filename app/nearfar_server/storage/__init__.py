"""The data folder: records in SQLite, each with labelled bundles of arrays."""

from nearfar_server.storage.bundles import Arrays
from nearfar_server.storage.group_commit import GroupCommit
from nearfar_server.storage.store import Record, Staged, Store

__all__ = ["Arrays", "GroupCommit", "Record", "Staged", "Store"]
