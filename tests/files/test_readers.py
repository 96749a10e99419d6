"""The readers, on files as people save them and on files that are damaged."""

import gzip
import io
import json
import random

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from nearfar_server.errors import InvalidError, TooLargeError
from nearfar_server.files.codes import CodeReader
from nearfar_server.files.item_exports import Chunk, Header, write_ndjson, write_parquet
from nearfar_server.files.options import CodeOptions, SetOptions, VectorOptions
from nearfar_server.files.sets import SetReader
from nearfar_server.files.source import opened
from nearfar_server.files.streams import Limits
from nearfar_server.files.vectors import VectorReader

IDS = ["007", 12, 345, 6]
TITLES = ["Amélie", "Léon, uncut", "Crème", "Up"]
VECTORS = [[0.5, -1.25, 2.0], [1.5, 0.25, -3.5], [0.125, 4.5, 1.0], [2.5, 2.75, -0.5]]
ROWS = list(zip(IDS, TITLES, VECTORS, strict=True))
BASKETS = {1: [10, "007", 30], 2: [10, 40], 3: [50, 60, 70, 80]}
CODES = ["00ff12ab34cd56ef", "9e3779b97f4a7c15", "0123456789abcdef"]


@pytest.fixture
def read(tmp_path):
    def reader(kind, content, limit=1 << 30, **options):
        path = tmp_path / "file"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        how = {"vectors": VectorOptions, "sets": SetOptions, "codes": CodeOptions}[kind](**options)
        with opened(path, how, Limits(limit)) as source:
            if kind == "codes":
                return [code for _, codes in CodeReader(source, how) for code in codes]
            if kind == "sets":
                batches = SetReader(source, how)
                return {
                    i: one for _, ids, sets, _ in batches for i, one in zip(ids, sets, strict=True)
                }
            return [
                (item, next(iter(facts[row].values()), None) if facts else None, list(matrix[row]))
                for _, ids, matrix, facts in VectorReader(source, how)
                for row, item in enumerate(ids)
            ]

    return reader


def csv(rows, delimiter=",", pad="", decimal="."):
    def cell(value):
        text = str(value).replace(".", decimal) if isinstance(value, float) else str(value)
        return pad + (f'"{text}"' if delimiter in text else text) + pad

    return "".join(delimiter.join(map(cell, row)) + "\n" for row in rows)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def parquet(**columns):
    return saved(lambda to: pyarrow.parquet.write_table(pyarrow.table(columns), to))


def vecs(matrix):
    return b"".join(np.int32(len(row)).tobytes() + row.tobytes() for row in matrix)


