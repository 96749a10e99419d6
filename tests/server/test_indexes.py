import base64

import numpy as np
import pytest

from tests import brute


@pytest.fixture
def path(http, name):
    assert http.put(f"/v1/indexes/{name}", json={"dim": 2}).status_code == 201
    return f"/v1/indexes/{name}"


def test_life_of_an_index(http, path, name):
    assert http.put(path, json={"dim": 2, "metric": "euclidean"}).status_code == 200
    conflict = http.put(path, json={"dim": 3})
    assert (conflict.status_code, "`dim`" in conflict.json()["detail"]) == (409, True)
    assert http.post(f"{path}/items", json={"ids": [1], "vectors": [[1, 2]]}).json() == {"count": 1}
    facts = http.get(path).json()
    assert (facts["dim"], facts["count"], facts["methods"]) == (2, 1, {})
    assert facts["memory_bytes"] > 0
    assert facts in http.get("/v1/indexes").json()["indexes"]
    assert http.delete(path).status_code == 204
    assert http.get(path).status_code == http.delete(path).status_code == 404
    assert http.put(path, json={"dim": 3}).json()["count"] == 0


def test_an_id_is_one_item_in_the_form_last_written(client, name):
    index = client.create_index(name, 1)
    assert index.upsert([7, "007", "7"], [[1], [2], [3]], [{"a": 1}, {"a": 2}, None]) == 2
    items = index.get([7, "007", 8])
    assert (items.ids, items.vectors.tolist()) == (["7", "007"], [[3], [2]])
    assert (items.attributes, items.missing) == ([{"a": 1}, {"a": 2}], [8])
    index.upsert([7], [[4]])
    assert index.nearest(id="007").ids == [7]


@pytest.mark.parametrize("dtype", ["float32", "float16", "float64", "int8", "uint8"])
def test_packed_matrices(http, path, dtype):
    data = base64.b64encode(np.array([[1, 2], [3, 100]], dtype).tobytes()).decode()
    matrix = {"dtype": dtype, "shape": [2, 2], "data": data}
    http.post(f"{path}/items", json={"ids": [0, 1], "vectors": matrix}).raise_for_status()
    assert http.post(f"{path}/items/get", json={"ids": [1]}).json()["vectors"] == [[3, 100]]
    reply = http.post(f"{path}/nearest/batch", json={"vectors": matrix, "k": 1}).json()
    assert [result["hits"] for result in reply["results"]] == [
        [{"id": row, "distance": 0}] for row in (0, 1)
    ]


@pytest.mark.parametrize("metric", brute.METRICS)
def test_every_form_of_query_agrees_with_brute_force(client, name, metric):
    rows = np.random.default_rng(0).standard_normal((1500, 7)).astype(np.float32)
    index = client.create_index(name, 7, metric)
    index.upsert(range(1400), rows[:1400])
    index.build().wait()
    index.upsert(range(1400, 1500), rows[1400:])
    order = np.argsort(brute.distances(metric, rows[5], rows)).tolist()
    others = [row for row in order if row != 5]
    assert index.nearest(rows[5]).ids == index.nearest_batch(rows[4:6])[1].ids == order[:10]
    assert index.nearest(id=5).ids == index.nearest_batch(ids=[1450, 5])[1].ids == others[:10]
    result = index.furthest(id=5, exclude=others[-2:])
    assert (result.ids, result.exact, result.ratio_bound) == (others[-3:-13:-1], True, 1)
    assert index.furthest_batch([]) == index.furthest_batch(ids=[]) == []


