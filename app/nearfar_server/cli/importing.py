"""From a file to a resource on a server."""

from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from nearfar_server.cli.file_options import Files, reads_files
from nearfar_server.cli.import_reports import print_preview, print_result
from nearfar_server.cli.output import (
    MISUSED,
    AsJson,
    fail,
    flag_of,
    print_json,
    progress,
    refusals,
)
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected, find, follow, is_reachable

if TYPE_CHECKING:
    from nearfar_server.cli.peeking import Input

Metric = Literal["euclidean", "cosine", "dot", "manhattan"]
Tokenizer = Literal["words", "qgrams"]
NGRAM_HELP = "With --tokenizer: how many words, or characters, make a token."

_KINDS = {"indexes": "index", "sets": "sets", "filters": "filter"}
_SETTINGS = {
    "index": {"metric"},
    "sets": {"tokenizer", "max_tokens", "max_age"},
    "filter": {"radius", "bits", "capacity"},
}


def _new(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="If NAME is new")


@reads_files
def import_file(
    name: Annotated[str, typer.Argument(help="The resource to create, or to add to if it exists.")],
    file: Files,
    reading: dict[str, Any],
    preview: Annotated[
        bool, typer.Option("--preview", help="Show how the file would be read, and store nothing.")
    ] = False,
    kind: Annotated[
        Literal["index", "sets", "filter"] | None, _new("The kind of resource; index by default.")
    ] = None,
    metric: Annotated[Metric | None, _new("Indexes: the metric; euclidean by default.")] = None,
    tokenizer: Annotated[
        Tokenizer | None, _new("Sets: read texts, and split them with this tokenizer.")
    ] = None,
    ngram: Annotated[int | None, _new(NGRAM_HELP)] = None,
    max_tokens: Annotated[int | None, _new("Sets: keep only so many of the newest tokens.")] = None,
    max_age: Annotated[str | None, _new("Sets: keep no token older than this, as in 30d.")] = None,
    radius: Annotated[
        int | None, _new("Filters: the Hamming distance up to which codes are near.")
    ] = None,
    bits: Annotated[int | None, _new("Filters: the length of a code, in bits.")] = None,
    capacity: Annotated[
        int | None,
        _new(
            "Filters: the number of codes to size for; by default twice the file's, and at "
            "least 10,000."
        ),
    ] = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Load files of vectors, sets or codes into a resource. If any row fails, nothing is stored."""
    known = set().union(*_SETTINGS.values())
    settings = {key: one for key, one in locals().items() if key in known and one is not None}
    settings |= tokenizer_setting(tokenizer, ngram)
    from nearfar_server.cli.peeking import Input, rereadable

    held_kind, held = (None, {}) if preview and not is_reachable(url) else find(url, name)
    held_kind = _KINDS.get(held_kind or "", held_kind)
    with refusals(), rereadable(file) as paths:
        files = Input(paths, reading)
        wanted = kind or held_kind or files.kind_of_export() or "index"
        _check(name, wanted, settings, held_kind, held)
        if preview:
            result = files.preview(wanted, _known(wanted, held or settings, bool(held)))
        else:
            files.options(wanted)  # Wrong flags are refused before anything is created or sent.
            config = None if held else files.config(wanted, settings)
            result = _load(url, name, wanted, files, config)
    if as_json:
        print_json(result)
    elif preview:
        print_preview(files.label, result)
    else:
        print_result(name, files.label, result)


def _known(kind: str, facts: dict[str, Any], exists: bool) -> Any:
    """What a reader takes of the resource."""
    if kind == "sets":
        return bool(facts.get("tokenizer")) or (False if exists else None)
    return None if facts.get("embedder") else facts.get("dim" if kind == "index" else "bits")


def _load(
    url: str, name: str, kind: str, files: "Input", config: dict[str, Any] | None
) -> dict[str, Any]:
    """With a `config`, the resource is created, and is removed again if the import fails."""
    from nearfar import NearfarError

    with connected(url) as client:
        if config is not None:
            getattr(client, f"create_{kind}")(name, **config)
        handle = getattr(client, kind)(name)
        try:
            with progress(f"Sending {files.label}") as report:
                job = handle.import_file(files.paths, progress=report, **files.reading)
            return follow(job, "Importing")
        except BaseException:
            with suppress(NearfarError):
                if config is not None and not handle.describe().count:
                    handle.drop()
            raise


def tokenizer_setting(tokenizer: Tokenizer | None, ngram: int | None) -> dict[str, Any]:
    if ngram is None:
        return {"tokenizer": {"kind": tokenizer}} if tokenizer else {}
    if not tokenizer:
        fail("--ngram requires --tokenizer", MISUSED)
    return {"tokenizer": {"kind": tokenizer, "n" if tokenizer == "words" else "q": ngram}}


def kind_with(setting: str) -> str:
    return next(kind for kind, names in _SETTINGS.items() if setting in names)


def check_settings(kind: str, settings: dict[str, Any]) -> None:
    for name in settings:
        if kind_with(name) != kind:
            fail(f"{flag_of(name)} requires --kind {kind_with(name)}", MISUSED)


def _check(
    name: str, kind: str, settings: dict[str, Any], held_kind: str | None, held: dict[str, Any]
) -> None:
    if held_kind not in (None, kind) or kind not in _SETTINGS:
        fail(f"{name} exists, and is of the kind {held_kind}; choose another name")
    check_settings(kind, settings)
    for key, value in settings.items():
        present = held.get(key)
        if key == "tokenizer" and present:  # Only what was given is compared.
            present = {name: present.get(name) for name in value}
        if held and present != value:
            fail(
                f"{name} exists with a different {key}; leave {flag_of(key)} out, or choose "
                "another name"
            )
