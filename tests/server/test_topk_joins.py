import io

import numpy as np
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet
import pytest
from scipy.sparse import csr_matrix

from nearfar import Client, DistancePair, InvalidRequestError, Pair, UnknownAttributeWarning
from tests import brute, brute_sets
from tests.processes import eventually, server

SHOP_0, EARLY = {"shop": 0}, {"number": {"lt": 150}}
CONDITIONS = [(None, None), (SHOP_0, None), (None, EARLY), (SHOP_0, EARLY), (SHOP_0, {})]


def meeting(where, ids):
    return [
        n for n in ids if {"shop": n % 3 == 0, "number": n < 150}.get(next(iter(where or [0])), 1)
    ]


def attributes_of(ids):
    return [{"shop": n % 3, "number": n} for n in ids]


def test_sets_equal_brute_force_after_deletes_and_overwrites(client, name):
    baskets, sets = (
        brute_sets.baskets(np.random.default_rng(0), 200, 30, 6),
        client.create_sets(name),
    )
    sets.upsert(range(200), baskets, attributes_of(range(200)))
    sets.delete(range(20, 30))
    sets.upsert(range(10), baskets[:10], attributes_of(range(10)))
    written = [*range(10, 20), *range(30, 200), *range(10)]
    held = [baskets[n] for n in written]
    for measure, (left, right) in zip(brute_sets.ALL_MEASURES, CONDITIONS, strict=True):
        sides = (meeting(where, written) for where in (left, left if right is None else right))
        rows = ([written.index(n) for n in side] for side in sides)
        truth = brute_sets.top_pairs(held, None, measure, 3, None, 1, *rows)
        job = client.join(name, k=3, measure=measure, left_where=left, right_where=right)
        wanted = [Pair(written[i], written[j], pytest.approx(value)) for i, j, value in truth]
        assert job.pairs() == wanted != []
        assert (job.result["exact"], job.result["pairs"]) == (True, len(truth))


@pytest.mark.parametrize("metric", brute.METRICS)
def test_users_and_items_by_the_metric_of_their_indexes(client, name, metric):
    rng = np.random.default_rng(1)
    people, things = rng.standard_normal((20, 5)), rng.standard_normal((200, 5))
    things[100:] = things[:100]
    client.create_index(f"{name}-users", 5, metric).upsert([f"u{n}" for n in range(20)], people)
    items = client.create_index(name, 5, metric)
    items.upsert(range(200), things, attributes_of(range(200)))
    job = client.join(f"{name}-users", items, k=4, right_where=SHOP_0)
    assert job.pairs() == [
        DistancePair(f"u{n}", hit.id, hit.distance)
        for n, result in enumerate(items.nearest_batch(people, k=4, where=SHOP_0))
        for hit in result.hits
    ]
    for right in (None, name):
        assert client.join(name, right, k=1).arrays()[1].tolist() == [
            result.ids[0] for result in items.nearest_batch(ids=range(200), k=1)
        ]


def test_zero_vectors_have_a_distance_but_no_cosine(client, name):
    client.create_index(name, 2, "dot").upsert(["a", "z", "b"], [[3, 4], [0, 0], [0, -1]])
    assert client.join(name, k=1).pairs() == [
        DistancePair("a", "z", 0),
        DistancePair("z", "a", 0),
        DistancePair("b", "z", 0),
    ]
    assert client.join(name, k=1, measure="cosine").pairs() == [
        Pair("a", "b", pytest.approx(-0.8)),
        Pair("b", "a", pytest.approx(-0.8)),
    ]


