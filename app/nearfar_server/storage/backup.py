"""A data folder as one tar archive: the database, the array files, and last a checksum."""

import hashlib
import os
import re
import tarfile
import tempfile
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path

from nearfar_server.errors import DamagedError, StartError, logger
from nearfar_server.storage.database import DATABASE, DELETED, WRITE_AHEAD_LOG, lock_folder
from nearfar_server.storage.store import Store
from nearfar_server.syncing import sync_file, sync_folder

_CHECKSUM = "SHA256"
_MEMBER = re.compile(rf"{re.escape(DATABASE)}|arrays/[0-9a-f]{{32}}\.npz")
_PIECE = 1 << 20
_MOST_LISTED = 5
_DATA = (DATABASE, WRITE_AHEAD_LOG, f"{DATABASE}-journal", f"{DELETED}*", "arrays/*")
"""What an earlier server leaves. Its logs and deletions would be applied to the restored data."""


def archive(store: Store, clean: Callable[[Store], None]) -> Generator[bytes]:
    """Every bundle is checked before the first piece is given. Closing this frees the snapshot.

    `clean` gets the snapshot, as a store of its own, and removes what is not to be saved.
    """
    with tempfile.TemporaryDirectory(dir=store.scratch) as name:
        folder, digest = Path(name), hashlib.sha256()
        store.snapshot(folder)
        with closing(Store(folder, maps_files=True)) as copy:
            _refuse_damaged(copy.damage())
            clean(copy)
        for path in [folder / DATABASE, *sorted(folder.glob("arrays/*"))]:
            yield _header(path.relative_to(folder).as_posix(), size := path.stat().st_size)
            with path.open("rb") as file:
                while piece := file.read(_PIECE):
                    digest.update(piece)
                    yield piece
            yield bytes(-size % tarfile.BLOCKSIZE)
        text = digest.hexdigest().encode()
        yield _header(_CHECKSUM, len(text)) + text.ljust(3 * tarfile.BLOCKSIZE, b"\0")


def _refuse_damaged(damage: list[str]) -> None:
    if damage:
        logger.error("A backup found damaged data: %s", _listed(damage))
        raise DamagedError(
            f"no backup was made, since stored data is damaged. {_listed(damage)}. "
            "A restart builds a damaged structure again; other damage needs an earlier "
            "backup, or the resource deleted and uploaded again"
        )


def _damage_in(folder: Path) -> list[str]:
    """Opening the folder also refuses a format that this version cannot read."""
    with closing(Store(folder)) as store:
        return store.damage()


def _listed(damage: list[str]) -> str:
    more = [f"and {len(damage) - _MOST_LISTED} more"] if len(damage) > _MOST_LISTED else []
    return "; ".join(damage[:_MOST_LISTED] + more)


def _header(name: str, size: int) -> bytes:
    member = tarfile.TarInfo(name)
    member.size = size
    return member.tobuf()


def verify(source: Path, into: Path | None = None) -> None:
    """Check a backup's own checksum, and with `into` unpack it there.

    Only names that a backup has are written.
    """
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
                        sync_file(file)
    except (tarfile.TarError, EOFError) as error:
        raise StartError(f"{source} is not a whole nearfar backup: {error}") from error
    raise StartError(f"{source} is damaged or cut short: its checksum does not match")


def restore(source: Path, folder: Path, allow_damaged: bool = False) -> list[str]:
    """Into a folder that holds no data. The database comes last, and only once all is checked.

    Returns the damage that was allowed.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with lock_folder(folder), tempfile.TemporaryDirectory(dir=folder) as name:
        if found := [path for pattern in _DATA for path in folder.glob(pattern)]:
            raise StartError(
                f"{folder} already holds data ({found[0].name}); restore into an empty folder"
            )
        staging = Path(name)
        (staging / "arrays").mkdir()
        verify(source, staging)
        if not (staging / DATABASE).exists():
            raise StartError(f"{source} is not a nearfar backup: it has no {DATABASE}")
        if (damage := _damage_in(staging)) and not allow_damaged:
            raise StartError(
                f"{source} holds damaged data. {_listed(damage)}. Use another backup, or pass "
                "--allow-damaged to restore the undamaged data"
            )
        sync_folder(staging / "arrays")
        (staging / "arrays").replace(folder / "arrays")
        (staging / DATABASE).replace(folder / DATABASE)
        sync_folder(folder)
    return damage
