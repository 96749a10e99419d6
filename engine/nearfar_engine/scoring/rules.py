"""The rules that leave a row out for its distance to other vectors: avoid, spacing and unlike."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.deadline import has_passed
from nearfar_engine.kernels.jit import bare_kernel, helper, subroutine, unchecked
from nearfar_engine.kernels.pointers import by_reference
from nearfar_engine.scoring.metrics import distance

NO_VECTORS: Floats = np.zeros((0, 0), np.float32)
_MANY_DISTANCES = 16


class Balls(NamedTuple):
    """The points that lie within its radius of one of the centres."""

    centres: Floats
    radii: Doubles
    recent: Longs
    """One number: the ball that last held a row. It is tried first, as it often holds the next.
    It is only a hint, so threads may share it."""

    @classmethod
    def of(cls, centres: Floats = NO_VECTORS, radii: ArrayLike = 0.0) -> "Balls":
        return cls(centres, np.full(len(centres), radii, np.float64), np.zeros(1, np.int64))


class DistanceRules(NamedTuple):
    metric: int
    """For distances between items."""
    avoided: Balls
    around_hits: Balls
    like: Floats
    unlike: Floats


NO_BALLS = Balls.of()
NO_RULES = DistanceRules(0, NO_BALLS, NO_BALLS, NO_VECTORS, NO_VECTORS)


@helper
def rule_count(rules: DistanceRules) -> int:
    return len(rules.avoided.centres) + len(rules.around_hits.centres) + len(rules.unlike)


@subroutine
def _distance(metric: int, centres: Floats, centre: int, vectors: Floats, row: int) -> float:
    return distance(metric, centres, centre, vectors, row)


@helper
def _is_inside(metric: int, balls: Balls, vectors: Floats, row: int) -> bool:
    count = len(balls.centres)
    ball = min(balls.recent[0], count - 1)  # The hint may be from a round that had more hits.
    for _ in range(count):
        if _distance(metric, balls.centres, ball, vectors, row) <= balls.radii[ball]:
            balls.recent[0] = ball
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
    return (
        (rule_count(rules) + len(rules.like) > _MANY_DISTANCES and has_passed(deadline))
        or _is_inside(rules.metric, rules.around_hits, vectors, row)
        or _is_inside(rules.metric, rules.avoided, vectors, row)
        or (len(rules.unlike) > 0 and _is_closer_to_unlike(rules, vectors, row))
    )


@unchecked
@bare_kernel
def first_passing(rules: DistanceRules, vectors: Floats, start: int, deadline: Doubles) -> int:
    """The first row from `start` on that breaks no rule, or else the number of rows."""
    for row in range(start, len(vectors)):
        if not breaks_a_rule(by_reference(rules), vectors, row, deadline):
            return row
    return len(vectors)
