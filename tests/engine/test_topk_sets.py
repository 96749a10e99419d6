import threading
import tracemalloc
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import (
    CancelledError,
    InvalidInputError,
    Join,
    Pool,
    Sets,
    Task,
    TooManyPairsError,
    join_sets,
)
from nearfar_engine.sets.corpus import postings
from tests import brute_sets
from tests.brute_joins import Case, assert_pairs, groups_of

SHAPES = st.sampled_from([(12, 6), (60, 12), (3000, 9), (400, 200)])
BOUNDS = st.sampled_from([(None, 1), (None, 0.5), (0.2, 1), (1 / 3, 0.75), (0.5, 0.5), (1, 1)])
SPLITS = st.sampled_from([(0, None), (1, None), (90, None), (100, 40), (100, 0), (100, 99)])


@settings(max_examples=250)
@given(
    st.integers(0, 2**32),
    SHAPES,
    st.sampled_from(brute_sets.ALL_MEASURES),
    st.sampled_from([1, 2, 7, 40, 1000]),
    BOUNDS,
    SPLITS,
    st.sampled_from([1, 8, 1024]),
)
def test_top_k_equals_brute_force(seed, shape, measure, k, bounds, split, frequent_from):
    case = Case(seed, shape, split)
    with patch.object(postings, "_FREQUENT_FROM", frequent_from):
        joined = case.join(Join(bounds[0], measure, bounds[1], k=k))
    assert_pairs(joined, truth := case.truth(measure, k, bounds))
    assert groups_of(joined) == case.groups(truth)


@settings(max_examples=150)
@given(
    st.integers(0, 2**32),
    SHAPES,
    st.sampled_from(["jaccard", "cosine", "containment"]),
    BOUNDS.filter(all),
    SPLITS,
)
def test_threshold_joins_of_some_items_equal_brute_force(seed, shape, measure, bounds, split):
    case = Case(seed, shape, split)
    truth = case.truth(measure, None, bounds)
    if measure != "containment" and case.right is None:
        ordered = {pair[:2] for pair in truth}
        truth = [(i, j, value) for i, j, value in truth if i < j or (j, i) not in ordered]
    joined = case.join(Join(bounds[0], measure, bounds[1]))
    order = np.lexsort(joined.pairs[1::-1])
    assert_pairs(replace(joined, pairs=[column[order] for column in joined.pairs]), sorted(truth))
    grouped = case.join(Join(bounds[0], measure, bounds[1], output="groups"))
    assert groups_of(grouped) == groups_of(joined) == case.groups(truth)
    assert (grouped.pairs, grouped.pair_count) == (None, len(truth))


@pytest.fixture(scope="module")
def large():
    """Long posting lists, several chunks of candidates a query, and more frequent tokens than
    get a bit."""
    rng = np.random.default_rng(0)
    matrix = rng.random((4000, 400)) < rng.random((4000, 1)) * np.linspace(0.5, 1, 400)
    matrix[rng.integers(4000, size=500)] = matrix[:500]
    assert (matrix.sum(axis=0) >= postings._FREQUENT_FROM).sum() > postings._MOST_FREQUENT
    return matrix, Sets.of(map(np.flatnonzero, matrix))


@pytest.mark.parametrize(("measure", "k"), [("jaccard", 5), ("cosine", 20), ("containment", 50)])
def test_a_large_join_on_several_threads(large, measure, k):
    matrix, sets = large
    allowed, shares = np.arange(len(matrix)) % 10 == 0, []
    shared = (matrix[allowed].astype(np.float32) @ matrix.T.astype(np.float32)).astype(np.float64)
    a, b = matrix[allowed].sum(axis=1)[:, None], matrix.sum(axis=1)
    below = {"jaccard": a + b - shared, "cosine": a * b, "containment": a}[measure]
    ratios = shared ** (2 if measure == "cosine" else 1) / np.maximum(below, 1)
    ratios[np.arange(len(a)), np.flatnonzero(allowed)] = 0
    best = np.argsort(-ratios, axis=1, kind="stable")[:, :k]
    with Pool(3) as pool:
        sides = {"left_allowed": allowed, "right_allowed": np.ones(len(matrix), bool)}
        task = Task(pool, advance=shares.append)
        joined = join_sets(sets, None, Join(measure=measure, k=k), task, **sides)
    assert np.array_equal(joined.pairs.right, best[np.take_along_axis(ratios, best, 1) > 0])
    assert sum(shares) == pytest.approx(1)


