"""The named methods. They trade guarantees for speed. `method.py` says how to add one."""

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.scoring.metrics import Metric
from nearfar_engine.scoring.query import SCANS, Query
from nearfar_engine.sources.furthest.ball import Ball
from nearfar_engine.sources.furthest.query_dependent import Pivots, Projections
from nearfar_engine.sources.furthest.query_independent import Extremes, Ordering
from nearfar_engine.sources.graph.method import Graph
from nearfar_engine.sources.lsh.method import Lsh
from nearfar_engine.sources.method import Method

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Projections, Ordering, Extremes, Ball, Pivots, Lsh, Graph)
}


def check_method(name: str, metric: Metric, query: Query) -> None:
    """Refuse a method that cannot answer this query."""
    if name not in METHODS:
        suited = [other for other, method in METHODS.items() if method.can_answer(query)]
        raise InvalidInputError(f"method: expected one of {', '.join([*SCANS, *suited])}")
    method = METHODS[name]
    if not method.can_answer(query):
        raise InvalidInputError(f"method: `{name}` answers {method.answers} only; use `auto`")
    method.check(metric)
