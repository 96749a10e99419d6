"""Files whose first plausible reading is wrong: each gets the right one, or a refusal."""

import datetime
import json
import uuid

import numpy as np
import pandas as pd
import pyarrow
import pytest

from nearfar_server.errors import InvalidError
from tests.files.samples import items
from tests.files.writing import csv, jsonl, parquet, saved

IDS = list(range(100, 184, 7))
VECTORS = (np.random.default_rng(0).integers(-999, 999, (12, 4)) * 2 + 1) / 1024
TITLES = [f"Film {number}" for number in range(12)]
FRAME = pd.DataFrame({"title": TITLES, "embedding": VECTORS.tolist()})
BOUGHT = {1: [49, 21, 11, 32], 2: [21, 35, 60, 17], 3: [11, 49, 70, 25]}
RATINGS = [(u, item, 4, 880_000_000 + item) for u, some in BOUGHT.items() for item in some]
RECBOLE = csv(
    [["user_id:token", "item_id:token", "rating:float", "timestamp:float"], *RATINGS], "\t"
)


def attribute(read, cells, **options):
    """The values that a column of CSV with these cells becomes."""
    frame = pd.DataFrame({"id": range(len(cells)), "a": cells, "embedding": "[0.5, 1]"})
    return [held.get("a") for _, held, _ in read("vectors", frame.to_csv(index=False), **options)]


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(100, 184, 7, name="n"), pd.Index(IDS), pd.Index(IDS, name="n")],
)
def test_the_index_of_a_data_frame_holds_the_ids(read, index):
    frame = FRAME.set_index(index)
    for content in (frame.to_parquet(), frame.to_json(), frame.to_csv()):
        assert read("vectors", content) == items(IDS, VECTORS, TITLES)


def test_the_index_that_a_filter_leaves_is_not_taken_for_ids(read):
    frame = FRAME.rename(columns={"title": "item"}).assign(item=[f"p{item}" for item in IDS])
    assert read("vectors", frame[3:].to_parquet())[0][0] == "p121"
    with pytest.raises(InvalidError, match=r"several columns may hold the ids.*`id_column=item`"):
        read("vectors", frame.iloc[[0, 1, 5]].to_parquet())


def test_an_inferred_id_never_repeats(read):
    frame = FRAME.assign(brand_id=[1, 2, 3] * 4, asin=[f"B{item}" for item in IDS])
    found = read("vectors", frame[["asin", "brand_id", "embedding"]].to_csv(index=False))
    assert found[1] == ("B107", {"brand_id": 2}, list(VECTORS[1]))
    only_brands = frame[["brand_id", "embedding"]].to_csv(index=False)
    with pytest.raises(InvalidError, match=r"'brand_id' repeat; .*`id_column=none`"):
        read("vectors", only_brands)
    assert len(read("vectors", only_brands, id_column="brand_id")) == 12

    late = csv([["sku", "x", "y"], *[[f"s{row % 17_000}", 0.5, 1.5] for row in range(17_001)]])
    with pytest.raises(InvalidError, match="repeat, as in line 2 and line 17002"):
        read("vectors", late)


def test_ids_of_other_types_become_text_or_integers(read):
    uuids = [uuid.UUID(int=item) for item in IDS]
    column = pyarrow.array([one.bytes for one in uuids], pyarrow.uuid())
    wanted = items(list(map(str, uuids)), VECTORS)
    assert read("vectors", parquet(id=column, embedding=list(VECTORS))) == wanted
    mongo = jsonl([{"_id": {"$oid": f"{100:024x}"}, "embedding": [0.5, 1]}])
    assert read("vectors", mongo) == [(f"{100:024x}", {}, [0.5, 1])]

    matrix = np.column_stack([IDS, VECTORS])
    named = saved(np.savetxt, matrix, delimiter=",", header="id,f0,f1,f2,f3")
    assert read("vectors", named) == items(IDS, VECTORS)
    with pytest.raises(InvalidError, match="ids or coordinates; pass `id_column=1`"):
        read("vectors", saved(np.savetxt, matrix))
    assert read("vectors", saved(np.savetxt, matrix), id_column="1") == items(IDS, VECTORS)


@pytest.mark.parametrize("text", ["{} " + "word " * 200 + "end", "Page {},\nand its second line"])
def test_a_document_is_no_id(read, text):
    texts = [text.format(number) for number in range(12)]
    content = FRAME.assign(title=texts).to_csv(index=False)
    assert read("vectors", content) == items(range(12), VECTORS, texts)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["55.67, 12.56", "48.85, 2.35"],) * 2,
        (["4 Mar 2021", "12 Nov 2019"],) * 2,
        (["[28, 12]", "[35]"], [[28, 12], [35]]),
    ],
)
def test_a_series_of_columns_beats_a_cell_of_numbers(read, cells, values):
    rows = [[n, cell, *VECTORS[n]] for n, cell in enumerate(cells)]
    wanted = [(n, {"a": value}, list(VECTORS[n])) for n, value in enumerate(values)]
    assert read("vectors", csv([["id", "a", "f0", "f1", "f2", "f3"], *rows])) == wanted


