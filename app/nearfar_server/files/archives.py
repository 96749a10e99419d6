"""The files in ZIP and tar archives, and which files of an archive or a folder hold the data."""

import re
import tarfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

from nearfar._files import ARCHIVE_NAME, natural_order
from nearfar_server.errors import InvalidError, TooLargeError, quoted
from nearfar_server.files.readings import Evidence, Reading, choose
from nearfar_server.files.streams import File, reporting_damage
from nearfar_server.files.table import listing

MOST_FILES = 20_000

_NOT_DATA = re.compile(
    r"(^|/)(\.[^/.]|__MACOSX/|_temporary/)"
    r"|(^|/)(_[A-Za-z][^/.]*|(?i:(readme|licen[cs]e)(\.(md|txt|rst|html))?))$"
    r"|(^|/)(Thumbs\.db|desktop\.ini)$"
)
_TABLE_LOGS = re.compile(r"(^|/)(_delta_log|\.hoodie)/|\.metadata\.json$")
_PARTITION = re.compile(r"([^=/]+)=([^/]*)/")
_COUNTER = re.compile(r"[0-9a-f]{8}[0-9a-f-]{8,}|\d+")
_SELF_DESCRIBING = ("csv", "tsv", "parquet", "jsonl", "ndjson", "json", "arrow", "feather")


def unpacked(file: File, prefix: str = "") -> Iterator[File]:
    """The members of an archive; or any other file itself.

    An archive that is itself a member has a `prefix`, and archives within it stay packed.
    """
    head = file.head()
    if head[257:262] == b"ustar" and b"\0" in head[:257]:
        members = tar_members(file, prefix)
    elif is_zip(head) and not zip_format(file):
        members = zip_members(file, prefix)
    else:
        yield file
        return
    file.uncount()
    yield from members if prefix else with_archives_unpacked(members)


def with_archives_unpacked(files: Sequence[File]) -> list[File]:
    """An archive within an archive or a folder is known by its name. It goes no deeper."""
    return [
        member
        for file in files
        for member in (
            unpacked(file, f"{file.name}/") if ARCHIVE_NAME.search(file.name) else [file]
        )
    ]


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def zip_format(file: File) -> str | None:
    """For the formats that are ZIP archives inside. None for a plain archive."""
    with reporting_damage("the ZIP archive"), zipfile.ZipFile(file.path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(name.endswith("/data.pkl") for name in names):
        return "torch"
    if "[Content_Types].xml" in names or "mimetype" in names:
        return "office"
    is_flat_npy = all(re.fullmatch(r"[^/]+\.npy", name) for name in names)
    return "npz" if names and is_flat_npy and file.suffix != "zip" else None


def zip_members(file: File, prefix: str = "") -> list[File]:
    with reporting_damage("the ZIP archive"):
        archive = file.resources.enter_context(zipfile.ZipFile(file.path))
    entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
    if any(entry.flag_bits & 1 for entry in entries):
        raise InvalidError("the ZIP archive has a password; unpack it first")
    return _members(file, prefix, [(e.filename, e.file_size, e) for e in entries], archive.open)


def tar_members(file: File, prefix: str) -> list[File]:
    with reporting_damage("the tar archive"):
        archive = file.resources.enter_context(tarfile.open(file.path, "r:"))  # noqa: SIM115
        entries = [entry for entry, _ in zip(archive, range(2 * MOST_FILES), strict=False)]
        # The library takes a damaged header for the end, where there should be only zeros.
        archive.fileobj.seek(archive.offset)
        is_whole = archive.fileobj.read(512) == bytes(512)
    if links := [entry.name for entry in entries if entry.issym() or entry.islnk()]:
        raise InvalidError(
            f"{quoted(links[0])} is a link; put the file itself in the archive, as `tar -h` does"
        )
    found = [(entry.name, entry.size, entry) for entry in entries if entry.isfile()]
    members = _members(file, prefix, found, archive.extractfile)
    if not is_whole:
        raise InvalidError("the tar archive is damaged or cut short")
    return members


def _members(
    archive: File, prefix: str, entries: list[tuple[str, int, Any]], extract: Callable[[Any], Any]
) -> list[File]:
    """An entry is a name, a size and what `extract` takes. Names are never used as paths."""

    def open_entry(entry: Any) -> IO[bytes]:
        with reporting_damage("the archive"):
            stream: IO[bytes] = extract(entry)
            return stream

    if len(entries) > MOST_FILES:
        raise TooLargeError(f"the archive has over {MOST_FILES} files; import it in parts")
    members = []
    for name, size, entry in entries:
        text = name.replace("\\", "/").removeprefix("./").encode(errors="replace").decode()
        members.append(File(prefix + text, partial(open_entry, entry), archive.workspace))
        members[-1].size = size
    return members


def data_files(files: Sequence[File], pattern: str | None) -> list[File]:
    """The parts of one table, in order. Empty files and those such as `_SUCCESS` are left out."""
    if any(_TABLE_LOGS.search(file.name) for file in files) and not pattern:
        raise InvalidError(
            "this is a Delta, Iceberg or Hudi table, whose files may hold deleted rows; "
            "export the table as Parquet"
        )
    found = matching(files, pattern, "member") if pattern else files
    is_named = len(found) == 1 and pattern and "*" not in pattern
    found = [file for file in found if is_named or (file.size and not _NOT_DATA.search(file.name))]
    if not found:
        raise InvalidError("there is no file with data in the archive or folder")
    found.sort(key=lambda file: natural_order(file.name))
    return found if pattern else _one_table(found)


def matching(files: Sequence[File], pattern: str, option: str) -> list[File]:
    """By the whole name or the end of it; the name of a folder stands for what is in it."""
    if exact := [file for file in files if file.name == pattern]:
        return exact
    forms = [form.format(pattern.strip("/")) for form in ("{}", "*/{}", "{}/*", "*/{}/*")]
    if found := [file for file in files if any(fnmatchcase(file.name, form) for form in forms)]:
        return found
    names = listing([file.name for file in files])
    raise InvalidError(f"{option}: no file is named {quoted(pattern)}; the files are {names}")


def partition_values(file: File) -> dict[str, str]:
    """Spark and Hive keep the values of some columns in the names of folders: `year=2024/`."""
    return dict(_PARTITION.findall(file.name))


def _one_table(files: list[File]) -> list[File]:
    """Files belong together if their names differ only in numbers. So do files of one folder and
    format that name their columns, since those are compared as they are read."""
    groups = defaultdict[str, list[File]](list)
    for file in files:
        path = PurePosixPath(_PARTITION.sub(r"\1=*/", file.name))
        groups[str(path.with_name(_COUNTER.sub("*", path.name) or "*"))].append(file)
    places = {(PurePosixPath(name).parent, group[0].suffix) for name, group in groups.items()}
    if len(groups) == 1 or (len(places) == 1 and files[0].suffix in _SELF_DESCRIBING):
        return files
    readings = [
        Reading(group, f"member={name if len(group) > 1 else group[0].name}", Evidence.POSSIBLE)
        for name, group in groups.items()
    ]
    readings.append(Reading(files, "member=*", Evidence.POSSIBLE, "to read all as one table"))
    return choose("the files do not look like the parts of one table", readings)
