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
    """By default, the content decides."""
    filename: str = ""
    """Its ending is a hint at the format."""
    member: str | None = None
    """The files to read in an archive or a folder: a name, or a pattern such as `part-*`."""
    dataset: str | None = None
    """The array, sheet or JSON key to read, in a file that holds several."""
    charset: str | None = None
    """The text encoding, such as `cp1250`."""
    delimiter: Mark | None = None
    """Between columns: one character, `tab`, `space` or `::`."""
    quoting: Quoting | None = None
    """In CSV: whether a quote inside quotes is doubled or follows a backslash, whether cells are
    in single quotes, or whether quotes are plain text."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark."""
    header: bool | None = None
    """Whether the first row names the columns."""
    skip_lines: Annotated[int, Field(ge=0, le=10**9)] = 0
    """Lines to pass over at the top."""
    orient: Orient | None = None
    """For a JSON object: whether it is one record, or has a key for each column or each id."""


class ItemOptions(FileOptions):
    id_column: str | None = None
    """Or `none`, to number the rows."""
    first_id: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    """Where the numbering of rows starts. Needed if the resource already holds items."""
    ids_file: str | None = None
    """A second file of the archive, whose rows hold the ids and attributes of the first one's."""
    attribute_columns: str | None = None
    """Columns, `all` or `none`. By default, vectors keep all other columns, and sets keep none."""
    split_columns: str | None = None
    """Attributes such as `Comedy|Drama`, to be split into lists at `|`, `;` or `,`."""
    null_value: str | None = None
    """A text that stands for a missing attribute, such as `NA` or `?`."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Rewrites attributes such as `04/03/2021` and `4 Mar 2021` as ISO 8601 dates."""


class VectorOptions(ItemOptions):
    vector_columns: str | None = None
    """One column of lists; or several of numbers, as `x,y,z` or `first..last`."""


class SetOptions(ItemOptions):
    token_column: str | None = None
    """A row holds one token, and the rows with the same id make a set."""
    list_column: str | None = None
    """A cell holds a whole set."""
    text_column: str | None = None
    """Columns of text, for a collection with a tokenizer. Several are joined."""
    separator: Mark | None = None
    """Between the tokens of a line or a cell: one character, `tab` or `space`."""


class CodeOptions(FileOptions):
    code_column: str | None = None
    """The column of codes."""
    encoding: LocalEncoding | None = None
    """How the codes are written. `bytes` and `packbits` are for lists of packed bytes."""


def character(mark: str) -> str:
    return {"tab": "\t", "space": " "}.get(mark, mark)
