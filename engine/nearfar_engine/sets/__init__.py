"""Similarity joins and search over sets, and cosine joins over vectors."""

from nearfar_engine.sets.corpus.postings import POSTINGS_VERSION, Postings
from nearfar_engine.sets.measures import Measure, Rule, rule_of
from nearfar_engine.sets.output import Pairs
from nearfar_engine.sets.request import JoinMethod

__all__ = ["POSTINGS_VERSION", "JoinMethod", "Measure", "Pairs", "Postings", "Rule", "rule_of"]
