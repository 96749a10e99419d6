"""The steps of the tour."""

import shlex
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from typing import Any

import orjson
from rich.console import Console
from rich.table import Table
from rich.text import Text

from nearfar import Client, Index, NearfarError, NotFoundError
from nearfar_server.demo.library import Function, documented_functions
from nearfar_server.demo.topics import sim_hash, topic_vectors

_INDEX = "demo-functions"
_SETS = "demo-docstrings"
_FILTER, _HASH_BITS, _RADIUS = "demo-seen", 128, 16
_DIM = 128
_SUBJECT = "shutil.copyfile"
_USED = [_SUBJECT, "json.dumps", "statistics.median"]
_LEAST_FUNCTIONS = 500


def tour(url: str, api_key: str | None, keeps_serving: bool) -> None:
    guide = _Guide(url, bool(api_key))
    with Client(url, api_key) as client:
        with guide.console.status("Reading the standard library"):
            functions = documented_functions()
            if len(functions) < _LEAST_FUNCTIONS:
                raise NearfarError("the demo needs a Python whose standard library has its source")
            index = _load(client, functions)
        guide.console.print(
            f"\nThe catalogue is {index.describe().count:,} documented functions of this Python's "
            f"standard library, as {_DIM}-d vectors of their docstrings."
        )
        _neighbours(guide, index)
        _annulus(guide, index)
        _recommend(guide, index)
        _join(guide, client, functions)
        _filter(guide, client, functions)
        _embedding(guide, client, index)
    if keeps_serving:
        guide.console.print(
            f"\nThe console is at {url}, and the API is described at {url}/docs. Ctrl+C stops."
        )


def _load(client: Client, functions: list[Function]) -> Index:
    vectors = topic_vectors([function.docstring for function in functions], _DIM)
    usable = [row for row, vector in enumerate(vectors) if vector.any()]
    functions = [functions[row] for row in usable]
    with suppress(NotFoundError):
        client.index(_INDEX).drop()
    index = client.create_index(_INDEX, dim=_DIM, metric="cosine", methods={"ordering": {}})
    attributes = [
        {"module": item.module, "words": len(item.docstring.split()), "summary": item.summary}
        for item in functions
    ]
    index.upsert([function.name for function in functions], vectors[usable], attributes)
    index.build().wait()
    return index


def _neighbours(guide: "_Guide", index: Index) -> None:
    query: dict[str, Any] = {"id": _SUBJECT, "k": 4}
    guide.search(f"Nearest: what is most like {_SUBJECT}?", index, "nearest", query)
    guide.search("Furthest: what is least like it?", index, "furthest", query)
    where = {"where": {"module": {"in": ["statistics", "random"]}}}
    guide.search("The same, among chosen modules", index, "furthest", query | where)
    quick = {"method": "ordering", "candidates": 50}
    guide.search("The same, from 50 candidates only", index, "furthest", query | quick)


def _annulus(guide: "_Guide", index: Index) -> None:
    ranks = index.profile(id=_SUBJECT).ranks
    low, high = round(ranks[10], 2), round(ranks[100], 2)
    query = {"id": _SUBJECT, "k": 4, "min_distance": low, "max_distance": high}
    title = f"Annulus: related, but not more of the same (ranks 10 to 100 lie at {low} to {high})"
    guide.search(title, index, "annulus", query)
    guide.search("The same band, spread out", index, "annulus", query | {"order": "diverse"})


def _recommend(guide: "_Guide", index: Index) -> None:
    query: dict[str, Any] = {
        "like": _USED,
        "combine": "any",
        "avoid": {"ids": _USED, "within": 0.1},
        "caps": {"module": 1},
        "spacing": 0.3,
        "k": 4,
    }
    result = index.recommend(**query)
    rows = [(f"{hit.distance:.3f}", f"{hit.id}", f"{hit.because}") for hit in result.hits]
    title = "Recommend: like any of three functions, but no near copy, and one a module"
    note = f"Beside each is the example that it is closest to. Exact, in {result.took_ms:.2f} ms."
    guide.step(title, rows, note, f"/v1/indexes/{index.name}/recommend", query)


