"""The state of a beam search, as two heaps of nodes by their estimated surrogates.

The *beam* has the best nodes that qualify, that is, those that could be hits. The *frontier* has
the nodes whose edges are yet to be followed, whether they qualify or not, since a path may lead
through any. So a search widens by itself under a filter, and across the inner radius of a band.
"""

from typing import NamedTuple

import numpy as np

from nearfar_engine.arrays import Array, Doubles, Longs
from nearfar_engine.kernels.heaps import pop, push, sink
from nearfar_engine.kernels.jit import allocating, helper

_SIZES = np.dtype([("beam", np.int64), ("frontier", np.int64)])


class Beam(NamedTuple):
    surrogates: Doubles
    """With `nodes`, a heap that has the worst on top. Its length is the beam's width.
    Under boosts these are shifted, as `search.py` says."""
    nodes: Longs
    frontier_keys: Doubles
    """Negated surrogates, so that this heap has the best on top."""
    frontier_nodes: Longs
    sizes: Array
    """One `_SIZES` record."""


@allocating
def new_beam(width: int, most_nodes: int) -> Beam:
    return Beam(
        np.empty(width),
        np.empty(width, np.int64),
        np.empty(most_nodes),
        np.empty(most_nodes, np.int64),
        np.empty(1, _SIZES),
    )


@helper
def clear(beam: Beam) -> None:
    beam.sizes[0].beam = beam.sizes[0].frontier = 0


@helper
def is_full(beam: Beam) -> bool:
    return bool(beam.sizes[0].beam == len(beam.surrogates))


@helper
def threshold(beam: Beam) -> float:
    """A node with a higher surrogate is of no use."""
    return float(beam.surrogates[0]) if is_full(beam) else np.inf


@helper
def add(beam: Beam, surrogate: float, node: int, in_beam: float) -> None:
    """Add a node that is below the threshold. `in_beam` is its surrogate as a hit, which is
    infinite if it does not qualify."""
    sizes = beam.sizes[0]
    push(beam.frontier_keys, beam.frontier_nodes, sizes.frontier, -surrogate, node)
    sizes.frontier += 1
    if in_beam < threshold(beam) and is_full(beam):
        sink(beam.surrogates, beam.nodes, sizes.beam, 0, in_beam, node)
    elif in_beam < threshold(beam):
        push(beam.surrogates, beam.nodes, sizes.beam, in_beam, node)
        sizes.beam += 1


@helper
def take_next(beam: Beam) -> int:
    """Remove the frontier's best node. Gives -1 if none is within the threshold."""
    sizes = beam.sizes[0]
    if sizes.frontier == 0 or -beam.frontier_keys[0] > threshold(beam):
        return -1
    pop(beam.frontier_keys, beam.frontier_nodes, sizes.frontier)
    sizes.frontier -= 1
    return int(beam.frontier_nodes[sizes.frontier])


@helper
def sort(beam: Beam) -> None:
    """Put the best first. The beam is then no longer a heap."""
    for size in range(beam.sizes[0].beam, 0, -1):
        pop(beam.surrogates, beam.nodes, size)
