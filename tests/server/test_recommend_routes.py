import threading

import httpx
import numpy as np
import pytest

from nearfar import (
    Client,
    InvalidRequestError,
    NotFoundError,
    UnknownAttributeWarning,
)
from nearfar_engine.searching import recommend as recommending
from tests.processes import local

VECTORS = np.random.default_rng(0).standard_normal((4000, 8), np.float32)


@pytest.fixture(scope="module")
def films(client):
    index = client.create_index("recommended-films", 8, "cosine")
    attributes = [{"studio": row % 40 // 39 * row, "rating": row % 5} for row in range(4000)]
    index.upsert(range(4000), VECTORS, attributes)
    index.build().wait()
    return index


def test_examples_come_from_other_indexes_and_stored_sets(client, films, name):
    users, history = client.create_index(f"{name}-u", 8, "dot"), client.create_sets(f"{name}-h")
    users.upsert([7], VECTORS[[3]])
    history.upsert([7], [[3, 5, "5", 9999]])
    client.set_alias(name, films.name)
    stored = {"sets": history.name, "id": 7}

    by_user = client.index(name).recommend(
        [{"index": users.name, "id": 7}, {"index": users.name, "id": 8}]
    )
    assert (by_user.ids[0], by_user.missing, by_user.index) == (3, [8], films.name)
    assert 3 not in films.recommend([{"index": name, "id": 3}]).ids
    by_set = films.recommend(stored, avoid={"ids": stored, "within": 0.2})
    assert by_set.hits == films.recommend([3, 5], avoid={"ids": [3, 5], "within": 0.2}).hits
    assert by_set.missing == [9999]
    with pytest.raises(NotFoundError, match="like: there is no usable example") as caught:
        films.recommend(stored | {"id": 8})
    assert caught.value.code == "item_not_found"
    with pytest.raises(NotFoundError, match=r"like\.index: "):
        films.recommend([{"index": "nowhere", "id": 1}])


def test_an_embedder_embeds_vectors_and_the_items_of_a_plain_index(client, name):
    embedder, inputs = client.create_embedder(f"{name}-e", 8, 4), VECTORS[:200]
    index, twin = (client.create_index(f"{name}-{n}", embedder=embedder.name) for n in "ab")
    plain, other = client.create_index(f"{name}-p", 8), client.create_index(f"{name}-o", 4)
    for one in (index, twin, plain):
        one.upsert(range(200), inputs)
    expected = index.nearest(inputs[5]).ids
    sparse = {"sparse": {"indices": list(range(8)), "values": inputs[5]}}
    for example in (inputs[5], sparse, *({"index": one.name, "id": 5} for one in (twin, plain))):
        assert index.recommend([example]).ids == expected
    assert index.recommend([5], k=9).ids == expected[1:]
    with pytest.raises(InvalidRequestError, match=r"holds vectors of 4 values, and .* takes 8"):
        index.recommend([{"index": other.name, "id": 5}])


def test_an_empty_index_gives_no_hits(client, name):
    index, rules = client.create_index(name, 8), {"caps": {"a": 1}, "boost": {"b": 1}}
    with pytest.warns(UnknownAttributeWarning) as caught:
        result = index.recommend([VECTORS[0], 1], avoid={"ids": [1], "within": 1}, **rules)
    assert (result.hits, result.missing, len(caught)) == ([], [1], 2)


def test_a_batch_merges_defaults_and_warns_once(http, films):
    queries = [{}, {"like": []}, {"like": ["x"]}, {"k": 1, "caps": None}, {"where": {"ratng": 1}}]
    body = {"queries": queries, "defaults": {"like": [1], "k": 3, "caps": {"studo": 1}}}
    reply = http.post(f"/v1/indexes/{films.name}/recommend/batch", json=body).json()
    assert [len(result["hits"]) for result in reply["results"]] == [3, 0, 0, 1, 0]
    assert reply["results"][2]["missing"] == ["x"]
    assert [warning.split()[-1] for warning in reply["warnings"]] == ["'studio'", "'rating'"]


def test_a_query_adds_its_rules_to_the_defaults_or_switches_them_off(client, name):
    index = client.create_index(name, 1)
    index.upsert(
        range(8), [[n] for n in range(8)], [{"stock": n % 4, "odd": n % 2} for n in range(8)]
    )
    queries = [
        {"where": {"odd": 1}, "exclude": [3], "only": range(7)},
        {"where": None, "exclude": None},
    ]
    defaults = {"vector": [0], "where": {"stock": {"gt": 0}}, "exclude": [1], "only": range(1, 8)}
    batch = index.recommend_batch(queries, **defaults)
    assert [one.ids for one in batch] == [[5], [1, 2, 3, 4, 5, 6, 7]]
    batch = index.recommend_batch([{}, {"exclude": None}], seen=[[2], [3]], **defaults)
    assert [one.ids for one in batch] == [[3, 5, 6, 7], [1, 2, 5, 6, 7]]


def test_under_dot_dislikes_and_diverse_hits_go_by_cosine(client, name):
    index = client.create_index(name, 2, "dot")
    index.upsert(range(4), [[1, 0], [3, 1], [2, 0], [2, -1]])
    assert index.recommend([0], unlike=[1]).ids == [2, 3]
    index.upsert(["copy"], [[3, 1]])
    assert index.recommend(vector=[30, 0], unlike=[1]).ids == [2, 3, 0]
    assert index.annulus([1, 0], max_distance=0, order="diverse", k=2).ids == [1, 3]


@pytest.mark.parametrize("metric", ["euclidean", "manhattan"])
def test_diversity_does_not_depend_on_the_unit(client, name, metric):
    lists = []
    for scale in (1 / 128, 128):
        index = client.create_index(f"{name}-{scale}", 8, metric)
        index.upsert(range(300), scale * VECTORS[:300])
        lists.append([index.recommend([n], diversity=0.2).ids for n in range(10)])
    assert lists[0] == lists[1] != [index.recommend([n]).ids for n in range(10)]


def test_a_query_switches_off_the_default_diversity_with_its_pool(films):
    batch = films.recommend_batch(
        [{"like": [1], "diversity": None, "k": None}], diversity=1, pool=50
    )
    assert batch[0].hits == films.recommend([1]).hits


def test_one_absurd_value_does_not_break_a_boost(client, name):
    index = client.create_index(name, 8)
    index.upsert(range(3), VECTORS[:3], [{"a": 1}, {"a": 1e308, "b": -1e308}, {"a": 1e308}])
    assert index.recommend([VECTORS[0]], boost={"a": 10, "b": 10}).ids == [2, 0, 1]


def test_a_large_batch_is_parsed_in_pieces_alike(http, films):
    queries = [
        {"like": [{"vector": v}], "exclude": list(range(400))} for v in VECTORS[:300].tolist()
    ]
    route = f"/v1/indexes/{films.name}/recommend"
    results = http.post(f"{route}/batch", json={"queries": queries}).json()["results"]
    assert results[-1]["hits"] == http.post(route, json=queries[-1]).json()["hits"]
    reply = http.post(f"{route}/batch", json={"queries": [*queries, {"like": [1], "k": 0}]})
    assert reply.json()["detail"].startswith("queries[300].k: ")


@pytest.mark.one_worker
def test_a_request_that_turns_out_slow_leaves_the_event_loop(films, monkeypatch):
    in_thread, find_best = [], recommending.find_best

    def noted(*arguments):
        in_thread.append(threading.current_thread().name.startswith("nearfar-read"))
        return find_best(*arguments)

    monkeypatch.setattr(recommending, "find_best", noted)
    monkeypatch.setattr("nearfar_server.api.waiting._LONGEST_ON_LOOP", 60)
    hits = films.recommend([1], caps={"studio": 1}).hits
    assert (len(hits), set(in_thread)) == (10, {False})
    rounds = len(in_thread)
    in_thread.clear()
    monkeypatch.setattr("nearfar_server.api.waiting._LONGEST_ON_LOOP", 0)
    assert films.recommend([1], caps={"studio": 1}).hits == hits
    assert in_thread == [False, *[True] * rounds]


@pytest.mark.parametrize(
    ("fields", "detail"),
    [
        ({"like": None}, "like: "),
        ({"like": [1] * 10_001}, "like: expected at most 10000 examples"),
        ({"like": [1, 2.5]}, "like[1]: expected"),
        ({"like": [1, {}]}, "like[1]: give exactly one of"),
        ({"like": [{"id": 1, "vector": [1]}]}, "like[0]: give exactly one of"),
        ({"like": [{"id": 1, "weight": 0}]}, "like[0].weight: expected greater than 0"),
        ({"like": [{"id": 1, "wieght": 1}]}, "like[0].wieght: there is no such field"),
        ({"like": [{"vector": [1], "index": "a"}]}, "like[0]: `index` applies only to an `id`"),
        ({"like": [1, {"vector": [1]}]}, "like[1].vector: expected 8 values, got 1"),
        ({"like": [{"vector": [0] * 8}]}, "like[0].vector: row 0 is all zeros"),
        ({"like": [{"sparse": {"indices": [], "values": []}}]}, "like[0].sparse: only an index"),
        (
            {"like": [{"id": -1, "weight": 1}, 1], "combine": "any"},
            "like: weights apply to the mean",
        ),
        ({"unlike": [{"id": 2, "weight": 1}]}, "unlike: these examples take no `weight`"),
        ({"avoid": {"ids": [1]}}, "avoid.within: this field is required"),
        ({"avoid": {"ids": [1], "within": -1}}, "avoid.within: expected greater than or equal"),
        ({"min_distance": 1, "max_distance": 0.5}, "min_distance: expected at most max_distance"),
        ({"order": "diverse"}, "order: expected 'nearest' or 'furthest'"),
        ({"boost": {"rating": "1"}}, "boost.rating: expected a valid number"),
        ({"caps": {"studio": 0}}, "caps.studio: expected greater than or equal to 1"),
        ({"spacing": -1}, "spacing: expected"),
        ({"diversity": 1.5}, "diversity: expected"),
        ({"pool": 50}, "pool: only `diversity` picks from a pool"),
        ({"diversity": 1, "pool": 5}, "pool: expected at least k (10)"),
        ({"diversity": 1, "pool": 10**6}, "pool: expected at most 50000"),
        ({"k": 10_001}, "k: expected at most 10000"),
        ({"offset": 9999}, "offset: expected `offset` + `k` to be at most 10000"),
        ({"where": {"a": {"near": 1}}}, "where.a.near: there is no such test"),
    ],
)
def test_a_bad_field_is_named(http, films, fields, detail):
    route, query = f"/v1/indexes/{films.name}/recommend", {"like": [1]} | fields
    alone = http.post(route, json=query)
    in_batch = http.post(f"{route}/batch", json={"queries": [{"like": [1]}, query]})
    assert (alone.status_code, in_batch.status_code) == (422, 422)
    assert alone.json()["detail"].startswith(detail)
    assert in_batch.json()["detail"].startswith(f"queries[1].{detail}")


def test_the_limits_hold(tmp_path):
    with (
        local(tmp_path, max_batch=3, max_hits=5, max_list=2, memory_budget=20 << 20) as url,
        Client(url) as client,
    ):
        index = client.create_index("few", 8)
        index.upsert(range(4), VECTORS[:4])
        for queries, message in [
            ([{"like": [1]}] * 4, "queries: expected at most 3"),
            ([{"like": [1]}] * 2, "a reply holds at most 5 hits"),
            ([{"like": [1], "exclude": [1, 2, 3]}], "exclude: expected at most 2"),
            ([{"like": [1], "avoid": {"ids": [1, 2, 3], "within": 0}}], "ids: expected at most 2"),
        ]:
            with pytest.raises(InvalidRequestError, match=message):
                index.recommend_batch(queries)
        body = {"queries": [{}] * 3, "defaults": {"like": ["x" * (8 << 20)], "k": 1}}
        reply = httpx.post(f"{url}/v1/indexes/few/recommend/batch", json=body)
        assert (reply.status_code, "the reply" in reply.json()["detail"]) == (507, True)
