"""What finds a segment's candidate rows. Every source takes a `Search`, and hands rows to `rerank`.

`ivf/` and `brute_force.py` miss no row, unless `recall` allows it. `methods.py` lists the others.
"""
