"""Opening a data folder's database: its lock, its format version and its tables."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from nearfar_server.errors import DamagedError, DiskFullError, StartError, StorageError, as_problem

FORMAT = 3
DATABASE = "nearfar.sqlite"
WRITE_AHEAD_LOG = f"{DATABASE}-wal"
DELETED = "deleted-"
"""An empty file with this prefix and a record's id says that the record is deleted. It takes the
place of the database's own deletion for as long as the disk is too full for that."""

UNSCRUBBED = "unscrubbed"
"""The id and the kind of the store's own record. It exists while the database's files may still
have the bytes of a deleted record, and its document is the time since which they may."""

_OLDEST_SQLITE = (3, 27)
"""The first with `VACUUM INTO`. No statement of ours may need a later one."""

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
_FROM_EARLIER_FORMATS = f"""
BEGIN;
DELETE FROM bundles WHERE label LIKE 'part/%/built/terms/%';
INSERT INTO records (id, kind, document) VALUES ('{UNSCRUBBED}', '{UNSCRUBBED}', '0');
PRAGMA user_version = {FORMAT};
COMMIT;
"""
"""This keeps earlier releases out, and drops the inverted index of attributes that format 1 had.
It is one transaction, so a kill leaves either format. Each collection is then migrated as it is
loaded, and opening the store removes the files that are no longer recorded."""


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


def deleted_records(folder: Path) -> set[str]:
    """The ids of those whose deletion the database has yet to record."""
    return {name.removeprefix(DELETED) for name in os.listdir(folder) if name.startswith(DELETED)}


def connect(folder: Path) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise StartError(
            f"this Python has SQLite {sqlite3.sqlite_version}, and nearfar needs 3.27 or later"
        )
    connection = sqlite3.connect(folder / DATABASE, check_same_thread=False)
    try:
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT:
            raise StartError(
                f"{folder} has data format {version}, and this nearfar reads up to {FORMAT}; "
                "upgrade nearfar"
            )
        # `auto_vacuum` hands the pages of a sealed log back to the file system.
        # `temp_store` keeps the copy that `VACUUM` makes out of other folders.
        # `fullfsync` matters on macOS alone, where a plain sync stops at the drive's cache.
        connection.executescript(
            "PRAGMA fullfsync = ON; PRAGMA synchronous = FULL;"
            "PRAGMA auto_vacuum = FULL; PRAGMA journal_mode = WAL;"
            "PRAGMA foreign_keys = ON; PRAGMA journal_size_limit = 8000000;"
            "PRAGMA temp_store = MEMORY;"
        )
        if version < FORMAT:
            connection.executescript(_FROM_EARLIER_FORMATS if version else _TABLES)
    except BaseException:
        connection.close()
        raise
    return connection


@contextmanager
def explaining_errors(folder: Path) -> Iterator[None]:
    """Turns SQLite's errors about its files into ones that name the cause."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        kind = getattr(error, "sqlite_errorcode", 0) & 0xFF  # The higher bits are details.
        if kind == sqlite3.SQLITE_FULL:
            raise DiskFullError from error
        if kind in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise DamagedError(f"{DATABASE} cannot be read: {error}") from error
        if kind not in (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            raise
        if cause := _try_writing(folder):
            raise as_problem(cause) from error
        raise StorageError(f"{DATABASE}: {error} ({error.sqlite_errorname})") from error


def _try_writing(folder: Path) -> OSError | None:
    """SQLite keeps the system's error to itself. A write like its own meets the same one."""
    log = folder / WRITE_AHEAD_LOG
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            os.pwrite(file.fileno(), b"\0", log.stat().st_size if log.exists() else 0)
    except OSError as error:
        return error
    return None
