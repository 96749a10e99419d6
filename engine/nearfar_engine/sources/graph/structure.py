"""The arrays of a segment's graph."""

from typing import NamedTuple

from nearfar_engine.arrays import Ints
from nearfar_engine.sources.graph.codes import Codes
from nearfar_engine.sources.ivf.transform import Transform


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
