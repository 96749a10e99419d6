"""Furthest, nearest and annulus search over dense vectors."""

from nearfar_engine.vectors.core.checks import MAX_DIM, as_matrix, check_finite
from nearfar_engine.vectors.core.metrics import Metric
from nearfar_engine.vectors.methods import METHODS, Method, check_method
from nearfar_engine.vectors.profile import distance_profile
from nearfar_engine.vectors.query import SCANS, Order
from nearfar_engine.vectors.scanner import Scanner
from nearfar_engine.vectors.search import MaskedSegment, with_masks
from nearfar_engine.vectors.segment import STRUCTURE_VERSION

__all__ = [
    "MAX_DIM",
    "METHODS",
    "SCANS",
    "STRUCTURE_VERSION",
    "MaskedSegment",
    "Method",
    "Metric",
    "Order",
    "Scanner",
    "as_matrix",
    "check_finite",
    "check_method",
    "distance_profile",
    "with_masks",
]
