"""Making what was written survive a power cut."""

import errno
import fcntl
import os
from pathlib import Path
from typing import IO

_NOT_SUPPORTED = (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL)


def sync_file(file: IO[bytes]) -> None:
    file.flush()
    _sync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Needed after a file in it is created or renamed."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        _sync(descriptor)
    finally:
        os.close(descriptor)


def _sync(descriptor: int) -> None:
    """On macOS `fsync` leaves data in the drive's cache, and only `F_FULLFSYNC` empties that."""
    if (full_sync := getattr(fcntl, "F_FULLFSYNC", None)) is not None:
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno not in _NOT_SUPPORTED:  # Network file systems have only `fsync`.
                raise
    os.fsync(descriptor)
