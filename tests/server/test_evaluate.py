import numpy as np
import pytest

from nearfar import Client, InvalidRequestError, NotFoundError
from tests.processes import server

ROWS = np.random.default_rng(0).standard_normal((3000, 12))


@pytest.fixture(scope="module")
def index(client):
    index = client.create_index("evaluated", 12, methods={"ordering": {}})
    index.upsert(range(len(ROWS)), ROWS, [{"odd": n % 2 == 1} for n in range(len(ROWS))])
    index.build().wait()
    return index


def share_found(found, true):
    return np.mean([np.isin(b.ids, a.ids) for a, b in zip(found, true, strict=True)])


@pytest.mark.parametrize("subjects", [{"vectors": ROWS[:30] + 1}, {"ids": range(30)}])
@pytest.mark.parametrize("selection", [{}, {"where": {"odd": True}, "exclude": [1, 3]}])
def test_it_reports_the_share_of_the_exact_hits(index, subjects, selection):
    options = {**subjects, **selection, "k": 7}
    found = index.furthest_batch(**options, method="ordering", candidates=40)
    measured = index.evaluate(**options, order="furthest", method="ordering", candidates=40)
    assert 0 < measured.recall == pytest.approx(share_found(found, index.furthest_batch(**options)))
    assert measured.recall < 1
    assert min(measured.took_ms, measured.exact_ms) > 0


def test_a_hit_that_ties_with_an_exact_one_counts(client, name):
    index = client.create_index(name, 1, methods={"ordering": {"key": "depth"}})
    index.upsert(range(400), np.resize([[-1.0], [1.0]], (400, 1)))
    index.build().wait()
    options = {"k": 3, "method": "ordering", "candidates": 3}
    assert index.furthest([0], **options).ids != index.furthest([0], k=3).ids
    assert index.evaluate([[0]], order="furthest", **options).recall == 1


def test_with_no_item_to_find_nothing_is_missed(index):
    assert index.evaluate(ROWS[:2], recall=0.5, where={"odd": "never"}).recall == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, InvalidRequestError, "vectors"),
        ({"ids": []}, InvalidRequestError, "ids: expected at least one query"),
        ({"ids": [0, "gone"]}, NotFoundError, "row 1"),
        ({"vectors": [[1, 2]]}, InvalidRequestError, "expected 12 values"),
        ({"ids": [0], "order": "any"}, InvalidRequestError, "order"),
        ({"ids": [0], "method": "ordering"}, InvalidRequestError, "furthest queries only"),
        ({"ids": [0], "order": "furthest", "method": "ball"}, InvalidRequestError, "not built"),
        ({"ids": [0], "candidates": 5}, InvalidRequestError, "candidates"),
    ],
)
def test_bad_requests_are_named(index, options, error, message):
    with pytest.raises(error, match=message):
        index.evaluate(**options)


def test_a_server_process_keeps_the_guarantee_across_a_restart(tmp_path):
    rng = np.random.default_rng(1)
    rows, users = rng.standard_normal((40_000, 128), np.float32), rng.random((40, 128))
    with server(tmp_path) as first, Client(first.url) as client:
        index = client.create_index("items", 128, "dot")
        index.upsert(range(len(rows)), rows)
        index.build().wait()
        found = [index.nearest(user, recall=0.5) for user in users]
        measured = index.evaluate(users, recall=0.5).recall
        assert 0.5 <= measured == pytest.approx(share_found(found, index.nearest_batch(users)))
        assert measured < 1
    with server(tmp_path) as second, Client(second.url) as client:
        assert client.index("items").evaluate(users, recall=0.5).recall == measured
