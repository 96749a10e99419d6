"""A search stops within a kernel, in its first round, once its deadline has passed."""

import numpy as np
import pytest

from nearfar_engine import Band, CancelledError, Graph, Lsh, Query, Segment
from nearfar_engine.kernels.topk import new_topk
from nearfar_engine.scoring.rerank import Examples
from nearfar_engine.scoring.rules import NO_RULES
from nearfar_engine.searching import Deadline, Scope, with_masks
from nearfar_engine.searching.driver import Group, find_best

pytestmark = pytest.mark.usefixtures("always_scanning")
ROWS = np.random.default_rng(0).standard_normal((20_000, 24), np.float32)


@pytest.fixture(scope="module")
def built():
    return Segment.of(ROWS).build(Graph(build_candidates=8, degree=8), Lsh(5.0, max_tables=4))


def examined(segment, options, queries, each, deadline, rules=NO_RULES):
    """The true distances of a search, and whether it has ended."""
    offsets = np.arange(queries + 1 if each > 1 else 0) * each
    examples, topk = Examples(ROWS[: queries * each], offsets), new_topk(queries, options.k)
    try:
        find_best(
            Scope(with_masks([segment], None)), Group(options, examples, topk, deadline, rules)
        )
    except CancelledError:
        return topk.states["examined"].sum(), False
    return topk.states["examined"].sum(), True


@pytest.mark.parametrize(
    ("is_built", "options", "queries", "each"),
    [
        (False, Query(), 1, 1),
        (False, Query(), 8, 1),
        (False, Query(), 1, 300),
        (True, Query(k=2000), 16, 1),
        (True, Query("furthest", 300), 1, 300),
        (True, Query(method="graph"), 1, 300),
        (True, Query("any", method="lsh", band=Band(4, 5)), 50, 1),
    ],
)
def test_every_source_stops_early(built, is_built, options, queries, each):
    segment, cancelled = built if is_built else Segment.of(ROWS), Deadline()
    cancelled.cancel()
    whole, has_ended = examined(segment, options, queries, each, Deadline(600))
    assert has_ended
    for deadline in (cancelled, Deadline(-1)):
        part, has_ended = examined(segment, options, queries, each, deadline)
        assert (part < whole / 10, has_ended) == (True, False)


def test_many_rules_are_not_tested_after_the_deadline():
    """No row lies in a ball, so all ten would be kept."""
    rules = NO_RULES._replace(centres=ROWS[:100] + 99, radii=np.zeros(100))
    scope, topk = Scope(with_masks([Segment.of(ROWS[:10])], None)), new_topk(1, 10)
    with pytest.raises(CancelledError):
        find_best(scope, Group(Query(), Examples(ROWS[:1]), topk, Deadline(-1), rules))
    assert topk.states[["examined", "count"]].tolist() == [(10, 0)]
