import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nearfar_engine.searching.recommend as recommending
from nearfar_engine import (
    Band,
    Cap,
    InvalidInputError,
    Pool,
    Ranking,
    Request,
    Segment,
    recommend,
    recommend_batch,
)
from nearfar_engine.searching import library
from tests import brute, brute_recommend
from tests.brute_recommend import engine_pairs

pytestmark = pytest.mark.usefixtures("always_scanning")
OPTIONS = ("k", "offset", "combine", "order", "spacing", "diversity", "pool", "recall")


class Case:
    """A request as the engine takes it, and as the plain twin does."""

    def __init__(self, metric, rows, like, allowed=None, boosts=None, caps=(), **asked):
        self.metric, self.rows, self.like, self.asked = metric, rows, like, asked
        self.allowed, self.boosts, self.caps = allowed, boosts, caps

    @property
    def request(self):
        asked = self.asked
        edges = {key: asked[key] for key in asked if key.endswith("_distance")}
        options = {key: asked[key] for key in asked if key in OPTIONS}
        return Request(
            self.like,
            Ranking(**options, band=Band(**edges) if edges else None),
            allowed=self.allowed,
            boosts=self.boosts,
            caps=[Cap.of(*cap) for cap in self.caps],
            **{key: asked[key] for key in asked.keys() - edges - options.keys()},
        )

    def expected(self, pairs=engine_pairs):
        allowed = np.ones(len(self.rows), bool) if self.allowed is None else self.allowed.copy()
        allowed[self.asked.get("exclude", [])] = False

        def groups(row):
            own = [(n, np.ravel(labels[row]), most) for n, (labels, most) in enumerate(self.caps)]
            return {((n, one), most) for n, labels, most in own for one in labels if one >= 0}

        boosts = 0 if self.boosts is None else self.boosts
        return brute_recommend.recommend(
            self.metric, self.rows, self.like, self.asked, allowed, boosts, groups, pairs
        )

    def check(self, *results):
        expected = self.expected()
        for rows, distances, scores, closest, exact in results:
            assert list(zip(rows, distances, scores, strict=True)) == [hit[:3] for hit in expected]
            assert exact
            if self.asked.get("combine") == "any":
                assert closest.tolist() == [hit[3] for hit in expected]


def random_case(rng, metric, rows, queries, allowed, boosts, asked):
    """`asked` has the options that a batch shares. Radii are distances that really occur."""

    def some(most):
        pool = rows if rng.random() < 0.5 else queries
        return pool[rng.integers(len(pool), size=rng.integers(1, most + 1))]

    def radius(kind, vector, share):
        found = np.sort(engine_pairs(kind, [vector], rows)[0])
        return float(found[int(share * rng.random() ** 2 * len(rows))])

    between, like, asked = "cosine" if metric == "dot" else metric, some(5), dict(asked)
    avoid, low = some(3), radius(metric, like[0], 0.5)
    labels = np.where(rng.random(len(rows)) < 0.9, 0, rng.integers(-1, 9, len(rows)))
    caps = [(labels, rng.integers(1, 3)), (rng.integers(-3, 12, (len(rows), 3)), 2)]
    for chance, fields in [
        (0.3 * (asked["combine"] == "mean"), {"weights": rng.integers(1, 9, len(like)) / 4}),
        (0.25, {"unlike": some(3)}),
        (0.25, {"avoid": avoid, "within": radius(between, avoid[0], 1)}),
        (0.2, {"spacing": radius(between, some(1)[0], 0.7)}),
        (0.15, {"min_distance": low}),
        (0.15, {"max_distance": max(low, radius(metric, like[0], 1))}),
        (0.4, {"exclude": rng.integers(len(rows), size=rng.integers(len(rows)))}),
        (0.1, {"diversity": rng.choice([0, 0.3, 1])}),
        (0.1, {"diversity": 0.5, "pool": asked["k"] + int(rng.integers(9))}),
        (0.1, {"offset": int(rng.integers(30))}),
        (0.3, {"caps": [cap for cap in caps if rng.random() < 0.7]}),
    ]:
        asked |= fields if rng.random() < chance else {}
    if (
        metric == "cosine"
        and not brute_recommend.mean_of(metric, like, asked.get("weights")).astype(np.float32).any()
    ):
        like, asked["weights"] = like[:1], None
    mask = [None, allowed, rng.random(len(rows)) < 0.6][rng.integers(3)]
    return Case(metric, rows, like, mask, boosts, **asked)


