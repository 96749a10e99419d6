"""Conditions, boosts and caps for single rows, against the plain model and after updates."""

import numba
import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nearfar_engine.columns import Terms, path_of, select_all
from nearfar_engine.columns.groups import groups_of_rows
from nearfar_engine.columns.row_conditions import bind, passes
from nearfar_engine.columns.terms import sum_for_row, sums_for_all_rows
from nearfar_server.catalog.attributes.conditions import Condition
from nearfar_server.catalog.collection import layers
from nearfar_server.catalog.collection.columns import Ragged
from nearfar_server.settings import Settings
from tests import brute_where
from tests.effort import rounds
from tests.server.test_where import conditions, items, names, offers, side_by_side

LIMITS, ROWS = Settings(), 12


@numba.njit
def row_passes(condition, row):
    return passes(condition, row)


@numba.njit
def row_sum(packed, terms, row):
    return sum_for_row(packed, terms, row)


def in_three_layers(written):
    """The table, and what its rows hold. The last four of `written` replace rows."""
    held = written[:ROWS]
    attributes = layers.AttributeLayers.of(Ragged.of_texts(map(orjson.dumps, held)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layers, "_TINY", 0)
        patch.setattr(layers, "_GROWTH", 0)
        for rows, new in (([9, 2], written[-4:-2]), ([2, 5], written[-2:])):
            attributes = attributes.updated(np.array(rows), Ragged.of_texts(map(orjson.dumps, new)))
            held[rows[0]], held[rows[1]] = new
    assert len(attributes.layers) == 3
    return attributes.layered, held


def check(table, program, expected):
    select_all(table, program, mask := np.empty(len(expected), np.bool_))
    bound = bind(table, program)
    assert [row_passes(bound, row) for row in range(len(expected))] == mask.tolist() == expected


def sixteen(values):
    return st.lists(values, min_size=ROWS + 4, max_size=ROWS + 4)


@pytest.mark.random_rounds
@settings(max_examples=rounds(40, 400))
@given(sixteen(items), st.lists(conditions, min_size=6, max_size=6), names)
def test_conditions_boosts_and_groups_equal_the_model(written, wheres, name):
    table, held = in_three_layers(written)
    for where in wheres:
        program = Condition(where, LIMITS).program()
        check(table, program, passing := [brute_where.holds(item, where) for item in held])

    terms = Terms.of(orjson.dumps([name, "a"]), [0.5, -2])
    sums = [
        sum(np.clip(w * brute_where.boost_value(item, n), -1e290, 1e290) for n, w in pairs)
        for item in held
        for pairs in [((name, 0.5), ("a", -2.0))]
    ]
    assert [row_sum(table.packed, terms, row) for row in range(ROWS)] == sums
    assert sums_for_all_rows(table, terms).tolist() == sums

    path = path_of(orjson.dumps(name))
    full = [group for _, group in groups_of_rows(table, path, np.array([2, 7, -1, ROWS]))]
    own = [{one for one in brute_where.groups(item, name) if one[1] is not None} for item in held]
    has_room = [
        ok and not groups & (own[2] | own[7]) for ok, groups in zip(passing, own, strict=True)
    ]
    check(table, program.without_groups(path, full), has_room)


@pytest.mark.random_rounds
@settings(max_examples=rounds(40, 400))
@given(sixteen(offers), st.lists(side_by_side, min_size=8, max_size=8))
def test_tests_side_by_side_equal_the_model(written, wheres):
    table, held = in_three_layers(
        [{"o": one} | ({"o.a": 1} if n % 4 == 0 else {}) for n, one in enumerate(written)]
    )
    for where in [*wheres, {"$not": wheres[0]}, {"$or": wheres[:2]}, {"$and": wheres[:2]}]:
        expected = [brute_where.holds(item, where) for item in held]
        check(table, Condition(where, LIMITS).program(), expected)


@pytest.mark.parametrize("count", [63, 64])
def test_a_row_may_have_as_many_elements_as_a_word_has_spare_bits(count):
    """Row i has the two values in its elements 0 and i, which are the same only in row 0."""
    held = [
        {"o": [{"a": int(at == 0), "b": int(at == row)} for at in range(count)]}
        for row in range(count)
    ]
    table = layers.AttributeLayers.of(Ragged.of_texts(map(orjson.dumps, held))).layered
    program = Condition({"o.a": 1, "o.b": 1}, LIMITS).program()
    if count == 63:
        check(table, program, [row == 0 for row in range(count)])
    else:
        assert bind(table, program) is None


def test_long_runs_of_codes_are_marked_whole():
    table = layers.AttributeLayers.of(Ragged.of_texts(b'{"n":%d}' % n for n in range(300))).layered
    for low, high in [(0, 300), (62, 63), (63, 127), (63, 192), (5, 250)]:
        program = Condition({"n": {"gte": low, "lt": high}}, LIMITS).program()
        check(table, program, [low <= n < high for n in range(300)])
