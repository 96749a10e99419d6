"""`increment`, and updates of so many items that kernels make them."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from unittest.mock import patch

import numpy as np
import pytest

from nearfar import InvalidRequestError
from nearfar_server.catalog.attributes.changes import Change
from tests import brute_where

NAMES = ["a", "b", "a.b", "a.b.c", "a.c", "b.a", 'q"\\é', "n", "a.n"]
VALUES = [1, -2.5, "x", '},"', True, None, [], [{"b": 1}], {}, {"b": {"c": 1}}, {"n": 7, "c": "."}]


def filled(client, name, attributes):
    index = client.create_index(name, 1)
    index.upsert(range(len(attributes)), np.ones((len(attributes), 1)), attributes)
    return index


@pytest.mark.parametrize("others", [0, 100])
def test_an_increment_adds_to_numbers_and_fails_on_anything_else(client, name, others):
    items = [{"n": 5}, {"n": 0.5}, {}, {"n": 2**63}, *[{"n": 0}] * others]
    index = filled(client, name, items)
    result = index.update([0, *range(len(items)), "unknown"], increment={"n": -1, "a.b": 0.25})
    assert (result.updated, result.missing) == (len(items), ["unknown"])
    index.update(where={"n": -1}, increment={"n": 11}, set={"low": True})
    before = index.list_items().attributes
    assert [one["n"] for one in before[:4]] == [3, -0.5, 10, 2**63 - 1]
    assert [one["a"]["b"] for one in before[:2]] == [0.5, 0.25]
    for value in ("5", None, True, [1], 2**64 - 1):
        index.update([2], set={"n": value})
        with pytest.raises(InvalidRequestError, match="in this update, item 2 "):
            index.update(range(len(items)), increment={"n": 1})
    assert index.get([0, 1]).attributes == before[:2]


@pytest.mark.parametrize("count", [1, 100])
@pytest.mark.parametrize(
    ("last", "fields", "detail"),
    [
        ({}, {"increment": {"n": "1"}}, "increment.n: expected a finite number"),
        ({}, {"increment": {"n": True}}, "increment.n: expected a finite number"),
        ({"n": 1}, {"increment": {"n": 1}}, "increment: 'n' is also given a value"),
        ({}, {"increment": {"n": 1}, "unset": ["n"]}, "unset: 'n' is also given a value"),
        ({"a": {"b": 1}}, {"unset": ["a.b"]}, "unset: 'a.b' is also given a value"),
        ({"n": {"$inc": 1}}, {}, "has the operator '$inc'"),
        ({"n": "x" * 70_000}, {}, "takes 70008 bytes"),
        ({"a." * 31 + "b": 1}, {}, "is nested too deeply"),
    ],
)
def test_a_wrong_change_is_refused_even_for_an_unknown_id(
    client, http, name, count, last, fields, detail
):
    filled(client, name, [{}])
    body = {"ids": [*range(1, count + 1)], "attributes": [{"z": 1}] * (count - 1) + [last]}
    reply = http.post(f"/v1/indexes/{name}/items/update", json=body | fields)
    assert (reply.status_code, detail in reply.json()["detail"]) == (422, True)


@pytest.mark.parametrize("seed", range(6))
def test_many_items_change_as_they_would_one_by_one(client, name, seed):
    rng = np.random.default_rng(seed)

    def some_values(most):
        names = rng.choice(NAMES, rng.integers(most + 1), replace=False).tolist()
        return {key: deepcopy(VALUES[rng.integers(len(VALUES))]) for key in names}

    steps = {"count": 2, "a.sum": 0.5} if seed % 2 else {}
    items, sets, unsets, expected = [], [], [], []
    while len(items) < 300:
        item, values, unset = some_values(4), some_values(3), [*some_values(1)]
        try:
            alone = brute_where.updated({}, values, (), steps)
            expected += [brute_where.updated(item, values, unset, steps)]
        except brute_where.RefusedError:
            continue
        if any(list(brute_where.at_path(alone, key)) for key in unset):
            expected.pop()
        else:
            items, sets, unsets = [*items, item], [*sets, values], [*unsets, unset]
    index = filled(client, name, items)
    index.update(range(300), sets, unset=unsets, increment=steps)
    assert index.list_items().attributes == expected


def test_a_change_may_name_many_attributes(client, name):
    names, index = [f"n{n}" for n in range(50)], filled(client, name, [{}] * 40)
    index.update(where={}, set=dict.fromkeys(names, 1))
    index.update(where={}, increment=dict.fromkeys(names, 2))
    index.update(where={}, unset=names[1:])
    assert index.list_items().attributes == [{"n0": 3}] * 40


@pytest.mark.one_worker
def test_an_update_of_many_items_does_no_python_for_each(client, name):
    index = filled(client, name, [{"stock": n, "shop": {"city": "A"}} for n in range(5000)])
    with patch.object(Change, "applied_to", autospec=True, side_effect=Change.applied_to) as calls:
        index.update(where={}, increment={"stock": 0.5}, set={"shop.city": "B"}, unset=["old"])
        index.update(range(5000), [{"price": n} for n in range(5000)])
    assert 0 < calls.call_count < 20
    assert index.get([7]).attributes == [{"stock": 7.5, "shop": {"city": "B"}, "price": 7}]


def test_requests_that_are_planned_together_get_their_own_replies(client, name):
    index = filled(client, name, [{"stock": 1000}, {"stock": "none"}, *[{}] * 40])

    def write(step):
        if step % 8 == 0:
            with pytest.raises(InvalidRequestError, match="item 1 "):
                index.update([0, 1], increment={"stock": -100})
        assert index.update([0, f"x{step}"], increment={"stock": -1}).missing == [f"x{step}"]
        return index.delete([2 + step % 40])

    with ThreadPoolExecutor(16) as threads:
        assert sum(threads.map(write, range(160))) == 40
    assert index.list_items().attributes == [{"stock": 840}, {"stock": "none"}]
