"""Events, references to stored sets, and tables of events, through a server."""

import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from nearfar import Client, InvalidRequestError, JobError
from tests.processes import eventually, local

DAY = 86_400
MARCH = datetime(2024, 3, 1, tzinfo=UTC).timestamp()


def history(sets, item):
    items = sets.get([item], with_times=True)
    return list(zip(items.sets[0], items.times[0], strict=True))


def test_a_token_keeps_its_latest_time_and_an_empty_set_stays(client, name):
    sets = client.create_sets(name)
    events = ["ann", "ann", 7, "ann"], ["tea", 5, "tea", "5"], [30, 20, 10, 10]
    assert sets.add(*events) == sets.add(*events) == 2
    assert history(sets, "ann") == [(5, 20), ("tea", 30)]
    sets.add("ann", ["jam", 5], ["2024-03-01T01:00:00+01:00", MARCH + 1])
    assert history(sets, "ann") == [("tea", 30), ("jam", MARCH), (5, MARCH + 1)]
    sets.update([7], set={"shop": "Oslo"})
    assert sets.remove(["7", "ann", "ann", "nobody"], ["tea", "5", "rye", "tea"]) == 2
    assert sets.list_items(with_times=True).records() == [
        {"id": 7, "set": [], "text": None, "times": [], "shop": "Oslo"},
        {"id": "ann", "set": ["tea", "jam"], "text": None, "times": [30, MARCH]},
    ]


def test_without_times_tokens_are_as_new_as_their_write(client, name):
    sets, start = client.create_sets(name, max_tokens=3), time.time()
    sets.upsert([1], [["a", "b", "c", "d"]])
    assert sets.get([1]).sets == [["b", "c", "d"]]
    sets.add(1, ["e", "f", "g", "h", "g"])
    tokens, times = zip(*history(sets, 1), strict=True)
    assert tokens == ("f", "h", "g")
    assert start < times[0] < times[1] < times[2] < time.time() + 0.01


def test_of_equal_times_the_later_stay_and_no_repeat_changes_that(client, name):
    sets = client.create_sets(name, max_tokens=2)
    for tokens in (["a", "b", "c"], ["a", "b", "c"], "a", "b"):
        sets.add(1, tokens, "2024-03-01")
        assert sets.get([1]).sets == [["b", "c"]]


@pytest.mark.parametrize(
    "times",
    [
        pd.Series(pd.to_datetime(["2024-03-01", "2024-03-02"])),
        pd.to_datetime(["2024-03-01 01:00", "2024-03-02 01:00"]).tz_localize("Europe/Oslo"),
        np.array(["2024-03-01", "2024-03-02"], "datetime64[ns]"),
        [datetime(2024, 3, 1), np.float64(MARCH + DAY)],
    ],
)
def test_times_come_from_frames_and_arrays(client, name, times):
    sets = client.create_sets(name)
    sets.add(pd.Series([1, 1]), np.array([4, 5]), times)
    assert history(sets, 1) == [(4, MARCH), (5, MARCH + DAY)]


@pytest.mark.parametrize(
    ("changes", "detail"),
    [
        ({"times": [1, 1000 * time.time()]}, "times: row 1: this time is more than a day in the"),
        ({"times": [1, "2999-01-01"]}, "times: row 1: this time is more than a day in the future"),
        ({"times": [1, "yesterday"]}, "times: row 1: expected a time such as"),
        ({"times": [1, None]}, "times: row 1: expected a time in ISO 8601"),
        ({"times": [1, True]}, "times: row 1: expected a time in ISO 8601"),
        ({"times": [1, -5]}, "times: row 1: expected a time in 1970 or later"),
        ({"times": [1]}, "times: expected 2 rows"),
        ({"tokens": ["a", 1.5]}, "tokens: row 1: expected a non-empty string"),
        ({"tokens": ["a", ["b"]]}, "tokens: row 1: expected a non-empty string"),
        ({"tokens": ["a", "é" * 257]}, "tokens: row 1 takes 514 bytes"),
        ({"ids": [1, ""]}, "ids: row 1: expected a non-empty string"),
        ({"ids": [1, "x" * 513]}, "ids: row 1 takes 513 bytes"),
    ],
)
def test_a_malformed_event_is_named_and_nothing_is_stored(client, http, name, changes, detail):
    sets, body = client.create_sets(name), {"ids": [1, 2], "tokens": ["a", "b"]} | changes
    reply = http.post(f"/v1/sets/{name}/items/add", json=body)
    assert (reply.status_code, sets.count()) == (422, 0)
    assert reply.json()["detail"].startswith(detail)


