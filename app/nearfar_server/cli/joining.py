"""Joining files, with no server, or collections on one."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

import typer

from nearfar_server.cli import output as out
from nearfar_server.cli.file_options import STANDARD_INPUT, reads_files
from nearfar_server.cli.importing import (
    NGRAM_HELP,
    Metric,
    Tokenizer,
    check_settings,
    kind_with,
    tokenizer_setting,
)
from nearfar_server.cli.queries import Candidates, parse_where
from nearfar_server.cli.remote import DEFAULT_URL, connected, connection, find, follow
from nearfar_server.cli.searching import MaxSimilarity, Measure, Threshold

if TYPE_CHECKING:
    from nearfar_server.cli.peeking import Input

_FORMATS = {".csv": "csv", ".ndjson": "ndjson", ".jsonl": "ndjson", ".parquet": "parquet"}
_SHOWN = 20


class Outcome(NamedTuple):
    result: dict[str, Any]
    entries: list[Any]
    file: Iterable[bytes]


class Wanted(NamedTuple):
    what: Any
    limit: int
    form: Any


@reads_files
def join(
    left: Annotated[
        str,
        typer.Argument(
            help="A file, a folder or - for standard input. With --url, the name of a set "
            "collection or an index."
        ),
    ],
    reading: dict[str, Any],
    right: Annotated[
        str | None, typer.Argument(help="A second input. Without it, LEFT is joined with itself.")
    ] = None,
    threshold: Threshold = None,
    k: Annotated[
        int | None, typer.Option("-k", "--k", help="Keep the best k pairs of each item of LEFT.")
    ] = None,
    max_similarity: MaxSimilarity = None,
    measure: Annotated[
        Measure | None,
        typer.Option(
            help="The similarity measure; by default jaccard for sets, and cosine for vectors."
        ),
    ] = None,
    metric: Annotated[
        Metric | None, typer.Option(help="With --k, rank files of vectors by this distance.")
    ] = None,
    left_where: Annotated[
        str | None,
        typer.Option(
            help="Conditions on the left items, as JSON. Without RIGHT, they apply to both sides."
        ),
    ] = None,
    right_where: Annotated[
        str | None, typer.Option(help="Conditions on the right items, as JSON; {} allows all.")
    ] = None,
    recall: Annotated[
        float, typer.Option(help="The minimum share of the pairs to find; 1 is exact.")
    ] = 1.0,
    method: Annotated[
        Literal["auto", "allpairs", "cpsjoin", "minhash", "graph"],
        typer.Option(help="The algorithm. cpsjoin and minhash need --recall, and graph needs --k."),
    ] = "auto",
    candidates: Candidates = None,
    max_pairs: Annotated[
        int | None, typer.Option(help="Fail if there are more pairs than this.")
    ] = None,
    groups: Annotated[
        bool, typer.Option("--groups", help="Output connected groups instead of pairs.")
    ] = False,
    kind: Annotated[
        Literal["sets", "index"] | None,
        typer.Option(help="What the files hold: sets, or vectors (index)."),
    ] = None,
    tokenizer: Annotated[
        Tokenizer | None, typer.Option(help="Read texts, and split them with this tokenizer.")
    ] = None,
    ngram: Annotated[int | None, typer.Option(help=NGRAM_HELP)] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "-o",
            "--output",
            dir_okay=False,
            help="Save the whole result as .csv, .ndjson or .parquet.",
        ),
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option(
            min=0, help="How many pairs or groups to print; by default 20, or all with --json."
        ),
    ] = None,
    url: Annotated[
        str | None, typer.Option(help="Join resources on this server instead of files.")
    ] = None,
    as_json: out.AsJson = False,
) -> None:
    """Find similar pairs within a file or between two, without a server; or on one, with --url."""
    if threshold is None and k is None:
        out.fail("give --threshold, --k or both", out.MISUSED)
    if metric and (measure or k is None):
        out.fail("--metric requires --k, and cannot be combined with --measure", out.MISUSED)
    if output and output.suffix.lower() not in _FORMATS:
        out.fail("--output: expected a name that ends in .csv, .ndjson or .parquet", out.MISUSED)
    what = "groups" if groups else "pairs"
    limit = (2**62 if as_json and not output else _SHOWN) if limit is None else limit
    wanted = Wanted(what, limit, output and _FORMATS[output.suffix.lower()])
    options: dict[str, Any] = {
        "threshold": threshold,
        "k": k,
        "max_similarity": max_similarity,
        "measure": measure,
        "left_where": parse_where(left_where, "--left-where"),
        "right_where": parse_where(right_where, "--right-where"),
        "recall": recall,
        "method": method,
        "candidates": candidates,
        "max_pairs": max_pairs,
        "output": what,
    }
    options = {name: value for name, value in options.items() if value is not None}
    settings = tokenizer_setting(tokenizer, ngram) | ({"metric": metric} if metric else {})
    sides = [left] if right is None else [left, right]
    out.check_apart(output, *map(Path, sides))
    if url and (reading or kind or settings):
        option = next(iter(settings or reading), "kind")
        out.fail(
            f"with --url, LEFT and RIGHT are not files; leave out {out.flag_of(option)}",
            out.MISUSED,
        )
    with out.refusals(), ExitStack() as stack:
        if url:
            outcome = stack.enter_context(_on_server(url, sides, options, wanted))
        else:
            inputs = stack.enter_context(_inputs(list(map(Path, sides)), reading))
            outcome = stack.enter_context(_locally(inputs, kind, settings, options, wanted))
        if output:
            with out.replacing(output) as stream:
                stream.writelines(outcome.file)
    if as_json:
        out.print_json({"result": outcome.result, what: outcome.entries})
    else:
        _tell(outcome, what, output)


@contextmanager
def _on_server(url: str, names: list[Any], options: Any, wanted: Wanted) -> Iterator[Outcome]:
    def download() -> Iterator[bytes]:
        path, query = f"/v1/joins/{job.id}/{wanted.what}", {"format": wanted.form}
        with connection(url) as http, http.stream("GET", path, params=query) as response:
            yield from response.iter_bytes()

    # With `k`, an index is joined by its own metric.
    if not options.keys() & {"measure", "k"} and find(url, names[0])[0] == "indexes":
        options = options | {"measure": "cosine"}
    with connected(url) as client:
        job = client.join(*names, **options)
        result, entries = follow(job, "Joining"), getattr(job, wanted.what)(wanted.limit)
        if wanted.what == "pairs":
            entries = [{key: getattr(pair, key) for key in pair.__slots__} for pair in entries]
        yield Outcome(result, entries, download())


@contextmanager
def _inputs(files: list[Path], reading: dict[str, Any]) -> Iterator[list["Input"]]:
    for file in files:
        if not (file.exists() or file == STANDARD_INPUT):
            advice = f"to join what a server holds, add --url {DEFAULT_URL}"
            out.fail(f"there is no file {file}; {advice}", out.MISUSED)
    from nearfar_server.cli.peeking import Input, rereadable

    with rereadable(files) as paths:
        yield [Input([path], reading) for path in paths]


@contextmanager
def _locally(
    files: list["Input"], kind: Any, settings: Any, options: Any, wanted: Wanted
) -> Iterator[Outcome]:
    """What a server would do, in a folder that is thrown away."""
    from nearfar_server.catalog.importing import start_import
    from nearfar_server.catalog.joins.results import JoinResult
    from nearfar_server.catalog.joins.starting import start_join
    from nearfar_server.catalog.registry import Catalog
    from nearfar_server.catalog.resources.index import Index
    from nearfar_server.catalog.resources.sets.collection import SetCollection
    from nearfar_server.files.exports import WRITERS
    from nearfar_server.settings import Settings

    kind = kind or next(map(kind_with, settings), None) or files[0].kind_to_join()
    check_settings(kind, settings)
    if kind == "index" and "metric" not in settings:
        options = {"measure": "cosine"} | options
    options, conditions = _checked(options, settings.get("metric"))
    holder: Any = Index if kind == "index" else SetCollection
    names = ["left", "right"][: len(files)]
    with (
        tempfile.TemporaryDirectory(prefix="nearfar-") as folder,
        closing(Catalog(Settings(data_dir=Path(folder)))) as catalog,
    ):
        read_as = []
        for name, file in zip(names, files, strict=True):
            with out.refusals(f"{file.label}: "):
                if kind == "sets":  # A join has no use for times, so none is to fail it.
                    file.set_default("time_column", "none")
                how = file.options(kind)
                if conditions and kind == "sets" and how.attribute_columns is None:
                    how = how.model_copy(update={"attribute_columns": "all"})
                config = file.config(kind, settings)
                config = {key: config[key] for key in config.keys() - {"methods"}}
                target, _ = catalog.put(holder, name, holder.schema.model_validate(config))
                job = start_import(catalog, target, file.content, how)
                read_as.append(_await(job, f"Reading {file.label}"))
        first, last = (
            one["read_as"].get("vector_columns", []) for one in (read_as[0], read_as[-1])
        )
        if first != last and sorted(first) == sorted(last):
            out.fail("the files have their columns in different orders; give --vector-columns")
        right = "right" if len(files) > 1 else None
        job, warnings = start_join(catalog, "left", right, options, **conditions)
        for warning in warnings:
            out.warn(warning)
        result = _await(job, "Joining") | {"files": read_as}
        stored = JoinResult(catalog.context.store, job, wanted.what)
        entries = stored.page(None, wanted.limit)[wanted.what]
        yield Outcome(result, entries, WRITERS[wanted.form](stored) if wanted.form else ())


def _checked(
    options: dict[str, Any], metric: Metric | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the `Join`, and the conditions. Bad ones are refused before a file is read."""
    from nearfar_engine import Join

    conditions = {name: value for name, value in options.items() if name.endswith("_where")}
    fields = {name: value for name, value in options.items() if name not in conditions}
    Join(**fields, metric=metric)
    if conditions:
        from nearfar_server.api.joins import JoinRequest  # Slow, since it loads the whole API.

        JoinRequest(left="left", **conditions)
    return fields, conditions


