"""nearfar's algorithms as a library: arrays in, arrays out."""

from nearfar_engine.embedding.fjlt import Fjlt, SparseRows
from nearfar_engine.errors import (
    CancelledError,
    EngineError,
    InvalidInputError,
    MemoryBudgetError,
    TooManyPairsError,
)
from nearfar_engine.hamming.lookup import Signatures, check
from nearfar_engine.hamming.signatures import Signer
from nearfar_engine.hamming.sizing import Counting, FilterSpec
from nearfar_engine.hamming.tables import build_tables
from nearfar_engine.joins.join import join_sets, join_vectors
from nearfar_engine.joins.output import Joined
from nearfar_engine.joins.request import Join
from nearfar_engine.kernels.pool import Pool
from nearfar_engine.scoring.query import Band, Query
from nearfar_engine.searching.library import Request, recommend, recommend_batch, search
from nearfar_engine.searching.recommend import Recommendation
from nearfar_engine.searching.search import Hits
from nearfar_engine.selection.caps import Cap
from nearfar_engine.selection.ranking import Ranking
from nearfar_engine.sets.corpus.prepared import Sets
from nearfar_engine.sources.furthest.ball import Ball
from nearfar_engine.sources.furthest.query_dependent import Pivots, Projections
from nearfar_engine.sources.furthest.query_independent import Extremes, Ordering
from nearfar_engine.sources.graph.method import Graph
from nearfar_engine.sources.lsh.method import Lsh
from nearfar_engine.sources.segment import Segment
from nearfar_engine.task import Task
from nearfar_engine.warm_up import warm_up

__all__ = [
    "Ball",
    "Band",
    "CancelledError",
    "Cap",
    "Counting",
    "EngineError",
    "Extremes",
    "FilterSpec",
    "Fjlt",
    "Graph",
    "Hits",
    "InvalidInputError",
    "Join",
    "Joined",
    "Lsh",
    "MemoryBudgetError",
    "Ordering",
    "Pivots",
    "Pool",
    "Projections",
    "Query",
    "Ranking",
    "Recommendation",
    "Request",
    "Segment",
    "Sets",
    "Signatures",
    "Signer",
    "SparseRows",
    "Task",
    "TooManyPairsError",
    "build_tables",
    "check",
    "join_sets",
    "join_vectors",
    "recommend",
    "recommend_batch",
    "search",
    "warm_up",
]
