"""The plain twin of a join, and collections to join."""

import math
from fractions import Fraction
from itertools import combinations, product

import numpy as np

MEASURES = ("jaccard", "cosine", "dice", "braun_blanquet")
ALL_MEASURES = (*MEASURES, "containment")


def ratio(measure, x, y):
    """The similarity as a fraction; for cosine, its square."""
    shared, a, b = len(x & y), len(x), len(y)
    above, below = {
        "jaccard": (shared, a + b - shared),
        "cosine": (shared**2, a * b),
        "dice": (2 * shared, a + b),
        "braun_blanquet": (shared, max(a, b)),
        "containment": (shared, a),
    }[measure]
    return Fraction(above, below or 1)


def pairs(left, right, measure, threshold, most=1.0):
    """{(left row, right row): similarity}"""
    power = 2 if measure == "cosine" else 1
    low, high = (Fraction(str(bound)) ** power for bound in (threshold, most))
    ones, others = list(map(set, left)), list(map(set, left if right is None else right))
    rows = range(len(ones))
    tried = combinations(rows, 2) if right is None else product(rows, range(len(others)))
    ratios = {(i, j): ratio(measure, ones[i], others[j]) for i, j in tried if ones[i] & others[j]}
    return {key: math.pow(r, 1 / power) for key, r in ratios.items() if low <= r <= high}


def best(query, sets, rows, measure, k=None, threshold=None, most=1.0):
    """[(row, similarity)] among `rows`, best first. The earlier row wins a tie."""
    power = 2 if measure == "cosine" else 1
    low, high = (Fraction(str(bound)) ** power for bound in (threshold or 0, most))
    ratios = sorted((-ratio(measure, set(query), set(sets[row])), row) for row in rows)
    return [(row, math.pow(-r, 1 / power)) for r, row in ratios if r and low <= -r <= high][:k]


def top_pairs(left, right, measure, k, threshold=None, most=1.0, lefts=None, rights=None):
    """[(left row, right row, similarity)] in order. `lefts` and `rights` are the rows allowed."""
    others = left if right is None else right
    return [
        (i, j, similarity)
        for i in (range(len(left)) if lefts is None else lefts)
        for rows in [range(len(others)) if rights is None else rights]
        for apart in [[j for j in rows if right is not None or j != i]]
        for j, similarity in best(left[i], others, apart, measure, k, threshold, most)
    ]


def components(edges):
    groups = {}
    for edge in edges:
        merged = set(edge).union(*(groups.get(end, ()) for end in edge))
        groups |= dict.fromkeys(merged, merged)
    return sorted(map(list, {tuple(sorted(group)) for group in groups.values()}))


def baskets(rng, count, universe, size):
    """Skewed tokens, with repeats, empty sets, copies and near copies."""
    sets = []
    for _ in range(count):
        tokens = (universe * rng.random(rng.integers(size + 1)) ** 2).astype(int).tolist()
        if sets and rng.random() < 0.4:
            model = sets[rng.integers(len(sets))]
            tokens = model[rng.integers(3) :] + tokens[: rng.integers(3)]
        sets.append(tokens)
    return sets


def at_the_threshold(rng, count, twins):
    """Sets of 30 from 400 tokens. The first `twins` pairs have a Jaccard similarity of 1/2."""
    sets = np.argsort(rng.random((count, 400)), axis=1)[:, :40]
    sets[1 : 2 * twins : 2, :30] = sets[: 2 * twins : 2, 10:]
    return sets[:, :30].tolist()
