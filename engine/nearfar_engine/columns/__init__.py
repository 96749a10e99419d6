"""Typed columns read from JSON, conditions on them, and bulk look-up of keys.

1. `Table.of` reads one JSON object a row. Each key, nested ones included, becomes a column that
   is dictionary-encoded: its distinct values are sorted, and a row holds the code of its value.
2. A `Program` is a condition in postfix form. It does not depend on a table.
3. `select_all` runs it for all rows. A test finds its codes in the dictionary, and compares 64 rows
   at a time. `row_conditions` runs it for single rows.

Boosts (`terms`), caps (`groups`) and counts read the same columns. Updates change the text
(`patching`), and add `layers`.

All text must be JSON as orjson writes it: valid, with no white space and no needless escapes.
The kernels do not check that.
"""

from nearfar_engine.columns.counting import most_frequent
from nearfar_engine.columns.dictionary import BOUNDS
from nearfar_engine.columns.json_text import as_text
from nearfar_engine.columns.keys import KeyIndex, Keys
from nearfar_engine.columns.layers import ALL_ROWS, LayeredTable
from nearfar_engine.columns.patching import MOST_NAMES, patch_objects, values_or_zeros
from nearfar_engine.columns.program import (
    ALL_OF,
    AND,
    ANY_OF,
    EVERY_ROW,
    IN_ONE_ELEMENT,
    NOT,
    OF_KINDS,
    ONE_OF_KINDS,
    OR,
    RANGE,
    Program,
    select_all,
)
from nearfar_engine.columns.shredding import most_entries
from nearfar_engine.columns.spans import copy_spans, regroup_lists
from nearfar_engine.columns.table import Table
from nearfar_engine.columns.terms import Terms
from nearfar_engine.columns.values import (
    BOOLEAN,
    BOOLEAN_TEXT,
    EMPTY_LIST,
    INSTANT,
    LIST,
    NULL,
    NUMBER,
    NUMBER_TEXT,
    OBJECT,
    STRING,
    TEXTS,
    Scalars,
    kind_of,
    kind_set,
    path_of,
)

__all__ = [
    "ALL_OF",
    "ALL_ROWS",
    "AND",
    "ANY_OF",
    "BOOLEAN",
    "BOOLEAN_TEXT",
    "BOUNDS",
    "EMPTY_LIST",
    "EVERY_ROW",
    "INSTANT",
    "IN_ONE_ELEMENT",
    "LIST",
    "MOST_NAMES",
    "NOT",
    "NULL",
    "NUMBER",
    "NUMBER_TEXT",
    "OBJECT",
    "OF_KINDS",
    "ONE_OF_KINDS",
    "OR",
    "RANGE",
    "STRING",
    "TEXTS",
    "KeyIndex",
    "Keys",
    "LayeredTable",
    "Program",
    "Scalars",
    "Table",
    "Terms",
    "as_text",
    "copy_spans",
    "kind_of",
    "kind_set",
    "most_entries",
    "most_frequent",
    "patch_objects",
    "path_of",
    "regroup_lists",
    "select_all",
    "values_or_zeros",
]
