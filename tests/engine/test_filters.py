import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine import (
    Counting,
    FilterSpec,
    InvalidInputError,
    Signatures,
    Signer,
    Task,
    build_tables,
    check,
)
from nearfar_engine.hamming.odds import chain_tail, integral_tail, parity_odds, uniform_odds
from nearfar_engine.hamming.sizing import COUNTING, PARITY, RAW
from tests.brute_codes import flipped, least_distances, packed


def near(signer, stored, queries):
    return check(
        signer.shape, [Signatures(signer.sign(packed(stored)))], signer.sign(packed(queries))
    )


def plain_gaps(signer, queries, stored):
    """[query, stored], by the definition, with the gap taken mod* c_mod / c_div."""
    shape, updates = signer
    if shape.scheme == RAW:
        return (queries[:, None] != stored).sum(axis=2)
    matrix = np.zeros((shape.bits, shape.size), int)
    np.add.at(matrix, (np.arange(shape.bits)[::-1, None], updates >> 1), 1 - 2 * (updates & 1))

    def mod_star(values, modulus):
        return (values + modulus // 2) % modulus - modulus // 2

    ones, others = (
        mod_star(bits @ matrix, shape.c_mod) // shape.c_div for bits in (queries, stored)
    )
    return shape.c_div * np.abs(mod_star(ones[:, None] - others, shape.c_mod // shape.c_div)).sum(
        axis=2
    )


@st.composite
def specs(draw):
    bits = draw(st.sampled_from([1, 13, 63, 65, 256, 700]))
    radius = min(draw(st.sampled_from([0, 1, 3, 8, 31])), bits - 1)
    scheme = (
        draw(st.sampled_from(["raw", "parity", "counting"])) if 0 < 3 * radius < bits else "auto"
    )
    counting = None
    if scheme == "counting":
        c_div, levels = draw(st.sampled_from([1, 2, 5])), draw(st.sampled_from([2, 3, 32]))
        counting = Counting(
            draw(st.sampled_from([5, 64])), c_div * levels, c_div, draw(st.integers(1, 3))
        )
    guarantee = draw(st.sampled_from(["pointwise", "average"])) if bits > 200 else "pointwise"
    return FilterSpec(bits, radius, 10, 3, 0.1, guarantee, scheme, counting)


@settings(max_examples=200)
@given(specs(), st.integers(0, 2**32), st.sampled_from([1, 70, 400]), st.booleans())
def test_lookups_equal_brute_force(spec, seed, count, clustered):
    rng, signer = np.random.default_rng(seed), Signer.of(spec, seed)
    stored = rng.random((count, spec.bits)) < (0.03 if clustered else 0.5)
    models = stored[rng.integers(count, size=8)]
    distances = spec.radius, spec.radius + 1, 2 * spec.radius + 2, spec.bits // 2
    queries = np.vstack([flipped(rng, models, distance) for distance in distances])
    expected = plain_gaps(signer, queries, stored).min(axis=1) <= signer.shape.threshold
    assert expected[least_distances(queries, stored) <= spec.radius].all()
    assert near(signer, stored, queries).tolist() == expected.tolist()
    if signer.shape.scheme != COUNTING:
        held, asked = signer.sign(packed(stored)), signer.sign(packed(queries))
        tables, flags = build_tables(signer.shape, held, Task()), np.zeros(len(asked), bool)
        assert tables.probe(signer.shape.threshold, held, asked, flags, math.inf) is None
        assert flags.tolist() == expected.tolist()


def test_crowded_buckets_fall_back_to_the_scan():
    rng, signer = np.random.default_rng(0), Signer.of(FilterSpec(256, 8, 1, scheme="raw"))
    stored = rng.random((30_000, 256)) < 0.5
    stored[:, 128:] = stored[:, :40] = False
    queries = np.vstack([flipped(rng, stored[-20:], distance) for distance in (8, 9)])
    held, asked = signer.sign(packed(stored)), signer.sign(packed(queries))
    run = Signatures(held, build_tables(signer.shape, held, Task()))
    assert run.tables.probe(8, held, asked, np.zeros(40, bool), run.cost(signer.shape, 40)[0]).any()
    assert check(signer.shape, [run], asked).tolist() == [True] * 20 + [False] * 20


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "raw"},
        {"scheme": "parity"},
        {"scheme": "parity", "guarantee": "average"},
        {"scheme": "counting", "counting": Counting(12, 6, 2, 2)},
        {"scheme": "counting", "counting": Counting(12, 4, 1, 1)},
    ],
)
def test_no_false_negative_for_any_pair_of_short_codes(options):
    codes = np.array(list(itertools.product([False, True], repeat=9)))
    signer = Signer.of(FilterSpec(9, 2, 1, 2, 0.3, **options), seed=1)
    answers = np.array([near(signer, code[None], codes) for code in codes])
    assert answers[(codes[:, None] != codes).sum(axis=2) <= 2].all()
    assert not answers.all()


