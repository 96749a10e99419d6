"""Building the graph: each node searches the graph so far, and links both ways to what it finds.

Nodes are inserted in batches, as in Manohar et al., "ParlayANN: Scalable and Deterministic Parallel
Graph-Based Approximate Nearest Neighbor Search Algorithms". The graph stands still while a batch
searches it, so threads need no locks, and the result does not depend on their number.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from nearfar_engine.arrays import Floats, Ints, Longs, aligned, aligned_empty, round_up
from nearfar_engine.kernels.hadamard import GROUP
from nearfar_engine.kernels.topk import new_topk
from nearfar_engine.scoring.metrics import DOT, EUCLIDEAN
from nearfar_engine.scoring.query import NEAREST
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.graph.codes import TERMS, encode
from nearfar_engine.sources.graph.edges import Pruning, add_edges, choose_edges, choose_entries
from nearfar_engine.sources.graph.nodes import ProximityGraph, nodes_of
from nearfar_engine.sources.graph.search import search_graph
from nearfar_engine.sources.ivf.partition import Partition
from nearfar_engine.sources.ivf.pca import STRIDE
from nearfar_engine.sources.ivf.transform import Transform
from nearfar_engine.task import Task, slices

_ALPHAS = (1.0, 1.2, 1e30)
"""The last pass fills every slot. Otherwise a hub that is near to all nodes would occlude all
their other candidates."""
_DOT_ALPHAS = (1.0, 1.2, 2.0)
"""Under `dot`, filling every slot would let short vectors displace the edges between long ones."""
_ENTRIES = 16
_SPARE_EDGES = 8
"""Extra slots during the build, so that a node is pruned less often."""
_LARGEST_BATCH = 0.02
"""Of all nodes. Those of one batch cannot find each other."""
_SEARCHES_AT_ONCE, _NODES_AT_ONCE = 32, 1024
_MAX_VISITED_PER_CANDIDATE = 100


def graph_bytes(count: int, dim: int, degree: int) -> int:
    """For each row: its code and terms, its edges, and its place in `rows` and `starts`."""
    return count * (round_up(dim, GROUP) // 2 + TERMS.itemsize + 4 * degree + 8)


def build_bytes(count: int, dim: int, degree: int) -> int:
    """At the peak, when the points are held too, and the codes and the edges twice."""
    return 2 * graph_bytes(count, dim, degree + _SPARE_EDGES) + count * 4 * round_up(dim, STRIDE)


def build_graph(
    partition: Partition,
    vectors: Floats,
    degree: int,
    width: int,
    rng: np.random.Generator,
    task: Task,
) -> ProximityGraph:
    """Nodes look for their neighbours with a beam of `width`, which becomes the graph's default."""
    rows, starts, codes, points = nodes_of(partition, vectors, rng, task.part(0.04))
    cells, count = codes.terms["cell"], len(points)
    entries = _entries_of(points, cells, task.part(0.01))
    build_codes, pruning = codes, Pruning(points, degree, _ALPHAS)
    if partition.transform.metric == DOT:
        _invert(points)
        build_codes = encode(EUCLIDEAN, points, cells, rng, task.part(0))
        pruning = pruning._replace(alphas=_DOT_ALPHAS)

    # While it is built, the graph is one over the points, in which every node is its own row.
    identity = Transform(EUCLIDEAN, np.zeros(points.shape[1]), 1.0, np.inf)
    numbers = np.arange(count + 1, dtype=np.int32)
    edges = aligned_empty((count, degree + _SPARE_EDGES), np.int32)
    edges[:] = numbers[:-1, None]
    growing = ProximityGraph(identity, width, build_codes, edges, entries, numbers[:-1], numbers)
    for batch in _batches(count, rng):
        _insert(growing, pruning, batch, task.part(0.88 * len(batch) / count))
    trimmed = _trimmed(edges, pruning, task.part(0.07))
    return ProximityGraph(partition.transform, width, codes, trimmed, entries, rows, starts)


def _entries_of(points: Floats, cells: Ints, task: Task) -> Ints:
    entries = np.empty((cells[-1] + 1, _ENTRIES), np.int32)
    firsts = cells.searchsorted(np.arange(len(entries) + 1)).tolist()
    task.map(
        lambda cell: choose_entries(points, firsts[cell], firsts[cell + 1], entries[cell]),
        range(len(entries)),
    )
    return entries


def _invert(points: Floats) -> None:
    """Rescale each point from the length r to 1 / √r.

    Under `dot` the hits are long vectors, whose nearest neighbours are mostly short ones. After
    this the long vectors are neighbours of each other. Vectors of one length keep their places.
    Very short points count as longer, or they would swamp the centres of their cells.
    """
    lengths = np.sqrt(np.vecdot(points, points))
    points /= lengths.clip(max(np.median(lengths) / 100, 1e-8))[:, None] ** 1.5


def _batches(count: int, rng: np.random.Generator) -> Iterator[Longs]:
    """All nodes in random order. Each batch is sorted, so that searches in turn share the cache."""
    order, done = rng.permutation(count), 0
    while done < count:
        size = max(min(done // 4, int(count * _LARGEST_BATCH)), 16)
        yield np.sort(order[done : done + size])
        done += size


def _insert(graph: ProximityGraph, pruning: Pruning, batch: Longs, task: Task) -> None:
    groups = [batch[some] for some in slices(len(batch), _SEARCHES_AT_ONCE)]
    found = task.part(0.7).map(partial(_find_neighbours, graph, pruning), groups)
    new, old = batch.repeat(pruning.degree), np.concatenate(found).ravel().astype(np.int64)
    # Each edge is packed as one number, both ways, so that a sort groups them by their source.
    packed = np.sort(np.stack([new << 32 | old, old << 32 | new])[:, new != old], axis=None)
    nodes, firsts = np.unique(packed >> 32, return_index=True)
    starts, targets, edges = np.append(firsts, len(packed)), packed & 0xFFFFFFFF, graph.edges

    def add_some(some: slice) -> None:
        add_edges(pruning, edges, nodes[some], starts[some.start :], targets)

    task.part(0.3).map(add_some, slices(len(nodes), _NODES_AT_ONCE))


def _find_neighbours(graph: ProximityGraph, pruning: Pruning, nodes: Longs) -> Ints:
    width, points = graph.default_width, pruning.points
    topk = new_topk(len(nodes), width, skipped=nodes)
    search = Search.plain(points[nodes], topk, NEAREST, EUCLIDEAN, points)
    search_graph(search, graph, width, _MAX_VISITED_PER_CANDIDATE * width, may_abandon=False)
    return choose_edges(pruning, nodes, topk.rows, topk.states["count"].copy())


def _trimmed(edges: Ints, pruning: Pruning, task: Task) -> Ints:
    """Without the spare slots. The nodes that use any are pruned."""
    counts = (edges != np.arange(len(edges))[:, None]).sum(axis=1)
    trimmed, too_many = aligned(edges[:, : pruning.degree]), np.flatnonzero(counts > pruning.degree)

    def prune(some: slice) -> None:
        nodes = too_many[some]
        trimmed[nodes] = choose_edges(pruning, nodes, edges[nodes].astype(np.int64), counts[nodes])

    task.map(prune, slices(len(too_many), _NODES_AT_ONCE) or [slice(0)])
    return trimmed
