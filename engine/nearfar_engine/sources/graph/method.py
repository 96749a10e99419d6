"""The options of `graph`, and the choice between the graph and the scan."""

from dataclasses import dataclass

import numpy as np

from nearfar_engine.arrays import Floats
from nearfar_engine.errors import InvalidInputError
from nearfar_engine.kernels.jit import unchecked
from nearfar_engine.scoring.costs import brute_force_cost
from nearfar_engine.scoring.query import Query
from nearfar_engine.scoring.rerank import Search
from nearfar_engine.sources.graph.build import build_bytes, build_graph, graph_bytes
from nearfar_engine.sources.graph.nodes import ProximityGraph
from nearfar_engine.sources.graph.search import search_graph
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.sources.method import Method, Scan
from nearfar_engine.task import Task

_search_graph = unchecked(search_graph)

_DEGREES, _BUILD_WIDTHS = range(4, 257), range(4, 2049)
_VISITED_PER_CANDIDATE = 16
"""About how many nodes a search visits, for each that its beam holds."""
_ALWAYS_AFFORDABLE = 4096
"""Visiting so many nodes is quick, whatever a scan would take."""


@dataclass(frozen=True)
class Graph(Method):
    """Approximate nearest neighbours by beam search in a proximity graph, as in HNSW and Vamana.

    Wider beams find more of the true hits, and take longer. The recall is not guaranteed.
    """

    name = "graph"
    answers = "queries in the order `nearest`"
    metrics = ("euclidean", "cosine", "dot")
    structure = ProximityGraph

    candidates: int = 32
    """The beam width of a search (HNSW's `efSearch`), which is raised to 1.5 × k if that is more. A
    query may set its own."""
    degree: int = 32
    """The maximum number of edges of an item, from 4 to 256 (twice HNSW's `M`)."""
    build_candidates: int = 64
    """The beam width with which the build finds each item's neighbours, from 4 to 2,048 (HNSW's
    `efConstruction`)."""

    def __post_init__(self) -> None:
        self.check_sizes("candidates")
        for field, sizes in (("degree", _DEGREES), ("build_candidates", _BUILD_WIDTHS)):
            if getattr(self, field) not in sizes:
                raise InvalidInputError(f"`{field}` must be from {sizes[0]} to {sizes[-1]}")

    @classmethod
    def can_answer(cls, query: Query) -> bool:
        """With a band or without."""
        return query.order == "nearest"

    def estimate_bytes(self, count: int, dim: int) -> int:
        return graph_bytes(count, dim, self.degree)

    def build(
        self, index: IvfIndex, vectors: Floats, rng: np.random.Generator, task: Task
    ) -> ProximityGraph:
        (count, dim), degree = vectors.shape, self.degree
        task.reserve(
            build_bytes(count, dim, degree),
            f"building a graph of {count:,} rows",
            "raise the memory budget, or lower `degree`",
        )
        graph = build_graph(index.partition, vectors, degree, self.build_candidates, rng, task)
        return graph._replace(default_width=int(self.candidates))

    @classmethod
    def search(
        cls, structure: ProximityGraph | None, search: Search, query: Query, scan: Scan
    ) -> None:
        if not (structure and scan.ivf):
            scan.run(search)
            return
        width, eligible = _width(structure, query), search.eligibility.eligible
        affordable = _affordable(scan.ivf, search.vectors, eligible)
        if _is_scan_cheaper(width, len(search.vectors), eligible, affordable):
            scan.run(search)
            return
        # Queries vary, and one that is abandoned loses all its work, so the limit is generous.
        most_visited, may_abandon = 2 * affordable, True
        if _search_graph(search, structure, width, most_visited, may_abandon):
            search.finish_abandoned(scan.run)

    @classmethod
    def cost(cls, structure: ProximityGraph, query: Query, vectors: Floats) -> float | None:
        if query.band:
            return None
        visited = min(_VISITED_PER_CANDIDATE * _width(structure, query), len(vectors))
        return visited * _visit_cost(vectors.shape[1])


def _width(graph: ProximityGraph, query: Query) -> int:
    return int(max(query.candidates or max(graph.default_width, 3 * query.k // 2), query.k))


def _visit_cost(dim: int) -> float:
    """Of one node, in the units of `scoring/costs.py`. Most of it is the wait for memory."""
    return 1200 + 1.5 * dim


def _affordable(index: IvfIndex, vectors: Floats, allowed: int) -> int:
    """How many nodes can be visited in the time of an exact search."""
    count, dim = vectors.shape
    by_scan = min(count * index.codes.cost, allowed * brute_force_cost(dim, 1, allowed / count))
    return max(int(by_scan / _visit_cost(dim)), _ALWAYS_AFFORDABLE)


def _is_scan_cheaper(width: int, count: int, allowed: int, affordable: int) -> bool:
    """If a tenth of the rows are allowed, a search visits ten times as many to fill its beam."""
    return _VISITED_PER_CANDIDATE * width * count >= allowed * min(affordable, count)
