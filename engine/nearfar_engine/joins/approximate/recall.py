"""When to stop repeating, without knowing the exact answer.

A sample of rows is compared with all rows, which gives nearly all of their true pairs. The share
of those that the join has found estimates its recall. Where pairs are too rare for that, a bound
on the chance of missing any one pair decides.
"""

import math
from collections.abc import Callable

import numpy as np

from nearfar_engine.arrays import Doubles, Ints, Longs, Mask
from nearfar_engine.kernels.bits import rank_of
from nearfar_engine.kernels.jit import bare_kernel, helper, kernel

SAMPLE = 1100

_EVEN = 750
_MOST_UNSEEN = 0.02
_STANDARD_ERRORS = 2.5
_WIDEST_MARGIN = 0.035
"""A join also goes on until its estimate is this sure."""


def sketch_miss(recall: float) -> float:
    """The share of misses allowed to the sketches. They lose the same pairs in each repetition."""
    return (1 - recall) / 4


def sample_miss(recall: float) -> float:
    """The share of its pairs that the sample may overlook."""
    return sketch_miss(recall) / 10


def draw_sample(copies: Longs, degrees: Longs, rng: np.random.Generator) -> tuple[Ints, Doubles]:
    """Rows, and every row's chance of being drawn.

    Most go by how many items they stand for. The rest go by their share of the pairs found so
    far, since a few large clusters can hold most pairs and an even sample would pass them by.
    """
    even, by_degree = _EVEN / max(copies.sum(), 1), (SAMPLE - _EVEN) / max(degrees.sum(), 1)
    chances = np.minimum(copies * even + degrees * by_degree, 1.0)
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
        """`truth` is sorted. `certain` counts the pairs between copies, which cannot be missed."""
        self._recall, self._truth, self._certain = recall, truth, certain
        self._found = np.zeros(len(self._truth), np.bool_)
        self._miss = 1.0
        self._positions = np.full(len(copies), -1, np.int32)
        self._positions[sample] = np.arange(len(sample))
        self._weights, self._owners = _weigh(truth, self._positions, chances, copies)
        self._true = np.bincount(self._owners, self._weights, len(sample))
        self._unsampled = 1 - chances[sample]
        # So many lone pairs could be missed without one of them being likely to show in the sample.
        least = chances.min(initial=1)
        self._unseen = (1 - least) / least / max(self._weights.sum() + certain, 1e-9)

    def saw(self, keys: Longs) -> None:
        _mark_found(self._truth, self._positions, keys, self._found)

    def needed_limit(self, measure: Callable[[Longs], Longs], miss: float) -> int:
        """The distance, by `measure`, within which all but `miss` of the sample's pairs lie.

        The pairs of one cluster have correlated hash errors, so this can be far above what
        single pairs would need.
        """
        beyond = np.bincount(measure(self._truth), self._weights)[::-1].cumsum()
        return int(np.count_nonzero(beyond > miss * self._weights.sum())) - 1

    def repeated(self, success: float) -> None:
        self._miss *= 1 - success

    def estimate(self) -> tuple[float, float]:
        """The recall, and a lower confidence bound on it. Without a sample, both are a floor."""
        if not self._has_evidence:
            floor = max(1 - self._miss - sketch_miss(self._recall), 0)
            return floor, floor
        true, lost = self._true, np.flatnonzero(~self._found)
        missed = np.bincount(self._owners[lost], self._weights[lost], len(true))
        total = true.sum() + self._certain
        share = missed.sum() / total
        # Pairs cluster by row, so the variance is taken over rows.
        error = math.sqrt((missed - share * true) ** 2 @ self._unsampled) / total
        return 1 - share, 1 - share - _STANDARD_ERRORS * error - self._unseen

    def progress(self) -> float:
        """1 or more once the join may stop."""
        allowed = 1 - self._recall
        # The bound's margin covers the reuse of 128 hash values. With evidence it is a last resort.
        target_miss = allowed / (100 if self._has_evidence else 4)
        by_bound = math.log(max(self._miss, 1e-300)) / math.log(target_miss)
        if not self._has_evidence:
            return by_bound
        estimate, lower = self.estimate()
        by_sample = math.log(min(1 - lower + sample_miss(self._recall), 1)) / math.log(allowed)
        return max(by_bound, min(by_sample, _WIDEST_MARGIN / max(estimate - lower, 1e-9)))

    @property
    def _has_evidence(self) -> bool:
        return len(self._truth) > 0 and bool(self._unseen <= _MOST_UNSEEN)


@helper
def _ends(key: int) -> tuple[int, int]:
    return key >> 32, key & 0xFFFFFFFF


@kernel
def _weigh(keys: Longs, positions: Ints, chances: Doubles, copies: Longs) -> tuple[Doubles, Longs]:
    """A pair stands for as many as its chance of being seen implies. It is the evidence of the
    likelier of its rows that were drawn; `positions` tells where those are in the sample."""
    weights, owners = np.empty(len(keys)), np.empty(len(keys), np.int64)
    for pair, key in enumerate(keys):
        x, y = _ends(key)
        weights[pair] = copies[x] * copies[y] / (1 - (1 - chances[x]) * (1 - chances[y]))
        is_later = (positions[x] >= 0) * chances[x] > (positions[y] >= 0) * chances[y]
        owners[pair] = positions[x if is_later else y]
    return weights, owners


@bare_kernel
def _mark_found(truth: Longs, positions: Ints, keys: Longs, found: Mask) -> None:
    """Pairs come in rising runs, so each search starts by trying the slot after the last."""
    slot = 0
    for key in keys:
        x, y = _ends(key)
        if max(positions[x], positions[y]) < 0:
            continue
        if slot + 1 < len(truth) and truth[slot + 1] == key:
            slot += 1
        else:
            slot = rank_of(truth, 0, len(truth), key)
        if slot < len(truth) and truth[slot] == key:
            found[slot] = True
