"""All that one import reads: a file, or the files of an archive or a folder."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from nearfar_server.errors import InvalidError
from nearfar_server.files import archives
from nearfar_server.files.options import FileOptions
from nearfar_server.files.streams import File
from nearfar_server.files.workspace import Limits, Workspace

Content = Path | Mapping[str, Path]
"""One file, or several by their names."""


class Source:
    def __init__(self, content: Content, options: FileOptions, workspace: Workspace) -> None:
        self.options, self.workspace = options, workspace
        self.ids_file: File | None = None
        ids_name: str | None = getattr(options, "ids_file", None)
        if isinstance(content, Path):
            whole = File(options.filename, content, workspace)
            self.files = list(archives.unpacked(whole))
            self.is_archive = self.files != [whole]
        else:
            files = [File(name, path, workspace) for name, path in content.items()]
            self.files = archives.with_archives_unpacked(files)
            self.is_archive = True
        if self.is_archive:
            self._choose_files(ids_name)
        elif options.member or ids_name:
            option = "member" if options.member else "ids_file"
            raise InvalidError(
                f"{option}: this option needs a ZIP or tar archive, but a single file was given"
            )
        compression = self.files[0].compression
        self.facts: dict[str, Any] = {"format": None, "gzip": compression == "gzip"}
        """How it was read, under the names of the options that would say the same."""
        if compression not in (None, "gzip"):
            self.facts["compression"] = compression
        if self.is_archive:
            self.facts["files"] = abridged([file.name for file in self.files])
        if self.ids_file:
            self.facts["ids_file"] = self.ids_file.name

    def _choose_files(self, ids_name: str | None) -> None:
        if ids_name:
            self.ids_file, *others = archives.matching(self.files, ids_name, "ids_file")
            if others:
                raise InvalidError("ids_file: several files have that name; give its folder too")
            self.files.remove(self.ids_file)
        self.files = archives.data_files(self.files, self.options.member)

    @property
    def share_read(self) -> float:
        total = sum(file.size for file in self.files)
        return sum(file.share_read * file.size for file in self.files) / max(total, 1)


def abridged(names: list[str]) -> list[str]:
    return names if len(names) <= 8 else [names[0], "…", names[-1]]


@contextmanager
def opened(
    content: Content, options: FileOptions, limits: Limits | None = None
) -> Iterator[Source]:
    with closing(Workspace(limits or Limits())) as workspace:
        yield Source(content, options, workspace)
