"""The parts of the OpenAPI document that belong to no single route."""

from collections.abc import Callable
from typing import Any

from nearfar_server.catalog.registry import KINDS

DESCRIPTION = """\
nearfar stores vectors, sets and bit strings, and finds similar ones. Answers are exact unless a
request lowers `recall` or names an approximate `method`.

- To **filter by attributes**, give a query `where`. A **filter** (`/v1/filters`) is something else:
  a Hamming membership filter, which tells whether a bit string is close to any that it has seen.
- An id is a non-empty string or a 64-bit integer. `7` and `"7"` are the same item.
- Unknown fields and query parameters are refused, and JSON types are not converted.
- A write is atomic. Once it is acknowledged it is on disk, and the next query sees it.
- Errors are `application/problem+json`, with a stable `code` and a `detail` for people.
- If the server has a key, send it as `Authorization: Bearer KEY`.
"""

_TAGS = {
    "indexes": "An index holds vectors with ids and attributes. These routes manage indexes and "
    "their items.",
    "queries": "Search an index: recommendations, nearest and furthest neighbours, and annulus "
    "queries. To filter the items by their attributes, use `where`.",
    "sets": "A set collection holds sets of tokens, such as baskets, histories or tokenized texts. "
    "It is searched by set similarity, and `where` filters its items by their attributes.",
    "joins": "A join finds all similar pairs, or each item's k most similar others, within a set "
    "collection or an index, or between two.",
    "filters": "A filter is a Hamming membership filter: it tells whether a bit string, such as an "
    "image hash, is close to any that was added, with no false negatives. It does not filter "
    "search results; for that, use `where` in a query.",
    "embedders": "An embedder shortens wide or sparse vectors by a random projection that "
    "approximately preserves their nearest neighbours.",
    "imports": "Load a file into an existing index, set collection or filter.",
    "jobs": "Builds, imports and joins run in the background as jobs.",
    "aliases": "An alias is a second name for a resource, which can be switched atomically.",
    "operating": "Backups and Prometheus metrics.",
    "health": "Liveness and readiness probes. They need no key.",
}
TAGS = [{"name": name, "description": text} for name, text in _TAGS.items()]

_NAME_RULE = (
    "It has 1 to 128 letters, digits, dots, underscores and hyphens, and starts with a letter or "
    "a digit. All kinds of resource share one namespace."
)


def complete_document(generate: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """FastAPI's document, with the security scheme and descriptions of the path parameters."""
    document = generate()
    document["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            for parameter in operation.get("parameters", ()):
                if parameter["in"] == "path":
                    parameter["description"] = _describe(parameter["name"], method, path)
    return document | {"security": [{"key": []}, {}]}


def _describe(parameter: str, method: str, path: str) -> str:
    if parameter == "job_id":
        return "The `id` of the job, from the reply that started it."
    noun = KINDS[path.split("/")[2]].noun
    if method == "put":
        return f"The name of the {noun}. {_NAME_RULE}"
    if method == "delete" or noun == "alias":
        return f"The name of the {noun}."
    return f"The name of the {noun}, or of an alias of it."
