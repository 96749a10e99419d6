"""Random tables, written in many ways, come back as they were or are refused."""

import csv
import io
import random
from contextlib import suppress

import numpy as np
import pyarrow
import pyarrow.csv
import pytest

from nearfar_server.errors import InvalidError
from nearfar_server.files import coordinates
from nearfar_server.files.formats import delimited
from tests.files import writing

SEEDS = range(120)
WORDS = [
    "red",
    "Café",
    "Łódź",
    "東京",
    "it's",
    '5" disk',
    '"Up" 2',
    "a,b",
    "c;d",
    "e|f",
    "g\th",
    "i\nj",
]
ATTRIBUTES = {
    "title": lambda rng: " ".join([rng.choice(WORDS[:2]), *rng.choices(WORDS, k=rng.randrange(3))]),
    "label": lambda rng: rng.choice(WORDS),
    "year": lambda rng: rng.randint(1900, 2030),
    "price": lambda rng: rng.randint(1, 9999) / 16 + 1 / 32,
    "in_stock": lambda rng: rng.random() < 0.5,
    "added": lambda rng: f"2021-0{rng.randint(1, 9)}-1{rng.randint(0, 9)}",
}
IDS = [lambda n: n, lambda n: -n, lambda n: f"{n:07}", lambda n: f"sku {n}", lambda n: n << 40]


def random_table(rng):
    """Its columns, and the items that they stand for."""
    count, dim = rng.choice([1, 2, 5, 30]), rng.choice([2, 3, 20])
    ids = list(map(rng.choice(IDS), rng.sample(range(1, 10**6), count)))
    scale = rng.choice([1, 1e-7, 1e9])
    vectors = [[rng.gauss(0, scale) for _ in range(dim)] for _ in ids]
    attributes = {
        name: [ATTRIBUTES[name](rng) if rng.random() < 0.9 else None for _ in ids]
        for name in rng.sample(list(ATTRIBUTES), rng.randrange(4))
    }
    series = {f"f{place}": list(column) for place, column in enumerate(zip(*vectors, strict=True))}
    groups = [{rng.choice(["id", "item_id", "movieId"]): ids}]
    groups += [
        rng.choice([series, {"embedding": vectors}]),
        *({n: attributes[n]} for n in attributes),
    ]
    rng.shuffle(groups)
    held = [
        {n: one[row] for n, one in attributes.items() if one[row] is not None}
        for row in range(count)
    ]
    columns = {name: cells for group in groups for name, cells in group.items()}
    return columns, list(zip(ids, held, vectors, strict=True))


def by_csv_module(columns, rng):
    delimiter = rng.choice(",;\t|")
    decimal = rng.choice(".,") if delimiter == ";" else "."
    dialect = {
        "delimiter": delimiter,
        "lineterminator": rng.choice(["\n", "\r\n"]),
        "quoting": rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    } | rng.choice([{}, {}, {"quotechar": "'"}, {"doublequote": False, "escapechar": "\\"}])
    rows = [
        [str(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row]
        for row in zip(*columns.values(), strict=True)
    ]
    csv.writer(text := io.StringIO(), **dialect).writerows([columns, *rows])
    return text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))


def by_pyarrow_csv(columns, rng):
    flat = {n: list(map(str, cells)) if n == "embedding" else cells for n, cells in columns.items()}
    quoting = rng.choice(["needed", "all_valid"])
    options = pyarrow.csv.WriteOptions(delimiter=rng.choice(",;\t|"), quoting_style=quoting)
    return writing.saved(lambda to: pyarrow.csv.write_csv(pyarrow.table(flat), to, options))


def by_pyarrow(columns, rng):
    if new_writer := rng.choice([None, pyarrow.ipc.new_file, pyarrow.ipc.new_stream]):
        return writing.arrow(new_writer, **columns)
    return writing.parquet(**columns)


@pytest.mark.parametrize("write", [by_csv_module, by_pyarrow_csv, by_pyarrow])
def test_a_table_comes_back_or_is_refused(read, write):
    returned = 0
    for seed in SEEDS:
        columns, items = random_table(rng := random.Random(seed))
        with suppress(InvalidError):
            assert read("vectors", write(columns, rng)) == items, seed
            returned += 1
    assert returned > 0.9 * len(SEEDS)


def outcome(read, content):
    try:
        return repr(
            [(item, held, np.array(v).tolist()) for item, held, v in read("vectors", content)]
        )
    except InvalidError as error:
        return str(error)


def test_pyarrow_and_the_csv_module_read_the_same(read, monkeypatch):
    """In blocks of a few rows, so that a file goes back and forth between the two."""
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 600)
    contents = []
    for seed in SEEDS:
        columns, _ = random_table(rng := random.Random(seed))
        text = by_pyarrow_csv(columns, rng).decode()
        text = text.replace('"', "") if rng.random() < 0.3 else text
        at, noise = rng.randrange(len(text)), ["", " ", "\n", '"', ",", "−", "+", "e", "_", "\xa0"]
        contents.append(text[:at] + rng.choice(noise) + text[at:])

    casts, cast = [], coordinates.Coordinates._cast_by_arrow
    monkeypatch.setattr(
        coordinates.Coordinates, "_cast_by_arrow", lambda *of: casts.append(cast(*of)) or casts[-1]
    )
    fast = [outcome(read, content) for content in contents]
    assert sum(matrix is not None for matrix in casts) > len(SEEDS) / 2
    monkeypatch.setattr(delimited._Splitter, "_split_by_arrow", lambda *_, **__: None)
    for seed, content, wanted in zip(SEEDS, contents, fast, strict=True):
        assert outcome(read, content) == wanted, seed
