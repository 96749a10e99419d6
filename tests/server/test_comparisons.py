"""Values of different types or spellings, and tests on the objects of a list."""

import pytest

from nearfar import InvalidRequestError

ITEMS = [
    {"price": 5, "new": True, "code": "7", "version": "1.1", "at": "2024-03-01T12:00:00Z"},
    {"price": 100, "new": "true", "code": 7, "version": "1.10", "at": "2024-03-01"},
    {"price": "9.90", "new": False, "code": "007", "at": "2024-03-01 13:00+01:00"},
    {"offers": [{"store": 1, "stock": 0}, {"store": 2, "stock": 5}], "tags": ["a"], "sale": True},
    {"offers": [{"store": 1, "stock": 3}, {"store": 2, "hidden": True}], "sizes": [38], "n": 1},
    {"offers": {"store": 1}, "offers.stock": 1},
]


@pytest.fixture(scope="module")
def shop(client):
    index = client.create_index("comparisons", 1)
    index.upsert(range(6), [[n] for n in range(6)], ITEMS)
    return index


@pytest.mark.parametrize(
    ("where", "ids"),
    [
        ({"code": 7}, [0, 1]),
        ({"code": "7"}, [0, 1]),
        ({"new": "true"}, [0, 1]),
        ({"new": {"all": [True, "true"]}}, [0, 1]),
        ({"new": 1}, []),
        ({"version": "1.1"}, [0]),
        ({"price": {"in": ["5.0", 9.9]}}, [0, 2]),
        ({"price": {"lt": "80"}}, [0]),
        ({"price": {"gte": 6, "lt": "80"}}, [2]),
        ({"at": "2024-03-01T12:00:00+00:00"}, [0, 2]),
        ({"at": {"in": ["2024-03-01T00:00Z"]}}, [1]),
        ({"offers.store": 1, "offers.stock": {"gt": 0}}, [4, 5]),
        ({"offers.store": 2, "offers.hidden": {"exists": False}}, [3]),
        ({"$and": [{"offers.store": 1}, {"offers.stock": {"gt": 0}}]}, [3, 4, 5]),
        ({"$not": {"offers.store": 1, "offers.stock": 0}}, [0, 1, 2, 4, 5]),
        ({"offers.store": {"all": [1, 2]}}, [3, 4]),
    ],
)
def test_the_items_that_pass(shop, where, ids):
    assert shop.nearest([0], where=where).ids == ids


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"where": {"version": {"gt": 1}}}, "where: the attribute 'version' holds text"),
        ({"where": {"at": {"gt": 1_700_000_000}}}, "'at' holds dates"),
        ({"where": {"sale": {"gt": 0}}}, "'sale' holds booleans"),
        ({"where": {"n": {"gte": "2024-03-01"}}}, "'n' holds numbers"),
        ({"boost": {"version": 1}}, "boost: the attribute 'version' holds text"),
        ({"boost": {"at": 1}}, "'at' holds dates"),
        ({"boost": {"tags": 1}}, "'tags' holds lists of text"),
        ({"boost": {"sizes": 1}}, "'sizes' holds lists of numbers"),
    ],
)
def test_what_suits_none_of_the_values_is_refused(shop, fields, message):
    with pytest.raises(InvalidRequestError, match=message):
        shop.recommend(vector=[0], **fields)


def test_a_boolean_boosts_by_one(shop):
    assert shop.recommend(vector=[0], boost={"sale": 10}, k=2).scores == [7, 0]


def test_equal_values_share_a_cap_and_a_count(shop):
    for attribute, left_out, counts in (
        ("code", {1}, [2, 1]),
        ("at", {2}, [2, 1]),
        ("version", set(), [1, 1]),
    ):
        assert set(range(6)) - set(shop.recommend(vector=[0], caps={attribute: 1}).ids) == left_out
        assert [group.count for group in shop.count_by(attribute)] == counts


def test_equal_objects_share_a_cap(client, name):
    index = client.create_index(name, 1)
    brands = [{"id": 1, "name": "A"}, {"name": "A", "id": 1}] * 200 + [{"id": 1}, {"id": 2}]
    index.upsert(range(402), [[n] for n in range(402)], [{"brand": one} for one in brands])
    assert index.recommend(vector=[0], caps={"brand": 2}).ids == [0, 1, 400, 401]


def test_the_tests_of_a_query_stand_beside_the_default_ones(shop):
    queries = [{"where": {"offers.store": 1}}, {"where": {"offers.stock": {"lt": 4}}}]
    batch = shop.recommend_batch(queries, vector=[0], where={"offers.stock": {"gt": 3}})
    assert [one.ids for one in batch] == [[], [3]]
