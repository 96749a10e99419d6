"""The command that searches a set collection."""

from typing import Annotated, Literal

import typer

from nearfar_server.cli.output import MISUSED, AsJson, fail, print_json
from nearfar_server.cli.queries import Count, Exclude, Item, Only, Where, parse_where, print_hits
from nearfar_server.cli.remote import DEFAULT_URL, Url, connected

Measure = Literal["jaccard", "cosine", "dice", "braun_blanquet", "containment"]
Threshold = Annotated[
    float | None, typer.Option(help="The minimum similarity, above 0 and up to 1.")
]
MaxSimilarity = Annotated[
    float | None, typer.Option(help="The maximum similarity, to leave out copies.")
]


def search(
    name: Annotated[str, typer.Argument(help="A set collection, or an alias of one.")],
    tokens: Annotated[
        list[str] | None, typer.Argument(help="The tokens of the set to search for.")
    ] = None,
    text: Annotated[
        str | None, typer.Option(help="Search for this text, if NAME has a tokenizer.")
    ] = None,
    item: Item = None,
    k: Count = 10,
    measure: Annotated[Measure, typer.Option(help="The similarity measure.")] = "jaccard",
    threshold: Threshold = None,
    max_similarity: MaxSimilarity = None,
    where: Where = None,
    exclude: Exclude = None,
    only: Only = None,
    url: Url = DEFAULT_URL,
    as_json: AsJson = False,
) -> None:
    """Find the sets that are most like some tokens, a text or a stored set."""
    if sum(subject is not None for subject in (tokens or None, text, item)) != 1:
        fail("give either tokens, --text or --id", MISUSED)
    conditions = parse_where(where)
    with connected(url) as client:
        result = client.sets(name).search(
            tokens or None,
            text=text,
            id=item,
            k=k,
            measure=measure,
            threshold=threshold,
            max_similarity=max_similarity,
            where=conditions,
            exclude=exclude,
            only=only,
            with_attributes=True,
        )
    if as_json:
        print_json(result)
    else:
        print_hits(result.hits, {">Similarity": "similarity"}, f"{len(result.hits)} found, exact.")
