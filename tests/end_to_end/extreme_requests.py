"""Requests that are valid but extreme, each with a check of its right answer."""

import base64
import io
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import orjson
import pyarrow
import pyarrow.parquet

ITEMS, DIM, LARGE_ITEMS, SETS, LARGE_SET = 30_000, 48, 20, 3000, 100_000
ROWS = np.random.default_rng(0).standard_normal((ITEMS, DIM)).astype(np.float32)
ESSAY = "x" * 60_000
KEYS = {f"key{number}": {"n": number} for number in range(500)}
TEXT = "".join(np.random.default_rng(0).choice(list("abcdefghij "), 1 << 20))
IMPORT_ESSAYS = "indexes/scratch/import?wait=300&attribute_columns=essay"
IMPORT_RATINGS = "sets/scratch-sets/import?wait=300&id_column=user&token_column=item"


class Extreme(NamedTuple):
    path: str
    body: Any
    is_right: Any
    """Takes the parsed reply, or the bytes of a file."""

    def send(self, http):
        if self.body is None:
            return http.get(f"/v1/{self.path}")
        content = self.body if isinstance(self.body, bytes) else orjson.dumps(self.body)
        return http.post(f"/v1/{self.path}", content=content)


def fill(client):
    """The resources that the requests use. None of the writes changes what the reads see."""
    attributes = [{"n": row, "kind": row % 7} for row in range(ITEMS)]
    attributes[:LARGE_ITEMS] = [{"n": row, "essay": ESSAY} for row in range(LARGE_ITEMS)]
    shop = client.create_index("shop", DIM)
    shop.upsert(range(ITEMS), ROWS, attributes, batch_size=5000)
    client.create_index("keys", DIM).upsert(range(100), ROWS[:100], [KEYS] * 100)
    sets = client.create_sets("sets")
    sets.upsert(range(SETS), [[row, row + 1, "all"] for row in range(SETS)])
    sets.upsert(["large"], [[f"t{token}" for token in range(LARGE_SET)]])
    texts = client.create_sets("texts", tokenizer={"kind": "qgrams", "q": 4})
    texts.upsert(["long"], texts=[TEXT])
    client.create_embedder("wide", 1 << 16, 512)
    client.create_filter("codes", bits=1 << 16, radius=2, capacity=10**5)
    client.create_index("scratch", 256)
    client.create_sets("scratch-sets")
    for resource in (shop, sets, texts):
        resource.build().wait()


def size(rng, most):
    """Half of the sizes are the largest, and the others spread over its orders of magnitude."""
    return most if rng.random() < 0.5 else int(most ** rng.uniform(0.3, 1))


def packed(rows):
    return {"shape": list(rows.shape), "data": base64.b64encode(rows.tobytes()).decode()}


def ids_of(result):
    return [hit["id"] for hit in result["hits"]]


def is_at_rank(result, example, rank):
    """Whether the last hit is as far from a stored item as brute force says."""
    distances = np.sort(np.linalg.norm(ROWS - ROWS[example], axis=1))
    return np.isclose(result["hits"][-1]["distance"], distances[rank], rtol=1e-5)


def many_hits(rng):
    count, k = size(rng, 1000), size(rng, 10_000)
    return Extreme(
        "indexes/shop/nearest/batch",
        {"ids": list(range(count)), "k": k},
        lambda reply: (
            len(reply["results"]) == count and is_at_rank(reply["results"][-1], count - 1, k)
        ),
    )


def large_attributes(rng):
    count = size(rng, 2000)
    body = {"vectors": packed(ROWS[:count]), "k": 20, "with_attributes": True}
    return Extreme(
        "indexes/shop/nearest/batch",
        body | {"where": {"n": {"lt": LARGE_ITEMS}}},
        lambda reply: (
            [hit["attributes"]["essay"] for hit in reply["results"][count - 1]["hits"]]
            == [ESSAY] * LARGE_ITEMS
        ),
    )


def deep_pages(rng):
    count, offset = size(rng, 600), size(rng, 9999)
    return Extreme(
        "indexes/shop/recommend/batch",
        {"queries": [{"like": [n]} for n in range(count)], "defaults": {"offset": offset, "k": 1}},
        lambda reply: is_at_rank(reply["results"][-1], count - 1, offset + 1),
    )


def many_queries(rng):
    count = size(rng, 10_000)
    return Extreme(
        "indexes/keys/recommend/batch",
        {"queries": [{}] * count, "defaults": {"like": [0], "k": 1, "only": [7]}},
        lambda reply: list(map(ids_of, reply["results"])) == [[7]] * count,
    )


