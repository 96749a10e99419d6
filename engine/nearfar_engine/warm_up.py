"""Compile every kernel, or load it from the cache, by running a small workload."""

from collections.abc import Callable

import numpy as np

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
