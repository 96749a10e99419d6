"""The arrays of a segment's graph, and the way from its rows to its nodes.

Duplicates share a node. As nodes of their own they would fill each other's edges, and the beam.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, aligned, aligned_zeros, round_up
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.sources.graph.codes import Codes, encode
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.pca import STRIDE
from nearfar_engine.sources.ivf.transform import Transform, apply_transform
from nearfar_engine.task import Task

_FACTOR_STEPS = 64
"""Factors count as equal if their logarithms agree to one part in this."""


class ProximityGraph(NamedTuple):
    """A *node* stands for one row, and for any others with the same code, whose distances may
    differ a little. Nodes are in the order of their cells, so neighbours lie close in memory."""

    transform: Transform
    default_width: int
    """Of the beam, unless the query says otherwise."""
    codes: Codes
    edges: Ints
    """[node, edge]: its neighbours. A node with fewer fills the rest with itself."""
    entries: Ints
    """[cell, entry]: its entry points, the nodes at which a search starts."""
    rows: Ints
    starts: Ints
    """The rows of node i are `rows[starts[i]:starts[i + 1]]`."""


class Nodes(NamedTuple):
    """`rows` and `starts` are as in `ProximityGraph`."""

    rows: Ints
    starts: Ints
    codes: Codes
    points: Floats
    """In working coordinates, and padded to a multiple of `STRIDE`."""


def nodes_of(partition: Partition, vectors: Floats, rng: np.random.Generator, task: Task) -> Nodes:
    transform, slots = partition.transform, np.flatnonzero(partition.rows >= 0)
    rows, cells = partition.rows[slots], partition.block_cells[slots // LANES]
    points = _points_of(transform, vectors, rows, task.part(0.4))
    codes = encode(transform.metric, points, cells, rng, task.part(0.6))

    originals = _first_with_same_code(codes, rng)
    by_node = np.argsort(originals, kind="stable")
    kept, firsts = np.unique(originals[by_node], return_index=True)
    codes = codes._replace(words=aligned(codes.words[kept]), terms=codes.terms[kept])
    for node in np.flatnonzero(kept != np.arange(len(kept))):  # In place, as the points are large.
        points[node] = points[kept[node]]
    starts = np.append(firsts, len(rows)).astype(np.int32)
    return Nodes(rows[by_node], starts, codes, points[: len(kept)])


def _points_of(transform: Transform, vectors: Floats, rows: Ints, task: Task) -> Floats:
    count, dim = vectors.shape
    points = aligned_zeros((count, round_up(dim, STRIDE)), np.float32)

    def fill(some: slice) -> None:
        points[some, :dim] = apply_transform(transform, vectors[rows[some]])

    task.map_rows(fill, count, dim)
    return points


def _first_with_same_code(codes: Codes, rng: np.random.Generator) -> Longs:
    """For each point. A search could not tell such points apart, so this takes in near-duplicates
    too. Codes are compared by a random 64-bit hash."""
    factors = np.rint(_FACTOR_STEPS * np.log(codes.terms["factor"].clip(1e-30)))
    fields = codes.words, codes.terms["cell"][:, None], factors.astype(np.int32)[:, None]
    hashes = sum(
        np.einsum("ij,j->i", field, rng.integers(2**63, size=field.shape[1]) | 1, dtype=np.int64)
        for field in fields
    )
    _, firsts, groups = np.unique(hashes, return_index=True, return_inverse=True)
    originals: Longs = firsts[groups]
    return originals
