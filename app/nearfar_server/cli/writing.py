"""The commands that change the items of a resource."""

import json
import re
from typing import Annotated, Any

import typer

from nearfar_server.cli.managing import existing
from nearfar_server.cli.output import MISUSED, AsJson, counted, fail, print_json, printable
from nearfar_server.cli.queries import Where, parse_where, repeated
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected, follow

Sets = Annotated[str, typer.Argument(help="A set collection, or an alias of one.")]
Items = Annotated[str, typer.Argument(help="An index or a set collection, or an alias of one.")]
SetId = Annotated[str, typer.Argument(metavar="ID", help="The id of a set, such as a user's.")]
Tokens = Annotated[list[str], typer.Argument(help="Tokens, such as the ids of items.")]

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_DAY = re.compile(r"[0-9]{8}")
"""A day such as 20240301, which as seconds would be in 1970."""
_NO_LIMIT = "none"


def add(
    name: Sets,
    item: SetId,
    tokens: Tokens,
    time: Annotated[
        str | None, typer.Option(help="In ISO 8601 or in seconds since 1970; by default now.")
    ] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Add tokens to a set, and create the set if need be. For a file of events, use `import`."""
    with connected(url) as client:
        times = time if time is None or _DAY.fullmatch(time) else _value(time)
        client.sets(name).add(_id(item), list(map(_id, tokens)), times)
    typer.echo(f"The set {printable(item)} has taken {counted(len(tokens), 'tokens')}.")


def remove(name: Sets, item: SetId, tokens: Tokens, url: Url = DEFAULT_URL) -> None:
    """Remove tokens from a set."""
    with connected(url) as client:
        client.sets(name).remove(item, tokens)
    typer.echo(f"The set {printable(item)} does not have these tokens any more.")


def update(
    name: Items,
    ids: Annotated[list[str] | None, typer.Argument(help="The items to change.")] = None,
    where: Where = None,
    set: Annotated[
        list[str] | None, repeated("Set a value: JSON or a text", "ATTRIBUTE=VALUE")
    ] = None,
    unset: Annotated[list[str] | None, repeated("Remove an attribute", "ATTRIBUTE")] = None,
    increment: Annotated[list[str] | None, repeated("Add to a number", "ATTRIBUTE=NUMBER")] = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Change some attributes of the items with these ids, or of those that meet --where."""
    if bool(ids) == (where is not None):
        fail("give either the ids of the items, or --where", MISUSED)
    if not (set or unset or increment):
        fail("give --set, --unset or --increment", MISUSED)
    values, steps = _by_attribute(set, "--set"), _by_attribute(increment, "--increment")
    kind, _ = existing(url, name, follow_alias=True)
    with connected(url) as client:
        result = _handle(client, kind, name).update(
            ids or None, where=parse_where(where), set=values, unset=unset, increment=steps
        )
    if as_json:
        print_json(result)
        return
    unknown = f" Unknown ids: {', '.join(map(printable, result.missing))}." * bool(result.missing)
    typer.echo(f"Updated {counted(result.updated, 'items')}.{unknown}")


def build(
    name: Items,
    max_tokens: Annotated[
        str | None, typer.Option(help="Sets: keep only so many of the newest tokens; or none.")
    ] = None,
    max_age: Annotated[
        str | None, typer.Option(help="Sets: keep no token older than this, as in 30d; or none.")
    ] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Build the search structures now, and erase deleted data from the disk."""
    given = {"max_tokens": max_tokens, "max_age": max_age}
    limits = {key: None if one == _NO_LIMIT else _value(one) for key, one in given.items() if one}
    kind, _ = existing(url, name, follow_alias=True)
    if limits and kind != "sets":
        fail("--max-tokens and --max-age are for set collections", MISUSED)
    with connected(url) as client:
        result = follow(_handle(client, kind, name).build(**limits), "Building")
    typer.echo(f"Built {counted(result['count'], 'items')} in {result['seconds']:.1f} s.")


def _handle(client: Any, kind: str, name: str) -> Any:
    if kind not in ("indexes", "sets"):
        fail(f"{name} is neither an index nor a set collection")
    return client.index(name) if kind == "indexes" else client.sets(name)


def _id(text: str) -> int | str:
    """As in an import, 7 is a number, and 007 is a text."""
    return int(text) if _INTEGER.fullmatch(text) else text


def _value(text: str) -> Any:
    try:
        return json.loads(text, parse_constant=str)
    except ValueError:
        return text


def _by_attribute(pairs: list[str] | None, flag: str) -> dict[str, Any] | None:
    pieces = [pair.partition("=") for pair in pairs or ()]
    if not all(name and sign for name, sign, _ in pieces):
        fail(f"{flag}: expected an attribute and a value, as in stock=5", MISUSED)
    return {name: _value(text) for name, _, text in pieces} or None
