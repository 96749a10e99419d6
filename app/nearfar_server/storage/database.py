"""Opening a data folder's database: its lock, its format version and its tables."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from nearfar_server.errors import StartError

FORMAT = 1
DATABASE = "nearfar.sqlite"

_TABLES = f"""
BEGIN;
CREATE TABLE records (
    id TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    name TEXT UNIQUE,
    document TEXT NOT NULL
);
CREATE TABLE bundles (
    record TEXT NOT NULL REFERENCES records ON DELETE CASCADE,
    label TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    file TEXT,
    data BLOB,
    PRIMARY KEY (record, label)
);
PRAGMA user_version = {FORMAT};
COMMIT;
"""


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / "lock", thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise StartError(
            f"another server is using {folder}; stop it, or choose another --data-dir"
        ) from None
    try:
        yield
    finally:
        lock.release()


def connect(folder: Path) -> sqlite3.Connection:
    connection = sqlite3.connect(folder / DATABASE, check_same_thread=False)
    try:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise StartError(
                f"{folder} has data format {version}, and this nearfar reads up to {FORMAT}; "
                "upgrade nearfar"
            )
        # `auto_vacuum` hands the pages of a sealed log back to the file system.
        connection.executescript(
            "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
            "PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 8000000;"
        )
        if version == 0:
            connection.executescript(_TABLES)
    except BaseException:
        connection.close()
        raise
    return connection
