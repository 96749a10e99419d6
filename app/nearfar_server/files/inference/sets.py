"""Where the sets of a file are: one a line, in a column, or in the rows of a long table."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

from nearfar_server.errors import InvalidError
from nearfar_server.files import names
from nearfar_server.files.cells import is_list, mostly
from nearfar_server.files.columns import Column, Type
from nearfar_server.files.formats.delimited import delimited_table
from nearfar_server.files.formats.layout import Layout
from nearfar_server.files.formats.reading import read_delimited
from nearfar_server.files.formats.words import read_lines
from nearfar_server.files.inference.ids import id_column
from nearfar_server.files.inference.long_tables import may_be_table, named_owner
from nearfar_server.files.options import NONE, SetOptions
from nearfar_server.files.readings import Evidence, Reading, choose, refusal, signs
from nearfar_server.files.table import Table, listing
from nearfar_server.files.text import Text

Option = Literal["token_column", "list_column", "text_column"]

_MEANINGS: dict[Option, str] = {
    "token_column": "if a row holds one token",
    "list_column": "if a cell holds a set",
    "text_column": "for a collection with a tokenizer",
}
_SEPARATORS = "\t|;,"


class Shape(NamedTuple):
    option: Option
    columns: list[str]


def lines_or_table(options: SetOptions, takes_text: bool | None, text: Text) -> Table:
    """Reads plain text as one set a line, unless the options or the lines speak of columns."""
    given = text.options  # For a later part of a folder, they hold what the first one showed.
    says_columns = any(getattr(options, name) for name in _MEANINGS) or given.header is not None
    if says_columns or given.format or given.delimiter or options.id_column not in (None, "1"):
        return read_delimited(text, by_spaces=bool(options.token_column))
    layout = Layout(text)
    if layout.header and (layout.is_regular or layout.has_familiar_names):
        return delimited_table(text, layout)
    if options.id_column:
        return delimited_table(text, layout) if layout.is_regular else read_lines(text)
    if not (layout.is_regular or takes_text):
        layout = Layout(text, by_spaces=True)
        if layout.is_regular and all(map(names.is_familiar, layout.first_row.cells)):
            return delimited_table(text, layout)
    if layout.is_regular and _may_have_columns(layout, text.file.suffix, takes_text):
        raise refusal("the lines may be sets, or rows of a table", _line_readings(layout))
    return read_lines(text)


def _may_have_columns(layout: Layout, suffix: str, takes_text: bool | None) -> bool:
    columns = layout.columns()
    if layout.delimiter == " ":
        return may_be_table(columns)
    if layout.delimiter == "::" or suffix in ("csv", "tsv"):
        return True
    if len(columns[0].cells) > 1 and len({one.type for one in columns}) > 1:
        return layout.delimiter == "\t" or not takes_text
    return not takes_text and (columns[0].distinct_share < 0.7 or may_be_table(columns))


def _line_readings(layout: Layout) -> list[Reading[None]]:
    found = [Reading(None, "format=lines", Evidence.POSSIBLE, "for one set per line")]
    if layout.header is None:
        found.append(Reading(None, "header=true", Evidence.POSSIBLE, "if line 1 names columns"))
    for number, column in enumerate(layout.columns()[1:], 2):
        option: Option | None = "token_column" if number == 2 else None
        if _holds_lists(column):
            option = "list_column"
        elif column.type == Type.TEXT and any(" " in cell for cell in column.filled):
            option = "text_column"
        if option:
            flags = f"header=false&id_column=1&{option}={number}"
            found.append(Reading(None, flags, Evidence.POSSIBLE, _MEANINGS[option]))
    return found


def id_and_shape(
    table: Table, options: SetOptions, takes_text: bool | None
) -> tuple[str | None, Shape]:
    """`takes_text` tells whether the collection has a tokenizer, if there is one yet."""
    kept = table.attribute_columns(options)
    named = _named_shape(table, options)
    doubt = f"it is unclear which of {listing(table.names)} holds the sets"
    shape = named or choose(doubt, list(_readings(table, options, kept, takes_text)))
    if shape.option == "text_column" and takes_text is False:
        raise InvalidError(
            "text_column: this collection has no `tokenizer`; create a collection with a tokenizer"
        )
    free = [name for name in table.names if name not in {*shape.columns, *kept}]
    if shape.option == "token_column":
        if (owner := _owner(table, options, free)) is None or options.id_column == NONE:
            raise InvalidError(
                "token_column: the column that identifies each token's set is unclear; pass "
                "`id_column=NAME`"
            )
        return owner, shape

    gather = Reading(None, "token_column=NAME", Evidence.POSSIBLE, "to gather their rows into sets")
    ids = id_column(
        table, options, free, lambda n: Evidence.CONTENT if table[n].is_unique else None, [gather]
    )
    if ids and not named and table[ids].repeats and table.facts["format"] != "lines":
        option = f"{shape.option}={shape.columns[0]}&id_column={ids}"
        keep = Reading(None, option, Evidence.POSSIBLE, "to keep the last row of each")
        raise refusal(f"the ids in {listing([ids])} repeat", [gather, keep])
    return ids, shape


def _named_shape(table: Table, options: SetOptions) -> Shape | None:
    named = {option: wanted for option in _MEANINGS if (wanted := getattr(options, option))}
    if len(named) > 1:
        raise InvalidError("give only one of `token_column`, `list_column` and `text_column`")
    for option, wanted in named.items():
        several = table.columns(option, wanted) if option == "text_column" else []
        return Shape(option, several or [table.column(option, wanted)])
    return None


def _readings(
    table: Table, options: SetOptions, kept: Sequence[str], takes_text: bool | None
) -> Iterator[Reading[Shape]]:
    def reading(option: Option, name: str, evidence: Evidence, **holds: bool) -> Reading[Shape]:
        flag, meaning = f"{option}={name}", _MEANINGS[option]
        return Reading(Shape(option, [name]), flag, evidence, meaning, signs(**holds))

    free = [n for n in table.names if not (names.is_row_labels(n) or n in kept)] or table.names
    owner = _owner(table, options, free) if len(free) > 1 else None
    others = [name for name in free if name != owner]
    lists = [name for name in others if _holds_lists(table[name])]
    lists = [named] if (named := names.first_named(others, names.LIST_NAMES)) else lists
    texts, tokens = _texts(table, others, bool(takes_text and not lists)), _tokens(table, others)

    by_collection = {True: Evidence.DECLARED, None: Evidence.CONTENT, False: Evidence.POSSIBLE}
    yield from (reading("text_column", name, by_collection[takes_text]) for name in texts)
    yield from (reading("list_column", name, Evidence.NAME) for name in lists)
    if owner and not table[owner].is_unique:
        for name in others if len(others) == 1 else tokens:
            yield reading("token_column", name, Evidence.CONTENT, repeats=True)
    elif owner and tokens:
        # With one row for each id, this is a catalogue, unless the names say otherwise.
        is_long = len(others) == 1 or names.stem(owner) in names.OWNER_NAMES
        evidence = Evidence.CONTENT if is_long else Evidence.POSSIBLE
        yield from (reading("token_column", name, evidence) for name in tokens)
    elif len(others) == 1 and not (texts or lists):
        yield reading("list_column", others[0], Evidence.CONTENT)
    for option, offered in (
        ("token_column", tokens),
        ("list_column", lists),
        ("text_column", texts),
    ):
        if not offered:
            yield reading(option, "NAME", Evidence.POSSIBLE)  # type: ignore[arg-type]


def _owner(table: Table, options: SetOptions, free: Sequence[str]) -> str | None:
    if options.id_column not in (None, NONE):
        return table.column("id_column", str(options.id_column))
    free = names.without_row_labels(free)
    alike = [name for name in free if name == table.index or names.is_id_like(name)]
    plain = [name for name in (*alike, *free) if not _holds_lists(table[name])]
    return named_owner(table, free) or next(iter(plain), None)


def _texts(table: Table, others: Sequence[str], takes_any: bool) -> list[str]:
    if named := names.first_named(others, names.TEXT_NAMES):
        return [named]
    texts = [name for name in others if table[name].type == Type.TEXT]
    alike = [name for name in texts if set(names.words(name)[-1:]) & set(names.TEXT_NAMES)]
    if alike or not takes_any:
        return alike
    return list(others) if len(others) == 1 else texts


def _tokens(table: Table, others: Sequence[str]) -> list[str]:
    if named := names.first_named(others, names.TOKEN_NAMES):
        return [named]
    alike = [name for name in others if names.is_id_like(name) and not table[name].has_blanks]
    return [name for name in alike if names.stem(name) not in names.OWNER_NAMES]


def _holds_lists(column: Column) -> bool:
    return mostly(lambda cell: is_list(cell) or "|" in str(cell), column.filled)


def separator_of(sample: Sequence[Any]) -> str:
    """The mark that most cells have between their tokens, or else a space."""
    texts = [cell for cell in sample if isinstance(cell, str)]
    counts = {mark: sum(mark in text for text in texts) for mark in _SEPARATORS}
    best = max(counts, key=counts.__getitem__)
    parts = [part for text in texts if best in text for part in text.split(best)]
    by_spaces = sum(" " in text and best not in text for text in texts)
    is_prose = best in ",;" and sum(len(part.split()) for part in parts) > 3 * len(parts)
    return best if counts[best] >= max(by_spaces, 1) and not is_prose else " "