def _await(job: Any, label: str) -> dict[str, Any]:
    from concurrent.futures import wait

    from nearfar import JobError

    with out.progress(label) as report:
        while wait([job.ended], 0.1).not_done:
            report(job.progress)
    if job.error:
        raise JobError(job.error["detail"])
    return dict(job.result)


def _tell(outcome: Outcome, what: str, output: Path | None) -> None:
    result, shown = outcome.result, len(outcome.entries)
    quality = "exact" if result["exact"] else f"recall about {result['estimated_recall']:.2f}"
    note = f"{out.counted(result[what], what)}, {quality}, in {result['seconds']:.2f} s."
    for file in result.get("files", ()):
        roles = (
            f"{k.replace('_', ' ')} {','.join(v) if isinstance(v, list) else v}"
            for k, v in file["read_as"].items()
            if v and "_column" in k
        )
        is_table = file["read_as"]["format"] in ("csv", "json", "jsonl", "parquet", "arrow", "xlsx")
        source = f" by {', '.join(roles)}" if is_table else ""
        note += f" Read {out.counted(file['count'], 'items')}{source}."
        if file["replaced"]:
            rows_read = out.counted(file["replaced"], "rows")
            note += f" {rows_read} replaced an earlier one with the same id."
    if output:
        note += f" Saved in {output}."
    elif shown < result[what]:
        note += f" These are the first {shown}; --output FILE saves all."
    if what == "groups":
        rows = [
            (len(ids), ", ".join(map(str, ids[:12])) + ", …" * (len(ids) > 12))
            for ids in outcome.entries
        ]
        out.print_table((">Size", "Ids"), rows, note)
    else:
        value = "distance" if outcome.entries and "distance" in outcome.entries[0] else "similarity"
        pairs = [(one["left"], one["right"], f"{one[value]:.4f}") for one in outcome.entries]
        out.print_table(("Left", "Right", f">{value.title()}"), pairs, note)
