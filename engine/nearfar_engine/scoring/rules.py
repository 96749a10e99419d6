"""The rules that leave a row out for its distance to other vectors: avoid, spacing and unlike."""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.jit import bare_kernel, helper, subroutine, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.scoring.metrics import distance

NO_VECTORS: Floats = np.zeros((0, 0), np.float32)
_MANY_DISTANCES = 16


class DistanceRules(NamedTuple):
    metric: int
    """For distances between items."""
    like: Floats
    unlike: Floats
    centres: Floats
    """With `radii`, the balls in which no hit may lie: for `avoid`, and around earlier hits."""
    radii: Doubles
    recent: Longs
    """One number: the ball that last held a row. It is tried first, as it often holds the next."""


NO_BALLS = NO_VECTORS, np.zeros(0)
NO_RULES = DistanceRules(0, NO_VECTORS, NO_VECTORS, *NO_BALLS, np.zeros(1, np.int64))


@subroutine
def _distance(metric: int, centres: Floats, centre: int, vectors: Floats, row: int) -> float:
    return distance(metric, centres, centre, vectors, row)


@helper
def _is_in_a_ball(rules: DistanceRules, vectors: Floats, row: int) -> bool:
    count, ball = len(rules.centres), rules.recent[0]
    for _ in range(count):
        if _distance(rules.metric, rules.centres, ball, vectors, row) <= rules.radii[ball]:
            rules.recent[0] = ball
            return True
        ball = ball + 1 if ball + 1 < count else 0
    return False


@helper
def _is_closer_to_unlike(rules: DistanceRules, vectors: Floats, row: int) -> bool:
    to_unlike = np.inf
    for example in range(len(rules.unlike)):
        to_unlike = min(to_unlike, _distance(rules.metric, rules.unlike, example, vectors, row))
    for example in range(len(rules.like)):
        if _distance(rules.metric, rules.like, example, vectors, row) <= to_unlike:
            return False
    return True


@helper
def breaks_a_rule(rules: DistanceRules, vectors: Floats, row: int, deadline: Doubles) -> bool:
    """This can take thousands of distances, and then every row breaks one after the deadline."""
    most = len(rules.centres) + len(rules.unlike) + len(rules.like)
    if (most > _MANY_DISTANCES and has_passed(deadline)) or _is_in_a_ball(rules, vectors, row):
        return True
    return len(rules.unlike) > 0 and _is_closer_to_unlike(rules, vectors, row)


@unchecked
@bare_kernel
def first_passing(rules: DistanceRules, vectors: Floats, start: int, deadline: Doubles) -> int:
    """The first row from `start` on that breaks no rule, or else the number of rows."""
    for row in range(start, len(vectors)):
        if not breaks_a_rule(by_reference(rules), vectors, row, deadline):
            return row
    return len(vectors)
