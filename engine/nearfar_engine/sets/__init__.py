"""Sets of tokens: the events that change them, their inverted index, and search in it."""

from nearfar_engine.sets.corpus.postings import POSTINGS_VERSION, InvertedIndex
from nearfar_engine.sets.events import REMOVED, apply_events
from nearfar_engine.sets.measures import Measure, Rule, rule_of
from nearfar_engine.sets.search.batch import search_sets

__all__ = [
    "POSTINGS_VERSION",
    "REMOVED",
    "InvertedIndex",
    "Measure",
    "Rule",
    "apply_events",
    "rule_of",
    "search_sets",
]
