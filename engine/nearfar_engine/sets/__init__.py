"""Similarity joins and search over sets, and joins of vectors."""

from nearfar_engine.sets.corpus.postings import POSTINGS_VERSION, InvertedIndex
from nearfar_engine.sets.measures import Measure, Rule, rule_of
from nearfar_engine.sets.output import DistancePairs, Pairs
from nearfar_engine.sets.request import JoinMethod
from nearfar_engine.sets.search.batch import search_sets

__all__ = [
    "POSTINGS_VERSION",
    "DistancePairs",
    "InvertedIndex",
    "JoinMethod",
    "Measure",
    "Pairs",
    "Rule",
    "rule_of",
    "search_sets",
]
