"""A look at files before they are imported, to configure the resource that is to hold them."""

import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from nearfar._files import find_files
from nearfar_server.cli.file_options import STANDARD_INPUT
from nearfar_server.cli.output import MISUSED, fail, flag_of
from nearfar_server.errors import InvalidError
from nearfar_server.files import exported
from nearfar_server.files.codes import CodeReader
from nearfar_server.files.formats.reading import table_of
from nearfar_server.files.formats.words import read_lines
from nearfar_server.files.options import CodeOptions, FileOptions, SetOptions, VectorOptions
from nearfar_server.files.preview import preview
from nearfar_server.files.sets import SetReader
from nearfar_server.files.source import Source, opened
from nearfar_server.files.vectors import VectorReader

_OPTIONS: dict[str, type[FileOptions]] = {
    "index": VectorOptions,
    "sets": SetOptions,
    "filter": CodeOptions,
}
_EXPORTED_SETTINGS = {
    "index": ("metric", "methods", "seed"),
    "sets": ("tokenizer", "max_tokens", "max_age"),
}
_HEADROOM, _LEAST_CAPACITY = 2, 10_000


class Input:
    """The files of one import, with the flags that say how to read them."""

    def __init__(self, paths: Sequence[Path], reading: dict[str, Any]) -> None:
        self.paths, self.reading = paths, reading
        self.content, self._options = find_files(paths, reading)
        self.label = f"{len(paths)} files" if len(paths) > 1 else paths[0].absolute().name

    def set_default(self, option: str, value: Any) -> None:
        self._options.setdefault(option, value)

    def options(self, kind: str) -> Any:
        for name in sorted(self.reading.keys() - _OPTIONS[kind].model_fields.keys()):
            other = next(other for other, known in _OPTIONS.items() if name in known.model_fields)
            fail(f"{flag_of(name)} requires --kind {other}", MISUSED)
        return _OPTIONS[kind](**self._options)

    def opened(self, kind: str) -> AbstractContextManager[Source]:
        return opened(self.content, self.options(kind))

    def kind_of_export(self) -> str | None:
        general = {n: one for n, one in self._options.items() if n in FileOptions.model_fields}
        with suppress(InvalidError), opened(self.content, FileOptions(**general)) as source:
            if exported.has_mark(table := table_of(source, read_lines)):
                return "index" if "vector" in table.names else "sets"
        return None

    def kind_to_join(self) -> str:
        """Sets, unless the file or the flags show vectors."""
        if self.reading.keys() - VectorOptions.model_fields.keys():
            return "sets"
        if "vector_columns" in self.reading:
            return "index"
        try:
            with self.opened("index") as source:
                reader = VectorReader(source, self.options("index"))
                if reader.table.is_dense_matrix or exported.has_mark(reader.table):
                    return "index"
                vectors = next(iter(reader)).vectors
        except InvalidError:
            return "sets"
        if vectors.shape[1] > 1 and (vectors != vectors.round()).any():
            fail(f"{self.label} may hold vectors; pass `--kind index` or `--kind sets`", MISUSED)
        return "sets"

    def config(self, kind: str, given: dict[str, Any]) -> dict[str, Any]:
        """`given`, and what the files show of the rest."""
        options = self.options(kind)
        with self.opened(kind) as source:
            if kind == "filter":
                return _filter_config(source, options, given)
            reader: VectorReader | SetReader
            if kind == "index":
                reader = VectorReader(source, options)
                config: dict[str, Any] = {"dim": reader.dim}
            else:
                reader = SetReader(source, options, True if "tokenizer" in given else None)
                config = {"tokenizer": {"kind": "words"} if reader.shape == "text_column" else None}
            stored = exported.settings(reader.table)
        return config | {n: stored[n] for n in _EXPORTED_SETTINGS[kind] if n in stored} | given

    def preview(self, kind: str, known: Any) -> dict[str, Any]:
        with self.opened(kind) as source:
            return preview(source, self.options(kind), known)


def _filter_config(source: Source, options: CodeOptions, given: dict[str, Any]) -> dict[str, Any]:
    if "radius" not in given:
        fail(
            "a new filter needs --radius: the Hamming distance up to which codes count as near",
            MISUSED,
        )
    codes = CodeReader(source, options, given.get("bits"))
    count = 0 if "capacity" in given else sum(len(batch) for batch, _ in codes)
    return {"bits": codes.bits, "capacity": max(_HEADROOM * count, _LEAST_CAPACITY)} | given


@contextmanager
def rereadable(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """A file is read more than once, so standard input and pipes are first saved."""
    with tempfile.TemporaryDirectory(prefix="nearfar-") as folder:
        yield [_saved(path, Path(folder, str(position))) for position, path in enumerate(paths)]


def _saved(path: Path, folder: Path) -> Path:
    is_standard = path == STANDARD_INPUT
    if not (is_standard or path.is_fifo() or path.is_char_device()):
        return path
    if is_standard and sys.stdin.isatty():
        fail("- stands for standard input, and nothing is piped into it", MISUSED)
    folder.mkdir()
    copy = folder / ("stdin" if is_standard else path.name)
    with sys.stdin.buffer if is_standard else path.open("rb") as stream, copy.open("wb") as saved:
        shutil.copyfileobj(stream, saved)
    return copy