def jsonl(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


TABLES = {
    "wide": (
        "vectors",
        [["id", "title", "x0", "x1", "x2"], *[[i, t, *v] for i, t, v in ROWS]],
        ROWS,
    ),
    "one cell": ("vectors", [["id", "title", "embedding"], *map(list, ROWS)], ROWS),
    "long": (
        "sets",
        [["userId", "movieId", "rating"], *[[u, m, 3.5] for u in BASKETS for m in BASKETS[u]]],
        BASKETS,
    ),
    "lists": (
        "sets",
        [["id", "items"], *[[u, "|".join(map(str, one))] for u, one in BASKETS.items()]],
        BASKETS,
    ),
    "texts": (
        "sets",
        [["id", "title"], *zip(IDS, TITLES, strict=True)],
        dict(zip(IDS, TITLES, strict=True)),
    ),
    "hashes": ("codes", [["file", "hash"], *zip(TITLES, CODES, strict=False)], CODES),
}
TEXTS = {name: (kind, csv(rows), wanted) for name, (kind, rows, wanted) in TABLES.items()} | {
    "json lines": ("vectors", jsonl({"id": i, "title": t, "vector": v} for i, t, v in ROWS), ROWS),
    "glove": (
        "vectors",
        "é 1 2.5\n, 3 4\nthe 5 6\n",
        [("é", None, [1, 2.5]), (",", None, [3, 4]), ("the", None, [5, 6])],
    ),
    "word2vec": ("vectors", "2 2\nà 1 2 \nb 3 4 \n", [("à", None, [1, 2]), ("b", None, [3, 4])]),
    "no header": ("vectors", csv(VECTORS), [(row, None, v) for row, v in enumerate(VECTORS)]),
    "set lines": (
        "sets",
        "1 2 3\n4 05\ncafé 7 8 9\n",
        {0: [1, 2, 3], 1: [4, "05"], 2: ["café", 7, 8, 9]},
    ),
    "json sets": ("sets", jsonl({"id": u, "set": one} for u, one in BASKETS.items()), BASKETS),
    "code lines": ("codes", "\n".join(CODES) + "\n", CODES),
}
MATRIX = np.arange(1, 13).reshape(4, 3)
NUMBERED = [(row, None, list(values)) for row, values in enumerate(MATRIX)]
BINARY = {
    "npy": ("vectors", saved(lambda to: np.save(to, MATRIX.astype("f4"))), NUMBERED),
    "npy by column": (
        "vectors",
        saved(lambda to: np.save(to, MATRIX.astype(">f8", "F"))),
        NUMBERED,
    ),
    "fvecs": ("vectors", vecs(MATRIX.astype("f4")), NUMBERED),
    "bvecs": ("vectors", vecs(MATRIX.astype("u1")), NUMBERED),
    "parquet": (
        "vectors",
        parquet(id=list(map(str, IDS)), title=TITLES, embedding=VECTORS),
        ROWS,
    ),
    "parquet sets": ("sets", parquet(id=[1, 2], tokens=[[3, 4], [5]]), {1: [3, 4], 2: [5]}),
    "parquet codes": ("codes", parquet(n=[1, 2, 3], hash=CODES), CODES),
}
SAVINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n  \n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}
LAYOUTS = {
    "tabs": lambda rows: csv(rows, "\t"),
    "semicolons": lambda rows: csv(rows, ";", decimal=","),
    "title": lambda rows: "Export of the catalogue\n\n" + csv(rows),
    "stray spaces": lambda rows: csv(rows, pad=" "),
    "header case": lambda rows: csv([[name.upper() for name in rows[0]], *rows[1:]]),
    "pandas index": lambda rows: csv([n - 1 if n else "", *row] for n, row in enumerate(rows)),
    "empty rows": lambda rows: csv([*rows[:2], [""] * len(rows[0]), *rows[2:]]),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_text_reads_the_same_however_it_is_saved(read, saving):
    for name, (kind, text, wanted) in TEXTS.items():
        assert read(kind, SAVINGS[saving](text)) == wanted, name


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_reads_the_same_however_it_is_laid_out(read, layout):
    for name, (kind, rows, wanted) in TABLES.items():
        assert read(kind, LAYOUTS[layout](rows)) == wanted, name


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats_are_known_by_their_content(read, name):
    kind, content, wanted = BINARY[name]
    assert read(kind, content) == read(kind, gzip.compress(content)) == wanted


def test_a_numeric_id_is_no_coordinate(read):
    rows = [[100 + row, 0.5 + row, 0.25] for row in range(4)]
    wanted = [(item, None, vector) for item, *vector in rows]
    assert read("vectors", csv(rows)) == wanted
    assert read("vectors", csv([["movieId", "left", "up"], *rows])) == wanted
    assert (
        read("vectors", csv([["id", "f1", "f0"], *[[f"{i}.0", b, a] for i, a, b in rows]]))
        == wanted
    )


def test_listings_from_other_tools(read):
    assert read("codes", "".join(f"{code}  {n}.jpg\n" for n, code in enumerate(CODES))) == CODES
    assert read("vectors", "# x y\n0.5 1.5\n") == [(0, None, [0.5, 1.5])]
    assert read("vectors", parquet(id=[1], image=[b"\0"], v=[[0.5, 1]])) == [(1, None, [0.5, 1])]
    columns = {"header": False, "id_column": "1", "token_column": "2"}
    assert read("sets", "1::10::5\n1::20::3\n2::10::4\n", **columns) == {1: [10, 20], 2: [10]}


def test_options_settle_what_is_open(read):
    text = "5,1,2\n9,3,4\n7,5,6\n"
    assert read("vectors", text, id_column="1")[0] == (5, None, [1, 2])
    assert read("vectors", text, id_column="none", first_id=10)[0] == (10, None, [5, 1, 2])
    assert read("sets", "id,name\n1,Łódź żółć\n".encode("cp1250"), charset="cp1250") == {
        1: "Łódź żółć"
    }
    assert read("vectors", "id;x;y\na;1,234;2,500\n", decimal="comma")[0][2] == [1.234, 2.5]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("vectors", "5,1,2\n9,3,4\n7,5,6\n", "ids or coordinates; say `id_column=1`"),
        ("vectors", "id;x;y\na;1,234;2,500\n", "line 2: 1,234 .* `decimal=comma`"),
        ("vectors", "id,x,y\n1,0.5,1\n\n2,oops,1\n3,1,2\n", "line 4, column 'x': .* 'oops'"),
        ("vectors", "id,x,y\n1,0.5,1\n2,0.5\n3,1,2\n", "line 3 has 2 cells"),
        ("vectors", "id,x,y\n1,0.5,1\n2,0.5,2\nTotal,1,3\n", "line 4.* a heading or a total"),
        ("vectors", 'id,vector\n1,"[1, 2]"\n2,"[1, 2, 3]"\n', "line 3.* expected 2 values"),
        ("vectors", "id,x,y\n1.23457E+15,1,2\n", "line 2.* a spreadsheet has rounded"),
        ("vectors", '{"id": 1, "vector": [1, 2]}\n{"id": 2,\n', "line 2, character"),
        ("vectors", "3 2\na 1 2\nb 3 4\n", "announces 3 words, but 2 follow"),
        ("vectors", BINARY["npy"][1][:-4], "cut short"),
        ("vectors", saved(lambda to: np.save(to, np.array([[{}]]))), "matrix of numbers"),
        ("vectors", gzip.compress(b"1.5,2.5\n" * 99)[:-9], "gzip data is damaged"),
        ("vectors", b"PK\x03\x04....", "ZIP archive is damaged"),
        ("sets", "id,name\n1,Łódź żółć\n".encode("cp1250"), "line 2 .* `charset="),
        ("sets", "1,5\n1,6\n1,7\n2,5\n2,9\n", "sets, or rows of a table"),
        ("sets", "userId,title\n1,Heat\n1,Up\n2,Up\n2,Jaws\n".replace("\n", ",x\n"), "repeat; say"),
        ("sets", "a quick fox\na slow dog\nhello, world\n", "line 3: .* `tokenizer`"),
        ("sets", "1::10::5\n1::20::3\n2::10::4\n2::20::4\n", "sets, or rows of a table"),
        ("vectors", '[{"id": 1, "vector": [1, 2]}]\n' * 2, "a line of its own"),
        ("vectors", "(1.5),2.5\n(0.5),3.5\n2.5,4.5\n", "line 1, column '1': expected a number"),
        ("codes", "12345678\n87654321\n", "`bits=NUMBER`"),
        ("codes", "\n \n", "only blank lines"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_what_is_broken_or_ambiguous_is_named(read, kind, content, message):
    with pytest.raises(InvalidError, match=message):
        read(kind, content)


def test_the_size_limit_counts_what_is_unpacked(read):
    with pytest.raises(TooLargeError, match="unpacked"):
        read("vectors", gzip.compress(b"1.5,2.5\n" * 1_000_000), limit=1 << 20)


def damaged(content, rng):
    data = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) or 1)
        noise = rng.choice(
            [rng.randbytes(rng.randint(1, 4)), bytes([rng.choice(b'",;\n[]{}\0 e-9')])]
        )
        data[at : at + rng.choice([0, 1, 1, 4, len(data)])] = noise * rng.choice([0, 1, 1, 1, 30])
    return bytes(data)


