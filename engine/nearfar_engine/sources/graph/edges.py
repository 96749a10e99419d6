"""Choosing a node's edges and a cell's entries, by true distances between points.

Edges follow Vamana's pruning rule. Going from the nearest candidate to the furthest, one is
*occluded*, and gets no edge, if a neighbour that was kept is nearer to it than the node is. A
search can reach it through that neighbour. So the edges point in different directions.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs
from nearfar_engine.kernels.bits import wide
from nearfar_engine.kernels.heaps import heapify, pop
from nearfar_engine.kernels.jit import helper, kernel
from nearfar_engine.kernels.lanes import LANES, load, multiply_add, splat, total
from nearfar_engine.scoring.metrics import prefetch_row
from nearfar_engine.sources.ivf.pca import STRIDE


class Pruning(NamedTuple):
    points: Floats
    degree: int
    alphas: tuple[float, float, float]
    """In each pass, a neighbour occludes only if its squared distance is less by this factor. The
    first and strict pass keeps the long edges between clusters. The others fill the room left."""


@helper
def _squared_distance(points: Floats, one: int, other: int) -> float:
    """The points are padded to a multiple of `STRIDE`."""
    width = points.shape[1]
    even = odd = splat(np.float32(0))
    for at in range(0, width, STRIDE):
        left, right = one * width + at, other * width + at
        a = load(points, left) - load(points, right)
        b = load(points, left + LANES) - load(points, right + LANES)
        even, odd = multiply_add(a, a, even), multiply_add(b, b, odd)
    return np.float64(total(even + odd))


@kernel
def _prune(pruning: Pruning, node: int, candidates: Longs, edges: Ints) -> None:
    """Fill `edges` with up to `degree` of the candidates, which this reorders."""
    points, degree, alphas = pruning
    count, squares = len(candidates), np.empty(len(candidates))
    for at in range(count):
        prefetch_row(points, candidates[min(at + 1, count - 1)])
        squares[at] = _squared_distance(points, node, candidates[at])
    heapify(squares, candidates, count)
    for size in range(count, 0, -1):
        pop(squares, candidates, size)

    # For each candidate, its least squared distance to the first `compared` neighbours.
    least, compared, kept = np.full(count, np.inf), np.zeros(count, np.int64), 0
    for alpha in alphas:
        for at, candidate in enumerate(candidates):
            while compared[at] < kept < degree and alpha * least[at] >= squares[at]:
                square = _squared_distance(points, candidate, wide(edges[compared[at]]))
                least[at], compared[at] = min(least[at], square), compared[at] + 1
            if kept < degree and alpha * least[at] >= squares[at]:
                edges[kept], least[at] = candidate, -1.0  # It now counts as occluded.
                kept += 1
    edges[kept:] = node


@kernel
def choose_edges(pruning: Pruning, nodes: Longs, candidates: Longs, counts: Longs) -> Ints:
    """[node, edge], where node i has the first `counts[i]` of `candidates[i]` to choose from."""
    chosen = np.empty((len(nodes), pruning.degree), np.int32)
    for at, node in enumerate(nodes):
        _prune(pruning, node, candidates[at, : counts[at]], chosen[at])
    return chosen


@kernel
def add_edges(pruning: Pruning, edges: Ints, nodes: Longs, starts: Longs, targets: Longs) -> None:
    """Give node i edges to `targets[starts[i]:starts[i + 1]]`. If they do not fit, it is pruned."""
    for at, node in enumerate(nodes):
        own, new = edges[node], targets[starts[at] : starts[at + 1]]
        merged, count = np.empty(len(own) + len(new), np.int64), 0
        while count < len(own) and own[count] != node:
            merged[count] = own[count]
            count += 1
        for target in new:
            is_new = True
            for other in merged[:count]:
                is_new &= other != target
            merged[count] = target
            count += is_new
        if count > len(own):
            _prune(pruning, node, merged[:count], own)
        else:
            for edge in range(count):
                own[edge] = merged[edge]


@kernel
def choose_entries(points: Floats, first: int, stop: int, entries: Ints) -> None:
    """A cell's first node, which is its most central, and then each time the node that is furthest
    from all those chosen. So every cluster in the cell has an entry."""
    to_nearest, chosen = np.full(stop - first, np.inf), first
    for entry in range(len(entries)):
        entries[entry], latest, furthest = chosen, chosen, -1.0
        for at in range(stop - first):
            to_nearest[at] = min(to_nearest[at], _squared_distance(points, latest, first + at))
            if to_nearest[at] > furthest:
                chosen, furthest = first + at, to_nearest[at]
