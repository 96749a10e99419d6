"""Scoring rows for a recommendation, and choosing the final hits among them.

`request.py` says what is asked, and `plan.py` checks it. `scoring.py` defines a row's score, and
`scan.py` finds the best scores with the index's bounds. `walk.py` goes down those candidates under
`rules.py` and `caps.py`, or lets `mmr.py` pick among them. `max_min.py` serves annulus queries.
"""
