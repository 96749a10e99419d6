import codecs
import csv
import io
import json
import threading

import numpy as np
import pyarrow.parquet
import pytest

from nearfar import ConflictError, JobError, Pair
from nearfar_server.catalog.joins.inputs import JoinInput
from nearfar_server.storage import Store

METHODS = [{}, {"recall": 0.99, "method": "cpsjoin"}, {"recall": 0.99, "method": "minhash"}]


@pytest.fixture
def holding(client, name):
    def hold(sets, ids=None, suffix=""):
        client.create_sets(name + suffix).upsert(ids or range(len(sets)), sets)
        return name + suffix

    return hold


@pytest.mark.parametrize("options", METHODS)
def test_thresholds_are_the_decimals_written(client, holding, options):
    name = holding([range(7), range(25), range(100, 126), range(100, 145), [200, 201], [201, 200]])

    def pairs(threshold):
        return [
            (p.left, p.right) for p in client.join(name, threshold=threshold, **options).pairs()
        ]

    assert pairs(0.28) == [(4, 5), (2, 3), (0, 1)]
    assert pairs(0.6) == pairs(1) == [(4, 5)]


@pytest.mark.parametrize("options", METHODS)
def test_empty_sets_pair_with_nothing(client, holding, options):
    job = client.join(holding([[]] * 10_000), threshold=0.1, **options).wait()
    assert (job.result["pairs"], job.result["candidates"], job.pairs(), job.groups()) == (
        0,
        0,
        [],
        [],
    )


def test_a_bestseller_in_every_basket_makes_no_candidates(client, holding):
    name = holding([["bestseller", 2 * n, 2 * n + 1] for n in range(50_000)])
    result = client.join(name, threshold=0.5).wait().result
    assert (result["pairs"], result["candidates"], result["exact"]) == (0, 0, True)


def test_identical_baskets_are_too_many_pairs_but_one_group(client, holding):
    name = holding([[1, 2, 3]] * 20_000)
    with pytest.raises(JobError, match='"output": "groups"') as failure:
        client.join(name, threshold=0.5).wait()
    assert failure.value.code == "too_many_pairs"
    job = client.join(name, threshold=0.5, output="groups")
    assert job.groups() == [list(range(20_000))]
    assert job.result["pairs"] == 20_000 * 19_999 // 2
    with pytest.raises(ConflictError):
        job.pairs()


def test_two_sides_and_indexes(client, holding, name):
    left, right = (
        holding([[1, 2], [1, 2], [8]], ["a", "b", "c"]),
        holding([[1, 2, 3, 4], [8]], suffix="r"),
    )
    job = client.join(left, right, threshold=0.5)
    assert job.pairs() == [Pair("c", 1, 1), Pair("a", 0, 0.5), Pair("b", 0, 0.5)]
    assert job.groups() == [["a", "b", 0], ["c", 1]]
    index = client.create_index(f"{name}v", 2)
    assert client.join(index.name, threshold=0.8, measure="cosine").pairs() == []
    index.upsert(["x", "zero", "y", "gone", "z"], [[3, 4], [0, 0], [0, 9], [0, 1], [-1, 0]])
    index.delete(["gone"])
    assert client.join(index.name, threshold=0.8, measure="cosine").pairs() == [Pair("x", "y", 0.8)]


def test_a_join_sees_the_collection_as_it_was(client, holding, monkeypatch):
    name, resume, join = holding([[1], [1]]), threading.Event(), JoinInput.run
    monkeypatch.setattr(JoinInput, "run", lambda *arguments: resume.wait(60) and join(*arguments))
    job = client.join(name, threshold=1)
    client.sets(name).drop()
    resume.set()
    assert job.pairs() == [Pair(0, 1, 1)]


