import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import (
    Band,
    Cap,
    Pool,
    Ranking,
    Request,
    recommend,
    recommend_batch,
)
from nearfar_engine.vectors.core.metrics import METRICS, all_distances
from tests import brute, brute_recommend

pytestmark = pytest.mark.usefixtures("always_scanning")
OPTIONS = ("k", "offset", "combine", "order", "spacing", "diversity", "pool", "recall")


def engine_pairs(metric, vectors, rows):
    """The distances that test_exact.py checks, so that near ties fall the same way for both."""
    matrix = np.array(vectors, np.float32).reshape(-1, rows.shape[1])
    return all_distances(METRICS.index(metric), matrix, rows)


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

    def expected(self):
        allowed = np.ones(len(self.rows), bool) if self.allowed is None else self.allowed.copy()
        allowed[self.asked.get("exclude", [])] = False

        def groups(row):
            own = [(n, np.ravel(labels[row]), most) for n, (labels, most) in enumerate(self.caps)]
            return {((n, one), most) for n, labels, most in own for one in labels if one >= 0}

        boosts = 0 if self.boosts is None else self.boosts
        return brute_recommend.recommend(
            self.metric, self.rows, self.like, self.asked, allowed, boosts, groups, engine_pairs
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
