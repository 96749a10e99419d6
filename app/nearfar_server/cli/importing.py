"""From a file to a resource on a server."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from nearfar_server.cli.file_options import File, reads_files
from nearfar_server.cli.output import (
    MISUSED,
    AsJson,
    counted,
    fail,
    print_json,
    print_table,
    progress,
)
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected, everything, follow

Metric = Literal["euclidean", "cosine", "dot", "manhattan"]
Tokenizer = Literal["words", "qgrams"]
NGRAM_HELP = "With --tokenizer: how many words, or characters, make a token."

_KINDS = {"indexes": "index", "sets": "sets", "filters": "filter"}
_SETTINGS = {
    "index": {"metric"},
    "sets": {"tokenizer"},
    "filter": {"radius", "bits", "capacity"},
}


def _new(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="If NAME is new")


@reads_files
def import_file(
    name: Annotated[str, typer.Argument(help="It is created, or else added to.")],
    file: File,
    reading: dict[str, Any],
    kind: Annotated[Literal["index", "sets", "filter"] | None, _new("By default, index.")] = None,
    metric: Annotated[Metric | None, _new("By default, euclidean.")] = None,
    tokenizer: Annotated[Tokenizer | None, _new("Sets: read texts, and split them so.")] = None,
    ngram: Annotated[int | None, _new(NGRAM_HELP)] = None,
    radius: Annotated[int | None, _new("Filters: codes this many bits apart are near.")] = None,
    bits: Annotated[int | None, _new("Filters: the length of a code.")] = None,
    capacity: Annotated[int | None, _new("Filters: by default, twice the file's codes.")] = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Load a file of vectors, sets or codes: all of it, or nothing."""
    known = set().union(*_SETTINGS.values())
    settings = {key: one for key, one in locals().items() if key in known and one is not None}
    settings |= tokenizer_setting(tokenizer, ngram)
    from nearfar import NearfarError
    from nearfar_server.cli.peeking import config_for, options_for

    held_kind, held = _existing(url, name)
    wanted = kind or held_kind or "index"
    _check(name, wanted, settings, held_kind, held)
    with connected(url) as client:
        options = options_for(wanted, file, reading)
        if not held:
            config = config_for(wanted, file, options, settings)
            getattr(client, f"create_{wanted}")(name, **config)
        handle = getattr(client, wanted)(name)
        try:
            with progress(f"Sending {file.name}") as report:
                job = handle.import_file(file, progress=report, **reading)
            result = follow(job, "Importing")
        except BaseException:
            with suppress(NearfarError):
                if not held and not handle.describe().count:
                    handle.drop()
            raise
    if as_json:
        print_json(result)
    else:
        _tell(name, file, result)


def tokenizer_setting(tokenizer: Tokenizer | None, ngram: int | None) -> dict[str, Any]:
    if ngram is None:
        return {"tokenizer": {"kind": tokenizer}} if tokenizer else {}
    if not tokenizer:
        fail("--ngram goes with --tokenizer", MISUSED)
    return {"tokenizer": {"kind": tokenizer, "n" if tokenizer == "words" else "q": ngram}}


def kind_with(setting: str) -> str:
    return next(kind for kind, names in _SETTINGS.items() if setting in names)


def check_settings(kind: str, settings: dict[str, Any]) -> None:
    for name in settings:
        if kind_with(name) != kind:
            fail(f"--{name} goes with --kind {kind_with(name)}", MISUSED)


def _existing(url: str, name: str) -> tuple[str | None, dict[str, Any]]:
    kinds = everything(url)
    name = next((alias["target"] for alias in kinds["aliases"] if alias["name"] == name), name)
    found = ((kind, one) for key, kind in _KINDS.items() for one in kinds[key])
    return next((pair for pair in found if pair[1]["name"] == name), (None, {}))


def _check(
    name: str, kind: str, settings: dict[str, Any], held_kind: str | None, held: dict[str, Any]
) -> None:
    if held_kind not in (None, kind):
        fail(f"{name} exists, and is of the kind {held_kind}; choose another name")
    check_settings(kind, settings)
    for key, value in settings.items():
        present = held.get(key)
        if key == "tokenizer" and present:  # Only what was given is compared.
            present = {name: ({"n": 1} | present).get(name) for name in value}
        if held and present != value:
            fail(f"{name} exists with another {key}; leave --{key} out, or choose another name")


def _tell(name: str, file: Path, result: dict[str, Any]) -> None:
    facts = [
        (key.replace("_", " "), ", ".join(value) if isinstance(value, list) else _spelled(value))
        for key, value in result["read_as"].items()
        if value or key in ("header", "id_column")
    ]
    replaced = f" {result['replaced']:,} took the place of rows with the same id."
    note = (
        f"Read {counted(result['rows'], 'rows')} in {result['seconds']:.1f} s."
        f"{replaced * bool(result['replaced'])} {name} holds {counted(result['count'], 'items')}."
    )
    print_table((file.name, "Read as"), facts, note)


def _spelled(value: object) -> object:
    names = {None: "none: rows are numbered", " ": "space", "\t": "tab"}
    return ("yes" if value else "no") if isinstance(value, bool) else names.get(value, value)  # type: ignore[call-overload]
