"""The IVF index: a partition into k-means cells, and a scan of them with proven bounds.

There is no `nprobe`: `scan.py` either reads a cell, or rules it out by the triangle inequality. In
a cell, codes bound the distances of 16 rows at a time, and `candidates.py` re-ranks what is left.
"""