@settings(max_examples=250)
@given(brute.instances(), st.integers(0, 2**32))
def test_random_requests_equal_brute_force_alone_and_in_a_batch(instance, seed):
    (metric, rows, queries, segments, _, allowed), rng = instance, np.random.default_rng(seed)
    shared = {
        "k": int(rng.choice([1, 3, 10, 40])),
        "combine": rng.choice(["mean", "any"]),
        "order": rng.choice(["nearest", "furthest"]),
    }
    size = np.ptp(engine_pairs(metric, queries[:1], rows)) * rng.choice([0, 0.05, 1, 1e3, 1e17])
    boosts = [None, size * rng.integers(-2, 3, len(rows)), size * rng.pareto(1, len(rows))]
    boosts = boosts[rng.integers(3)]
    cases = [random_case(rng, metric, rows, queries, allowed, boosts, shared) for _ in range(8)]
    requests = [case.request for case in cases]
    with Pool(2) as pool:
        batch = recommend_batch(segments, iter(requests), pool=pool if seed % 2 else None)

    def apart(work, parts):
        return [work([part]) for part in parts]

    for case, request, result in zip(cases, requests, batch, strict=True):
        case.check(result, recommend(segments, request), recommend(segments, request, visit=apart))


def catalogue(metric, shape="clustered", count=3000, dim=24, seed=0):
    rng = np.random.default_rng(seed)
    rows = brute.points(rng, shape, count, dim).astype(np.float32)
    return rng, rows, [Segment.of(rows, metric).build()]


@pytest.mark.parametrize("metric", brute.METRICS)
def test_all_options_together_equal_plain_numpy(metric):
    rng, rows, segments = catalogue(metric, "normal")
    rows[7] *= metric != "dot"  # Under `dot`, a zero vector is at 1 from all.
    segments, boosts = [Segment.of(rows, metric).build()], rng.random(len(rows))
    boosts[7], between = 1000, "cosine" if metric == "dot" else metric
    near = np.sort(brute.distances(between, rows[0], rows[8:]))[100] + 1e-9
    rules = {"avoid": rows[4:7], "within": near, "spacing": near, "unlike": rows[8:9]}
    caps = [(rng.integers(8, size=len(rows)), 2)]
    for extra in ({"combine": "any"}, {"weights": [1, 2, 3], "diversity": 0.4}):
        case = Case(metric, rows, rows[:3], None, boosts, caps, **rules, **extra)
        found, expected = (
            recommend(segments, case.request),
            case.expected(brute_recommend.all_pairs),
        )
        assert found.rows.tolist() == [hit[0] for hit in expected]
        assert found.scores == pytest.approx([hit[2] for hit in expected])
        assert len(expected) == 10


@pytest.fixture
def rounds(monkeypatch):
    """The number of candidates that each round after the first has asked for."""
    asked, find_best = [], recommending.find_best

    def counted(scope, group):
        asked.extend([group.options.k] if group.after else [])
        return find_best(scope, group)

    monkeypatch.setattr(recommending, "find_best", counted)
    return asked


def test_hard_cases_take_one_more_small_round(rounds):
    rng, rows, segments = catalogue("euclidean")
    makers = np.where(rng.random(len(rows)) < 0.95, 0, np.arange(len(rows)))
    within = np.sort(brute.distances("euclidean", rows[0], rows))[2000]
    for asked in ({"caps": [(makers, 1)]}, {"avoid": rows[:1], "within": within}):
        case = Case("euclidean", rows, rows[:1], **asked)
        case.check(result := recommend(segments, case.request))
        assert len(result.rows) == 10
        assert len(rounds) == 1
        assert rounds.pop() < 100


