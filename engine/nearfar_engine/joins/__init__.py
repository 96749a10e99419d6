"""Threshold and top-k joins, of sets and of vectors. `join.py` is the way in."""

from nearfar_engine.joins.output import DistancePairs, Pairs
from nearfar_engine.joins.request import JoinMethod

__all__ = ["DistancePairs", "JoinMethod", "Pairs"]