def test_empty_cells_at_the_end_of_a_row_do_not_hide_its_tabs(read):
    content = "id\tembedding\tnote\n" + "".join(f"{n}\t0.5,1.5\t{'x' * (n % 2)}\n" for n in IDS)
    assert read("vectors", content)[:2] == [(100, {}, [0.5, 1.5]), (107, {"note": "x"}, [0.5, 1.5])]


def test_two_columns_of_vectors_need_a_choice(read):
    content = parquet(id=IDS, text_emb=list(VECTORS), image_emb=list(-VECTORS))
    with pytest.raises(
        InvalidError, match=r"`vector_columns=text_emb`.*`vector_columns=image_emb`"
    ):
        read("vectors", content)
    found = read("vectors", content, vector_columns="image_emb", attribute_columns="none")
    assert found == items(IDS, -VECTORS)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        *[
            (["1995", null, "2001"], [1995, None, 2001])
            for null in ("NA", r"\N", "NULL", "nan", "")
        ],
        (["DK", "NA", r"\N"], ["DK", "NA", None]),
        (["01234", "98765"], ["01234", "98765"]),
        (["t", "f"], [True, False]),
        (["[Drama, Sci Fi]", "[]", "[Up]"], [["Drama", "Sci Fi"], [], ["Up"]]),
        (["['a', 'b']", "[]", "['c' 'd']"], [["a", "b"], [], ["c", "d"]]),
        (['{drama,"green tea"}', "{}"], [["drama", "green tea"], []]),
        (["[deleted]", "[removed]"], ["[deleted]", "[removed]"]),
        (["2021/3/4 9:05 UTC", "NaT"], ["2021-03-04T09:05Z", None]),
        (["04/03/2021", "a|b"], ["04/03/2021", "a|b"]),
    ],
)
def test_the_cells_of_an_attribute_get_their_type(read, cells, values):
    assert json.dumps(attribute(read, cells)) == json.dumps(values)


def test_options_say_what_a_text_stands_for(read):
    assert attribute(read, ["Comedy|Drama", "Up"], split_columns="a") == [
        ["Comedy", "Drama"],
        ["Up"],
    ]
    assert attribute(read, ["DK", "NA"], null_value="NA") == ["DK", None]
    dates = ["04/03/2021", "5 Jan 2020"]
    assert attribute(read, dates, date_order="dmy") == ["2021-03-04", "2020-01-05"]
    assert attribute(read, dates, date_order="mdy") == ["2021-04-03", "2020-01-05"]


def test_attributes_of_formats_that_have_types(read):
    def only(content, **options):
        ((item, held, vector),) = read("vectors", content, **options)
        assert (item, vector) == (7, [0.5, 1])
        return held

    record = {"id": "7", "values": [0.5, 1], "metadata": {"genre": "drama"}}
    assert only(jsonl([record])) == {"genre": "drama"}
    assert only(jsonl([{"id": 7, "price": float("nan"), "embedding": [0.5, 1]}])) == {}
    nested = jsonl([{"_id": "7", "_source": {"embedding": [0.5, 1], "year": 1}}])
    assert only(nested) == only(nested, vector_columns="_source.embedding") == {"year": 1}
    image, added = {"bytes": b"\x89", "path": "a.png"}, datetime.datetime(2021, 3, 4, 5)
    held = only(parquet(id=[7], image=[image], added=[added], embedding=[[0.5, 1]]))
    assert held == {"added": "2021-03-04T05:00:00"}
    assert only("7\t\\N\t[0.5,1]\n", id_column="1") == {}


@pytest.mark.parametrize("content", [csv(RATINGS, "\t"), RECBOLE])
def test_ratings_are_no_vectors(read, content):
    with pytest.raises(InvalidError, match=r"table of ratings .*`--kind sets`"):
        read("vectors", content)


@pytest.mark.parametrize(
    "content",
    [
        RECBOLE,
        csv([["user_id", "parent_asin", "rating", "timestamp"], *RATINGS]),
        csv(
            [["timestamp", "visitorid", "event", "itemid", "transactionid"]]
            + [[time, user, "view", item, "71" * (item == 49)] for user, item, _, time in RATINGS]
        ),
    ],
    ids=["recbole", "amazon", "events"],
)
def test_a_long_table_becomes_a_set_for_each_user(read, content):
    """The time of each rating rises with its item."""
    assert read("sets", content) == {user: sorted(items) for user, items in BOUGHT.items()}
    assert read("sets", content, time_column="none") == BOUGHT


def test_baskets_go_by_invoice_where_some_customers_are_unknown(read):
    rows = [[invoice, code, "Red mug", "70.0" * (invoice < 3)] for invoice, code, *_ in RATINGS]
    content = csv([["InvoiceNo", "StockCode", "Description", "CustomerID"], *rows])
    assert read("sets", content, token_column="StockCode") == BOUGHT


