"""Atomic, durable changes to records and their bundles."""

import mmap
import os
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Array
from nearfar_server.errors import (
    DamagedError,
    DiskFullError,
    ProblemError,
    StartError,
    StorageError,
)
from nearfar_server.memory import note_temporary_map, reserve
from nearfar_server.storage import bundles
from nearfar_server.storage.bundles import Arrays, Bundle, Mapped, naming_failures
from nearfar_server.storage.commits import CommitCounts
from nearfar_server.storage.database import (
    DATABASE,
    DELETED,
    UNSCRUBBED,
    WRITE_AHEAD_LOG,
    connect,
    deleted_records,
    explaining_errors,
    lock_folder,
)
from nearfar_server.storage.group_commit import GroupCommit
from nearfar_server.storage.records import Contents, Parsed, Record
from nearfar_server.syncing import sync_folder


@dataclass
class Staged:
    """Bundles that are on disk but belong to no record yet."""

    bundles: dict[str, Bundle] = field(default_factory=dict)
    recorded: bool = False


class _Commit(NamedTuple):
    record_id: str
    name: str | None
    saved: list[Record]
    dropped: set[str]
    staged: tuple[Staged, ...]


class Store:
    def __init__(
        self, folder: Path, counts: CommitCounts | None = None, maps_files: bool = False
    ) -> None:
        """Give `counts` if other processes read the folder too. Files are then always mapped
        instead of copied into memory, so that all processes share them.

        With `maps_files` they are mapped too, but not checked or even read until they are used. So
        call `damage` first.
        """
        self.folder, self._files, self._counts = folder, folder / "arrays", counts
        self._maps_files = maps_files or counts is not None
        self.scratch = folder / "nearfar-scratch"
        """For files that need not outlast the server. Each start empties it."""
        self._writing, self._reading = threading.RLock(), threading.Lock()
        self._commits = GroupCommit[_Commit]()
        with ExitStack() as opened:
            try:
                self._open(opened)
            except (OSError, sqlite3.Error, ProblemError) as error:
                raise StartError(f"the data folder {folder} cannot be used: {error}") from error
            self._opened = opened.pop_all()

    def _open(self, opened: ExitStack) -> None:
        self._files.mkdir(parents=True, exist_ok=True)
        opened.enter_context(lock_folder(self.folder))
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir()
        database = self.folder / DATABASE
        has_data = any(self._files.iterdir()) or _has_content(self.folder / WRITE_AHEAD_LOG)
        if has_data and not _has_content(database):
            raise StartError(
                f"{self.folder} holds data, but {database} is missing or empty; restore a backup, "
                "or choose another --data-dir"
            )
        with explaining_errors(self.folder):
            # Reads have a connection of their own, so that they never wait for a commit.
            self._writer = opened.enter_context(closing(connect(self.folder)))
            self._reader = opened.enter_context(closing(connect(self.folder)))
        sync_folder(self.folder)
        self._deleted = deleted_records(self.folder)
        # A stop between writing a file and recording it leaves the file behind.
        files = self._select("SELECT record, file FROM bundles")
        recorded = {file for record, file in files if record not in self._deleted}
        found = (path.name for kind in ("npz", "part") for path in self._files.glob(f"*.{kind}"))
        self._unlink(set(found) - recorded)

    def close(self) -> None:
        with self._writing, self._reading:
            self._opened.close()

    def snapshot(self, folder: Path) -> None:
        """A copy of the database, and links to the files that it names, as of one moment."""
        (folder / "arrays").mkdir()
        with self._transaction() as run:
            run("VACUUM INTO ?", (str(folder / DATABASE),))
            for (file,) in run("SELECT file FROM bundles WHERE file IS NOT NULL").fetchall():
                try:
                    os.link(self._files / file, folder / "arrays" / file)
                except FileNotFoundError:
                    continue  # The copy lacks it too, and `damage` names it.
                except OSError:
                    shutil.copyfile(self._files / file, folder / "arrays" / file)

    def records(self) -> list[Record]:
        rows = self._select("SELECT id, kind, name, document FROM records ORDER BY rowid")
        records = (Record(key, kind, name, orjson.loads(text)) for key, kind, name, text in rows)
        return [record for record in records if record.id not in {*self._deleted, UNSCRUBBED}]

    def labels(self, record: str) -> list[str]:
        return [label for (label,) in self._select(_LABELS, record)]

    def contents(self, record: str) -> Contents:
        return _StoredContents(self, record, set(self.labels(record)))

    def read(self, record: str, label: str) -> dict[str, Array]:
        bundle = self._bundle(record, label)
        with naming_failures(label, bundle):
            if self._maps_files:
                mapped = bundles.mapped(bundle, self._files, is_temporary=not self._counts)
                return mapped.checked() if self._counts else mapped.arrays
            return bundles.read(bundle, self._files)

    def map(self, record: str, label: str) -> Mapped:
        """Like `read`, but lazily and with no check. The arrays outlast their bundle."""
        return bundles.mapped(self._bundle(record, label), self._files)

    def damage(self) -> list[str]:
        """What is wrong with each bundle that is missing or does not match its checksums."""
        found = []
        for record in self.records():
            for label in self.labels(record.id):
                bundle = self._bundle(record.id, label)
                try:
                    with naming_failures(label, bundle):
                        bundles.check(bundle, self._files)
                except DamagedError as error:
                    found.append(f"{record.name or f'job {record.id}'}: {error}")
        return found

    def spill(self, count: int, dtype: Any, least: int) -> Array:
        """An empty array that, if it takes at least `least` bytes, lies in a file with no name."""
        if (size := count * np.dtype(dtype).itemsize) < least:
            reserve(size, "the pairs")
            return np.empty(count, dtype)
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            # A full disk has to show now: in a mapping it would end the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            note_temporary_map(pages := mmap.mmap(file.fileno(), size))
            return np.frombuffer(pages, dtype)

    @contextmanager
    def stage(
        self, labelled: Mapping[str, Arrays] | Iterator[tuple[str, Arrays]]
    ) -> Iterator[Staged]:
        """Do the slow part of a commit ahead of it. What is never committed is removed."""
        staged = Staged()
        try:
            for label, arrays in labelled.items() if isinstance(labelled, Mapping) else labelled:
                staged.bundles[label] = bundles.write(arrays, self._files)
            yield staged
        finally:
            if not staged.recorded:
                self._unlink(bundle.file for bundle in staged.bundles.values())

    def add(self, staged: Staged, label: str, arrays: Arrays) -> Arrays:
        """Within `stage`: one more bundle. Keep the arrays that it gives in place of `arrays`."""
        bundle = staged.bundles[label] = bundles.write(arrays, self._files)
        if not self._maps_files:
            return arrays
        return bundles.mapped(bundle, self._files, is_temporary=not self._counts).arrays

    def commit(
        self, record: Record, *staged: Staged, drop: Iterable[str] = (), job: Record | None = None
    ) -> None:
        """In one step: save the record, drop some of its bundles, and add or replace others.

        `job` is the record of a job that is done once this is stored. It is saved in the same step.
        """
        saved, dropped = [record, job] if job else [record], set(drop)
        dropped.update(*(some.bundles for some in staged))
        commit = _Commit(record.id, record.name, saved, dropped, staged)
        self._commits.submit(commit, self._commit_group)

    def append(self, record: Record, *staged: Staged) -> None:
        """A quicker `commit`, for a record that has not changed and for labels that are new."""
        self._commits.submit(_Commit(record.id, record.name, [], set(), staged), self._commit_group)

    def _commit_group(self, commits: list[_Commit]) -> None:
        """One transaction, and so one sync, for all of them."""
        freed = []
        with self._transaction(*(some for one in commits for some in one.staged)) as run:
            for record_id, _, saved, dropped, staged in commits:
                for record in saved:
                    run(_SAVE, (*record[:3], orjson.dumps(record.document).decode()))
                for label in dropped:
                    freed += run(_FILE, (record_id, label)).fetchall()
                    run(_DROP, (record_id, label))
                for some in staged:
                    for label, bundle in some.bundles.items():
                        run(_ADD, (record_id, label, *bundle))
        self._count(commit.name for commit in commits)
        with suppress(OSError):  # The commits stand, and the next start removes what is left.
            self._unlink(file for (file,) in freed)

    def delete(self, record: Record) -> None:
        """This works on a full disk too, since it is the way to make room."""
        with self._writing:
            freed = self._select("SELECT file FROM bundles WHERE record = ?", record.id)
            try:
                with self._transaction() as run:
                    run(_DELETE, (record.id,))
                    run(_NOTE_UNSCRUBBED, (time.time(),))
            except DiskFullError:
                (self.folder / f"{DELETED}{record.id}").touch()
                sync_folder(self.folder)
                self._deleted.add(record.id)
        self._count([record.name])
        self._unlink(file for (file,) in freed)

    def scrub(self) -> None:
        """Write the database anew and empty its log, so that nothing dropped lingers in them."""
        with self._transaction() as run:
            run("VACUUM")
            is_busy, _, _ = run("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
            if is_busy:
                raise StorageError(f"{WRITE_AHEAD_LOG} cannot be emptied while a program reads it")
            run(_DELETE, (UNSCRUBBED,))

    @property
    def database_bytes(self) -> int:
        ((pages,),), ((size,),) = (
            self._select("PRAGMA page_count"),
            self._select("PRAGMA page_size"),
        )
        return int(pages * size)

    @property
    def unscrubbed_since(self) -> float | None:
        """When a record was first deleted since the last `scrub`, if one has been."""
        rows = self._select("SELECT document FROM records WHERE id = ?", UNSCRUBBED)
        return float(rows[0][0]) if rows else None

    def _count(self, names: Iterable[str | None]) -> None:
        if self._counts:
            with self._writing:
                for name in filter(None, names):
                    self._counts.add(name)

    def _finish_deletions(self) -> None:
        for record in list(self._deleted):
            with self._writer:
                self._writer.execute(_DELETE, (record,))
                self._writer.execute(_NOTE_UNSCRUBBED, (time.time(),))
            (self.folder / f"{DELETED}{record}").unlink(missing_ok=True)
            self._deleted.remove(record)

    @contextmanager
    def _transaction(self, *staged: Staged) -> Iterator[Any]:
        # After an I/O error the commit may yet be on disk, so its files stay until the next start.
        recorded = True
        try:
            with self._writing, explaining_errors(self.folder):
                self._finish_deletions()
                with self._writer:
                    yield self._writer.execute
        except ProblemError as error:
            recorded = getattr(error.__cause__, "sqlite_errorcode", None) not in _NOT_COMMITTED
            raise
        finally:
            for some in staged:
                some.recorded = recorded

    def _select(self, statement: str, *values: str) -> list[Any]:
        with self._reading, explaining_errors(self.folder):
            return self._reader.execute(statement, values).fetchall()

    def _bundle(self, record: str, label: str) -> Bundle:
        if rows := self._select(_BUNDLE, record, label):
            return Bundle(*rows[0])
        raise DamagedError(f"{label} is missing from {DATABASE}")

    def _unlink(self, files: Iterable[str | None]) -> None:
        for file in filter(None, files):
            (self._files / file).unlink(missing_ok=True)


class _StoredContents(NamedTuple):
    store: Store
    record: str
    labels: set[str]

    def read(self, label: str, parse: Callable[[Arrays], Parsed]) -> Parsed:
        return parse(self.store.read(self.record, label))


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


_NOT_COMMITTED = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
_LABELS = "SELECT label FROM bundles WHERE record = ?"
_BUNDLE = "SELECT checksum, data, file FROM bundles WHERE record = ? AND label = ?"
_SAVE = """INSERT INTO records (id, kind, name, document) VALUES (?, ?, ?, ?)
    ON CONFLICT (id) DO UPDATE SET document = excluded.document
    WHERE document != excluded.document"""
_FILE = "SELECT file FROM bundles WHERE record = ? AND label = ?"
_DROP = "DELETE FROM bundles WHERE record = ? AND label = ?"
_DELETE = "DELETE FROM records WHERE id = ?"
_NOTE_UNSCRUBBED = f"""INSERT OR IGNORE INTO records (id, kind, document)
    VALUES ('{UNSCRUBBED}', '{UNSCRUBBED}', ?)"""
_ADD = "INSERT INTO bundles (record, label, checksum, data, file) VALUES (?, ?, ?, ?, ?)"
