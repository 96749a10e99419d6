"""The named methods. Each only proposes rows; `tally` examines them and keeps the best."""

from nearfar_engine.errors import InvalidInputError
from nearfar_engine.vectors.methods.ball import Ball
from nearfar_engine.vectors.methods.base import Method, Proposer
from nearfar_engine.vectors.methods.extremes import Extremes
from nearfar_engine.vectors.methods.ordering import Ordering
from nearfar_engine.vectors.methods.pivots import Pivots
from nearfar_engine.vectors.methods.projections import Projections
from nearfar_engine.vectors.metrics import Metric

__all__ = ["METHODS", "Method", "Proposer", "check_method"]

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Projections, Ordering, Extremes, Ball, Pivots)
}


def check_method(name: str, metric: Metric, order: str) -> None:
    """Refuse a method that cannot answer this kind of query."""
    if name not in METHODS:
        raise InvalidInputError(f"method: expected auto, exact or one of {', '.join(METHODS)}")
    if order != "furthest":
        raise InvalidInputError(f"method: `{name}` finds furthest neighbours only; use `auto`")
    METHODS[name].check(metric)