def many_examples(rng):
    like, k = [{"id": n} for n in range(size(rng, 10_000))], size(rng, 10_000)
    return Extreme(
        "indexes/shop/recommend",
        {"like": like, "k": k, "boost": {"kind": 0.1}, "avoid": {"ids": [0, 1], "within": 0}},
        lambda reply: len(set(ids_of(reply))) == k and min(ids_of(reply)) >= len(like),
    )


def long_lists(rng):
    count = size(rng, 1_000_000)
    field = rng.choice(["exclude", "where"])
    values = list(range(1, count))
    body = {"exclude": values} if field == "exclude" else {"where": {"n": {"not_in": values}}}
    return Extreme(
        "indexes/shop/nearest",
        body | {"vector": ROWS[0].tolist()},
        lambda reply: ids_of(reply)[0] == 0 and all(n >= count for n in ids_of(reply)[1:]),
    )


def many_names(rng):
    names = [f"key{number}.n" for number in range(size(rng, 1000))]
    chosen = {name: number for number, name in enumerate(names[:500])}
    return Extreme(
        "indexes/keys/nearest",
        {"id": 0, "k": 99, "with_attributes": names},
        lambda reply: [hit["attributes"] for hit in reply["hits"]] == [chosen] * 99,
    )


def repeated_items(rng):
    count, item = size(rng, 200_000), int(rng.choice([0, 100]))
    return Extreme(
        "indexes/shop/items/get",
        {"ids": [item] * count},
        lambda reply: (
            reply["ids"] == [item] * count
            and np.array_equal(np.float32(reply["vectors"][-1]), ROWS[item])
        ),
    )


def long_page(rng):
    limit = size(rng, 100_000)
    return Extreme(
        "indexes/shop/items/list",
        {"limit": limit, "with_vectors": True},
        lambda reply: reply["ids"] == list(range(min(limit, ITEMS))),
    )


def many_groups(rng):
    return Extreme(
        "indexes/shop/items/count",
        {"by": "n", "limit": (limit := size(rng, 100_000))},
        lambda reply: (reply["count"], len(reply["groups"])) == (ITEMS, min(limit, ITEMS)),
    )


def large_set_as_query(rng):
    count = size(rng, 300)
    return Extreme(
        "sets/sets/search/batch",
        {"ids": ["large"] * count},
        lambda reply: list(map(ids_of, reply["results"])) == [[]] * count,
    )


def common_token(rng):
    count, k = size(rng, 3000), size(rng, SETS)
    return Extreme(
        "sets/sets/search/batch",
        {"sets": [["all"]] * count, "k": k},
        lambda reply: ids_of(reply["results"][count - 1]) == list(range(k)),
    )


def repeated_large_set(rng):
    count = size(rng, 5000)
    return Extreme(
        "sets/sets/items/get",
        {"ids": ["large"] * count, "with_times": bool(rng.integers(2))},
        lambda reply: list(map(len, reply["sets"])) == [LARGE_SET] * count,
    )


def long_text(rng):
    return Extreme(
        "sets/texts/search",
        {"text": TEXT * int(rng.integers(1, 5))},
        lambda reply: ids_of(reply) == ["long"] and reply["hits"][0]["similarity"] > 0.99,
    )


def many_references(rng):
    references = [{"sets": "sets", "id": "large", "last": LARGE_SET}] * size(rng, 31)
    return Extreme(
        "indexes/shop/nearest",
        {"vector": ROWS[0].tolist(), "exclude": [{"sets": "texts", "id": "long"}, *references]},
        lambda reply: ids_of(reply)[0] == 0,
    )


def sparse_vectors(rng):
    count = size(rng, 10_000)
    return Extreme(
        "embedders/wide/embed",
        {"sparse": [{"indices": [7], "values": [1]}] * count},
        lambda reply: reply["vectors"] == reply["vectors"][:1] * count and any(reply["vectors"][0]),
    )


def long_codes(rng):
    count = size(rng, 10_000)
    return Extreme(
        "filters/codes/check",
        {"codes": [[1]] * count, "encoding": "positions"},
        lambda reply: reply["near"] == [False] * count,
    )


def large_upsert(rng):
    rows = rng.standard_normal((size(rng, 30_000), 256), np.float32)
    vectors = packed(rows) if len(rows) > 5000 else rows.tolist()
    return Extreme(
        "indexes/scratch/items",
        {"ids": list(range(len(rows))), "vectors": vectors},
        lambda reply: reply["count"] >= len(rows),
    )


