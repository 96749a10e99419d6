"""A look at a file before it is imported, to configure the resource that is to hold it."""

from pathlib import Path
from typing import Any

from nearfar_server.cli.output import MISUSED, fail
from nearfar_server.errors import InvalidError
from nearfar_server.files.codes import CodeReader
from nearfar_server.files.formats import VECTOR_FORMATS, evident_format
from nearfar_server.files.options import CodeOptions, FileOptions, SetOptions, VectorOptions
from nearfar_server.files.sets import SetReader
from nearfar_server.files.source import opened
from nearfar_server.files.vectors import VectorReader

_OPTIONS: dict[str, type[FileOptions]] = {
    "index": VectorOptions,
    "sets": SetOptions,
    "filter": CodeOptions,
}
_HEADROOM, _LEAST_CAPACITY = 2, 10_000


def options_for(kind: str, file: Path, reading: dict[str, Any]) -> Any:
    for name in sorted(reading.keys() - _OPTIONS[kind].model_fields.keys()):
        other = next(other for other, options in _OPTIONS.items() if name in options.model_fields)
        fail(f"--{name.replace('_', '-')} goes with --kind {other}", MISUSED)
    return _OPTIONS[kind](filename=file.name.encode(errors="replace").decode(), **reading)


def kind_to_join(file: Path, reading: dict[str, Any]) -> str:
    """Sets, unless the file or the flags show vectors."""
    general = {name: one for name, one in reading.items() if name in VectorOptions.model_fields}
    if len(general) < len(reading):
        return "sets"
    with opened(file, options := options_for("index", file, general)) as source:
        if "vector_columns" in reading or evident_format(source) in VECTOR_FORMATS:
            return "index"
        try:
            vectors = next(iter(VectorReader(source, options))).vectors
        except InvalidError:
            return "sets"
    if vectors.shape[1] < 2 or (vectors == vectors.round()).all():
        return "sets"
    if source.facts["format"] != "word2vec":
        fail(f"{file} may hold vectors; say `--kind index` or `--kind sets`", MISUSED)
    return "index"


def config_for(kind: str, file: Path, options: Any, given: dict[str, Any]) -> dict[str, Any]:
    """`given`, and what the file shows of the rest."""
    with opened(file, options) as source:
        if kind == "index":
            return {"dim": VectorReader(source, options).dim} | given
        if kind == "sets":
            reader = SetReader(source, options, takes_text=True if given else None)
            tokenizer = {"kind": "words"} if reader.shape == "text_column" else None
            return {"tokenizer": tokenizer} | given
        if "radius" not in given:
            fail("a new filter needs --radius: how many bits apart codes count as near", MISUSED)
        codes = CodeReader(source, options, given.get("bits"))
        count = 0 if "capacity" in given else sum(len(batch) for batch, _ in codes)
        return {"bits": codes.bits, "capacity": max(_HEADROOM * count, _LEAST_CAPACITY)} | given
