"""Nearest, furthest and annulus search over dense vectors: an IVF index with proven bounds.

There is no `nprobe`: every cell is either scanned, or ruled out by a bound. The path of one query:

1. `search.py` takes a `Query` (`query.py`), and gives it a top-k heap (`core/topk.py`).
2. `segment.py` hands it to one of the named `methods/`, such as the graph, or else to `index.py`.
   That picks the `IvfIndex` or brute force (`core/rerank.py`), which also finishes a query for
   which the index prunes too little.
3. `scan.py` prepares it (`exact/queries.py`), and visits the cells of the partition (`ivf/`), the
   most promising first (`exact/order.py`). The triangle inequality skips some.
4. `exact/scan.py` bounds a cell's rows by their 6-bit codes. For a `recall` below 1,
   `approximate/scan.py` does so by 1-bit RaBitQ codes, wherever that is cheaper.
5. `exact/candidates.py` re-ranks the rows that are left by their true distance, into the heap.
6. `search.py` sorts the hits, or has `ranking/max_min.py` choose among them.

`recommend.py` builds on this, and describes the path of a recommendation.

`nearfar_engine` exports the public names. Those below are what the server needs besides.
"""

from nearfar_engine.scoring.checks import MAX_DIM, as_matrix, check_finite
from nearfar_engine.scoring.metrics import Metric
from nearfar_engine.scoring.query import Order
from nearfar_engine.scoring.rows import take_rows
from nearfar_engine.searching.profile import distance_profile
from nearfar_engine.searching.search import MaskedSegment, with_masks
from nearfar_engine.sources.ivf.index import IvfIndex
from nearfar_engine.sources.methods import METHODS, Method, check_method
from nearfar_engine.sources.segment import STRUCTURE_VERSION

__all__ = [
    "MAX_DIM",
    "METHODS",
    "STRUCTURE_VERSION",
    "IvfIndex",
    "MaskedSegment",
    "Method",
    "Metric",
    "Order",
    "as_matrix",
    "check_finite",
    "check_method",
    "distance_profile",
    "take_rows",
    "with_masks",
]
