"""The flags that say how to read a file, which several commands share."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

File = Annotated[Path, typer.Argument(exists=True, dir_okay=False)]

_FLAGS: dict[str, tuple[type, str]] = {
    "format": (str, "csv, tsv, jsonl, parquet, npy, fvecs, bvecs, ivecs, word2vec or lines."),
    "charset": (str, "The text encoding, such as cp1250."),
    "delimiter": (str, "Between columns: one character, tab or space."),
    "decimal": (str, "The decimal mark: point or comma."),
    "header": (bool, "Whether the first row names the columns."),
    "skip_lines": (int, "Lines to pass over at the top."),
    "id_column": (str, "A name or a number; or none, to number the rows."),
    "first_id": (int, "Where the numbering of rows starts."),
    "vector_columns": (str, "Vectors: one column of lists, or x,y,z, or first..last."),
    "attribute_columns": (str, "Vectors: the columns to keep, or none."),
    "token_column": (str, "Sets: a row holds one token of its id's set."),
    "list_column": (str, "Sets: a cell holds a whole set."),
    "text_column": (str, "Sets: columns of text, to be tokenized."),
    "separator": (str, "Sets: between tokens; one character, tab or space."),
    "code_column": (str, "Filters: the column of codes."),
    "encoding": (str, "Filters: hex, base64, bits, int or positions."),
}
_PANEL = "Reading the file (inferred where that is safe)"


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the flags, and hands it those that were used as `reading`."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _FLAGS}
        command(**arguments, reading={name: one for name, one in flags.items() if one is not None})

    added = {
        name: Annotated[kind | None, typer.Option(help=text, rich_help_panel=_PANEL)]
        for name, (kind, text) in _FLAGS.items()
    }
    own = [one for name, one in inspect.signature(command).parameters.items() if name != "reading"]
    keyword = inspect.Parameter.KEYWORD_ONLY
    own += [inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in added.items()]
    run.__signature__ = inspect.Signature(own)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in own}
    return run
