"""Sending a file for the server to read."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import closing
from os import PathLike
from pathlib import Path

import httpx

from nearfar._errors import InvalidRequestError
from nearfar._jobs import Job
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress, reporter
from nearfar._session import Handle, json_of

_PIECE = 1 << 20


class Importer(Handle[Mode]):
    """A resource that can be filled from a file."""

    @operation
    def import_file(
        self,
        /,
        path: str | PathLike[str],
        *,
        progress: Progress = False,
        **options: str | int | None,
    ) -> Steps[Job[Mode]]:
        """Send a file, and start to import it: all of it, or nothing if any of it is refused.

        `options`, such as `id_column="sku"`, settle what the file leaves open.
        """
        file = Path(path)
        if not file.is_file():
            raise InvalidRequestError(f"path: there is no file {str(file)!r}")
        size, name = file.stat().st_size, file.name.encode(errors="replace").decode()
        headers = {"Content-Type": "application/octet-stream", "Content-Length": str(size)}
        query = {"filename": name} | options
        request = self._session.request("POST", f"{self._path}/import", query, headers=headers)
        with reporter(progress, f"Sending {name}") as report:
            request.stream = _FileStream(file, size, report)
            response = yield from self._session.send(request, repeatable=False)
        return Job(self._session, json_of(response))


class _FileStream(httpx.SyncByteStream, httpx.AsyncByteStream):
    """Starts anew for each attempt."""

    def __init__(self, path: Path, size: int, report: Callable[[float], object]) -> None:
        self._path, self._size, self._report = path, size, report

    def __iter__(self) -> Iterator[bytes]:
        with self._path.open("rb") as file:
            while file.tell() < self._size:
                if not (piece := file.read(min(_PIECE, self._size - file.tell()))):
                    raise InvalidRequestError(f"path: {str(self._path)!r} shrank as it was sent")
                yield piece
                self._report(file.tell() / self._size)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with closing(iter(self)) as pieces:  # type: ignore[type-var]
            while piece := await asyncio.to_thread(next, pieces, b""):
                yield piece