ONE = {"ids": [1], "vectors": [[1, 2]]}
QUERY = {"vector": [1, 2]}
PACKED = {"shape": [1, 2], "data": "AAAAAAAAAAA="}
DEEP = {"a": [[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]}


@pytest.mark.parametrize(
    ("route", "body", "detail"),
    [
        ("items", {"ids": [1, 2], "vectors": [[1, 2], [3]]}, "vectors: row 1: expected 2 values"),
        ("items", {"ids": [1, 2], "vectors": [[1, 2], [3, "4"]]}, "vectors: row 1, column 1"),
        ("items", ONE | {"vectors": [[True, 2]]}, "vectors: row 0, column 0"),
        ("items", ONE | {"vectors": "none"}, "vectors: expected a valid array or an object"),
        ("items", ONE | {"ids": [1, 2]}, "vectors: expected 2 rows"),
        ("items", ONE | {"attributes": []}, "attributes: expected 1 rows"),
        ("items", ONE | {"attributes": [3]}, "attributes: row 0"),
        ("items", ONE | {"attributes": [{"a": 2**70}]}, "attributes: row 0"),
        ("items", ONE | {"attributes": [{"a": "x" * 70_000}]}, "attributes: row 0 takes"),
        ("items", ONE | {"attributes": [DEEP]}, "attributes: row 0 is nested"),
        ("items", ONE | {"vectors": PACKED | {"data": "AAAA"}}, "vectors.data: expected 8 bytes"),
        ("items", ONE | {"vectors": PACKED | {"data": "é!"}}, "vectors.data: expected base64"),
        ("items", ONE | {"vectors": PACKED | {"shape": [2, 1]}}, "vectors.shape: expected 2"),
        ("items", ONE | {"vectors": PACKED | {"dtype": "object"}}, "vectors.dtype"),
        *(("items", ONE | {"ids": [bad]}, "ids: row 0") for bad in ("", 1.5, True, None, 2**64)),
        ("items", ONE | {"ids": ["é" * 257]}, "ids: row 0 takes 514 bytes"),
        ("items", {"ids": [1]}, "exactly one of `vectors` and"),
        ("items", [], "body: expected an object"),
        ("furthest", QUERY | {"k": 0}, "k: expected greater than or equal to 1"),
        ("furthest", QUERY | {"k": 10_001}, "k: expected at most 10000"),
        ("furthest", QUERY | {"K": 3}, "K: there is no such field"),
        ("furthest?k=3", QUERY, "k: there is no such field"),
        ("furthest", QUERY | {"recall": 0}, "recall"),
        ("furthest", QUERY | {"candidates": 5}, "candidates: the method `auto` does not take this"),
        ("furthest", QUERY | {"method": "magic"}, "method: expected one of auto, exact, proj"),
        ("furthest", QUERY | {"method": "ball"}, '{"methods": {"ball": {}}}'),
        ("nearest", QUERY | {"method": "ball"}, "use `auto`"),
        ("furthest", QUERY | {"id": 1}, "exactly one of `vector`, `id` and"),
        ("furthest", {}, "exactly one of `vector`, `id` and"),
        ("furthest", {"vector": [1, 2, 3]}, "vector: expected 2 values, got 3"),
        ("furthest", QUERY | {"where": {"a": {"near": 1}}}, "where.a.near"),
        ("furthest", QUERY | {"where": {"a": {}}}, "a condition needs"),
        ("furthest", QUERY | {"where": {"a": {"gt": 1, "lt": "b"}}}, "all numbers or all strings"),
        ("nearest/batch", {"vectors": [[1, 2]] * 10_001}, "vectors: expected at most 10000"),
        ("build", {"methods": {"projections": {"c": 1}}}, "methods.projections: `c` must be"),
        ("build", {"methods": {"ball": {"size": 1}}}, "methods.ball.size: there is no such"),
        ("build?wait=soon", {}, "wait"),
    ],
)
def test_bad_input_is_named_and_stores_nothing(http, path, route, body, detail):
    reply = http.post(f"{path}/{route}", json=body)
    assert reply.headers["content-type"] == "application/problem+json"
    assert (reply.status_code, reply.json()["code"]) == (422, "invalid")
    assert detail in reply.json()["detail"]
    assert http.get(path).json()["count"] == 0


@pytest.mark.parametrize("body", [b"{", b"\xff\xfe", b"[" * 100_000, rb'{"id": "\ud800"}'])
def test_unreadable_bodies(http, path, body):
    assert http.post(f"{path}/nearest", content=body).json()["code"] == "unreadable"


@pytest.mark.parametrize(
    "config",
    [
        {"dim": 0},
        {"dim": 65_537},
        {"dim": "2"},
        {"dim": 2, "metric": "dot", "methods": {"ball": {}}},
    ],
)
def test_bad_configurations(http, name, config):
    assert http.put(f"/v1/indexes/{name}", json=config).status_code == 422
    assert http.get(f"/v1/indexes/{name}").status_code == 404


@pytest.mark.parametrize("bad", ["-a", ".a", "a%20b", "a%0A", "é", "a" * 129])
def test_bad_names(http, bad):
    assert http.put(f"/v1/indexes/{bad}", json={"dim": 2}).status_code == 422


def test_missing_things_and_wrong_methods(http, path):
    assert http.post(f"{path}/nearest", json={"id": "x"}).json()["code"] == "item_not_found"
    assert http.get("/v2").json()["code"] == http.get("/v1/jobs/x").json()["code"] == "not_found"
    reply = http.patch(path)
    assert (reply.status_code, reply.headers["allow"]) == (405, "DELETE, GET, PUT")
