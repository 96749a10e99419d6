"""What decides whether a row is a hit, whichever source has found it.

A row's *score* is its boost minus its distance, or for `furthest` plus its distance. Its *key* is
minus the score, and the top-k heaps keep the least keys. `rerank.py` puts the pieces together.
"""
