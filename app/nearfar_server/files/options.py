"""What a user can say about a file. Whatever is left out is inferred where that is safe."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from nearfar._codes import Encoding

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
]
Mark = Annotated[str, Field(pattern=r'^(tab|space|::|[^"\r\n\x00])$')]

NONE = "none"
"""In place of a column's name: there is no such column."""


class FileOptions(BaseModel):
    """A column is given by its name, in any case, or by its number from 1."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    format: Format | None = None
    filename: str = ""
    """Its ending is a hint at the format."""
    charset: str | None = None
    """The text encoding, such as `cp1250`."""
    delimiter: Mark | None = None
    """Between columns: one character, `tab`, `space` or `::`."""
    decimal: Literal["point", "comma"] | None = None
    header: bool | None = None
    """Whether the first row names the columns."""
    skip_lines: Annotated[int, Field(ge=0, le=10**9)] = 0


class ItemOptions(FileOptions):
    id_column: str | None = None
    """Or `none`, to number the rows."""
    first_id: Annotated[int, Field(ge=0, lt=2**63)] | None = None
    """Where the numbering of rows starts. Needed if the resource already holds items."""


class VectorOptions(ItemOptions):
    vector_columns: str | None = None
    """One column of lists; or several of numbers, as `x,y,z` or `first..last`."""
    attribute_columns: str | None = None
    """Columns, or `none`. By default, all the others."""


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
    encoding: Encoding | None = None


def character(mark: str) -> str:
    return {"tab": "\t", "space": " "}.get(mark, mark)