def test_counters_that_wrap_around_stay_close():
    """With c_mod 64 and c_div 2, the sums 31 and 32 are 2 apart and not 62; so are 63 and 64."""
    signer = Signer.of(FilterSpec(80, 1, 1, scheme="counting", counting=Counting(1, 64, 2, 1)))
    signer, ramp = signer._replace(updates=np.zeros_like(signer.updates)), np.tri(80, dtype=bool)
    assert all(near(signer, ramp[[n]], ramp[[n + 1]]) for n in range(79))
    assert not near(signer, ramp[[30]], ramp[[40]])


def test_counting_with_the_constants_of_the_thesis():
    rng, signer = (
        np.random.default_rng(0),
        Signer.of(FilterSpec(2000, 1, 10, 600, scheme="counting")),
    )
    assert (signer.shape.c_mod, signer.shape.size > 15_000) == (4800, True)
    assert 10 * signer.shape.odds <= 0.01
    stored = rng.random((2, 2000)) < 0.5
    queries = np.vstack([flipped(rng, stored, 1), flipped(rng, stored, 601)])
    assert near(signer, stored, queries).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("bits", "radius", "c", "pointwise", "average"),
    [
        (4096, 8, 4, 135, 58),
        (4096, 16, 2, 556, 83),
        (16_384, 32, 4, 161, 127),
        (256, 31, 2, 447, None),
    ],
)
def test_sizes(bits, radius, c, pointwise, average):
    assert FilterSpec(bits, radius, 10**6, c, scheme="parity").shape().size == pointwise
    assert FilterSpec(bits, radius, 10**6, c).shape().scheme == (PARITY if average else RAW)
    if average:
        assert FilterSpec(bits, radius, 10**6, 1, guarantee="average").shape().size == average


def test_the_first_two_far_distances_are_the_worst():
    buckets, radius, odds, tails = 23, 4, {0: Fraction(1)}, []
    for _ in range(120):
        odds = {
            j: odds.get(j - 1, 0) * Fraction(buckets - j + 1, buckets)
            + odds.get(j + 1, 0) * Fraction(j + 1, buckets)
            for j in range(buckets + 1)
        }
        tails.append(sum(odds[j] for j in range(radius + 1)))
    for distance in (5, 9, 10, 30):
        assert parity_odds(buckets, radius, distance) == pytest.approx(
            float(max(tails[distance - 1 :]))
        )
    assert uniform_odds(23, 4) == pytest.approx(sum(math.comb(23, j) for j in range(5)) / 2**23)


@pytest.mark.parametrize(
    ("buckets", "radius", "steps"),
    [
        (3000, 1000, 2101),
        (400_000, 2950, 3000),
        (4_000_000, 2991, 3001),
        (90, 10, 5000),
        (40, 0, 2500),
        (2500, 1100, 9000),
    ],
)
def test_the_integral_equals_the_chain(buckets, radius, steps):
    expected = chain_tail(buckets, radius, steps)
    assert integral_tail(buckets, radius, steps) == pytest.approx(expected, rel=1e-5, abs=0)
    assert expected > 0


@pytest.mark.parametrize(
    ("spec", "tight"),
    [
        (FilterSpec(200, 6, 1, 2, 0.1, scheme="parity"), True),
        (FilterSpec(200, 6, 1, 1, 0.1, "average", "parity"), True),
        (FilterSpec(200, 3, 1, 5, 0.3, scheme="counting", counting=Counting(None, 8, 1, 1)), False),
    ],
)
def test_false_positives_match_the_bound(spec, tight):
    rng, trials, shape = np.random.default_rng(0), 3000, spec.shape()
    first_far, rates = int(spec.c * spec.radius) + 1, []
    for distance in (first_far, first_far + 1):
        stored = rng.random((trials, 1, 200)) < 0.5
        far = (
            flipped(rng, stored[:, 0], distance)
            if spec.guarantee == "pointwise"
            else rng.random((trials, 200)) < 0.5
        )
        fixed = FixedShape(spec, shape)
        rates.append(
            np.mean([near(Signer.of(fixed, n), stored[n], far[[n]]) for n in range(trials)])
        )
    error = 4 * math.sqrt(shape.odds / trials)
    assert max(rates) <= shape.odds + error < 0.4
    assert not tight or max(rates) >= shape.odds - error > 0


class FixedShape:
    """A spec that is sized once, and not again for each seed."""

    def __init__(self, spec, shape):
        self.guarantee, self.shape = spec.guarantee, lambda: shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 64}, "radius: expected 0 to 63"),
        ({"c": 1, "scheme": "parity"}, "cannot tell the distance `radius` from"),
        ({"c": 30, "scheme": "parity"}, "must be below `bits`"),
        ({"radius": 0, "scheme": "parity"}, "no `parity` signature"),
        ({"scheme": "counting", "counting": Counting(9, 7, 2)}, "times `c_div`"),
    ],
)
def test_impossible_parameters_are_explained(options, message):
    with pytest.raises(InvalidInputError, match=message):
        FilterSpec(**{"bits": 64, "radius": 3, "capacity": 10**6} | options).shape()