@pytest.mark.parametrize("name", TEXTS | BINARY)
def test_damaged_bytes_are_read_or_refused(read, name):
    kind, content, _ = (TEXTS | BINARY)[name]
    refusals = 0
    for seed in range(150):
        rng = random.Random(seed)
        clean = rng.choice(list(SAVINGS.values()))(content) if name in TEXTS else content
        try:
            read(kind, damaged(clean, rng))
        except InvalidError as error:
            refusals += len(str(error)) > 10
    assert refusals > 10


@pytest.mark.parametrize("write", [write_ndjson, write_parquet])
@pytest.mark.parametrize("kind", ["vectors", "sets"])
def test_damaged_exports_are_read_or_refused(read, kind, write):
    contents = np.array(VECTORS, np.float32) if kind == "vectors" else [b'[1,"a"]', b'"b"'] * 2
    chunk = Chunk([json.dumps(item).encode() for item in IDS], contents, [b'{"a":[1]}'] * 4)
    clean = b"".join(write(Header(3 if kind == "vectors" else None), lambda: iter([chunk])))
    assert len(read(kind, clean)) == 4
    refusals = 0
    for seed in range(150):
        try:
            read(kind, damaged(clean, random.Random(seed)))
        except InvalidError:
            refusals += 1
    assert refusals > 10
