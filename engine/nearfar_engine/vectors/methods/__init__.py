"""The named methods. Each only proposes rows, which are then re-ranked."""

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.vectors.core.metrics import Metric
from nearfar_engine.vectors.methods.base import Method, Proposer
from nearfar_engine.vectors.methods.furthest.ball import Ball
from nearfar_engine.vectors.methods.furthest.extremes import Extremes
from nearfar_engine.vectors.methods.furthest.ordering import Ordering
from nearfar_engine.vectors.methods.furthest.pivots import Pivots
from nearfar_engine.vectors.methods.furthest.projections import Projections
from nearfar_engine.vectors.methods.lsh.method import Lsh
from nearfar_engine.vectors.query import SCANS

__all__ = [
    "METHODS",
    "Ball",
    "Extremes",
    "Lsh",
    "Method",
    "Ordering",
    "Pivots",
    "Projections",
    "Proposer",
    "check_method",
]

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Projections, Ordering, Extremes, Ball, Pivots, Lsh)
}


def check_method(name: str, metric: Metric, kind: str) -> None:
    """Refuse a method that cannot answer this kind of query."""
    if name not in METHODS:
        suited = [other for other, method in METHODS.items() if method.answers == kind]
        raise InvalidInputError(f"method: expected one of {', '.join([*SCANS, *suited])}")
    if (answers := METHODS[name].answers) != kind:
        raise InvalidInputError(f"method: `{name}` answers {answers} queries only; use `auto`")
    METHODS[name].check(metric)
