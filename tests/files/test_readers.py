"""The readers, on files of every format as people save them."""

import gzip

import numpy as np
import pytest

from nearfar_server.errors import InvalidError
from tests.files.samples import BINARY, CODES, SAVINGS, TABLES, TEXTS
from tests.files.writing import csv, parquet, saved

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
        if layout == "header case" and kind == "vectors":
            wanted = [(item, {"TITLE": held["title"]}, vector) for item, held, vector in wanted]
        assert read(kind, LAYOUTS[layout](rows)) == wanted, name


@pytest.mark.parametrize("name", BINARY)
def test_binary_formats_are_known_by_their_content(read, name):
    kind, content, wanted = BINARY[name]
    assert read(kind, content) == wanted
    if name != "zstd":
        assert read(kind, gzip.compress(content)) == wanted


def test_a_numeric_id_is_no_coordinate(read):
    rows = [[100 + row, 0.5 + row, 0.25] for row in range(4)]
    wanted = [(item, {}, vector) for item, *vector in rows]
    assert read("vectors", csv(rows)) == wanted
    assert read("vectors", csv([["movieId", "left", "up"], *rows])) == wanted
    assert (
        read("vectors", csv([["id", "f1", "f0"], *[[f"{i}.0", b, a] for i, a, b in rows]]))
        == wanted
    )


def test_listings_from_other_tools(read):
    assert read("codes", "".join(f"{code}  {n}.jpg\n" for n, code in enumerate(CODES))) == CODES
    assert read("vectors", "# x y\n0.5 1.5\n") == [(0, {}, [0.5, 1.5])]
    assert read("vectors", parquet(id=[1], image=[b"\0"], v=[[0.5, 1]])) == [(1, {}, [0.5, 1])]
    columns = {"header": False, "id_column": "1", "token_column": "2"}
    assert read("sets", "1::10::5\n1::20::3\n2::10::4\n", **columns) == {1: [10, 20], 2: [10]}


def test_options_settle_what_is_open(read):
    text = "5,1,2\n9,3,4\n7,5,6\n"
    assert read("vectors", text, id_column="1")[0] == (5, {}, [1, 2])
    assert read("vectors", text, id_column="none", first_id=10)[0] == (10, {}, [5, 1, 2])
    assert read("sets", "id,name\n1,Łódź żółć\n".encode("cp1250"), charset="cp1250") == {
        1: "Łódź żółć"
    }
    assert read("vectors", "id;x;y\na;1,234;2,500\n", decimal="comma")[0][2] == [1.234, 2.5]


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        ("vectors", "5,1,2\n9,3,4\n7,5,6\n", "ids or coordinates; pass `id_column=1`"),
        ("vectors", "id;x;y\na;1,234;2,500\n", "line 2: 1,234 .* `decimal=comma`"),
        ("vectors", "id,x,y\n1,0.5,1\n\n2,oops,1\n3,1,2\n", "line 4, column 'x': .* 'oops'"),
        ("vectors", "id,x,y\n1,0.5,1\n2,0.5\n3,1,2\n", "line 3 has 2 cells"),
        ("vectors", "id,x,y\n1,0.5,1\n2,0.5,2\nTotal,1,3\n", "line 4.* a heading or a total"),
        ("vectors", 'id,vector\n1,"[1, 2]"\n2,"[1, 2, 3]"\n', "line 3.* expected 2 values"),
        ("vectors", "id,x,y\n1.23457E+15,1,2\n", "line 2.* a spreadsheet has rounded"),
        ("vectors", '{"id": 1, "vector": [1, 2]}\n{"id": 2,\n', "line 2, character"),
        ("vectors", "3 2\na 1 2\nb 3 4\n", "announces 3 words, but 2 follow"),
        ("vectors", BINARY["npy"][1][:-4], "cut short"),
        ("vectors", saved(np.save, np.array([[{}]])), "matrix of numbers"),
        ("vectors", gzip.compress(b"1.5,2.5\n" * 99)[:-9], "gzip data is damaged"),
        ("vectors", b"PK\x03\x04....", "ZIP archive is damaged"),
        ("sets", "id,name\n1,Łódź żółć\n".encode("cp1250"), "line 2 .* `charset="),
        ("sets", "1,5\n1,6\n1,7\n2,5\n2,9\n", "sets, or rows of a table"),
        (
            "sets",
            "userId,title\n1,Heat\n1,Up\n2,Up\n2,Jaws\n".replace("\n", ",x\n"),
            "repeat; pass",
        ),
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
