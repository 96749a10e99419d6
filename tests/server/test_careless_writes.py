"""Writes that are easy to get wrong change what was meant, or nothing."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from nearfar import Client, InvalidRequestError, JobError, UnknownAttributeWarning
from tests.processes import local

ITEMS = [
    {"brand": "A", "shop": 1, "at": "2024-03-01T12:00:00Z", "maker": {"city": "Oslo", "size": 1}},
    {"brand": "B", "shop": 2, "at": "2024-03-01T00:00:00Z", "maker.city": "Rome"},
    {"brand": "C", "shop": 3, "offers": [{"stock": 1}]},
]
A_OR_NOT = [{"brand": {"in": ["A"]}}, {"brand": {"not_in": ["A"]}}]


@pytest.fixture(params=["index", "sets"])
def shop(request, client, name):
    handle = client.create_index(name, 1) if request.param == "index" else client.create_sets(name)
    handle.upsert(range(3), [[0], [1], [2]], ITEMS)
    return handle


def attributes(handle):
    return handle.list_items().attributes


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"brnad": {"not_in": ["A"]}}, "'brnad'; the closest name is 'brand'"),
        ({"id": {"not_in": [0, 1]}}, "no item has the attribute 'id'"),
        ({"brand": "A", "sold": {"exists": False}}, "no item has the attribute 'sold'"),
        ({"$not": {"maker.cty": "Oslo"}}, "no item has the attribute 'maker.cty'"),
        ({"$not": {"brand": {"gt": 1}}}, "'brand' holds text"),
        ({"maker": {"not_in": ["Oslo"]}}, "'maker' holds objects"),
        ({"shop": {"not_in": ["1,2"]}}, "'shop' holds numbers"),
        ({"shop": {"not_in": [True]}}, "'shop' holds numbers"),
        ({"at": {"lt": "2024/01/01"}}, "'at' holds dates"),
        ({"at": {"lt": "now"}}, "'at' holds dates"),
    ],
)
def test_a_condition_that_selects_by_mistake_is_refused(shop, where, message):
    with pytest.raises(InvalidRequestError, match=message):
        shop.delete(where=where)
    with pytest.raises(InvalidRequestError, match=message):
        shop.update(where=where, set={"stock": 0})
    assert attributes(shop) == ITEMS


def test_an_unknown_attribute_is_allowed_where_it_does_no_harm(shop):
    with pytest.warns(UnknownAttributeWarning):
        assert shop.delete(where={"expired": True}) == 0
    assert shop.update(where={"new": {"exists": False}}, set={"new": 1}).updated == 3
    assert shop.update(where={"sale.to": {"exists": False}}, set={"sale": {"to": 1}}).updated == 3


@pytest.mark.parametrize(
    "where",
    [
        {"brand": {"not_in": []}},
        {"brand": {"all": []}},
        {"$or": [{"brand": "A"}, {}]},
        {"$not": {"brand": {"in": []}, "shop": 1}},
        {"$or": A_OR_NOT},
        {"$or": [*({"shop": n} for n in range(20)), {"$not": {"$or": []}}]},
        {"offers.stock": {"not_in": []}, "offers.store": {"not_in": []}},
    ],
)
def test_a_deletion_that_holds_whatever_the_attributes_is_refused(shop, where):
    with pytest.raises(InvalidRequestError, match="holds for every item"):
        shop.delete(where=where)
    assert shop.count() == 3


@pytest.mark.parametrize(
    ("where", "left"),
    [
        ({"shop": {"not_in": ["1", "2"]}}, [0, 1]),
        ({"at": {"not_in": ["2024-03-01T13:00+01:00", "2024-03-01"]}}, [0, 1]),
        ({"brand": {"not_in": []}, "shop": 1}, [1, 2]),
        ({"at": {"lt": "2024-04"}}, [2]),
        ({"$or": [{"shop": n} for n in range(20)]}, []),
    ],
)
def test_a_deletion_takes_what_was_meant(shop, where, left):
    shop.delete(where=where)
    assert shop.list_items().ids == left


def test_an_upsert_keeps_attributes_unless_it_gives_some(shop):
    shop.update([0], set={"stock": 5})
    shop.upsert(["0", 1, 2, 3], [[5]] * 4)
    assert attributes(shop) == [ITEMS[0] | {"stock": 5}, *ITEMS[1:], {}]
    shop.upsert([0, 1, 2, 3, 3], [[6]] * 5, [{}, None, {"a": 1}, {"b": 1}, None])
    assert attributes(shop) == [{}, ITEMS[1], {"a": 1}, {"b": 1}]
    shop.delete([1])
    shop.upsert([1], [[7]])
    assert shop.get([1]).attributes == [{}]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,x,y\n0,0.5,1.5\n1,2.5,3.5\n", ITEMS),
        ("id,x,y,brand\n0,0.5,1.5,D\n1,2.5,3.5,\n", [{"brand": "D"}, {}, ITEMS[2]]),
        ([{}, {"attributes": {}}, {"brand": None}], [ITEMS[0], {}, {}]),
        ([{"metadata": None}, {"metadata": {"a": 1}}], [ITEMS[0], {"a": 1}, ITEMS[2]]),
        ('{"_id": 0, "_source": {"embedding": [0.5, 1.5]}}\n', ITEMS),
    ],
)
def test_an_import_keeps_attributes_unless_it_gives_some(client, name, tmp_path, content, expected):
    index = client.create_index(name, 2)
    index.upsert(range(3), np.zeros((3, 2)), ITEMS)
    if isinstance(content, list):
        rows = ({"id": n, "vector": [0.5, 1.5]} | one for n, one in enumerate(content))
        content = "\n".join(map(json.dumps, rows))
    (tmp_path / "file").write_text(content)
    index.import_file(tmp_path / "file").wait()
    assert (attributes(index), index.get([0]).vectors.tolist()) == (expected, [[0.5, 1.5]])


def test_a_folder_name_alone_does_not_replace_attributes(client, name, tmp_path):
    index = client.create_index(name, 2)
    (tmp_path / "day=1").mkdir()
    (tmp_path / "day=1" / "part-0.csv").write_text("id,x,y\n0,0.5,1.5\n")
    for _ in range(2):
        index.import_file(tmp_path).wait()
    index.update([0], set={"stock": 5})
    with pytest.raises(JobError, match="pass `attribute_columns=none` to keep them"):
        index.import_file(tmp_path).wait()
    index.import_file(tmp_path, attribute_columns="none").wait()
    assert attributes(index) == [{"day": 1, "stock": 5}]


def test_counts_are_not_deleted_as_ids(shop):
    with pytest.raises(InvalidRequestError, match="a number for each id in its index"):
        shop.delete(pd.Series([150, 150, 160]).value_counts())


def test_kept_attributes_outlast_a_build_and_a_restart(tmp_path):
    own = [{"n": n} for n in range(2000)]
    with local(tmp_path) as url, Client(url) as client:
        (index := client.create_index("a", 1)).upsert(range(2000), np.zeros((2000, 1)), own)
        index.upsert(range(1500), np.ones((1500, 1)))
        index.build().wait()
        index.upsert(range(1400, 1600), np.ones((200, 1)))
    with local(tmp_path) as url, Client(url) as client:
        assert attributes(client.index("a")) == own


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame,
        pl.DataFrame,
        lambda rows: pd.DataFrame(rows).convert_dtypes(),
        lambda rows: pd.DataFrame(rows).to_dict("records"),
        lambda rows: pa.Table.from_pandas(pd.DataFrame(rows)),
    ],
)
def test_a_gap_in_an_update_changes_nothing(shop, table):
    shop.update([0, 1], table([{"brand": "D"}, {"shop": 9}]))
    shop.update([2], set={"brand": np.nan, "shop": None})
    changes = [{"brand": "D"}, {"shop": 9}, {"shop": None}]
    assert attributes(shop) == [old | new for old, new in zip(ITEMS, changes, strict=True)]


def test_a_dotted_name_changes_the_nested_value_or_the_literal_key(shop):
    shop.update(where={}, set={"maker.city": "Bern"})
    makers = [{key: one[key] for key in one if "maker" in key} for one in attributes(shop)]
    assert makers == [
        {"maker": {"city": "Bern", "size": 1}},
        {"maker.city": "Bern"},
        {"maker": {"city": "Bern"}},
    ]
    shop.update([2], set={"maker.city": "Riga", "maker": {"size": 2}})
    assert shop.get([2]).attributes[0]["maker"] == {"size": 2, "city": "Riga"}
    shop.update([0, 1], unset=["maker.city"])
    assert shop.list_items({"maker.city": {"exists": True}}).ids == [2]
    assert shop.get([0]).attributes[0]["maker"] == {"size": 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"set": {"stock": {"$inc": -1}}}, r"the operator '\$inc'"),
        ({"set": {"stock.$inc": -1}}, r"the operator '\$inc'"),
        ({"set": {"$unset": ["brand"]}}, r"the operator '\$unset'"),
        ({"set": {"$set": {"stock": 1}}}, r"the operator '\$set'"),
        ({"attributes": [{}, {}, {"maker": {"tags": {"$push": 1}}}]}, r"row 2 has the operator"),
        ({"set": {"offers.stock": 0}}, "item 2 has a list under 'offers'"),
        ({"unset": ["offers.stock"]}, "item 2 has a list under 'offers'"),
        ({"set": {"brand.name": "A"}}, "item 0 has 'A' under 'brand'"),
        ({"set": {"maker": {"city": 1}}, "unset": ["maker.city"]}, "is also given a value"),
        ({"set": {"a." * 5000: 1}}, "nested too deeply"),
    ],
)
def test_a_change_that_is_no_plain_value_is_refused(shop, change, message):
    with pytest.raises(InvalidRequestError, match=message):
        shop.update(range(3), **change)
    assert attributes(shop) == ITEMS


def test_a_frame_whose_index_has_the_ids_in_another_order_is_refused(client, name):
    index = client.create_index(name, 1)
    frame = pd.DataFrame({"price": [2.0, 1.0]}, pd.Index([2, 1], name="sku"))
    by_column, by_text = pl.DataFrame({"id": [2, 1]}), pd.Series([[2], [3]], ["2", "3"])
    for arguments in ([[1], [2]], frame), (frame, None), ([[1], [2]], by_column), (by_text, None):
        with pytest.raises(InvalidRequestError, match="in another order"):
            index.upsert([1, 2], *arguments)
    assert index.upsert(frame.index, frame, frame) == 2
    assert index.upsert([0, 1], frame, frame.reset_index()[::-1]) == 3
