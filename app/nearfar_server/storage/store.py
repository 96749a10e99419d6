"""Atomic, durable changes to records and their bundles."""

import mmap
import os
import shutil
import sqlite3
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from nearfar_engine.arrays import Array
from nearfar_server.errors import DamagedError, DiskFullError, StartError
from nearfar_server.storage import bundles
from nearfar_server.storage.bundles import Arrays, Bundle, Mapped
from nearfar_server.storage.database import DATABASE, connect, lock_folder

_LEAST_SPILL = 16 << 20


class Record(NamedTuple):
    """A resource or a job."""

    id: str
    kind: str
    name: str | None
    document: Mapping[str, Any]


@dataclass
class Staged:
    """Bundles that are on disk but belong to no record yet."""

    bundles: dict[str, Bundle] = field(default_factory=dict)
    recorded: bool = False


class Store:
    def __init__(self, folder: Path) -> None:
        self.folder, self._files = folder, folder / "arrays"
        self.scratch = folder / "nearfar-scratch"
        """For files that need not outlast the server. Each start empties it."""
        self._lock = threading.Lock()
        with ExitStack() as opened:
            try:
                self._open(opened)
            except (OSError, sqlite3.Error) as error:
                raise StartError(f"the data folder {folder} cannot be used: {error}") from error
            self._opened = opened.pop_all()

    def _open(self, opened: ExitStack) -> None:
        self._files.mkdir(parents=True, exist_ok=True)
        opened.enter_context(lock_folder(self.folder))
        shutil.rmtree(self.scratch, ignore_errors=True)
        self.scratch.mkdir()
        database = self.folder / DATABASE
        if any(self._files.iterdir()) and not (database.exists() and database.stat().st_size):
            raise StartError(f"{self._files} holds files, but {database} is missing or empty")
        self._database = connect(self.folder)
        opened.callback(self._database.close)
        bundles.sync_folder(self.folder)
        # A stop between writing a file and recording it leaves the file behind.
        recorded = {file for (file,) in self._select("SELECT file FROM bundles")}
        found = (path.name for kind in ("npz", "part") for path in self._files.glob(f"*.{kind}"))
        self._unlink(set(found) - recorded)

    def close(self) -> None:
        with self._lock:
            self._opened.close()

    def snapshot(self, folder: Path) -> None:
        """A copy of the database, and links to the files that it names, as of one moment."""
        (folder / "arrays").mkdir()
        with self._transaction(()) as run:
            run("VACUUM INTO ?", (str(folder / DATABASE),))
            for (file,) in run("SELECT file FROM bundles WHERE file IS NOT NULL").fetchall():
                try:
                    os.link(self._files / file, folder / "arrays" / file)
                except FileNotFoundError:
                    continue  # Its resource is damaged, and stays so in the copy.
                except OSError:
                    shutil.copyfile(self._files / file, folder / "arrays" / file)

    def records(self) -> list[Record]:
        rows = self._select("SELECT id, kind, name, document FROM records ORDER BY rowid")
        return [Record(key, kind, name, orjson.loads(text)) for key, kind, name, text in rows]

    def labels(self, record: str) -> list[str]:
        return [label for (label,) in self._select(_LABELS, record)]

    def read(self, record: str, label: str) -> dict[str, Array]:
        bundle = None
        try:
            bundle = Bundle(*self._select(_BUNDLE, record, label)[0])
            return bundles.read(bundle, self._files)
        except MemoryError:
            raise
        except Exception as error:  # Damaged bytes can make a parser raise nearly anything.
            place = f"arrays/{bundle.file}" if bundle and bundle.file else DATABASE
            raise DamagedError(f"{label} in {place} cannot be read: {error}") from error

    def map(self, record: str, label: str) -> Mapped:
        """Like `read`, but lazily and with no check. The arrays outlast their bundle."""
        return bundles.mapped(Bundle(*self._select(_BUNDLE, record, label)[0]), self._files)

    def spill(self, count: int, dtype: Any) -> Array:
        """An empty array that, if it is large, lies in a file with no name."""
        if (size := count * np.dtype(dtype).itemsize) < _LEAST_SPILL:
            return np.empty(count, dtype)
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            # A full disk has to show now: in a mapping it would end the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            return np.frombuffer(mmap.mmap(file.fileno(), size), dtype)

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

    def commit(self, record: Record, *staged: Staged, drop: Iterable[str] = ()) -> None:
        """In one step: save the record, drop some of its bundles, and add or replace others."""
        added = {label: bundle for some in staged for label, bundle in some.bundles.items()}
        freed = []
        with self._transaction(staged) as run:
            run(_SAVE, (*record[:3], orjson.dumps(record.document).decode()))
            for label in {*drop, *added}:
                freed += run(_DROP, (record.id, label)).fetchall()
            for label, bundle in added.items():
                run(_ADD, (record.id, label, *bundle))
        self._unlink(file for (file,) in freed)

    def delete(self, record: str) -> None:
        with self._transaction(()) as run:
            freed = run("SELECT file FROM bundles WHERE record = ?", (record,)).fetchall()
            run("DELETE FROM records WHERE id = ?", (record,))
        self._unlink(file for (file,) in freed)

    @contextmanager
    def _transaction(self, staged: tuple[Staged, ...]) -> Iterator[Any]:
        # After an I/O error the commit may yet be on disk, so its files stay until the next start.
        recorded = True
        try:
            with self._lock, self._database:
                yield self._database.execute
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode not in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE):
                raise
            recorded = False
            raise DiskFullError from error
        finally:
            for some in staged:
                some.recorded = recorded

    def _select(self, statement: str, *values: str) -> list[Any]:
        with self._lock:
            return self._database.execute(statement, values).fetchall()

    def _unlink(self, files: Iterable[str | None]) -> None:
        for file in filter(None, files):
            (self._files / file).unlink(missing_ok=True)


_LABELS = "SELECT label FROM bundles WHERE record = ?"
_BUNDLE = "SELECT checksum, data, file FROM bundles WHERE record = ? AND label = ?"
_SAVE = """INSERT INTO records (id, kind, name, document) VALUES (?, ?, ?, ?)
    ON CONFLICT (id) DO UPDATE SET document = excluded.document
    WHERE document != excluded.document"""
_DROP = "DELETE FROM bundles WHERE record = ? AND label = ? RETURNING file"
_ADD = "INSERT INTO bundles (record, label, checksum, data, file) VALUES (?, ?, ?, ?, ?)"
