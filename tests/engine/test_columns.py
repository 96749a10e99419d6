"""Typed columns and keys, at sizes and in spellings that the tests of `where` do not reach."""

import random
from datetime import date, datetime, timedelta, timezone

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nearfar_engine import columns
from nearfar_engine.columns import (
    ALL_ROWS,
    KeyIndex,
    Keys,
    LayeredTable,
    Program,
    Table,
    most_frequent,
    select_all,
)


def as_column(values):
    texts = list(map(orjson.dumps, values))
    text = np.frombuffer(bytearray(b"".join(texts)), np.uint8)
    return text, np.cumsum([0, *map(len, texts)])


def table_of(values):
    return Table.of(*as_column({} if value is ... else {"v": value} for value in values))


def passing(table, operation, *operands):
    program = Program.of(
        [operation, 1 + len(operands)], orjson.dumps(["v", *operands]), 1 + len(operands)
    )
    attributes = LayeredTable([table], [ALL_ROWS], [0], ALL_ROWS)
    select_all(attributes, program, mask := np.empty(table.length, np.bool_))
    return mask


@pytest.mark.parametrize("distinct", [3, 255, 256, 65_535, 65_536])
@pytest.mark.parametrize("form", ["dense", "lists", "rare"])
def test_every_width_and_form_of_column(distinct, form):
    rng = np.random.default_rng(distinct)
    numbers = rng.permutation(distinct + 37) % distinct
    values = [[n, n, -1] if form == "lists" else n for n in numbers.tolist()]
    if form == "rare":
        values, numbers = (
            [*values, *[...] * 5 * len(values)],
            np.append(numbers, [np.nan] * 5 * len(values)),
        )
    table = table_of(values)
    assert (table.columns["nodes_at"] < 0).all() == (form == "dense")
    for low, high in [
        (0, distinct),
        (distinct - 1, distinct),
        sorted(rng.integers(distinct, size=2).tolist()),
    ]:
        found = passing(table, columns.RANGE, None, low, high, None)
        assert np.array_equal(found, (low <= numbers) & (numbers < high))
    for size in (1, 16, 17, 500):
        wanted = rng.integers(distinct + 1, size=size).tolist()
        assert np.array_equal(passing(table, columns.ANY_OF, *wanted), np.isin(numbers, wanted))
    assert np.array_equal(
        passing(table, columns.ALL_OF, 2, -1, 2), (numbers == 2) & (form == "lists")
    )
    groups = dict(most_frequent([(table, np.ones(table.length, np.bool_))], b'"v"', 10**6))
    assert groups[b"1"] == np.count_nonzero(numbers == 1)
    assert len(groups) == distinct + (form == "lists")


@given(
    st.lists(
        st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**63), 2**64 - 1),
        min_size=1,
    )
    | st.lists(st.text(), min_size=1)
)
def test_values_compare_as_in_python(values):
    values += [float(value) for value in values if isinstance(value, int)]
    table = table_of(values)
    for bound in values:
        assert passing(table, columns.ANY_OF, bound).tolist() == [v == bound for v in values]
        below = passing(table, columns.RANGE, None, None, bound, None)
        assert below.tolist() == [v < bound for v in values]


def test_instants_are_ordered_as_datetime_orders_them():
    rng, moments, texts = random.Random(0), [], []
    for _ in range(2000):
        day = date.fromordinal(rng.choice([rng.randrange(2, 3_652_058), 738_945]))
        zone = timezone(timedelta(minutes=rng.choice([0, 0, -210, 60, 1439])))
        clock = rng.randrange(24), rng.randrange(60), rng.randrange(60), rng.choice([0, 1, 500_000])
        moments.append(datetime(day.year, day.month, day.day, *clock, zone))
        text = moments[-1].isoformat(rng.choice("T "))
        text = text.replace("+00:00", rng.choice(["", "Z", "z", "+00", "-0000", " +00:00"]))
        texts.append(
            text.replace("-03:30", "-0330").replace(".500000", rng.choice([".5", ",500000000"]))
        )
    table = table_of(texts)
    for moment, text in zip(moments[:100], texts, strict=False):
        found = passing(table, columns.RANGE, None, None, None, text)
        assert found.tolist() == [one <= moment for one in moments], text


@pytest.mark.parametrize(
    "text",
    [
        *("2023-02-29", "2100-02-29", "2024-13-01", "2024-00-10", "2024-04-31", "0000-01-01"),
        *("2024-01-01T", "2024-01-01T24:00", "2024-01-01T10:60", "2024-01-01T1", "2024-01-01T10:"),
        *("2024-01-01T10:00+", "2024-01-01T10:00+24", "2024-01-01T10:00Zz", "2024-01-01Z"),
        *("2024-01-01T10:00:00.", "2024-01-01T10:00+01:", "2024-01-01 ", "2024-1-01", '2024-01-0"'),
    ],
)
def test_what_is_no_instant_compares_as_text(text):
    table = table_of(["2024-01-01T23:00+23:00", text])
    assert table.values["kind"].tolist() == [columns.values.INSTANT, columns.values.STRING]
    assert passing(table, columns.RANGE, None, "2024-01-01", None, None)[1] == (
        text >= "2024-01-01"
    )


KEYS = (
    st.integers(-(2**63), 2**64 - 1)
    | st.integers(0, 9)
    | st.text('"\\\n]7é, ', min_size=1, max_size=3)
)


@given(st.lists(KEYS, max_size=30), st.lists(KEYS), st.randoms())
def test_keys_find_their_last_live_row(held, asked, rng):
    asked += [str(key) for key in held]
    alive, rows = np.array([rng.random() < 0.7 for _ in held], np.bool_), np.full(len(asked), -1)
    index = KeyIndex.of(*as_column(held))
    index.find(Keys.of_list(orjson.dumps(asked)), alive, 100, rows)
    last = {str(key): 100 + row for row, key in enumerate(held) if alive[row]}
    assert rows.tolist() == [last.get(str(key), -1) for key in asked]
    texts = [orjson.dumps(str(key)) for key in held]
    assert [texts[row] for row in index.sorted_rows()] == sorted(texts, key=lambda t: (len(t), t))
