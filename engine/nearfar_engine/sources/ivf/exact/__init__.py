"""The exact scan: scalar-quantised codes give bounds that never rule out a true hit.

`approximate/` builds on its prepared queries, its order of cells and its lists of candidates.
"""
