import threading
import time
from dataclasses import replace
from fractions import Fraction
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import (
    CancelledError,
    Join,
    Pool,
    Sets,
    Task,
    TooManyPairsError,
    join_sets,
    join_vectors,
)
from nearfar_engine.joins.approximate.minhash import embed_sets
from nearfar_engine.joins.compare.verification import verify
from nearfar_engine.sets.corpus.prepared import prepare
from nearfar_engine.sets.measures import rule_of
from nearfar_engine.task import Backlog
from tests import brute_sets
from tests.engine.executors import Blocks

THRESHOLDS = [1e-300, 0.05, 0.2, 0.28, 1 / 3, 0.4, 0.5, 0.6, 2 / 3, 0.75, 0.8, 5 / 6, 0.9, 1]


def listed(joined):
    found = dict(
        zip(
            zip(*(side.tolist() for side in joined.pairs[:2]), strict=True),
            joined.pairs[2],
            strict=True,
        )
    )
    assert len(found) == len(joined.pairs.left) == joined.pair_count
    return found


@settings(max_examples=300)
@given(
    st.integers(0, 2**32),
    st.sampled_from([(12, 6), (60, 12), (3000, 9), (5000, 200), (300, 200)]),
    st.sampled_from(brute_sets.MEASURES),
    st.lists(st.sampled_from(THRESHOLDS), min_size=1, max_size=2),
    st.sampled_from(
        [(0, None), (1, None), (70, None), (100, None), (100, 40), (100, 0), (100, 99)]
    ),
)
def test_joins_against_brute_force(seed, shape, measure, bounds, split):
    (count, cut), (threshold, most) = split, sorted([*bounds, 1])[:2]
    sets = brute_sets.baskets(np.random.default_rng(seed), count, *shape)
    left, right = sets[:cut], None if cut is None else sets[cut:]
    truth = brute_sets.pairs(left, right, measure, threshold, most)
    sides = Sets.of(left), None if right is None else Sets.of(right)
    joined = join_sets(*sides, Join(threshold, measure, most))
    assert listed(joined) == pytest.approx(truth, rel=1e-14)

    grouped = join_sets(*sides, Join(threshold, measure, most, output="groups"))
    items, starts = grouped.groups
    groups = [group.tolist() for group in np.split(items, starts[1:])[:-1]]
    assert groups == brute_sets.components((i, j + (cut or 0)) for i, j in truth)
    assert grouped.pair_count == len(truth)
    for method in ("cpsjoin", "minhash"):
        found = listed(join_sets(*sides, Join(threshold, measure, most, 0.9, method, seed=seed)))
        assert found.keys() <= truth.keys()


@given(st.floats(0, 1, exclude_min=True))
def test_a_bound_is_moved_inwards_by_less_than_any_two_similarities_differ(threshold):
    rule, exact = rule_of("cosine", threshold, threshold), Fraction(repr(threshold)) ** 2
    least, most = Fraction(*rule.least), Fraction(*rule.most)
    assert most <= exact <= least
    assert least == most or (least - most) * rule.least[1] * rule.most[1] == 1


def test_verifying_more_probers_than_there_are_marks():
    rare = [[0, 1, 2], [0, 1, 2, 3]]
    corpus, _ = prepare(Sets.of([[7, 8], [8, 9], *rare]), None, Task())
    turns = [[1, 0, 0], [0, 1, 0]] * (2**15 + 1)
    for between in (2**16 - 2, 2**16 - 1, 2**16):
        pairs = np.int32([[3, 2, 0], *turns[:between], [turns[between][0], 2, 0]])
        found = verify(corpus, rule_of("jaccard", 0.1, 1), np.zeros((4, 0), np.int32), False, pairs)
        assert found.tolist() == [0.75, *[1 / 3] * between, 0]


def test_copies_of_sets_with_equal_sums_become_one_row_each():
    distinct = list(combinations(range(40), 3))
    corpus, copies = prepare(Sets.of(distinct * 5), None, Task())
    assert len(corpus.sizes) == len(distinct)
    assert set(copies.counts) == {5}


