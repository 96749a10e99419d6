"""Vector search and recommendations. To the driver, a search is a round of a recommendation.

1. `search.py` or `recommend.py` makes a `Group`: queries that share their options and `Scope`.
2. `driver.py` takes it through the segments, and gives each to one of the `sources/`.
3. The source finds candidates, and `scoring/rerank.py` keeps the best in the queries' heaps.
4. For a recommendation with rules, `selection/` chooses among those, and may need another round.

`library.py` has the public calls, which check their arrays. The names below are for the server,
which has checked its own.
"""

from nearfar_engine.kernels.deadline import Deadline
from nearfar_engine.kernels.topk import NO_ROWS
from nearfar_engine.scoring.checks import MAX_DIM, as_matrix, check_finite
from nearfar_engine.scoring.metrics import Metric
from nearfar_engine.scoring.query import Order
from nearfar_engine.searching.profile import distance_profile
from nearfar_engine.searching.recommend import Taste, recommend_group, split_group
from nearfar_engine.searching.search import search_scope
from nearfar_engine.selection.caps import ColumnGroups
from nearfar_engine.sources.ivf.index import IvfIndex, build_bytes
from nearfar_engine.sources.method import Method
from nearfar_engine.sources.methods import METHODS, check_method
from nearfar_engine.sources.scope import Scope, SegmentView, with_masks
from nearfar_engine.sources.segment import STRUCTURE_VERSION, take_rows

__all__ = [
    "MAX_DIM",
    "METHODS",
    "NO_ROWS",
    "STRUCTURE_VERSION",
    "ColumnGroups",
    "Deadline",
    "IvfIndex",
    "Method",
    "Metric",
    "Order",
    "Scope",
    "SegmentView",
    "Taste",
    "as_matrix",
    "build_bytes",
    "check_finite",
    "check_method",
    "distance_profile",
    "recommend_group",
    "search_scope",
    "split_group",
    "take_rows",
    "with_masks",
]
