"""Small inputs that have tripped other systems."""

import json

import numpy as np
import pytest

METHODS = {"projections": {}, "ordering": {}, "extremes": {}, "ball": {}, "pivots": {}}
EVERY_METHOD = ["auto", "exact", *METHODS]


def filled(client, name, rows, metric="euclidean", attributes=None):
    index = client.create_index(name, len(rows[0]), metric, methods=METHODS)
    index.upsert(range(len(rows)), rows, attributes)
    index.build().wait()
    return index


def test_furthest_is_not_nearest_to_the_negated_query(client, name):
    index = filled(client, name, [[1, 0], [-1, 0], [10, 0]])
    for method in EVERY_METHOD:
        result = index.furthest([1, 0], k=1, method=method)
        assert (result.ids, result.distances) == ([2], [9])


def test_one_outlier_on_top_of_every_projection_fills_one_place(client, name):
    rows = np.random.default_rng(0).standard_normal((2000, 8))
    rows[7] = 1e6
    index = filled(client, name, rows)
    for method in EVERY_METHOD:
        result = index.furthest(rows[0], k=10, method=method)
        assert len(set(result.ids)) == 10
        assert result.distances == sorted(result.distances, reverse=True)


@pytest.mark.parametrize(
    "rows",
    [np.eye(3), np.random.default_rng(0).random((700, 2)), np.ones((700, 5))],
    ids=["three points", "two dimensions", "identical points"],
)
def test_default_parameters_answer(client, name, rows):
    index = filled(client, name, rows)
    for method in EVERY_METHOD:
        assert len(set(index.furthest(rows[0], method=method).ids)) == min(10, len(rows))


def test_hits_are_never_padded(client, name):
    index = client.create_index(name, 3, methods=METHODS)

    def sizes():
        results = [index.furthest([0, 0, 1], k=10, method=method) for method in EVERY_METHOD]
        return {len(result.hits) for result in [*results, index.nearest([0, 0, 1], k=10)]}

    assert sizes() == {0}
    index.upsert(["a", "c", 5], np.eye(3))
    assert sizes() == {3}
    index.build().wait()
    assert sizes() == {3}
    assert index.delete(["a", "c", "5", "absent"]) == 3
    assert sizes() == {0}
    assert index.furthest([0, 0, 1]).ratio_bound is None


def test_a_zero_vector_under_cosine_is_named_and_nothing_is_stored(http, client, name):
    index, rows = client.create_index(name, 2, "cosine"), [[1, 1]] * 17 + [[0, 0], [1, 2]]
    reply = http.post(f"/v1/indexes/{name}/items", json={"ids": list(range(19)), "vectors": rows})
    assert reply.status_code == 422
    assert "vectors: row 17" in reply.json()["detail"]
    assert index.describe().count == 0


def test_cosine_ignores_length(client, name):
    index = client.create_index(name, 2, "cosine")
    index.upsert([1, 2, 3, 4], [[1, 0], [1e-30, 0], [1e30, 0], [3, 4]])
    for _ in ("fresh", "built"):
        for query in ([1, 0], [1e-30, 0], [1e30, 0]):
            assert index.nearest(query).distances == pytest.approx([0, 0, 0, 0.4], abs=1e-15)
        index.build().wait()


@pytest.mark.parametrize("value", ["NaN", "Infinity", "1e999", "1e39", "-1" + "0" * 400])
@pytest.mark.parametrize("second_mistake", ["", ', "k": NaN', ', "colour": 1e999'])
def test_numbers_that_are_not_finite_get_valid_json(http, client, name, value, second_mistake):
    index = client.create_index(name, 2)
    bodies = {
        "items": f'"ids": [1], "vectors": [[1, {value}]]',
        "furthest": f'"vector": [1, {value}]',
    }
    for route, fields in bodies.items():
        reply = http.post(f"/v1/indexes/{name}/{route}", content=f"{{{fields}{second_mistake}}}")
        assert reply.status_code in (400, 422)
        assert json.loads(reply.text, parse_constant=pytest.fail)["status"] == reply.status_code
    assert index.describe().count == 0


def test_a_narrow_selection_gives_all_that_qualify(client, name):
    rows = np.random.default_rng(1).standard_normal((3000, 6))
    index = filled(client, name, rows, attributes=[{"rare": n % 500 == 3} for n in range(3000)])
    rare = set(range(3, 3000, 500))
    for method in EVERY_METHOD:
        assert set(index.furthest(rows[0], method=method, where={"rare": True}).ids) == rare
        assert set(index.furthest(id=3, method=method, exclude=range(5, 3000)).ids) == {0, 1, 2, 4}
