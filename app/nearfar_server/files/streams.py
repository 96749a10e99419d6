"""The bytes of one file, decompressed as they are read, within the limits of an import."""

import bz2
import errno
import gzip
import io
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

from nearfar_engine import CancelledError, MemoryBudgetError
from nearfar_server.errors import InvalidError, ProblemError
from nearfar_server.files.workspace import Workspace

HEAD_BYTES = 1 << 19

_PIECE = 1 << 20
_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b\x08"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
}
_COMPRESSED_SUFFIX = re.compile(r"\.(gz|gzip|zst|zstd|bz2|xz)$")
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class File:
    """`content` is a path, or a function that opens a member of an archive."""

    def __init__(
        self, name: str, content: Path | Callable[[], IO[bytes]], workspace: Workspace
    ) -> None:
        self.name, self._content, self.workspace = name, content, workspace
        self.suffix = PurePosixPath(_COMPRESSED_SUFFIX.sub("", name.lower())).suffix[1:]
        self.size = content.stat().st_size if isinstance(content, Path) else 0
        """As stored. Whoever opens a member of an archive sets it."""
        self.share_read, self._counted = 0.0, 0

    @cached_property
    def resources(self) -> ExitStack:
        """What reading it holds open. It is closed with the workspace, if not before."""
        return self.workspace.resources.enter_context(ExitStack())

    def temporary_path(self) -> Path:
        folder = tempfile.TemporaryDirectory(prefix="nearfar-", dir=self.workspace.limits.scratch)
        return Path(self.resources.enter_context(folder), "unpacked")

    @cached_property
    def compression(self) -> str | None:
        with io.BufferedReader(_Checked(self, self._stored(), None)) as stored:
            start = stored.read(16)
        return next((name for name, mark in _COMPRESSIONS.items() if mark.match(start)), None)

    def head(self) -> bytes:
        with self.stream() as stream:
            return stream.read(HEAD_BYTES)

    def stream(self) -> IO[bytes]:
        """From the start. It cannot seek."""
        checked = _Checked(self, self._stored(), self.compression)
        return self.workspace.track(io.BufferedReader(checked, 1 << 16))

    @cached_property
    def path(self) -> Path:
        """For readers that seek. Compressed content is first unpacked to a temporary file."""
        if isinstance(self._content, Path) and not self.compression:
            self.count(self.size)
            return self._content
        path = self.temporary_path()
        with self.stream() as stream, path.open("wb") as copy:
            shutil.copyfileobj(stream, copy, _PIECE)
        return path

    def count(self, size: int) -> None:
        """Note that the content has at least so many bytes once it is unpacked."""
        more = max(size - self._counted, 0)
        self._counted += more
        self.workspace.count(more)

    def uncount(self) -> None:
        """For an archive, whose members count in its place."""
        self.workspace.count(-self._counted)
        self._counted = 0

    def _stored(self) -> IO[bytes]:
        return self._content.open("rb") if isinstance(self._content, Path) else self._content()


class _Checked(io.RawIOBase):
    """Keeps to the size limit, notes progress, and lets the import be cancelled between reads."""

    def __init__(self, file: File, stored: IO[bytes], compression: str | None) -> None:
        self._file, self._stored, self._compression = file, stored, compression
        self._content, self._position = _decompressed(stored, compression), 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._file.workspace.check()
        try:
            count: int = self._content.readinto(memoryview(buffer).cast("B")[:_PIECE])
        except (*_UNPACKING_ERRORS, tarfile.TarError) as error:
            if getattr(error, "errno", None):
                raise  # The system failed, not the content.
            what = f"{self._compression} data" if self._compression else "archive"
            raise InvalidError(f"the {what} is damaged or cut short: {error}") from None
        self._position += count
        self._file.count(self._position)
        self._file.share_read = min(self._stored.tell() / max(self._file.size, 1), 1)
        return count

    def close(self) -> None:
        self._content.close()
        self._stored.close()
        super().close()


def _decompressed(stored: IO[bytes], compression: str | None) -> Any:
    if compression == "zstd":
        import pyarrow

        return pyarrow.CompressedInputStream(stored, "zstd")
    openers: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
    return openers[compression](stored) if compression else stored


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """Around a library's parser, which fails in many ways on bad bytes."""
    try:
        yield
    except (ProblemError, CancelledError, MemoryBudgetError, MemoryError):
        raise
    except Exception as error:
        # A bad offset in the content makes a seek fail with EINVAL. Other numbers are the system's.
        if getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InvalidError(f"{what} is damaged or cut short: {cause}") from None