@pytest.mark.parametrize(
    "content",
    [csv(RATINGS, "::"), csv([row[:2] for row in RATINGS], " "), csv(RATINGS[::-1], "\t")],
)
def test_a_table_without_a_header_is_not_taken_for_one_set_a_line(read, content):
    with pytest.raises(InvalidError, match="`header=false&id_column=1&token_column=2`"):
        read("sets", content)
    found = read("sets", content, header=False, id_column="1", token_column="2")
    assert {user: set(some) for user, some in found.items()} == {
        user: set(some) for user, some in BOUGHT.items()
    }


def test_an_adjacency_list_starts_each_line_with_its_id(read):
    content = "0 7 8 9\n1 7 8\n5\n2 0 1 5 6\n"
    assert read("sets", content, id_column="1") == {0: [7, 8, 9], 1: [7, 8], 5: [], 2: [0, 1, 5, 6]}
    assert read("sets", content)[0] == [0, 7, 8, 9]


@pytest.mark.parametrize("header", ["product_id,category_id", "id,sku"])
def test_a_catalogue_is_not_taken_for_sets_of_one_token(read, header):
    content = f"{header},product_name\n1,61,Red shirt\n2,104,Sea salt\n3,13,Oat cookies\n"
    assert read("sets", content) == {1: "Red shirt", 2: "Sea salt", 3: "Oat cookies"}


@pytest.mark.parametrize(
    ("content", "sets"),
    [
        (
            'id\ttitle\n1\t"Heroes" live\n2\t"Weird\n3\t5" disk\n',
            ['"Heroes" live', '"Weird', '5" disk'],
        ),
        ('"id";"title"\n"1";"The \\"Night\\" Train"\n"2";"Up"\n', ['The "Night" Train', "Up"]),
        ('id,title\n1,"The ""Night"" Train"\n2,C:\\\n', ['The "Night" Train', "C:\\"]),
        (
            'id,items\n1,"{milk,""green tea""}"\n2,"{milk,jam}"\n',
            [["milk", "green tea"], ["milk", "jam"]],
        ),
    ],
)
def test_quotes_are_read_as_they_were_written(read, content, sets):
    assert read("sets", content) == dict(enumerate(sets, 1))


@pytest.mark.parametrize(("kind", "column"), [("sets", "items"), ("vectors", "embedding")])
def test_an_array_that_numpy_cut_short_is_refused(read, kind, column):
    frame = pd.DataFrame({"id": [1, 2], column: [np.arange(1500), np.arange(1500)]})
    with pytest.raises(InvalidError, match=r"line 2.* NumPy cut it short"):
        read(kind, frame.to_csv(index=False))


@pytest.mark.parametrize(
    ("content", "sets"),
    [
        ("user,item\nann,cup,\nann,pen,\nbob,pen,\n", {"ann": ["cup", "pen"], "bob": ["pen"]}),
        ('id,items\n1,"{a,NULL}"\n2,\\N\n3,NULL\n', {1: ["a"], 2: [], 3: []}),
        ('id,items\n1,"[10.0, nan, 20.0]"\n2,"[1, None]"\n', {1: [10, 20], 2: [1]}),
        ('id,items\n1,"{nan,rice}"\n2,{None}\n', {1: ["nan", "rice"], 2: ["None"]}),
        ("id,items\n1,\"[1.0, 1.5]\"\n2,['2.0']\n", {1: ["1.0", "1.5"], 2: ["2.0"]}),
        ("id,items\n1,frozenset({'a'})\n2,set()\n3,{'b'}\n", {1: ["a"], 2: [], 3: ["b"]}),
        ("(live) in (Berlin)\nup\n", {0: ["(live)", "in", "(Berlin)"], 1: ["up"]}),
    ],
)
def test_sets_gain_and_lose_no_token(read, content, sets):
    assert read("sets", content) == sets


def test_the_columns_of_a_pivot_table_are_named_by_numbers(read):
    content = "user_id,10,20,50\n1,4.5,0.0,0.0\n2,0.0,3.5,1.0\n"
    assert read("vectors", content) == items([1, 2], [[4.5, 0, 0], [0, 3.5, 1]])


def test_a_row_of_integers_may_equal_the_header_that_pandas_wrote(read):
    rows = [[0, 1, 2], [0, 1, 2], [5, 1, 1]]
    assert read("vectors", csv(rows), header=True, id_column="none") == items([0, 1], rows[1:])


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("sets", "user,item\n1,a\n1,\\N\n", "line 3.* a missing value"),
        ("sets", "user,item\n1,5\n1,6\n2,NA\n", "line 4.* a missing value"),
        ("vectors", "0.5 1.5\n# 9.5 9.5\n2.5 3.5\n", "line 2 has 3 cells"),
        ("vectors", saved(np.save, np.ones(8)), "the array is flat"),
    ],
    ids=["postgres", "r", "comment", "flat"],
)
def test_what_is_no_item_is_refused(read, kind, content, message):
    with pytest.raises(InvalidError, match=message):
        read(kind, content)