def test_pages_and_files_hold_the_same_pairs(http, client, holding):
    job = client.join(holding([[1, 2, 3, -n] for n in range(300)]), threshold=0.5).wait()
    path, paged, cursor = f"/v1/joins/{job.id}/pairs", [], ""
    while cursor is not None:
        page = http.get(path, params={"limit": 20_000, "cursor": cursor}).json()
        paged, cursor = paged + page["pairs"], page["next_cursor"]
    assert len({(pair["left"], pair["right"]) for pair in paged}) == len(paged) == 300 * 299 // 2
    assert [Pair(**pair) for pair in paged] == job.pairs()
    files = {form: http.get(path, params={"format": form}) for form in ("csv", "ndjson", "parquet")}
    assert [json.loads(line) for line in files["ndjson"].text.splitlines()] == paged
    assert pyarrow.parquet.read_table(io.BytesIO(files["parquet"].content)).to_pylist() == paged
    rows = csv.DictReader(io.StringIO(files["csv"].content.decode("utf-8-sig")))
    assert [{name: float(cell) for name, cell in row.items()} for row in rows] == paged
    assert (job.cancel().state, http.get(path).status_code) == ("done", 200)
    job.drop()
    assert http.get(path).status_code == 404


def test_ids_in_files_stay_text(http, client, holding):
    ids = ["=SUM(A1)", " @x", "+1", "-a", "\tb", 'a,"b"\nc', -5, 2**63]
    job = client.join(holding([[1]] * len(ids), ids), threshold=1).wait()
    path = f"/v1/joins/{job.id}/groups"
    cells = [row["id"] for row in csv.DictReader(io.StringIO(http.get(f"{path}?format=csv").text))]
    assert cells == [f"'{item}" for item in ids[:5]] + [str(item) for item in ids[5:]]
    table = pyarrow.parquet.read_table(io.BytesIO(http.get(f"{path}?format=parquet").content))
    assert table["id"].to_pylist() == [str(item) for item in ids]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_separator_makes_a_formula_of_an_id(http, client, holding, separator):
    ids = ["a;=1+1;", 'b;"=1+1', "c\t@SUM(1)", "d\n=1+1", "e,=1+1", "f; -1+1", "Zoë", "a;b"]
    job = client.join(holding([[1]] * len(ids), ids), threshold=1).wait()
    content = http.get(f"/v1/joins/{job.id}/pairs?format=csv").content
    assert content.startswith(codecs.BOM_UTF8)
    rows = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""), delimiter=separator)
    cells = {cell for row in rows for cell in row}
    assert [cell for cell in cells if cell.lstrip(' "').startswith(("=", "@", "-", "+"))] == []
    assert separator != "," or {"Zoë", "a;b", "e,=1+1"} <= cells


@pytest.mark.parametrize(
    ("changes", "status", "detail"),
    [
        ({"threshold": 0}, 422, "threshold"),
        ({"threshold": 1.01}, 422, "threshold"),
        ({"max_similarity": 0.4}, 422, "max_similarity"),
        ({"measure": "overlap"}, 422, "measure"),
        ({"method": "cpsjoin"}, 422, "`recall` below 1"),
        ({"right": "absent"}, 404, "right: there is no"),
        ({"right": "an-index"}, 422, "cannot be joined with an index"),
        ({"left": "an-index"}, 422, '"measure": "cosine"'),
    ],
)
def test_bad_joins_start_no_job(http, client, holding, changes, status, detail):
    client.create_index("an-index", 2)
    body, before = {"left": holding([[1]]), "threshold": 0.5} | changes, len(client.list_jobs())
    reply = http.post("/v1/joins", json=body)
    assert (reply.status_code, detail in reply.json()["detail"]) == (status, True)
    assert len(client.list_jobs()) == before


def test_a_result_that_lies_on_disk_comes_in_the_same_order(client, name, monkeypatch):
    rng = np.random.default_rng(0)
    client.create_sets(name).upsert(range(400), rng.integers(12, size=(400, 4)))
    wanted = client.join(name, threshold=0.3).pairs()
    assert wanted == sorted(wanted, key=lambda pair: (-pair.similarity, pair.left, pair.right))
    spill = Store.spill
    monkeypatch.setattr(Store, "spill", lambda *given, least: spill(*given, least=1024))
    monkeypatch.setattr("nearfar_server.catalog.joins.pair_order._BUCKET", 512)
    assert len(wanted) > 10 * 512
    assert client.join(name, threshold=0.3).pairs() == wanted