def test_threshold_joins_with_conditions_and_by_containment(client, name):
    baskets = [[1, 2], [1, 2, 3, 4], [1, 2], [1, 2, 3]]
    client.create_sets(name).upsert(range(4), baskets, [{"new": n in (2, 3)} for n in range(4)])
    new = {"new": True}
    assert client.join(name, threshold=0.6, left_where=new).pairs() == [Pair(2, 3, 2 / 3)]
    assert client.join(name, threshold=0.6, left_where=new, right_where={}).pairs() == [
        Pair(2, 0, 1),
        Pair(3, 1, 0.75),
        Pair(2, 3, 2 / 3),
        Pair(3, 0, 2 / 3),
    ]
    job = client.join(name, threshold=0.75, max_similarity=0.9, measure="containment")
    assert job.pairs() == [Pair(1, 3, 0.75)]
    with pytest.warns(UnknownAttributeWarning, match="'nwe'.*'new'"):
        job = client.join(name, k=1, right_where={"nwe": True})
    assert ([len(column) for column in job.arrays()], job.groups()) == ([0, 0, 0], [])


def test_pages_files_and_arrays_hold_the_same_distances(client, http, name):
    count, index = 1700, client.create_index(name, 3)
    index.upsert(range(count), np.random.default_rng(0).standard_normal((count, 3)))
    eventually(lambda: index.describe().unbuilt == 0)
    job = client.join(name, k=20)
    left, right, distances = job.arrays()
    assert left.tolist() == np.arange(count).repeat(20).tolist()
    assert (np.diff(distances.reshape(count, 20)) >= 0).all()
    assert job.pairs(3) == list(map(DistancePair, left[:3], right[:3], distances[:3]))
    assert csr_matrix((distances, (left, right)))[7, right[7 * 20]] == distances[7 * 20]
    readers = pyarrow.csv.read_csv, pyarrow.json.read_json, pyarrow.parquet.read_table
    for form, read in zip(("csv", "ndjson", "parquet"), readers, strict=True):
        file = http.get(f"/v1/joins/{job.id}/pairs", params={"format": form}).content
        table = read(io.BytesIO(file))
        assert table.column_names == ["left", "right", "distance"]
        assert all(map(np.array_equal, table.columns, (left, right, distances)))


def test_a_server_process_keeps_top_k_results_across_a_restart(tmp_path):
    with server(tmp_path) as first, Client(first.url) as client:
        client.create_index("line", 1).upsert(["a", "b", "c"], [[0], [1], [3]])
        client.create_sets("bags").upsert([1, 2], [["tea"], ["tea", "jam"]])
        jobs = [client.join(name, k=1).wait().id for name in ("line", "bags")]
    with server(tmp_path) as second, Client(second.url) as client:
        assert [client.join_job(job).pairs() for job in jobs] == [
            [DistancePair("a", "b", 1), DistancePair("b", "a", 1), DistancePair("c", "b", 2)],
            [Pair(1, 2, 0.5), Pair(2, 1, 0.5)],
        ]
        assert [found.ids for found in client.sets("bags").search_batch([["jam"], []])] == [[2], []]


def test_too_many_pairs_start_no_job(client, name):
    client.create_sets(name).upsert(range(6), [[1]] * 6, attributes_of(range(6)))
    with pytest.raises(InvalidRequestError, match="may total 12,") as refusal:
        client.join(name, k=2, max_pairs=11)
    assert refusal.value.code == "too_many_pairs"
    assert [job for job in client.list_jobs() if job.resource == name] == []
    assert len(client.join(name, k=2, max_pairs=2, left_where=SHOP_0).pairs()) == 2


@pytest.mark.parametrize(
    ("right", "options", "detail"),
    [
        (None, {}, "give `threshold`, `k` or both"),
        (None, {"k": 0}, "k: "),
        (None, {"k": 10_001}, "k: expected at most 10000"),
        (None, {"k": 1, "measure": "jaccard"}, "by their own metric with `k` and no `measure`"),
        (None, {"k": 1, "measure": "dot"}, "`dot` is a metric"),
        (None, {"k": 1, "threshold": 0.5}, "threshold: `dot` gives distances"),
        (None, {"k": 1, "left_where": {"a": {"near": 1}}}, "left_where.a"),
        ("other", {"k": 1}, "its metric is `euclidean`, and that of `left` is `dot`"),
    ],
)
def test_bad_requests(client, name, right, options, detail):
    client.create_index(name, 2, "dot")
    client.create_index(f"{name}other", 2)
    with pytest.raises(InvalidRequestError, match=detail):
        client.join(name, right and name + right, **options)