def test_caps_that_use_up_the_pool_do_not_make_the_answer_short():
    _, rows, segments = catalogue("euclidean")
    ranks = brute.distances("euclidean", rows[0], rows).argsort().argsort()
    request = Request(rows[:1], Ranking(3, diversity=0.5), caps=[Cap.of(ranks // 500, 1)])
    assert ranks[recommend(segments, request).rows].tolist() == [0, 500, 1000]


def test_neighbours_in_a_batch_with_equal_arrays_share_a_search(monkeypatch):
    rng, rows, segments = catalogue("dot")
    sizes, find_best = [], recommending.find_best
    monkeypatch.setattr(
        recommending,
        "find_best",
        lambda scope, group: sizes.append(len(group.topk.states)) or find_best(scope, group),
    )
    masks, boosts = rng.random((2, len(rows))) < 0.5, rng.random(len(rows))
    cases = [
        Case("dot", rows, rows[n : n + 1 + n % 3], masks[n // 40].copy(), boosts) for n in range(60)
    ]
    for most, searches in [(100, [40, 20]), (25, [25, 15, 20])]:
        monkeypatch.setattr(library, "_REQUESTS_AT_ONCE", most)
        results = recommend_batch(segments, (case.request for case in cases))
        for case, result in zip(cases, results, strict=True):
            case.check(result)
        assert sizes == searches
        sizes.clear()


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
def test_recall_holds_for_means_unlike_the_rows_and_no_answer_is_short(metric):
    found = wanted = approximate = 0
    for seed in range(4):
        rng, rows, (segment,) = catalogue(metric, "normal", 8200, 128, seed)
        segments, few = [brute.looking_up(segment)], np.arange(len(rows)) % 600 == 0
        for order in ("nearest", "furthest") * 4:
            like = rows[rng.integers(len(rows), size=20)] + 1
            asked = {"order": order, "unlike": -like[:1], "exclude": rng.integers(8200, size=200)}
            for allowed in (None, few):
                case = Case(metric, rows, like, allowed, **asked, recall=0.8)
                result, expected = recommend(segments, case.request), case.expected()
                assert len(result.rows) == len(expected)
                found += np.isin([hit[0] for hit in expected], result.rows).sum()
                wanted, approximate = wanted + len(expected), approximate + (not result.exact)
    assert approximate >= 16
    assert 0.8 <= found / wanted < 1


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "dot"])
def test_recall_holds_under_boosts(metric):
    found = approximate = 0
    for seed in range(4):
        rng, rows, (segment,) = catalogue(metric, "normal", 8200, 128, seed)
        segments, unit = [brute.looking_up(segment)], engine_pairs(metric, rows[:1], rows).std()
        for size in (1e-9, 0.1, 0.5, -2, 100):
            boosts = size * unit * rng.pareto(3, len(rows))
            for order in ("nearest", "furthest") * 2:
                like = rng.standard_normal((1, 128))
                case = Case(metric, rows, like, None, boosts, order=order, recall=0.8)
                result = recommend(segments, case.request)
                found += np.isin([hit[0] for hit in case.expected()], result.rows).sum()
                approximate += not result.exact
    assert approximate >= 48
    assert 0.8 <= found / 800 < 1


def test_a_later_page_has_what_a_first_one_with_a_low_recall_missed():
    rng, _, (segment,) = catalogue("euclidean", "normal", 8200, 128)
    segments, missed = [brute.looking_up(segment)], 0
    for like in rng.standard_normal((30, 1, 128)):
        first, second = (
            recommend(segments, Request(like, Ranking(offset=n, recall=0.3))).rows for n in (0, 10)
        )
        best = recommend(segments, Request(like, Ranking(k=20))).rows
        assert sorted([*first, *second]) == sorted(best)
        missed += set(first) != set(best[:10])
    assert missed


def test_options_whose_picks_interact_are_exact_at_any_recall():
    _, rows, (segment,) = catalogue("euclidean", "normal", 8200, 128)
    caps, segments = [(np.arange(len(rows)), 1)], [brute.looking_up(segment)]
    assert not recommend(segments, Request(rows[:2], Ranking(recall=0.5))).exact
    for asked in ({"spacing": 0.1}, {"diversity": 0.2}, {"offset": 1}, {"caps": caps}):
        case = Case("euclidean", rows, rows[:2], recall=0.5, **asked)
        case.check(recommend(segments, case.request))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"like": [[1, 2, 3]]}, "like: expected 2 values"),
        ({"like": [[1, 0], [-2, 0]]}, "like: the examples cancel out"),
        ({"weights": [0]}, "weights: expected a positive"),
        ({"weights": [1], "ranking": Ranking(combine="any")}, "weights apply to the mean"),
        ({"unlike": [[0, 0]]}, "unlike: row 0 is all zeros"),
        ({"avoid": [[1, 1]], "within": -1}, "within: expected"),
        ({"exclude": [True, False]}, "exclude: expected a list of row numbers"),
        ({"allowed": [0, 1]}, "allowed: expected a bool"),
        ({"boosts": [1]}, "boosts: expected a number for each"),
        ({"boosts": [1, np.nan]}, "boosts: expected numbers within"),
        ({"caps": [Cap.of([1], 1)]}, "caps: expected labels"),
        ({"caps": [Cap.of([1, 1], 0)]}, "caps: expected a whole number"),
        ({"ranking": Ranking(band=Band(-1, 1))}, "min_distance: expected 0 or more"),
    ],
)
def test_a_bad_request_is_refused(fields, message):
    segments, good = [Segment.of([[1, 0], [0, 1]], "cosine")], Request([[1, 1]])
    with pytest.raises(InvalidInputError, match=message):
        recommend(segments, good._replace(**fields))
    with pytest.raises(InvalidInputError, match=r"^queries\[1\]\."):
        recommend_batch(segments, [good, good._replace(**fields)])
