"""Named arrays as one immutable `.npz` archive: uncompressed `.npy` members, each with a CRC.

Small arrays of plain numbers are packed `inline` instead, with one CRC for all.
"""

import io
import math
import mmap
import os
import struct
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from nearfar_engine.arrays import CACHE_LINE, Array, aligned_empty
from nearfar_server.errors import SYSTEM_REFUSALS, DamagedError, StorageError
from nearfar_server.memory import note_temporary_map
from nearfar_server.storage import inline
from nearfar_server.storage.database import DATABASE
from nearfar_server.syncing import sync_file, sync_folder

Arrays = Mapping[str, Array]

_ZIP_HEADER, _ZIP64_FIELD, _PADDING_FIELD = 30, 20, 0xD935
LARGEST_INLINE = 256 << 10
"""Up to here an archive goes into the database, where it costs no sync of its own."""
_PIECE = 1 << 20


class Bundle(NamedTuple):
    """Arrays that are held either as `data` or in a `file`."""

    checksum: int
    data: bytes | None
    file: str | None


def write(arrays: Arrays, folder: Path) -> Bundle:
    """Once this returns, a bundle's file would outlast a power cut."""
    if sum(array.nbytes for array in arrays.values()) <= LARGEST_INLINE:
        if not any(array.dtype.names for array in arrays.values()):
            return Bundle(zlib.crc32(data := inline.pack(arrays)), data, None)
        buffer = io.BytesIO()
        return Bundle(_pack(arrays, buffer), buffer.getvalue(), None)
    path = folder / f"{uuid.uuid4().hex}.npz"
    draft = path.with_suffix(".part")
    try:
        with draft.open("wb") as file:
            checksum = _pack(arrays, file)
            sync_file(file)
        draft.rename(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(folder)
    return Bundle(checksum, None, path.name)


def read(bundle: Bundle, folder: Path) -> dict[str, Array]:
    """The arrays, once every byte has been checked.

    Each is read in one call and in place. `zipfile` would copy it piece by piece, and wait for the
    interpreter's lock after each.
    """
    if bundle.data and inline.is_packed(bundle.data):
        if zlib.crc32(bundle.data) != bundle.checksum:
            raise ValueError("its checksum does not match the stored one")
        return inline.unpack(bundle.data)
    arrays = {}
    with _opened(bundle, folder) as (file, members):
        for member in members:
            start = _seek(file, member)
            content = aligned_empty((member.file_size,), np.uint8).data
            file.readinto(content)
            _compare(member, zlib.crc32(content))
            file.seek(start)
            arrays[member.filename.removesuffix(".npy")] = _array(file, content, start)
    return arrays


def check(bundle: Bundle, folder: Path) -> None:
    """Raise what `read` would, with little memory."""
    if bundle.file is None:
        read(bundle, folder)
        return
    with _opened(bundle, folder) as (file, members):
        for member in members:
            _seek(file, member)
            checksum = 0
            for left in range(member.file_size, 0, -_PIECE):
                checksum = zlib.crc32(file.read(min(left, _PIECE)), checksum)
            _compare(member, checksum)


@contextmanager
def _opened(
    bundle: Bundle, folder: Path
) -> Iterator[tuple[io.BufferedReader | io.BytesIO, list[zipfile.ZipInfo]]]:
    """The archive and its members, once their listing is known to be the one on record."""
    file = (folder / bundle.file).open("rb") if bundle.file else io.BytesIO(bundle.data or b"")
    with file, zipfile.ZipFile(file) as archive:
        if _checksum(archive) != bundle.checksum:
            raise ValueError("its checksum does not match the stored one")
        end = file.seek(0, os.SEEK_END)
        for member in archive.infolist():
            if _seek(file, member) + member.file_size > end:
                raise ValueError(f"{member.filename} is cut short")
        yield file, archive.infolist()


def _compare(member: zipfile.ZipInfo, checksum: int) -> None:
    if checksum != member.CRC:
        raise ValueError(f"{member.filename} does not match its checksum")


class Mapped(NamedTuple):
    arrays: dict[str, Array]
    forget: Callable[[], None]
    """Takes the pages that were read out of the process' resident memory."""
    checked: Callable[[], dict[str, Array]]
    """Gives the arrays, once every byte has been checked."""


def mapped(bundle: Bundle, folder: Path, is_temporary: bool = False) -> Mapped:
    """The arrays are read as they are used, and outlast their file."""
    if bundle.file is None:
        arrays = read(bundle, folder)
        return Mapped(arrays, lambda: None, lambda: arrays)
    arrays, starts = {}, []
    with _opened(bundle, folder) as (file, members):
        pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)  # Kernels take no read-only.
        for member in members:
            starts.append(_seek(file, member))
            arrays[member.filename.removesuffix(".npy")] = _array(file, pages, 0)
    if is_temporary:
        note_temporary_map(pages)

    def checked() -> dict[str, Array]:
        for member, start in zip(members, starts, strict=True):
            _compare(member, zlib.crc32(memoryview(pages)[start : start + member.file_size]))
        return arrays

    return Mapped(arrays, partial(pages.madvise, mmap.MADV_DONTNEED), checked)


@contextmanager
def naming_failures(label: str, bundle: Bundle) -> Iterator[None]:
    """Tells a bundle that is damaged from one that the system will not read just now."""
    place = f"{label} in arrays/{bundle.file}" if bundle.file else f"{label} in {DATABASE}"
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # Damaged bytes can make a parser raise nearly anything.
        # `zipfile` reports some of the system's errors as a bad archive.
        cause = error.__context__ if isinstance(error, zipfile.BadZipFile) else error
        if isinstance(cause, OSError):
            kind = StorageError if cause.errno in SYSTEM_REFUSALS else DamagedError
            raise kind(f"{place} cannot be read: {cause.strerror}") from error
        raise DamagedError(f"{place} cannot be read: {error}") from error


def _seek(file: IO[bytes], member: zipfile.ZipInfo) -> int:
    """Go to a member's content, and give that position."""
    file.seek(member.header_offset)
    return file.seek(sum(struct.unpack("<26xHH", file.read(_ZIP_HEADER))), os.SEEK_CUR)


def _array(file: IO[bytes], held: memoryview | mmap.mmap, start: int) -> Array:
    """The one whose header comes next, as a view of `held`: the file's bytes from `start` on."""
    np.lib.format.read_magic(file)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    values: Array = np.frombuffer(held, dtype, math.prod(shape), file.tell() - start)
    return values.reshape(shape, order="F" if by_column else "C")


def _pack(arrays: Arrays, file: IO[bytes]) -> int:
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            # Padding in the header puts each array on a cache line, should the file be mapped.
            entry = zipfile.ZipInfo(f"{name}.npy")
            start = file.tell() + _ZIP_HEADER + len(entry.filename) + _ZIP64_FIELD + 4
            padding = -start % CACHE_LINE
            entry.extra = struct.pack(f"<HH{padding}x", _PADDING_FIELD, padding)
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        return _checksum(archive)


def _checksum(archive: zipfile.ZipFile) -> int:
    return zlib.crc32(" ".join(f"{m.filename}:{m.CRC}" for m in archive.infolist()).encode())