def _join(guide: "_Guide", client: Client, functions: list[Function]) -> None:
    with suppress(NotFoundError):
        client.sets(_SETS).drop()
    docstrings = client.create_sets(_SETS, {"kind": "words"})
    docstrings.upsert([one.name for one in functions], texts=[one.docstring for one in functions])
    job = client.join(_SETS, threshold=0.8, max_similarity=0.99).wait()
    rows = [(f"{pair.similarity:.3f}", f"{pair.left}", f"{pair.right}") for pair in job.pairs(4)]
    note = "{pairs:,} pairs by `{method}` in {seconds:.2f} s.".format_map(job.result or {})
    body = {"left": _SETS, "threshold": 0.8, "max_similarity": 0.99}
    guide.step("Join: which docstrings are almost the same?", rows, note, "/v1/joins", body)


def _filter(guide: "_Guide", client: Client, functions: list[Function]) -> None:
    seen = client.create_filter(_FILTER, bits=_HASH_BITS, radius=_RADIUS, capacity=100_000)
    if not seen.describe().count:
        seen.add([sim_hash(function.docstring, _HASH_BITS) for function in functions])
    original = next(one.docstring for one in functions if one.name == _SUBJECT)
    texts = {
        f"the docstring of {_SUBJECT}": original,
        "the same, with a word changed": original.replace("Copy", "Move", 1),
        "a line about soup": "Simmer the lentils with cumin until they are soft.",
    }
    codes = [sim_hash(text, _HASH_BITS) for text in texts.values()]
    verdicts = zip(texts, seen.check(codes), strict=True)
    rows = [("yes" if near else "no", label, "") for label, near in verdicts]
    note = f"A no is certain: no stored SimHash is within {_RADIUS} of {_HASH_BITS} bits."
    path = f"/v1/filters/{_FILTER}/check"
    guide.step("Filter: seen anything like this?", rows, note, path, {"codes": codes[1:2]})


def _embedding(guide: "_Guide", client: Client, index: Index) -> None:
    rows = []
    for size in (16, 32, 64):
        embedder = client.create_embedder(f"demo-to-{size}", _DIM, size)
        share = embedder.evaluate(sample_index=index.name).same_nearest
        rows.append((f"{share:.0%}", f"{_DIM} → {size} dimensions", ""))
    note = "The share of functions that keep their nearest neighbour."
    path = f"/v1/embedders/{embedder.name}/evaluate"
    guide.step(
        "Embedding: how short can vectors get?", rows, note, path, {"sample_index": index.name}
    )


class _Guide:
    def __init__(self, url: str, needs_key: bool) -> None:
        self._key = ' -H "Authorization: Bearer $NEARFAR_API_KEY"' if needs_key else ""
        self.url, self.console, self._numbers = (
            url,
            Console(markup=False, highlight=False),
            count(1),
        )

    def search(self, title: str, index: Index, route: str, query: dict[str, Any]) -> None:
        result = getattr(index, route)(**query, with_attributes=True)
        rows = [(f"{hit.distance:.3f}", hit.id, hit.attributes["summary"]) for hit in result.hits]
        verdict = "Exact" if result.exact else "Approximate"
        if not result.exact and result.ratio_bound:
            verdict += f", provably within {result.ratio_bound:.2f}×"
        note = f"{verdict}; {result.examined} distances computed in {result.took_ms:.2f} ms."
        self.step(title, rows, note, f"/v1/indexes/{index.name}/{route}", query)

    def step(
        self, title: str, rows: Iterable[tuple[str, str, str]], note: str, path: str, body: object
    ) -> None:
        self.console.print(f"\n{next(self._numbers)}. {title}", style="bold")
        table = Table.grid(padding=(0, 0, 0, 3), pad_edge=True)
        table.add_column(no_wrap=True)
        table.add_column(no_wrap=True, style="cyan", max_width=40)
        table.add_column(no_wrap=True, max_width=max(self.console.width - 56, 10))
        for row in rows:
            table.add_row(*map(Text, row))
        self.console.print(table, f"   {note}", sep="")
        command = (
            f"   curl {self.url}{path}{self._key} -d {shlex.quote(orjson.dumps(body).decode())}"
        )
        self.console.print(command, style="dim", soft_wrap=True)