def test_a_set_cannot_grow_past_the_limit_of_the_server(tmp_path):
    with local(tmp_path, max_tokens=3) as url, Client(url) as client:
        sets = client.create_sets("a")
        sets.add(1, [1, 2, 3, 3, 2])
        with pytest.raises(InvalidRequestError, match="the set 1 would have 4 tokens"):
            sets.add([2, 1], 4)
        assert sets.list_items(with_sets=True).sets == [[1, 3, 2]]
        with pytest.raises(InvalidRequestError, match="max_tokens: expected at most 3"):
            sets.build(max_tokens=4)
        sets.build(max_tokens=3).wait()
        sets.add(1, 4)
        assert sets.get([1]).sets == [[3, 2, 4]]


def test_no_query_sees_an_expired_token_and_none_comes_back(client, name, tmp_path):
    sets, now = client.create_sets(name, max_age=timedelta(days=1)), time.time()
    sets.add([1, 1, 2, 2], ["old", "new", "old", "other"], [now - DAY + 1, now] * 2)
    sets.add(2, "ancient", 5)
    eventually(lambda: sets.get([1]).sets == [["new"]])
    assert sets.search(["old", "ancient"]).hits == []
    assert list(client.join(name, threshold=0.1).pairs()) == []
    assert "old" not in sets.export(tmp_path / "sets.ndjson").read_text()
    sets.build(max_age=None, max_tokens=5).wait()
    assert (sets.describe().max_age, sets.describe().max_tokens) == (None, 5)
    assert sets.get([1, 2]).sets == [["new"], ["other"]]


def test_an_event_turns_a_text_into_its_tokens(client, name):
    sets = client.create_sets(name, {"kind": "words"})
    sets.upsert([1, 2], texts=["Red fox, red hen", "Blue"])
    sets.add(1, "owl")
    sets.remove(1, "fox")
    items = sets.get([1, 2])
    assert (items.sets, items.texts) == ([["red", "hen", "owl"], ["blue"]], [None, "Blue"])


@pytest.fixture
def shop(client, name):
    """An index, and a reference to a history with the items 1, 2, "gone" and 3, a day apart."""
    index, sets = client.create_index(name, 4), client.create_sets(f"{name}-history")
    index.upsert(range(60), np.random.default_rng(0).standard_normal((60, 4)))
    sets.add("ann", [1, 2, "gone", 3], MARCH + DAY * np.arange(4))
    return index, {"sets": sets.name, "id": "ann"}


def test_references_mix_with_ids_in_every_list(shop):
    index, ann = shop
    mixed, plain = [9, ann | {"last": 3}, 10, ann | {"id": "nobody"}], [9, 2, "gone", 3, 10]

    def answers(ids):
        return [
            index.recommend(ids, combine="any"),
            index.recommend([20], unlike=ids),
            index.recommend([20], exclude=ids, k=60),
            index.recommend([20], avoid={"ids": ids, "within": 1}),
            index.nearest(id=20, only=ids),
            *index.recommend_batch([{"like": [20]}], exclude=ids, seen=[[21]], k=60),
        ]

    assert [one.hits for one in answers(mixed)] == [one.hits for one in answers(plain)]
    assert index.recommend(mixed).missing == ["gone"]


def test_the_weights_of_a_history_halve_with_age(client, shop):
    index, ann = shop

    def scores(like):
        return index.recommend(like, exclude=[1, 2, 3, 9]).scores

    weights = {1: 0.25, 2: 0.5, 3: 2, 9: 1}
    expected = scores([{"id": item, "weight": weight} for item, weight in weights.items()])
    assert scores([ann | {"weight": 2, "half_life": "1d"}, 9]) == pytest.approx(expected)
    newest = scores([{"id": 2, "weight": 1}, {"id": 3, "weight": 2}])
    assert scores(ann | {"last": 3, "half_life": timedelta(days=2)}) == pytest.approx(newest)
    client.sets(ann["sets"]).add("ann", "new and unknown")  # All others would have the weight 0.
    assert scores(ann | {"half_life": "1s"}) == pytest.approx(scores([3]))


@pytest.mark.parametrize(
    ("field", "extra", "detail"),
    [
        ("like", {"half_life": "7 days"}, r"like\[0\].half_life: expected a duration"),
        ("like", {"last": 0}, r"like\[0\].last: expected greater"),
        ("unlike", {"half_life": "7d"}, "unlike: these examples take no `weight` or `half_life`"),
        ("exclude", {"weight": 2}, "exclude.weight: row 0: there is no such field"),
    ],
)
def test_a_malformed_reference_is_named(shop, field, extra, detail):
    index, ann = shop
    with pytest.raises(InvalidRequestError, match=detail):
        index.recommend(**{"like": [1]} | {field: [ann | extra]})


def test_an_event_changes_the_very_next_recommendation(client, shop):
    index, ann = shop
    for _ in range(20):
        (best,) = index.recommend([0], exclude=ann, k=1).ids
        client.sets(ann["sets"]).add("ann", best)
        assert index.recommend([0], exclude=ann, k=1).ids != [best]


def imported(sets, path, text, **options):
    path.write_text(text)
    return sets.import_file(path, **options).wait().result


