"""The commands that ask a server something."""

import json
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal

import typer

from nearfar_server.cli.output import MISUSED, AsJson, fail, print_json, print_table
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected

Name = Annotated[str, typer.Argument(help="An index, or an alias of one.")]
Item = Annotated[str | None, typer.Option("--id", help="Search from this stored item.")]
Vector = Annotated[str | None, typer.Option(help="Search from this vector, as in 0.1,0.2,0.3.")]
Count = Annotated[int, typer.Option("-k", "--k", help="The number of hits.")]
Where = Annotated[
    str | None, typer.Option(help='Conditions on attributes, as in {"year": {"gte": 1990}}.')
]
Exclude = Annotated[list[str] | None, typer.Option(help="An id to leave out; may be repeated.")]
Only = Annotated[list[str] | None, typer.Option(help="An id to search among; may be repeated.")]
MinDistance = Annotated[float | None, typer.Option(help="The minimum distance of a hit.")]
MaxDistance = Annotated[float | None, typer.Option(help="The maximum distance of a hit.")]
Method = Annotated[
    str, typer.Option(help="auto, exact, or a method that the index has built, such as graph.")
]
Candidates = Annotated[
    int | None, typer.Option(help="How many items --method examines; for graph, the beam width.")
]
Recall = Annotated[
    float, typer.Option(help="The minimum probability of finding each true hit; 1 is exact.")
]

_MOST_ATTRIBUTES = 6


def repeated(text: str, metavar: str = "ID") -> Any:
    return typer.Option(help=f"{text}; may be repeated.", metavar=metavar)


def _neighbours(route: str, summary: str) -> Callable[..., None]:
    def command(
        name: Name,
        item: Item = None,
        vector: Vector = None,
        k: Count = 10,
        where: Where = None,
        exclude: Exclude = None,
        method: Method = "auto",
        candidates: Candidates = None,
        recall: Recall = 1.0,
        url: Url = DEFAULT_URL,
        as_json: AsJson = False,
    ) -> None:
        _search(route, **{key: value for key, value in locals().items() if key != "route"})

    command.__doc__, command.__name__ = summary, route
    return command


furthest = _neighbours("furthest", "Find the items that are least like an item or a vector.")
nearest = _neighbours("nearest", "Find the items that are most like an item or a vector.")


def annulus(
    name: Name,
    item: Item = None,
    vector: Vector = None,
    min_distance: MinDistance = None,
    max_distance: MaxDistance = None,
    order: Annotated[
        Literal["nearest", "furthest", "any", "diverse"],
        typer.Option(help="Which items of the band to return."),
    ] = "nearest",
    k: Count = 10,
    where: Where = None,
    exclude: Exclude = None,
    method: Method = "auto",
    candidates: Candidates = None,
    recall: Recall = 1.0,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Find items that are similar, but not too similar."""
    if min_distance is None and max_distance is None:
        fail("give the band, with --min-distance, --max-distance or both", MISUSED)
    _search("annulus", **locals())


def _search(route: str, name: str, url: str, as_json: bool, item: str | None, **query: Any) -> None:
    if (item is None) == (query["vector"] is None):
        fail("give either --id or --vector", MISUSED)
    query["where"] = parse_where(query["where"])
    if item is None:
        query["vector"] = parse_vector(query["vector"])
    with connected(url) as client:
        result = getattr(client.index(name), route)(id=item, with_attributes=True, **query)
    if as_json:
        print_json(result)
    else:
        print_hits(result.hits, {">Distance": "distance"}, summary_of(result))


def parse_vector(text: str) -> list[float]:
    try:
        return list(map(float, text.strip("[] ").replace(",", " ").split()))
    except ValueError:
        fail("--vector: expected numbers, as in 0.1,0.2,0.3", MISUSED)


def parse_where(text: str | None, flag: str = "--where") -> Any:
    try:
        return json.loads(text or "null")
    except ValueError as error:
        fail(f'{flag}: expected JSON, as in \'{{"genre": "Comedy"}}\' ({error})', MISUSED)


def summary_of(result: Any) -> str:
    verdict = "exact" if result.exact else "approximate"
    return f"{len(result.hits)} found, {verdict}, in {result.took_ms:.2f} ms."


def print_hits(hits: list[Any], columns: dict[str, str], note: str) -> None:
    """`columns` has the heading of each field that goes between a hit's id and its attributes."""

    def cells(hit: Any) -> Iterator[object]:
        for value in (getattr(hit, field) for field in columns.values()):
            yield f"{value:.6g}" if isinstance(value, float) else value
        yield from (hit.attributes.get(key, "") for key in names)

    names = list({key: None for hit in hits for key in hit.attributes})[:_MOST_ATTRIBUTES]
    print_table(("Id", *columns, *names), [(hit.id, *cells(hit)) for hit in hits], note)


def check(
    name: Annotated[str, typer.Argument(help="A filter, or an alias of one.")],
    codes: Annotated[
        list[str], typer.Argument(help="The codes to check, or - to read them from standard input.")
    ],
    encoding: Annotated[
        Literal["hex", "base64", "bits", "int"] | None,
        typer.Option(help="How the codes are written.", show_default="hex"),
    ] = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Check whether a Hamming membership filter holds a code near each of these."""
    if codes == ["-"]:
        codes = typer.get_text_stream("stdin", "utf-8-sig", "replace").read().split()
    codes = [code.removeprefix("0x") if encoding in (None, "hex") else code for code in codes]
    try:
        sent: list[Any] = list(map(int, codes)) if encoding == "int" else codes
    except ValueError as error:
        fail(f"expected integers ({error})", MISUSED)
    with connected(url) as client:
        near = client.filter(name).check(sent, encoding)
    if as_json:
        print_json({"near": near})
    else:
        verdicts = ["yes" if one else "no" for one in near]
        print_table(("Near", "Code"), zip(verdicts, codes, strict=True))
