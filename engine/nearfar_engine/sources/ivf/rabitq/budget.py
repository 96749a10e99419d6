"""What keeps the look-up scan from being slower than the exact one, for any data and query.

Each query has a *balance*: the work that the look-up scan has saved, plus a small allowance of what
exact search costs. While the balance is negative, cells are scanned exactly. A cell is also handed
back to the exact scan if its candidates would cost more than that.

Costs are in the units of `scoring/costs.py`.
"""

from nearfar_engine.kernels.jit import helper
from nearfar_engine.kernels.lanes import LANES
from nearfar_engine.scoring.boosts import Span
from nearfar_engine.sources.ivf.bounds import unpruned_blocks
from nearfar_engine.sources.ivf.context import Context
from nearfar_engine.sources.ivf.rabitq.codes import GROUP_BYTES, TERM_BYTES, RabitqCodes

ALLOWANCE = 0.02
"""Of the exact scan's cost. It is granted once at the start, and again as cells are scanned."""

_SAMPLED_CELLS = 16
_ROTATION_COST = 40_000
"""Of rotating 128 coordinates of a query and filling their tables."""
_VISIT_COST = 3000


@helper
def initial_balance(
    context: Context, codes: RabitqCodes, query: int, span: Span, exact_row_cost: float
) -> float:
    """The allowance on the blocks that the proven bounds leave, less the cost of the rotation."""
    cells, blocks = len(context.partition.cells), 0
    stride = max(cells // _SAMPLED_CELLS, 1)
    for cell in range(stride // 2, cells, stride):
        blocks += stride * len(unpruned_blocks(context, query, cell, span))
    return ALLOWANCE * blocks * LANES * exact_row_cost - _ROTATION_COST * len(codes.signs)


@helper
def candidates_cost(candidates: int, groups: int) -> float:
    """Most end at their four-bit codes. The figure for short vectors is higher, because their
    exact scan tends to run from the cache, which candidates do not."""
    return candidates * (2800.0 if groups == 1 else max(1800.0, 500.0 * groups))


@helper
def look_up_cost(blocks: int, groups: int) -> float:
    return _VISIT_COST + blocks * LANES * (groups * GROUP_BYTES + TERM_BYTES)