def test_a_table_of_events_adds_to_the_sets_unless_it_is_to_replace_them(client, name, tmp_path):
    sets, path = client.create_sets(name), tmp_path / "events.csv"
    sets.upsert(["bob"], [["cup"]], [{"shop": 1}])
    sets.add("ann", ["tea", "rye"], [25, 50])
    table = "user,item,time\nann,jam,30\nann,tea,10\nann,jam,20\nann,rye,60\nbob,pen,5\ncy,pen,1\n"
    for _ in range(2):
        assert imported(sets, path, table)["read_as"]["time_column"] == "time"
        assert history(sets, "ann") == [("tea", 25), ("jam", 30), ("rye", 60)]
        assert sets.get(["bob", "cy"]).sets == [["pen", "cup"], ["pen"]]
    imported(sets, path, "user,item\nbob,ink\nbob,pad\n", replace="true")
    assert sets.get(["bob", "cy"]).sets == [["ink", "pad"], ["pen"]]
    assert sets.get(["bob"]).attributes == [{"shop": 1}]


@pytest.mark.parametrize(
    ("column", "cells", "options"),
    [
        ("timestamp", [1709337600, 1709251200], {}),
        ("timestamp", [1709337600000, 1709251200000], {}),
        ("created_at", ["2024-03-02T01:00:00+01:00", "2024-03-01 00:00:00 UTC"], {}),
        ("order_date", [20240302, 20240301], {}),
        ("ts", [20240302000000, 20240301000000], {}),
        ("Date", ["02/03/2024", "01/03/2024"], {"date_order": "dmy"}),
        ("seen", ["2024-03-02", "2024-03-01"], {"time_column": "seen"}),
    ],
)
def test_a_column_of_times_is_found_and_read(client, name, tmp_path, column, cells, options):
    sets, table = client.create_sets(name), f"user,item,{column}\n1,a,{cells[0]}\n1,b,{cells[1]}\n"
    imported(sets, tmp_path / "events.csv", table, **options)
    assert history(sets, 1) == [("b", MARCH), ("a", MARCH + DAY)]


@pytest.mark.parametrize(
    ("table", "detail"),
    [
        ("time\n1,a,5\n1,b,\n1,c,7\n", "line 3, column 'time': the time is missing"),
        ("time\n1,a,5\n1,b,1709251200000\n1,c,7\n", "line 3, column 'time': this time is more"),
        ("date\n1,a,02/03/2024\n1,b,01/03/2024\n", "line 2, column 'date': .* `date_order=dmy`"),
        ("time\n1,a,45352.5\n1,b,45353.25\n", "a spreadsheet's days"),
        ("ts\n1,a,1709251200000\n1,b,1709251200\n1,c,1709251200000\n", "line 3.* milliseconds"),
        ("sent_at,paid_at\n1,a,2024-03-01,2024-03-02\n1,b,2024-03-01,2024-03-02\n", "unclear"),
    ],
)
def test_unclear_times_are_refused_and_can_be_left_out(client, name, tmp_path, table, detail):
    sets, path = client.create_sets(name), tmp_path / "events.csv"
    with pytest.raises(JobError, match=f"{detail}.*`time_column=none`"):
        imported(sets, path, f"user,item,{table}")
    assert sets.count() == 0
    assert imported(sets, path, f"user,item,{table}", time_column="none")["count"] == 1


def test_a_day_and_its_time_may_be_in_two_columns(client, name, tmp_path):
    sets, table = client.create_sets(name), "user,item,date,time\n1,a,2024-03-01,15:00\n"
    imported(sets, tmp_path / "events.csv", f"{table}1,b,2024-03-01,9:00:30\n")
    assert history(sets, 1) == [("b", MARCH + 9 * 3600 + 30), ("a", MARCH + 15 * 3600)]


def test_numbers_that_are_no_times_do_not_expire_a_history(client, name, tmp_path):
    sets = client.create_sets(name, max_age="90d")
    with pytest.raises(JobError, match="too small for recent times"):
        imported(sets, tmp_path / "events.csv", "user,item,time\n1,a,35\n1,b,12\n", replace="true")


@pytest.mark.parametrize("file", ["sets.parquet", "sets.ndjson"])
def test_an_export_brings_the_times_back(client, name, tmp_path, file):
    sets, twin = (client.create_sets(one, {"kind": "words"}) for one in (name, f"{name}-twin"))
    sets.upsert([1], texts=["red fox"])
    sets.upsert([6], [[7]])
    twin.import_file(sets.export(tmp_path / file)).wait()  # Each row has a single time.
    sets.upsert([2], texts=[""])
    sets.upsert([3, 4], [["a", 1], []])
    sets.add([3, 5, 5], ["b", "c", "d"], [MARCH + 0.25, 9, 8])
    twin.import_file(sets.export(tmp_path / file)).wait()
    assert twin.list_items(with_times=True).records() == sets.list_items(with_times=True).records()