def test_equal_cosines_tie_although_their_roots_round_differently():
    query = range(7)
    others = [[*range(n), *range(100, 100 + 3 * n * n - n)] for n in (5, 3, 7, 1, 6)]
    assert len({n / np.sqrt(7 * 3 * n * n) for n in (5, 3, 7, 1, 6)}) > 1
    pairs = join_sets(Sets.of([query]), Sets.of(others), Join(measure="cosine", k=4)).pairs
    assert pairs.right.tolist() == [0, 1, 2, 3]
    assert len(set(pairs.similarities)) == 1


@pytest.mark.parametrize("measure", brute_sets.ALL_MEASURES)
def test_a_token_in_every_set_is_not_walked_for_each(measure):
    """Every pair ties, so each set's answer is the first few, and no more need be looked at."""
    count = 20_000
    joined = join_sets(Sets.of([-1, row] for row in range(count)), None, Join(None, measure, k=3))
    assert joined.pairs.right[-3:].tolist() == [0, 1, 2]
    assert joined.candidates < 200 * count


def test_a_set_with_every_token_takes_memory_in_step_with_the_input():
    rng = np.random.default_rng(0)
    sets = Sets.of([*rng.integers(50_000, size=(20_000, 10)), range(50_000)])
    tracemalloc.start()
    joined = join_sets(sets, None, Join(measure="cosine", k=5))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert joined.pair_count == 5 * 20_001
    assert peak < 64 * (len(sets.tokens) + joined.pair_count)


def test_too_many_pairs_are_refused_before_any_work(large):
    sets, shares = large[1], []
    with pytest.raises(TooManyPairsError, match="may total 20,000,"):
        join_sets(sets, None, Join(k=5, max_pairs=19_999), Task(advance=shares.append))
    assert shares == []
    few = Sets.of([[1]] * 3)
    assert join_sets(few, None, Join(k=100, max_pairs=6)).pair_count == 6
    with pytest.raises(TooManyPairsError):
        join_sets(few, None, Join(0.5, "containment", max_pairs=5))


def test_steps_are_short_although_frequent_tokens_hide_their_cost(large, monkeypatch):
    monkeypatch.setattr("nearfar_engine.joins.set_search._STEP_WORK", 0)
    sets, join = large[1].part(slice(0, 1500)), Join(0.3, "containment", 0.31)
    with patch.object(Task, "check", autospec=True) as checks:
        stepwise = join_sets(sets, None, join).pairs
    monkeypatch.undo()
    assert checks.call_count > 500
    assert sorted(zip(*stepwise, strict=True)) == sorted(
        zip(*join_sets(sets, None, join).pairs, strict=True)
    )


def test_cancelling(large):
    stop, done = threading.Event(), []

    def advance(share):
        done.append(share)
        if sum(done) > 0.1:
            stop.set()

    with pytest.raises(CancelledError):
        join_sets(large[1], None, Join(k=5), Task(advance=advance, cancelled=stop))
    assert sum(done) < 0.5


@pytest.mark.parametrize(
    ("options", "flags", "cause"),
    [
        ({}, None, "give `threshold`, `k` or both"),
        ({"k": 0}, None, "k: expected"),
        ({"k": 2.5}, None, "k: expected"),
        ({"k": 1, "method": "cpsjoin", "recall": 0.9}, None, "cannot join with `k`"),
        ({"threshold": 1, "measure": "containment", "method": "minhash"}, None, "`containment`"),
        ({"k": 1, "metric": "dot"}, None, "for sets, give a `measure`"),
        ({"k": 1}, [True], "left_allowed: expected a flag for each of the 2"),
    ],
)
def test_bad_requests(options, flags, cause):
    with pytest.raises(InvalidInputError, match=cause):
        join_sets(Sets.of([[1], [1]]), None, Join(**options), left_allowed=flags)
