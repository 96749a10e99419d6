"""How well an embedding preserves a sample, and the least dimension that preserves it enough."""

import math
from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Mask
from nearfar_engine.embedding.fjlt import Fjlt
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.task import Task

MOST_POINTS = 10_000

_QUERIES = 1000
_MOST_OUTPUTS = 65_536
_BALLS, _BALL_SIZES = 16, (32, 128, 512)
_ALLOWANCE = 0.5
"""The share of `delta` that the sample may use. A larger set has more points that can intrude."""
_STANDARD_ERRORS = 2


class Quality(NamedTuple):
    points: int
    preserved: float
    """The share of points that meet both parts of the definition."""
    same_nearest: float
    distortions: Doubles
    """Embedded over true distance, for many pairs."""


class Derivation(NamedTuple):
    output_dim: int
    preserved: float
    doubling_dimension: float
    classical_dim: int
    """What the Johnson–Lindenstrauss lemma asks for, to keep every distance in the sample."""


class Sample:
    """Distinct points, and the distances from some of them to all."""

    def __init__(self, vectors: Floats, seed: int = 0) -> None:
        order = np.random.default_rng(seed).permutation(len(vectors))[:MOST_POINTS]
        firsts = {hash((vectors[row] + 0.0).tobytes()): row for row in order.tolist()}
        self.points = vectors[list(firsts.values())]
        if len(self.points) < 3:
            raise InvalidInputError("sample: expected three or more distinct vectors")
        self._true = _distances(self.points, _QUERIES)
        self._nearest = self._true.min(axis=1, keepdims=True)

    def measure(self, fjlt: Fjlt, epsilon: float) -> Quality:
        """Indyk and Naor's definition: with r the distance to a point's nearest neighbour, some
        point lands within (1 + ε) r, and none that was beyond (1 + 2ε) r does."""
        embedded = _distances(fjlt.embed(self.points, name="sample"), _QUERIES)
        close: Mask = embedded <= (1 + epsilon) * self._nearest
        intruders = close & (self._true > (1 + 2 * epsilon) * self._nearest)
        chosen = np.take_along_axis(self._true, embedded.argmin(axis=1)[:, None], axis=1)
        pairs = np.triu_indices(min(len(self._true), 400), 1)
        usable = self._true[pairs] > 0
        return Quality(
            len(self.points),
            float(np.mean(close.any(axis=1) & ~intruders.any(axis=1))),
            float(np.mean(chosen <= self._nearest * (1 + 1e-9))),
            embedded[pairs][usable] / self._true[pairs][usable],
        )

    def doubling_dimension(self) -> float:
        """From greedy covers of some balls by balls of half the radius. A sample can only show
        about log₂ of the points in a ball, so for rich data this is a lower estimate."""
        most = 1
        for distances in self._true[:_BALLS]:
            for size in _BALL_SIZES:
                inside = np.argsort(distances)[: min(size, len(distances) - 1)]
                covers = _distances(self.points[inside], size) <= distances[inside[-1]] / 2
                bare, count = np.ones(len(inside), np.bool_), 0
                for point in range(len(inside)):
                    if bare[point]:
                        bare, count = bare & ~covers[point], count + 1
                most = max(most, count)
        return math.log2(most)

    def derive(
        self, epsilon: float, delta: float, sparsity: float | None, seed: int, task: Task
    ) -> Derivation:
        """Start from the theorem's form, and search for the least dimension that passes."""
        queries, dim = len(self._true), self.points.shape[1]
        if len(self.points) < (least := math.ceil(3 / delta)) or least > _QUERIES:
            raise InvalidInputError(
                f"sample: checking a `delta` of {delta} needs {least} distinct vectors, but only "
                f"{queries} can be used; send more (at most {_QUERIES} are used), or raise `delta`"
            )

        def preserved(size: int) -> float:
            return self.measure(Fjlt.of(dim, size, sparsity, seed, task), epsilon).preserved

        def passes(size: int) -> bool:
            failed = 1 - preserved(size)
            return (
                failed <= _ALLOWANCE * delta
                and failed + _STANDARD_ERRORS * math.sqrt(failed / queries) <= delta
            )

        doubling, most = self.doubling_dimension(), min(dim - 1, _MOST_OUTPUTS)
        guess = math.log(2 / epsilon) / epsilon**2 * math.log(1 / delta) * max(doubling, 1) / 16
        low, high = 0, min(math.ceil(guess), most)
        while high < 1 or not passes(high):
            if high >= most:
                raise InvalidInputError(
                    f"epsilon: no dimension below {most + 1} preserves this sample within "
                    "`epsilon` and `delta`; raise one of them, or keep the vectors as "
                    "they are"
                )
            low, high = high, min(2 * high, most)
        while high - low > max(high // 50, 1):
            middle = (low + high) // 2
            low, high = (low, middle) if passes(middle) else (middle, high)
        squared = 2 * epsilon - epsilon**2  # The lemma bounds squared distances.
        classical = 4 * math.log(len(self.points)) / (squared**2 / 2 - squared**3 / 3)
        return Derivation(high, preserved(high), doubling, math.ceil(classical))


def _distances(points: Floats, queries: int) -> Doubles:
    """From each of the first points to all others; to itself, infinity."""
    centred = points - points.mean(axis=0, dtype=np.float64)
    squares = np.einsum("ij,ij->i", centred, centred)
    distances: Doubles = -2 * centred[:queries] @ centred.T
    distances += squares[:queries, None]
    distances += squares
    np.sqrt(np.maximum(distances, 0, out=distances), out=distances)
    np.fill_diagonal(distances, np.inf)
    return distances
