"""A data folder as one tar archive: the database, the array files, and last a checksum."""

import hashlib
import os
import re
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

from nearfar_server.errors import StartError
from nearfar_server.storage.bundles import sync_folder
from nearfar_server.storage.database import DATABASE, lock_folder
from nearfar_server.storage.store import Store

_CHECKSUM = "SHA256"
_MEMBER = re.compile(rf"{re.escape(DATABASE)}|arrays/[0-9a-f]{{32}}\.npz")
_PIECE = 1 << 20


def archive(store: Store) -> Iterator[bytes]:
    """The snapshot is taken before this returns, so a failure comes before any byte is sent."""
    held = tempfile.TemporaryDirectory(dir=store.scratch)
    store.snapshot(Path(held.name))
    return _pieces(held)


def _pieces(held: tempfile.TemporaryDirectory[str]) -> Iterator[bytes]:
    with held as name:
        folder, digest = Path(name), hashlib.sha256()
        for path in [folder / DATABASE, *sorted(folder.glob("arrays/*"))]:
            yield _header(path.relative_to(folder).as_posix(), size := path.stat().st_size)
            with path.open("rb") as file:
                while piece := file.read(_PIECE):
                    digest.update(piece)
                    yield piece
            yield bytes(-size % tarfile.BLOCKSIZE)
        text = digest.hexdigest().encode()
        yield _header(_CHECKSUM, len(text)) + text.ljust(3 * tarfile.BLOCKSIZE, b"\0")


def _header(name: str, size: int) -> bytes:
    member = tarfile.TarInfo(name)
    member.size = size
    return member.tobuf()


def verify(source: Path, into: Path | None = None) -> None:
    """Check a backup, and with `into` unpack it there. Only names that a backup has are written."""
    digest = hashlib.sha256()
    try:
        with tarfile.open(source, "r|*") as members:
            for member in members:
                content = members.extractfile(member) if member.isfile() else None
                if content and member.name == _CHECKSUM:
                    if content.read(65) == digest.hexdigest().encode():
                        return
                    break
                if not (content and _MEMBER.fullmatch(member.name)):
                    raise StartError(f"{source} is not a nearfar backup: it holds {member.name!r}")
                with open(into / member.name if into else os.devnull, "wb") as file:
                    while piece := content.read(_PIECE):
                        digest.update(piece)
                        file.write(piece)
                    if into:
                        file.flush()
                        os.fsync(file.fileno())
    except (tarfile.TarError, EOFError) as error:
        raise StartError(f"{source} is not a whole nearfar backup: {error}") from error
    raise StartError(f"{source} is damaged or cut short: its checksum does not match")


def restore(source: Path, folder: Path) -> None:
    """Into a folder that holds no data. The database comes last, and only once all is checked."""
    folder.mkdir(parents=True, exist_ok=True)
    with lock_folder(folder), tempfile.TemporaryDirectory(dir=folder) as name:
        if (folder / DATABASE).exists() or any(folder.glob("arrays/*")):
            raise StartError(f"{folder} already holds data; restore into an empty folder")
        staging = Path(name)
        (staging / "arrays").mkdir()
        verify(source, staging)
        Store(staging).close()  # Refuses a format that this version cannot read.
        sync_folder(staging / "arrays")
        (staging / "arrays").replace(folder / "arrays")
        (staging / DATABASE).replace(folder / DATABASE)
        sync_folder(folder)
