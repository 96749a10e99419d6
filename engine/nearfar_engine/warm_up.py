"""Compile every kernel, or load it from the cache, by running a small workload."""

from collections.abc import Callable

import numpy as np

from nearfar_engine.vectors.methods import METHODS
from nearfar_engine.vectors.query import Query
from nearfar_engine.vectors.scanner import CALIBRATED_FROM
from nearfar_engine.vectors.search import search
from nearfar_engine.vectors.segment import Segment


def warm_up(report: Callable[[str], None] = lambda _step: None) -> None:
    """After this no call into the engine compiles. `report` hears of each step as it begins."""
    report("the bounded scan")
    vectors = np.random.default_rng(0).standard_normal((CALIBRATED_FROM, 2), np.float32)
    Segment.of(vectors).build()
    segment = Segment.of(vectors[:300]).build()
    for name, method in METHODS.items():
        report(f"`{name}`")
        search([segment.build(method())], vectors[:1], Query("furthest", k=1, method=name))
