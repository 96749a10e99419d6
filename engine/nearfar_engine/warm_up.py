"""Compile every kernel, or load it from the cache, by running a small workload."""

from collections.abc import Callable

import numpy as np

from nearfar_engine.sets.corpus import Sets
from nearfar_engine.sets.join import Join, join_sets, join_vectors
from nearfar_engine.sets.postings import Postings
from nearfar_engine.sets.sketches import embed_vectors
from nearfar_engine.sets.trees import LIMIT, chosen_path
from nearfar_engine.task import Task
from nearfar_engine.vectors.band import Band
from nearfar_engine.vectors.calibration import DEPTH, calibrate
from nearfar_engine.vectors.methods import Ball, Extremes, Lsh, Ordering, Pivots, Projections
from nearfar_engine.vectors.metrics import EUCLIDEAN
from nearfar_engine.vectors.query import Query
from nearfar_engine.vectors.scanner import NEAREST, build_scanner
from nearfar_engine.vectors.search import search
from nearfar_engine.vectors.segment import Segment


def warm_up(report: Callable[[str], None] = lambda _step: None) -> None:
    """After this no call into the engine compiles. `report` hears of each step as it begins."""
    rng = np.random.default_rng(0)
    vectors = rng.standard_normal((2 * DEPTH, 2), np.float32)
    report("the bounded scan")
    scanner = build_scanner(EUCLIDEAN, vectors, rng, Task())
    truth = scanner.exact_hits(vectors, np.arange(2), DEPTH, NEAREST, Task())
    report("calibration")
    calibrate(scanner.layout, scanner.fine, truth, NEAREST.sign, Task())
    report("the named methods")
    segment = Segment("euclidean", vectors, scanner)
    for method in (Projections(), Ordering(), Extremes(), Ball(), Pivots()):
        search(
            [segment.build(method)], vectors[:1], Query("furthest", 1, method.name, candidates=2)
        )
    report("annulus queries")
    search([segment.build(Lsh(1.0))], vectors[:1], Query("diverse", 2, "lsh", band=Band(0, 1)))
    report("joins")
    sets = Sets.of([[1, 2], [1, 2, 3]])
    join_sets(sets, sets, Join(0.5))
    join_sets(sets, None, Join(0.5, recall=0.9, method="minhash"))
    Postings.of(sets).similarities(sets.tokens[:2], Join(0.5).rule())
    join_vectors(vectors[:2], None, Join(0.5, "cosine"))
    report("CPSJoin")
    many = rng.standard_normal((LIMIT + 1, 16), np.float32)
    chosen_path(embed_vectors(many, 0.99, rng, Task()), rng, Task())
