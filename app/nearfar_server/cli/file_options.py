"""The flags that say how to read a file, which several commands share."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

STANDARD_INPUT = Path("-")

Files = Annotated[
    list[Path],
    typer.Argument(
        exists=True,
        allow_dash=True,
        help="Files or a folder, read as one table; - is standard input.",
    ),
]

_FLAGS: dict[str, tuple[type, str]] = {
    "format": (str, "Such as csv, jsonl, lines or fbin. By default it is detected."),
    "member": (str, "The files to read in a folder or an archive: a name, or a pattern."),
    "dataset": (str, "The array, sheet or JSON key to read."),
    "charset": (str, "The text encoding, such as cp1250."),
    "delimiter": (str, "What separates columns: one character, tab or space."),
    "quoting": (str, "How CSV cells are quoted: doubled, backslash, single or none."),
    "decimal": (str, "The decimal mark: point or comma."),
    "header": (bool, "Whether the first row names the columns."),
    "skip_lines": (int, "The number of lines to skip at the top."),
    "orient": (str, "What a JSON object holds: records (one item), columns or index (ids)."),
    "id_column": (str, "The column of ids, by name or number; none numbers the rows."),
    "first_id": (int, "For a file without ids, the id of the first row."),
    "ids_file": (str, "A second file, whose rows hold the ids and attributes."),
    "vector_columns": (str, "Vectors: one column of lists, or x,y,z, or first..last."),
    "attribute_columns": (str, "Columns to keep as attributes, all or none. Sets default to none."),
    "split_columns": (str, "Attributes such as Comedy|Drama, to be split into lists."),
    "null_value": (str, "A text that stands for a missing attribute."),
    "date_order": (str, "dmy or mdy: the order of day and month in dates such as 04/03/2021."),
    "token_column": (str, "Sets: the column with one token per row, grouped by id."),
    "time_column": (str, "Sets: with one token per row, the column of times, or none."),
    "replace": (bool, "Sets: with one token per row, replace each set instead of adding to it."),
    "list_column": (str, "Sets: the column with a whole set in each cell."),
    "text_column": (str, "Sets: columns of text, to be tokenized."),
    "separator": (str, "Sets: what separates tokens: one character, tab or space."),
    "code_column": (str, "Filters: the column of codes."),
    "encoding": (str, "Filters: hex, base64, bits, int, positions, bytes or packbits."),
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