def many_values(rng):
    count = size(rng, 300)
    attributes = [{"list": list(range(8000 * row, 8000 * row + 7000))} for row in range(count)]
    return Extreme(
        "indexes/scratch/items",
        {"ids": list(range(count)), "vectors": [[1] * 256] * count, "attributes": attributes},
        lambda reply: reply["count"] >= count,
    )


def broad_update(rng):
    return Extreme(
        "indexes/scratch/items/update",
        {"where": {}, "set": {"essay": ESSAY[: size(rng, 6000)]}},
        lambda reply: reply["missing"] == [],
    )


def broad_deletion(_rng):
    return Extreme(
        "indexes/scratch/items/delete", {"ids": list(range(30_000))}, lambda r: "deleted" in r
    )


def many_events(rng):
    count = size(rng, 300_000)
    return Extreme(
        "sets/scratch-sets/items/add",
        {"ids": [n % 1000 for n in range(count)], "tokens": list(range(count))},
        lambda reply: reply["count"] >= min(count, 1000),
    )


@cache
def shared_string(count):
    """A tiny Parquet file whose rows all have one long attribute."""
    essays = pyarrow.DictionaryArray.from_arrays(np.zeros(count, np.int32), [ESSAY[:48_000]])
    vectors = pyarrow.FixedSizeListArray.from_arrays(np.ones(256 * count, np.float32), 256)
    table = pyarrow.table({"id": np.arange(count), "vector": vectors, "essay": essays})
    pyarrow.parquet.write_table(table, file := io.BytesIO(), store_schema=False)
    return file.getvalue()


def has_imported(rows, job):
    return job["result"]["rows"] == rows


def parquet_import(rng):
    count = size(rng, 30_000)
    return Extreme(IMPORT_ESSAYS, shared_string(count), partial(has_imported, count))


def ratings_import(rng):
    count = size(rng, 1_000_000)
    lines = "".join(f"{n % 1000},{n // 1000}\n" for n in range(count))
    return Extreme(
        IMPORT_RATINGS, f"user,item\n{lines}".encode(), partial(has_imported, min(count, 1000))
    )


def export(rng):
    path, count = [("indexes/shop", ITEMS), ("sets/sets", SETS + 1)][rng.integers(2)]
    if rng.integers(2):
        return Extreme(f"{path}/export?format=ndjson", None, lambda b: b.count(b"\n") == count)
    rows_in = lambda file: pyarrow.parquet.read_metadata(io.BytesIO(file)).num_rows  # noqa: E731
    return Extreme(f"{path}/export", None, lambda file: rows_in(file) == count)


def backup(_rng):
    return Extreme("backup", None, lambda file: b"SHA256" in file[-2048:])


def join(rng):
    k = size(rng, 300)
    return Extreme(
        "joins?wait=300",
        {"left": "sets", "k": k, "measure": "jaccard"},
        lambda job: job["result"]["pairs"] == k * SETS,
    )


def threshold_join(rng):
    return Extreme(
        "joins?wait=300",
        {"left": "sets", "threshold": 0.2, "recall": float(rng.choice([0.9, 1]))},
        lambda job: 0.5 < job["result"]["pairs"] / (SETS * (SETS - 1) // 2) <= 1,
    )


def vector_join(rng):
    k = size(rng, 30)
    return Extreme(
        "joins?wait=300", {"left": "shop", "k": k}, lambda job: job["result"]["pairs"] == k * ITEMS
    )


KINDS = (
    *(many_hits, large_attributes, deep_pages, many_queries, many_examples, long_lists),
    *(many_names, repeated_items, long_page, many_groups, large_set_as_query, common_token),
    *(repeated_large_set, long_text, many_references, sparse_vectors, long_codes),
    *(large_upsert, many_values, broad_update, broad_deletion, many_events),
    *(parquet_import, ratings_import, export, backup, join, threshold_join, vector_join),
)


def outcome_of(request, reply):
    """`right`, or the code of a clear refusal. Anything else fails."""
    is_json = reply.headers["content-type"] in ("application/json", "application/problem+json")
    content = orjson.loads(reply.content) if is_json else reply.content
    problem = content.get("error") or content if is_json else {}
    if "code" in problem:
        assert problem["status"] in (429, 507) or problem["code"] == "timed_out", problem
        assert problem["detail"]
        return problem["code"]
    assert (reply.status_code, bool(request.is_right(content))) == (200, True), request.path
    return "right"
