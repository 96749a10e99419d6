"""What a user can say about a file. Whatever is left out is inferred where that is safe."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from nearfar._codes import LocalEncoding

Format = Literal[
    "csv",
    "tsv",
    "jsonl",
    "ndjson",
    "parquet",
    "npy",
    "fvecs",
    "bvecs",
    "ivecs",
    "word2vec",
    "lines",
    "json",
    "npz",
    "arrow",
    "safetensors",
    "fbin",
    "ibin",
    "u8bin",
    "i8bin",
    "word2vec-binary",
    "mtx",
    "hdf5",
    "xlsx",
]
Mark = Annotated[str, Field(pattern=r'^(tab|space|::|[^"\r\n\x00])$')]
Quoting = Literal["doubled", "backslash", "single", "none"]
Orient = Literal["records", "columns", "index"]

NONE, ALL = "none", "all"
"""In place of the names of columns."""


class FileOptions(BaseModel):
    """A column is given by its name, in any case, or by its number from 1."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    format: Format | None = None
    """The file's format. By default it is detected from the content."""
    filename: str = ""
    """The file's name, whose extension helps to detect the format."""
    member: str | None = None
    """The files to read in an archive or a folder: a name, or a pattern such as `part-*`."""
    dataset: str | None = None
    """The array, sheet or JSON key to read, in a file that holds several."""
    charset: str | None = None
    """The text encoding, such as `cp1250`."""
    delimiter: Mark | None = None
    """What separates the columns: one character, `tab`, `space` or `::`."""
    quoting: Quoting | None = None
    """How CSV cells are quoted: a quote inside quotes is `doubled` or follows a `backslash`, cells
    are in `single` quotes, or there is no quoting (`none`)."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark of numbers in a text file."""
    header: bool | None = None
    """Whether the first row names the columns."""
    skip_lines: Annotated[int, Field(ge=0, le=10**9)] = 0
    """The number of lines to skip at the top of the file."""
    orient: Orient | None = None
    """How to read a JSON object: as one item (`records`), with a key for each column (`columns`),
    or with a key for each id (`index`)."""


class ItemOptions(FileOptions):
    id_column: str | None = None
    """The column that holds the ids, or `none` to number the rows."""
    first_id: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    """For a file without ids, the id of the first row. It is required if the resource already holds
    items."""
    ids_file: str | None = None
    """A second file in the archive that holds the ids and attributes. Rows are paired by order."""
    attribute_columns: str | None = None
    """The columns to keep as attributes: a list, `all` or `none`. By default, an index keeps all
    other columns, and a set collection keeps none."""
    split_columns: str | None = None
    """Attribute columns whose values, such as `Comedy|Drama`, are split into lists at `|`, `;` or
    `,`."""
    null_value: str | None = None
    """A text that stands for a missing attribute, such as `NA` or `?`."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first in dates such as `04/03/2021`. With it, such
    attributes are stored in ISO 8601 form."""


class VectorOptions(ItemOptions):
    vector_columns: str | None = None
    """Where the vectors are: one column of lists, or several columns of numbers, written as `x,y,z`
    or `first..last`."""


class SetOptions(ItemOptions):
    token_column: str | None = None
    """The column that holds one token per row. The rows with the same id form a set."""
    time_column: str | None = None
    """With one token per row, the column that holds the time of each, or `none`."""
    replace: bool = False
    """With one token per row, whether to replace each set that the file names. By default the
    tokens are added to it. A file of whole sets always replaces them."""
    list_column: str | None = None
    """The column that holds a whole set in each cell."""
    text_column: str | None = None
    """The columns that hold text, for a collection with a tokenizer. Several are concatenated."""
    separator: Mark | None = None
    """What separates the tokens in a line or a cell: one character, `tab` or `space`."""


class CodeOptions(FileOptions):
    code_column: str | None = None
    """The column that holds the codes."""
    encoding: LocalEncoding | None = None
    """How the codes are written. `bytes` and `packbits` are lists of packed bytes, padded on the
    left and on the right respectively."""


def character(mark: str) -> str:
    return {"tab": "\t", "space": " "}.get(mark, mark)
