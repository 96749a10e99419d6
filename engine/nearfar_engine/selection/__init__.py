"""Choosing the hits among candidates that come best score first.

`greedy.py` applies the distance rules, `caps.py` and maximal marginal relevance, as `ranking.py`
asks. `max_min.py` serves annulus queries in the order `diverse`.
"""
