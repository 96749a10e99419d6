"""The commands that list, describe, export and delete what a server holds."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from nearfar_server.cli.output import (
    MISUSED,
    AsJson,
    counted,
    fail,
    print_json,
    print_table,
    printable,
    replacing,
)
from nearfar_server.cli.remote import DEFAULT_URL, Url, connection, everything, find

Name = Annotated[str, typer.Argument(help="The name of a resource, as `nearfar list` shows it.")]

_NOUNS = {
    "indexes": "index",
    "sets": "set collection",
    "filters": "filter",
    "embedders": "embedder",
    "aliases": "alias",
}


def list_all(url: Url = DEFAULT_URL, as_json: AsJson = False) -> None:
    """List a server's indexes, sets, filters, embedders and aliases."""
    kinds = everything(url)
    if as_json:
        print_json(kinds)
        return
    rows = [
        (one["name"], kind, *_size(one), _about(one))
        for kind, resources in kinds.items()
        for one in resources
    ]
    note = "" if rows else "Nothing yet. Try: nearfar import NAME FILE"
    print_table(("Name", "Kind", ">Items", ">MiB", "About"), rows, note)


def _size(facts: dict[str, Any]) -> tuple[str, str]:
    """The items and the MiB. An alias has none of its own."""
    if "target" in facts:
        return "", ""
    return f"{facts['count']:,}", f"{facts['memory_bytes'] / 2**20:,.1f}"


def _about(facts: dict[str, Any]) -> str:
    forms = {
        "metric": "{dim}-d, {metric}",
        "radius": "{bits} bits, radius {radius}",
        "output_dim": "{input_dim} → {output_dim}",
        "target": "→ {target}",
        "tokenizer": "texts, by {tokenizer[kind]}",
    }
    shown = (form for key, form in forms.items() if facts.get(key) is not None)
    return next(shown, "").format_map(facts)


def describe(name: Name, url: Url = DEFAULT_URL, as_json: AsJson = False) -> None:
    """Show the settings and the state of a resource. An alias stands for its target."""
    kind, facts = existing(url, name, follow_alias=True)
    if as_json:
        print_json(facts)
        return
    rows = [
        (key.replace("_", " "), value if isinstance(value, str) else json.dumps(value))
        for key, value in facts.items()
        if key != "name" and value is not None
    ]
    print_table((_NOUNS[kind].capitalize(), facts["name"]), rows)


def delete(
    name: Name,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")] = False,
    url: Url = DEFAULT_URL,
) -> None:
    """Delete a resource and all its data. Deleting an alias keeps its target."""
    kind, facts = existing(url, name, follow_alias=False)
    what = f"the {_NOUNS[kind]} {printable(name)}"
    if kind in ("indexes", "sets", "filters"):
        what += f" with its {counted(facts['count'], 'items')}"
    if not yes:
        try:
            typer.confirm(f"Delete {what}?", abort=True, err=True)
        except typer.Abort:
            fail("nothing was deleted; answer y, or add --yes")
    with connection(url) as http:
        http.delete(f"/v1/{kind}/{facts['name']}")
    typer.echo(f"Deleted {what}.")


def export(
    name: Name,
    file: Annotated[
        Path,
        typer.Argument(dir_okay=False, help="The file to write; for items, .parquet or .ndjson."),
    ],
    url: Url = DEFAULT_URL,
) -> None:
    """Save an index or a set collection for `nearfar import`, or a filter for `OfflineFilter`."""
    from nearfar._items import EXPORT_FORMATS

    kind, facts = existing(url, name, follow_alias=True)
    form = EXPORT_FORMATS.get(file.suffix.lower())
    if kind == "embedders":
        fail(f"{name} is an embedder, which has no items to export")
    if kind == "filters" and form:
        fail(
            "a filter is exported as a binary file, not as a table; choose a name such as seen.bin",
            MISUSED,
        )
    if kind != "filters" and not form:
        fail("FILE: expected a name that ends in .parquet, .ndjson or .jsonl", MISUSED)
    path, query = f"/v1/{kind}/{facts['name']}/export", {"format": form} if form else {}
    with (
        replacing(file) as output,
        connection(url) as http,
        http.stream("GET", path, params=query) as response,
    ):
        output.writelines(response.iter_bytes())
    typer.echo(f"Saved {printable(file)} ({file.stat().st_size / 2**20:,.1f} MiB).")


def existing(url: str, name: str, follow_alias: bool) -> tuple[str, dict[str, Any]]:
    kind, facts = find(url, name, follow_alias)
    if kind is None:
        fail(f"there is nothing named {name}; see `nearfar list`")
    return kind, facts
