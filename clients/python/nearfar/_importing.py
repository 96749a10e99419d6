"""Sending files for the server to read."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import closing
from os import PathLike
from typing import Any

import httpx

from nearfar._errors import InvalidRequestError
from nearfar._files import Body, Paths, find_files
from nearfar._item_results import Preview
from nearfar._jobs import Job
from nearfar._operations import Mode, Steps, operation
from nearfar._progress import Progress, reporter
from nearfar._session import Handle, json_of

Option = str | int | PathLike[str] | None


class Importer(Handle[Mode]):
    """A resource that can be filled from a file."""

    @operation
    def import_file(
        self, /, path: Paths, *, progress: Progress = False, **options: Option
    ) -> Steps[Job[Mode]]:
        """Upload a file and start a job that imports all of it, or nothing if any row is refused.

        Call `wait` on the job. Its `result` then has `count`, `rows`, `replaced` and `read_as`.

        Args:
            path: A file, a folder or a list of files, which are read as one table.
            options: How to read the file where that cannot be inferred, such as `id_column="sku"`
                or `delimiter=";"`. `ids_file` may be a local path.
        """
        if options.get("preview"):
            raise InvalidRequestError("preview: call `preview_file` in place of `import_file`")
        return Job(self._session, (yield from self._send(path, options, progress)))

    @operation
    def preview_file(
        self, /, path: Paths, *, progress: Progress = False, **options: Option
    ) -> Steps[Preview]:
        """Show how `import_file` would read `path` with these `options`.

        The whole file is uploaded, but nothing is stored, and the resource need not exist yet.
        """
        return Preview._of((yield from self._send(path, options | {"preview": True}, progress)))

    def _send(self, paths: Paths, options: Mapping[str, Option], progress: Progress) -> Steps[Any]:
        content, query = find_files(paths, options)
        body = Body(content)
        headers = {"Content-Type": "application/octet-stream", "Content-Length": str(body.size)}
        request = self._session.request("POST", f"{self._path}/import", query, headers=headers)
        with reporter(progress, f"Sending {query['filename']}") as report:
            request.stream = _Stream(body, report)
            return json_of((yield from self._session.send(request, repeatable=False)))


class _Stream(httpx.SyncByteStream, httpx.AsyncByteStream):
    """Starts anew for each attempt."""

    def __init__(self, body: Body, report: Callable[[float], object]) -> None:
        self._body, self._report = body, report

    def __iter__(self) -> Iterator[bytes]:
        sent = 0
        for piece in self._body:
            yield piece
            sent += len(piece)
            self._report(sent / self._body.size)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        with closing(iter(self)) as pieces:  # type: ignore[type-var]
            while piece := await asyncio.to_thread(next, pieces, b""):
                yield piece
