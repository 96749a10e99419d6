"""The local files of one import. Several of them are sent as one tar archive."""

import re
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from nearfar._errors import InvalidRequestError

Paths = str | PathLike[str] | Sequence[str | PathLike[str]]

ARCHIVE_NAME = re.compile(r"\.(zip|tgz|tar(\.\w+)?)$", re.IGNORECASE)

_PIECE, _TAR_BLOCK = 1 << 20, 512


class Files(NamedTuple):
    content: Path | dict[str, Path]
    """One file, or several by their names."""
    options: dict[str, Any]
    """Those of the import, in which files go by these names."""


def find_files(paths: Paths, options: Mapping[str, Any]) -> Files:
    """A folder stands for all files in it. An `ids_file` that is a local file goes with them."""
    given = [Path(one) for one in ([paths] if isinstance(paths, str | PathLike) else paths)]
    if not given:
        raise InvalidRequestError("path: expected a file, but the list is empty")
    for path in given:
        if not (path.is_file() or path.is_dir()):
            raise InvalidRequestError(f"path: there is no file {str(path)!r}")
    options = {"filename": _name(given[0].name)} | dict(options)
    ids_file = Path(options.get("ids_file") or "")
    if len(given) == 1 and given[0].is_file() and not ids_file.is_file():
        if ids_file.name and not ARCHIVE_NAME.search(given[0].name):
            raise InvalidRequestError(f"ids_file: there is no file {str(ids_file)!r}")
        return Files(given[0], options)

    content = _by_name(given)
    if not any(path.is_dir() or ARCHIVE_NAME.search(path.name) for path in given):
        options["member"] = options.get("member") or "*"  # The user has chosen them one by one.
    if ids_file.is_file():
        _check_order(given)
        known = (name for name, path in content.items() if path.samefile(ids_file))
        options["ids_file"] = name = next(known, _name(ids_file.name))
        if not content.setdefault(name, ids_file).samefile(ids_file):
            raise InvalidRequestError("ids_file: another file of the import has the same name")
    return Files(content, options)


def _by_name(given: list[Path]) -> dict[str, Path]:
    """Files are read in the order of their names, so numbers keep the order that was given."""
    names = list(map(_with_partitions, given))
    if names != sorted(set(names), key=natural_order):
        names = [f"{number}/{name}" for number, name in enumerate(names, 1)]
    content = {}
    for name, path in zip(names, given, strict=True):
        if path.is_file():
            content[name] = path
        for inner in _files_in(path):
            content[f"{name}/" * (len(given) > 1) + _name(inner.as_posix())] = path / inner
    return content


def _with_partitions(path: Path) -> str:
    """Its name, after those of the folders such as `year=2024` that it is given in."""
    folders = list(takewhile(lambda part: "=" in part, reversed(path.parts[:-1])))
    return _name("/".join([*reversed(folders), path.absolute().name]))


def _check_order(given: list[Path]) -> None:
    names = list(map(str, given))
    if names == sorted(names) != sorted(names, key=natural_order):
        raise InvalidRequestError(
            "ids_file: the files are listed as a shell sorts them, with 10 before 2; give their "
            "folder instead, so that they are read in numeric order"
        )


def _files_in(folder: Path) -> Iterator[Path]:
    """Relative to it. Hidden ones are left out, except those that mark a Hudi table."""
    for path in folder.rglob("*"):
        inner = path.relative_to(folder)
        if any(part.startswith(".") and part != ".hoodie" for part in inner.parts):
            continue
        if path.is_dir() and path.is_symlink():
            raise InvalidRequestError(
                f"path: {str(path)!r} is a link to a folder; give that folder as a path"
            )
        if path.is_file():
            yield inner


def _name(name: str) -> str:
    return name.encode(errors="replace").decode()


def natural_order(name: str) -> list[Any]:
    """A key by which `part-2` comes before `part-10`."""
    parts = re.split(r"([0-9]{1,30})", name)
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]


class Body:
    """The bytes to send, which can be read any number of times."""

    def __init__(self, content: Path | dict[str, Path]) -> None:
        self._parts: list[tuple[bytes | Path, int]] = []
        if isinstance(content, Path):
            self._parts.append((content, content.stat().st_size))
        else:
            for name, path in content.items():
                entry = tarfile.TarInfo(name)
                entry.size = size = path.stat().st_size
                header, padding = entry.tobuf(), -size % _TAR_BLOCK
                self._parts += [(header, len(header)), (path, size), (bytes(padding), padding)]
            self._parts.append((bytes(2 * _TAR_BLOCK), 2 * _TAR_BLOCK))
        self.size = sum(size for _, size in self._parts)

    def __iter__(self) -> Iterator[bytes]:
        for part, size in self._parts:
            if size:
                yield from _pieces(part, size) if isinstance(part, Path) else [part]


def _pieces(path: Path, size: int) -> Iterator[bytes]:
    with path.open("rb") as file:
        while file.tell() < size:
            if not (piece := file.read(min(_PIECE, size - file.tell()))):
                raise InvalidRequestError(
                    f"path: {str(path)!r} became shorter while it was being sent; send it again"
                )
            yield piece
