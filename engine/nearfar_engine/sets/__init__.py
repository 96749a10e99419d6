"""Sets of tokens: their inverted index, and similarity search in it."""

from nearfar_engine.sets.corpus.postings import POSTINGS_VERSION, InvertedIndex
from nearfar_engine.sets.measures import Measure, Rule, rule_of
from nearfar_engine.sets.search.batch import search_sets

__all__ = ["POSTINGS_VERSION", "InvertedIndex", "Measure", "Rule", "rule_of", "search_sets"]