@pytest.mark.parametrize("threads", [2, 3])
def test_tokens_numbered_on_several_threads_give_the_same_pairs(threads, monkeypatch):
    monkeypatch.setattr("nearfar_engine.sets.corpus.vocabulary._TOKENS_PER_THREAD", 100)
    sets = brute_sets.baskets(np.random.default_rng(threads), 300, 3000, 9)
    with Pool(threads) as pool:
        found = listed(join_sets(Sets.of(sets), None, Join(0.3), Task(pool)))
    assert found == pytest.approx(brute_sets.pairs(sets, None, "jaccard", 0.3, 1))


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("cut", [None, 100])
def test_prefixes_placed_in_several_runs_give_the_same_pairs(threads, cut, monkeypatch):
    monkeypatch.setattr("nearfar_engine.joins.exact.allpairs._TOKENS_PER_COUNTER", 0)
    monkeypatch.setattr("nearfar_engine.joins.exact.allpairs._TOKENS_PER_RUN", 50)
    monkeypatch.setattr("nearfar_engine.joins.exact.allpairs.is_sharp", lambda *_: False)
    sets = brute_sets.baskets(np.random.default_rng(threads), 300, 3000, 9)
    left, right = sets[:cut], cut and sets[cut:]
    with Pool(threads) as pool:
        joined = join_sets(Sets.of(left), right and Sets.of(right), Join(0.3), Task(pool))
    truth = brute_sets.pairs(left, right, "jaccard", 0.3, 1)
    assert truth
    assert listed(joined) == pytest.approx(truth)


def test_work_done_meanwhile_ends_with_its_block():
    begun, ended = threading.Event(), []

    def work():
        begun.set()
        time.sleep(0.05)
        ended.append(True)

    with Pool(2) as pool:
        with pool.meanwhile(work):
            assert begun.wait(30)
        assert ended


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_a_backlog_takes_each_step_once_and_uses_idle_threads(threads):
    taken, begun = [], threading.Event()
    steps = [begun.set, *(partial(taken.append, step) for step in range(1000))]
    with Pool(threads) as pool:
        backlog = Backlog(steps, Task(pool))
        assert backlog.during(lambda: begun.wait(30 * (threads > 1))) == (threads > 1)
        with pytest.raises(ZeroDivisionError):
            backlog.during(lambda: 1 / 0)
        backlog.finish()
        backlog.finish()
    assert sorted(taken) == list(range(1000))


@pytest.fixture(scope="module")
def large():
    sets = Sets.of(brute_sets.baskets(np.random.default_rng(0), 9000, 700, 50))
    matrix = np.zeros((9000, 700), np.float32)
    matrix[np.repeat(np.arange(9000), np.diff(sets.offsets)), sets.tokens] = 1
    sizes, shared = matrix.sum(axis=1), matrix @ matrix.T
    similar = np.triu((3 * shared >= sizes[:, None] + sizes) & (shared > 0), 1)
    return sets, set(map(tuple, np.argwhere(similar).tolist()))


def test_a_large_exact_join_on_any_number_of_threads(large):
    sets, truth = large
    with Pool(3) as pool:
        for task in (Task(), Task(pool)):
            assert listed(join_sets(sets, None, Join(0.5), task)).keys() == truth


@pytest.fixture
def never_exact(monkeypatch):
    """`auto` then takes its b-bit sketches, and grows trees, even for a small input."""
    monkeypatch.setattr("nearfar_engine.joins.approximate.cpsjoin._BBIT_LIMIT", 2000)
    monkeypatch.setattr("nearfar_engine.joins.symmetric._PREFER_EXACT", 1e-9)


@pytest.mark.parametrize("method", ["cpsjoin", "minhash", "auto"])
@pytest.mark.parametrize("recall", [0.8, 0.9, 0.99])
def test_recall_is_met_and_estimated(large, never_exact, method, recall):
    (sets, truth), met = large, 0
    for seed in range(20):
        joined = join_sets(sets, None, Join(0.5, recall=recall, method=method, seed=seed))
        found = listed(joined).keys()
        assert found <= truth
        assert joined.method != "allpairs"
        assert joined.sketch == ("4-bit" if method == "auto" else "1-bit")
        assert joined.estimated_recall == pytest.approx(len(found) / len(truth), abs=0.05)
        met += len(found) >= recall * len(truth)
    assert met >= 19


@pytest.mark.parametrize("method", ["cpsjoin", "minhash", "auto"])
@pytest.mark.parametrize("recall", [0.8, 0.99])
def test_recall_is_met_on_average_with_a_few_pairs_at_the_threshold(never_exact, method, recall):
    sets = Sets.of(brute_sets.at_the_threshold(np.random.default_rng(1), 5000, 36))
    assert join_sets(sets, None, Join(0.5)).pair_count == 36
    joins = (Join(0.5, recall=recall, method=method, seed=seed) for seed in range(20))
    assert np.mean([join_sets(sets, None, join).pair_count for join in joins]) >= recall * 36


@pytest.mark.parametrize("bbit", [False, True])
def test_sketches_agree_as_the_jaccard_similarity_says_for_every_seed(bbit):
    """Sets that nearly fill the universe would show a token that wins under every hash."""
    corpus, _ = prepare(Sets.of([range(750), range(250, 1000)]), None, Task())
    embeddings = (
        embed_sets(corpus, 0.5, bbit, np.random.default_rng(n), Task()) for n in range(300)
    )
    apart = [
        np.unpackbits(np.bitwise_xor(*one.sketches).view(np.uint8)).mean() for one in embeddings
    ]
    assert np.mean(apart) == pytest.approx(0.25, abs=0.01)
    assert 0.12 < min(apart) < max(apart) < 0.38


