"""Reading a data folder while another process writes it."""

import sqlite3
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, cast

import orjson

from nearfar_engine.arrays import size_of
from nearfar_server.storage import bundles
from nearfar_server.storage.bundles import Arrays, Bundle, Mapped, naming_failures
from nearfar_server.storage.database import DATABASE, deleted_records, explaining_errors
from nearfar_server.storage.records import Parsed, Record


class ParsedFile(NamedTuple):
    content: Any
    size: int


class MappedContents:
    """Bundles whose files are mapped, and so stay readable after the writer has removed them."""

    def __init__(self, found: dict[str, Bundle], folder: Path, known: Mapping[str, Any]) -> None:
        """`known` is an earlier `parsed`. Its files are not read again."""
        self._bundles, self.labels = found, found.keys()
        files = (bundle.file for bundle in found.values() if bundle.file)
        self.parsed = {file: known[file] for file in files if file in known}
        """By the name of each file that has been read, what was made of it."""
        self._mapped: dict[str, Mapped] = {}
        for label, bundle in found.items():
            if bundle.file not in self.parsed:
                with naming_failures(label, bundle):
                    self._mapped[label] = bundles.mapped(bundle, folder)

    def read(self, label: str, parse: Callable[[Arrays], Parsed]) -> Parsed:
        bundle = self._bundles[label]
        if bundle.file in self.parsed:
            return cast(Parsed, self.parsed[bundle.file].content)
        with naming_failures(label, bundle):
            arrays = self._mapped[label].checked()
        result = parse(arrays)
        if bundle.file:
            self.parsed[bundle.file] = ParsedFile(result, size_of(tuple(arrays.values())))
        return result


class ReadTransaction:
    """The database as of one moment."""

    def __init__(self, connection: sqlite3.Connection, folder: Path, deleted: set[str]) -> None:
        self._run, self._folder, self._deleted = connection.execute, folder, deleted

    def names(self) -> set[str]:
        rows = self._run("SELECT id, name FROM records WHERE name IS NOT NULL")
        return {name for key, name in rows if key not in self._deleted}

    def record(self, name: str) -> Record | None:
        row = self._run("SELECT id, kind, document FROM records WHERE name = ?", (name,)).fetchone()
        if row is None or row[0] in self._deleted:
            return None
        return Record(row[0], row[1], name, orjson.loads(row[2]))

    def bundles(self, record: str, prefix: str = "") -> dict[str, Bundle]:
        """By their labels, those whose labels start with `prefix`."""
        rows = self._run(_STARTING_WITH, (record, prefix, prefix + chr(sys.maxunicode)))
        return {label: Bundle(*bundle) for label, *bundle in rows}

    def files(self, record: str) -> set[str]:
        return {file for (file,) in self._run(f"SELECT file {_MATCHING}", (record, "*")) if file}

    def fingerprint(self, record: str, pattern: str) -> str:
        """A text that changes whenever one of these bundles is added, replaced or dropped."""
        select = "SELECT group_concat(label || ' ' || checksum || ' ' || ifnull(file, ''))"
        return self._run(f"{select} {_MATCHING}", (record, pattern)).fetchone()[0] or ""

    def contents(self, found: dict[str, Bundle], known: Mapping[str, Any]) -> MappedContents:
        """This fails if a later commit has already removed one of the files."""
        return MappedContents(found, self._folder / "arrays", known)


class Reader:
    """It takes no lock that the writer would wait for. Any thread may use it."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._idle = folder, SimpleQueue[sqlite3.Connection]()

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()

    @contextmanager
    def transaction(self) -> Iterator[ReadTransaction]:
        # The writer removes a deletion's file only once the database has it, so files come first.
        deleted = deleted_records(self._folder)
        with explaining_errors(self._folder):
            connection = self._connection()
            try:
                with connection:
                    connection.execute("BEGIN")
                    yield ReadTransaction(connection, self._folder, deleted)
            finally:
                self._idle.put(connection)

    def _connection(self) -> sqlite3.Connection:
        try:
            return self._idle.get_nowait()
        except Empty:
            address = f"{(self._folder / DATABASE).absolute().as_uri()}?mode=ro"
            return sqlite3.connect(address, uri=True, check_same_thread=False)


_MATCHING = "FROM bundles WHERE record = ? AND label GLOB ?"
_STARTING_WITH = """SELECT label, checksum, data, file FROM bundles
    WHERE record = ? AND label BETWEEN ? AND ?"""
