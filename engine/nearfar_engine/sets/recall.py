"""When to stop repeating, without knowing the exact answer.

A sample of rows is compared with all rows, which gives nearly all of their true pairs. The share
of those that the join has found estimates its recall. Where pairs are too rare for that, a bound
on the chance of missing any one pair decides.
"""

import math

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs

SAMPLE = 1500

_LEAST_WITNESSES = 75
_STANDARD_ERRORS = 2.5
_WIDEST_MARGIN = 0.035
"""A join also goes on until its estimate is this sure."""


def sketch_miss(recall: float) -> float:
    """The share of misses allowed to the sketches. They lose the same pairs in each repetition."""
    return (1 - recall) / 4


def draw_sample(copies: Longs, rng: np.random.Generator) -> tuple[Ints, Doubles]:
    """Rows, drawn by how many items they stand for, and every row's chance of being drawn."""
    chances = np.minimum(SAMPLE * copies / max(copies.sum(), 1), 1)
    return np.flatnonzero(rng.random(len(copies)) < chances).astype(np.int32), chances


class Monitor:
    """Pairs are given as keys: the later row in the upper half, and the earlier in the lower."""

    def __init__(
        self,
        recall: float,
        truth: Longs,
        sample: Ints,
        chances: Doubles,
        copies: Longs,
        certain: int,
    ) -> None:
        """`certain` is the number of pairs that cannot be missed: those between copies."""
        self._recall, self._truth, self._certain = recall, np.unique(truth), certain
        self._found = np.zeros(len(self._truth), np.bool_)
        self._miss = 1.0
        # Each pair is evidence for each of its rows that was drawn.
        ends = np.stack([self._truth >> 32, self._truth & 0xFFFFFFFF])
        side, self._pairs = np.nonzero(np.isin(ends, sample))
        rows = ends[side, self._pairs]
        self._weights = copies[ends].prod(axis=0)[self._pairs] / chances[rows] / 2
        witnesses, self._owners = np.unique(rows, return_inverse=True)
        self._unsampled = 1 - chances[witnesses]
        self._complete = bool((chances == 1).all())

    def saw(self, keys: Longs) -> None:
        if len(self._truth):
            slots = self._truth.searchsorted(keys).clip(max=len(self._truth) - 1)
            self._found[slots[self._truth[slots] == keys]] = True

    def repeated(self, success: float) -> None:
        self._miss *= 1 - success

    def estimate(self) -> tuple[float, float]:
        """The recall, and a lower confidence bound on it. Without a sample, both are a floor."""
        if not self._has_evidence:
            floor = max(1 - self._miss - sketch_miss(self._recall), 0)
            return floor, floor
        true = np.bincount(self._owners, self._weights)
        missed = np.bincount(self._owners, self._weights * ~self._found[self._pairs])
        total = true.sum() + self._certain
        share = missed.sum() / total
        # Pairs cluster by row, so the variance is taken over rows. The last term stands for
        # misses too rare for the sample to show.
        error = math.sqrt((missed - share * true) ** 2 @ self._unsampled) / total
        unseen = 2 * self._unsampled.mean() / len(true) * true.sum() / total
        return 1 - share, 1 - share - _STANDARD_ERRORS * error - unseen

    def progress(self) -> float:
        """1 or more once the join may stop."""
        allowed = 1 - self._recall
        # The bound's margin covers the reuse of 128 hash values. With evidence it is a last resort.
        goal = allowed / (100 if self._has_evidence else 4)
        by_bound = math.log(max(self._miss, 1e-300)) / math.log(goal)
        if not self._has_evidence:
            return by_bound
        estimate, lower = self.estimate()
        by_sample = math.log(min(max(1 - lower, 1e-300), 1)) / math.log(allowed)
        return max(by_bound, min(by_sample, _WIDEST_MARGIN / max(estimate - lower, 1e-9)))

    @property
    def _has_evidence(self) -> bool:
        return len(self._unsampled) >= (1 if self._complete else _LEAST_WITNESSES)