@pytest.mark.parametrize("cut", [None, 0, 70])
@pytest.mark.parametrize("seed", range(3))
def test_a_join_in_blocks_equals_one_in_a_piece(cut, seed):
    sets = brute_sets.baskets(np.random.default_rng(seed), 200, 60, 12)
    sides = Sets.of(sets[:cut]), None if cut is None else Sets.of(sets[cut:])
    whole, task = join_sets(*sides, Join(0.5)), Task(executor=Blocks())
    assert listed(join_sets(*sides, Join(0.5), task)) == listed(whole)
    for output in ("pairs", "groups"):
        joined = join_sets(*sides, Join(0.5, output=output), task)
        assert joined.pair_count == whole.pair_count
        assert all(map(np.array_equal, joined.groups, whole.groups))


@pytest.mark.parametrize("method", ["cpsjoin", "auto"])
def test_an_approximate_join_repeats_for_its_seed(large, never_exact, method):
    join = Join(0.5, recall=0.95, method=method, seed=5)
    with Pool(3) as pool:
        assert listed(join_sets(large[0], None, join)) == listed(
            join_sets(large[0], None, join, Task(pool))
        )


@pytest.mark.parametrize("cut", [None, 1200])
@pytest.mark.parametrize(("threshold", "most"), [(0.9, 1.0), (0.7, 0.75)])
def test_cosine_joins_of_vectors(cut, threshold, most):
    rng = np.random.default_rng(2)
    rows = rng.standard_normal((60, 24))[rng.integers(60, size=3000)]
    rows = ((rows + 0.4 * rng.standard_normal(rows.shape)) * rng.random((3000, 1))).astype(
        np.float32
    )
    units = rows / np.linalg.norm(rows.astype(np.float64), axis=1, keepdims=True)
    cosines = np.triu(units @ units.T, 1) if cut is None else units[:cut] @ units[cut:].T
    wanted = np.argwhere((threshold <= cosines) & (cosines <= most)).tolist()
    truth = {(i, j): cosines[i, j] for i, j in wanted}
    sides = rows[:cut], None if cut is None else rows[cut:]
    assert listed(join_vectors(*sides, Join(threshold, "cosine", most))) == pytest.approx(truth)
    for method in ("cpsjoin", "minhash"):
        found = listed(join_vectors(*sides, Join(threshold, "cosine", most, 0.9, method)))
        assert found.keys() <= truth.keys()
        assert len(found) >= 0.9 * len(truth) > 100


@pytest.mark.parametrize("method", ["cpsjoin", "minhash", "auto"])
def test_groups_alone_are_those_of_the_pairs(large, never_exact, method):
    join = Join(0.5, recall=0.9, method=method)
    whole, alone = (join_sets(large[0], None, replace(join, output=o)) for o in ("pairs", "groups"))
    assert alone.estimated_recall == pytest.approx(whole.estimated_recall, abs=0.01)
    assert all(map(np.array_equal, alone.groups, whole.groups))


def test_approximate_groups_need_no_room_for_their_pairs(monkeypatch):
    """The sample is scaled down with the input, whose two million pairs would not fit."""
    monkeypatch.setattr("nearfar_engine.joins.approximate.recall.SAMPLE", 30)
    monkeypatch.setattr("nearfar_engine.joins.approximate.recall._EVEN", 20)
    sets = Sets.of([*range(20), 100 + row] for row in range(2000))
    join = Join(0.5, recall=0.9, method="cpsjoin", output="groups")
    assert join_sets(sets, None, join, Task(memory_budget=1e7)).groups.starts.tolist() == [0, 2000]


@pytest.mark.parametrize("method", ["allpairs", "cpsjoin"])
def test_max_pairs_progress_and_cancelling(large, method):
    sets, shares, stop = large[0], [], threading.Event()
    join = Join(0.5, recall=0.9, method=method)
    count = join_sets(sets, None, join, Task(advance=shares.append)).pair_count
    assert sum(shares) == pytest.approx(1)
    assert (
        join_sets(sets, None, Join(0.5, recall=0.9, method=method, max_pairs=count)).pair_count
        == count
    )
    with pytest.raises(TooManyPairsError):
        join_sets(sets, None, Join(0.5, recall=0.9, method=method, max_pairs=count - 1))
    with pytest.raises(CancelledError):
        join_sets(sets, None, join, Task(advance=lambda _share: stop.set(), cancelled=stop))
