"""The command that asks for a recommendation."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from nearfar_server.cli.output import MISUSED, AsJson, fail, print_json
from nearfar_server.cli.queries import (
    Candidates,
    Count,
    Exclude,
    MaxDistance,
    Method,
    MinDistance,
    Name,
    Only,
    Recall,
    Where,
    parse_vector,
    parse_where,
    print_hits,
    repeated,
    summary_of,
)
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected

_STORED_SET = "COLLECTION/ID"


def recommend(
    name: Name,
    like: Annotated[list[str] | None, repeated("The id of an example item")] = None,
    like_index: Annotated[
        str | None, typer.Option(help="The index of the --like ids, such as one of users.")
    ] = None,
    like_set: Annotated[
        list[str] | None, repeated("A stored set whose tokens are examples", _STORED_SET)
    ] = None,
    last: Annotated[
        int | None, typer.Option(help="Use only so many of the newest tokens of each --like-set.")
    ] = None,
    half_life: Annotated[
        str | None, typer.Option(help="Halve a --like-set token's weight at this age, as in 7d.")
    ] = None,
    vector: Annotated[list[str] | None, repeated("An example vector", "0.1,0.2,…")] = None,
    combine: Annotated[
        Literal["mean", "any"],
        typer.Option(help="Measure distance to the examples' mean, or to the closest (any)."),
    ] = "mean",
    unlike: Annotated[
        list[str] | None, repeated("Leave out items closer to this one than to every example")
    ] = None,
    avoid: Annotated[
        list[str] | None, repeated("Leave out items up to the distance --within from this one")
    ] = None,
    within: Annotated[float | None, typer.Option(help="The distance for --avoid.")] = None,
    min_distance: MinDistance = None,
    max_distance: MaxDistance = None,
    order: Annotated[
        Literal["nearest", "furthest"], typer.Option(help="Whether near or far items score best.")
    ] = "nearest",
    boost: Annotated[
        list[str] | None, repeated("Add weight × value to the score", "ATTRIBUTE=WEIGHT")
    ] = None,
    cap: Annotated[
        list[str] | None, repeated("Allow at most N hits per value", "ATTRIBUTE=N")
    ] = None,
    spacing: Annotated[
        float | None, typer.Option(help="Keep any two hits further apart than this distance.")
    ] = None,
    diversity: Annotated[
        float | None, typer.Option(help="From 0 to 1: how much to favour variety over score.")
    ] = None,
    pool: Annotated[
        int | None, typer.Option(help="How many of the best items --diversity picks from.")
    ] = None,
    k: Count = 10,
    offset: Annotated[int, typer.Option(help="How many hits to skip.")] = 0,
    where: Where = None,
    exclude: Exclude = None,
    exclude_set: Annotated[
        list[str] | None, repeated("A stored set whose tokens to leave out", _STORED_SET)
    ] = None,
    only: Only = None,
    recall: Recall = 1.0,
    method: Method = "auto",
    candidates: Candidates = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Recommend items that are like some examples, under boosts, caps and other rules."""
    examples: list[Any] = [{"id": item, "index": like_index} for item in like or ()]
    recency = {"last": last, "half_life": half_life}
    examples += [_stored_set(one, "--like-set") | recency for one in like_set or ()]
    examples += map(parse_vector, vector or ())
    if not examples:
        fail("give an example, with --like, --like-set or --vector", MISUSED)
    if not like_set and (last, half_life) != (None, None):
        fail("--last and --half-life require --like-set", MISUSED)
    left_out = [*(exclude or ()), *(_stored_set(one, "--exclude-set") for one in exclude_set or ())]
    if bool(avoid) != (within is not None):
        fail("give --avoid and --within together", MISUSED)
    options: dict[str, Any] = {
        "avoid": {"ids": avoid, "within": within} if avoid else None,
        "boost": _by_attribute(boost, float, "--boost", "popularity=0.05"),
        "caps": _by_attribute(cap, int, "--cap", "brand=2"),
        "where": parse_where(where),
    }
    with connected(url) as client:
        result = client.index(name).recommend(
            examples,
            combine=combine,
            unlike=unlike,
            min_distance=min_distance,
            max_distance=max_distance,
            order=order,
            spacing=spacing,
            diversity=diversity,
            pool=pool,
            k=k,
            offset=offset,
            exclude=left_out or None,
            only=only,
            recall=recall,
            method=method,
            candidates=candidates,
            with_attributes=True,
            **options,
        )
    if as_json:
        print_json(result)
        return
    columns = {">Score": "score", ">Distance": "distance"}
    skipped = f" Unknown ids: {', '.join(map(str, result.missing))}." if result.missing else ""
    columns |= {"Because": "because"} if combine == "any" else {}
    print_hits(result.hits, columns, summary_of(result) + skipped)


def _stored_set(text: str, flag: str) -> dict[str, Any]:
    name, _, item = text.partition("/")
    if not (name and item):
        fail(f"{flag}: expected a set collection and an id, as in history/user-7", MISUSED)
    return {"sets": name, "id": item}


def _by_attribute(
    pairs: list[str] | None, number: Callable[[str], float], flag: str, example: str
) -> dict[str, float]:
    try:
        return {name: number(text) for name, text in (one.rsplit("=", 1) for one in pairs or ())}
    except ValueError:
        kind = "whole number" if number is int else "number"
        fail(f"{flag}: expected an attribute and a {kind}, as in {example}", MISUSED)
