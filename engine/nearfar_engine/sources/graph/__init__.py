"""Nearest neighbours by a beam search in a proximity graph. It has no guarantee of recall.

Each row is a node, with edges to some near nodes that lie in different directions (`edges.py`).
A search (`search.py`) starts in the IVF cell that is nearest to the query. It keeps the best nodes
that it has seen (`beam.py`), and ranks the neighbours of each by four-bit codes (`codes.py`),
until no new node improves on them. Those are then re-ranked by their true distances.

The graph is built by that same search (`build.py`). `method.py` has the options, and decides when
the scan is the better way.
"""
