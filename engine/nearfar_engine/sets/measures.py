"""The measures of similarity between sets, and thresholds on them that are decided in integers."""

import math
from fractions import Fraction
from typing import Any, Literal, NamedTuple, get_args

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.bits import product_at_least
from nearfar_engine.kernels.jit import helper

Measure = Literal["jaccard", "cosine", "dice", "braun_blanquet", "containment"]
MEASURES: tuple[Measure, ...] = get_args(Measure)
JACCARD, COSINE, DICE, BRAUN_BLANQUET, CONTAINMENT = range(5)

_LARGEST_DENOMINATOR = 2**62
"""No ratio of set sizes, nor its square, has a larger one."""


class Rule(NamedTuple):
    """Which pairs count. The bounds are fractions, and for cosine they are squared.

    Only `ratio` and its callers know containment. The bounds on overlaps and sizes assume symmetry.
    """

    measure: int
    threshold: float
    least: tuple[int, int]
    most: tuple[int, int]

    @property
    def jaccard(self) -> float:
        """A Jaccard similarity that every pair that counts reaches."""
        t = self.threshold
        return {JACCARD: t, COSINE: t * t}.get(self.measure, t / (2 - t))


def rule_of(measure: Measure, threshold: float | None, max_similarity: float = 1.0) -> Rule:
    """Each bound is taken as the shortest decimal that gives its float, so 0.28 is 7/25."""
    if measure not in MEASURES:
        raise InvalidInputError(f"measure: expected one of {', '.join(MEASURES)}")
    if threshold is None:
        threshold = 0.0
    elif not 0 < threshold <= 1:
        raise InvalidInputError("threshold: expected a number above 0 and at most 1")
    if not threshold <= max_similarity <= 1:
        raise InvalidInputError("max_similarity: expected a number from `threshold` to 1")
    power = 2 if measure == "cosine" else 1
    least, most = (Fraction(repr(float(bound))) ** power for bound in (threshold, max_similarity))
    return Rule(MEASURES.index(measure), float(threshold), _inward(least, 1), _inward(most, -1))


def _inward(bound: Fraction, side: int) -> tuple[int, int]:
    """The next fraction on one side that fits in 64 bits. No similarity lies between the two."""
    near = bound.limit_denominator(_LARGEST_DENOMINATOR)
    a, b = near.as_integer_ratio()
    if (near - bound) * side >= 0:
        return a, b
    # Neighbours a/b and c/d in a Farey sequence have bc − ad = ±1.
    d = _LARGEST_DENOMINATOR - (_LARGEST_DENOMINATOR + side * pow(a, -1, b)) % b
    return (a * d + side) // b, d


@helper
def ratio(measure: int, overlap: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The numerator and denominator of the similarity of a left set of size a and a right one of
    size b; for cosine, of its square. They are integers or floats, as the arguments are."""
    if measure == JACCARD:
        return overlap, a + b - overlap
    if measure == COSINE:
        return overlap * overlap, a * b
    if measure == DICE:
        return overlap + overlap, a + b
    return overlap, a if measure == CONTAINMENT else max(a, b)


@helper
def value_of(measure: int, overlap: int, a: int, b: int) -> float:
    """The similarity as a float. Equal similarities give equal floats, so ties can be told."""
    above, below = ratio(measure, overlap, a, b)
    if measure != COSINE:
        return float(above / below)
    # A rational cosine is rounded only once, so that 7/10 gives 0.7.
    root = math.sqrt(below)
    return overlap / root if root == math.floor(root) else math.sqrt(above / below)


@helper
def reaches(rule: Rule, overlap: int, a: int, b: int) -> bool:
    """Whether sets of sizes a and b with this overlap meet the threshold."""
    above, below = ratio(rule.measure, overlap, a, b)
    return bool(product_at_least(above, rule.least[1], rule.least[0], below))


@helper
def similarity(rule: Rule, overlap: int, a: int, b: int) -> float:
    """The similarity, or 0 if the pair does not count."""
    above, below = ratio(rule.measure, overlap, a, b)
    if not reaches(rule, overlap, a, b):
        return 0.0
    if not product_at_least(rule.most[0], below, above, rule.most[1]):
        return 0.0
    return value_of(rule.measure, overlap, a, b)


@helper
def rough_overlap(rule: Rule, a: int, b: int) -> float:
    """The overlap at which the threshold is met, but for rounding."""
    t = rule.threshold
    if rule.measure == JACCARD:
        return t / (1 + t) * (a + b)
    if rule.measure == COSINE:
        return t * math.sqrt(a * b)
    return t * (a + b) / 2 if rule.measure == DICE else t * max(a, b)


@helper
def least_overlap(rule: Rule, a: int, b: int) -> int:
    overlap = int(rough_overlap(rule, a, b))
    return overlap if reaches(rule, overlap, a, b) else overlap + 1


@helper
def least_size(rule: Rule, a: int) -> int:
    """Of a set that can be similar to one of size a. It is also their least overlap."""
    low, high = 1, a
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(rule, middle, a, middle) else (middle + 1, high)
    return low
