"""A rotation after which most rows can be ruled out by their leading coordinates alone.

It suits data such as text embeddings, whose variance falls off too slowly for a small basis. The
last quarter of their principal directions holds so little that Cauchy-Schwarz on the lengths of
that *rest* settles all but a few rows in a hundred.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Doubles, Floats, Longs
from nearfar_engine.kernels.jit import kernel
from nearfar_engine.task import Task
from nearfar_engine.vectors.core.metrics import EUCLIDEAN, MANHATTAN
from nearfar_engine.vectors.ivf.partition import Partition
from nearfar_engine.vectors.ivf.pca import STRIDE, Trial, padded, rounding_error
from nearfar_engine.vectors.ivf.transform import apply_transform, lengths

_DIMS = range(192, 1025)
"""Below, little can be saved. Above, turning every row takes longer than the rest of a build."""
_ROWS_PER_DIM = 16
"""So many rows fit the directions, and as many others try them."""
_UNDECIDED_COST = 8000
"""Of noting a row and reading its rest, in coordinates of a scan."""
_ROUNDING = 0.04
"""About the bound on what codes and weights lose of a product, relative to the two lengths."""


class Turn(NamedTuple):
    directions: Floats
    """One a row. With no rows, coordinates stay as they are."""
    lead: int
    """How many coordinates are read of every row, padded."""
    rest: int
    """The number of the others, padded."""
    error: float
    """Of a turned product, relative to the two lengths."""


@kernel
def no_turn(partition: Partition) -> Turn:
    return Turn(partition.basis[:0], partition.centres.shape[1], 0, 0.0)


def choose_turn(
    partition: Partition, vectors: Floats, training: Longs, rng: np.random.Generator, task: Task
) -> Turn:
    """The turn that makes a scan cheapest. `training` lists rows in random order."""
    count, dim, metric = len(vectors), len(partition.transform.centre), partition.transform.metric
    size = _ROWS_PER_DIM * dim
    if metric == MANHATTAN or len(partition.basis) or dim not in _DIMS or count < 4 * size:
        return no_turn(partition)

    def covariance(some: slice) -> Doubles:
        points = apply_transform(partition.transform, vectors[training[some]])
        return points.T @ points

    directions = np.linalg.eigh(sum(task.map_rows(covariance, size, dim)))[1].T[::-1]
    trial = Trial(metric, apply_transform(partition.transform, vectors[training[-size:]]), count)
    points = trial.sample @ directions.T

    def cost(lead: int) -> float:
        """In coordinates a row. The last term is for turning the query."""
        doubts = np.hypot(lengths(EUCLIDEAN, points[:, lead:]), trial.sizes * _ROUNDING**0.5)
        undecided = trial.undecided(points[:, :lead], doubts)
        return lead + undecided * _UNDECIDED_COST + 4 * dim**2 / count

    leads = range(dim // 2 // STRIDE * STRIDE, dim, STRIDE)
    least, lead = min(zip(task.part(0).map(cost, leads), leads, strict=True))
    if least > 0.9 * dim:
        return no_turn(partition)
    return turn_to(directions, lead, rng)


def turn_to(directions: Doubles, lead: int, rng: np.random.Generator) -> Turn:
    """The leading directions are mixed, since a row's codes all have one step."""
    mixed = np.linalg.qr(rng.standard_normal((lead, lead)))[0] @ directions[:lead]
    basis = padded(np.vstack([mixed, directions[lead:]]))
    return Turn(basis, lead, basis.shape[1] - lead, rounding_error(basis))
