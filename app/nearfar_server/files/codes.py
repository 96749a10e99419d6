"""Codes from a file: one a line, or a column of a table."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, get_args

from nearfar import InvalidRequestError
from nearfar._codes import Encoding, decode
from nearfar_server.errors import InvalidError
from nearfar_server.files import cells, roles
from nearfar_server.files.cells import is_whole, mostly
from nearfar_server.files.formats import evident_format, table_of
from nearfar_server.files.options import CodeOptions
from nearfar_server.files.source import Source
from nearfar_server.files.table import Batch, listing

_HEX = re.compile(r"(?:0x)?([0-9a-f]{8,})", re.IGNORECASE)
_BITS_A_CHARACTER = {"bits": 1, "hex": 4}


class CodeReader:
    """`bits` is that of the filter, if there is one yet. Else hex codes and bit strings show it."""

    def __init__(self, source: Source, options: CodeOptions, bits: int | None = None) -> None:
        table = self._table = table_of(
            source, evident_format(source), by_spaces=options.encoding != "positions"
        )
        names = [name for name in table.names if not roles.is_row_labels(name)] or table.names
        if options.code_column:
            names = [table.column("code_column", options.code_column)]
        elif named := roles.first_named(names, roles.CODE_NAMES):
            names = [named]
        elif len(names) > 1:
            others = [name for name in names if not roles.is_id_like(name)]
            names = [name for name in others if mostly(_is_hex, table.sample(name))] or others
        if len(names) != 1:
            raise InvalidError(
                f"which of {listing(table.names)} holds the codes? Say `code_column=NAME`"
            )
        (self._column,) = names
        self.bits = bits or self._evident_bits(options.encoding)
        self.encoding = options.encoding or self._evident_encoding()
        is_guess = source.facts.get("header") and options.header is None and len(table.names) == 1
        if is_guess and self._decodes(self._column, self.encoding):
            raise InvalidError(
                "the first line may be a header or a code; say `header=true` or `header=false`"
            )
        source.facts |= {"code_column": self._column, "encoding": self.encoding}

    def __iter__(self) -> Iterator[tuple[Batch, list[Any]]]:
        for batch in self._table.batches:
            yield batch, batch.read(self._column, lambda cell: _code(cell, self.encoding))

    def _evident_bits(self, encoding: str | None) -> int:
        sample = self._table.sample(self._column)
        digits = [_HEX.sub(r"\1", cell) for cell in sample if _is_hex(cell)]
        if 2 * len(digits) >= len(sample) and encoding in (None, *_BITS_A_CHARACTER):
            text, length = "".join(digits), sorted(map(len, digits))[len(digits) // 2]
            form = encoding or ("bits" if not text.strip("01") else "hex")
            if encoding or form == "bits" or not text.isdecimal():
                return length * _BITS_A_CHARACTER[form]
        raise InvalidError("the codes do not show how long they are; say `bits=NUMBER`")

    def _evident_encoding(self) -> str:
        sample = self._table.sample(self._column)[:50]
        counts = {
            form: sum(self._decodes(cell, form) for cell in sample)
            for form in get_args(Encoding)
            if form != "positions" or mostly(cells.is_list, sample)
        }
        fits = [form for form, count in counts.items() if count == max(counts.values())]
        is_padded = any(isinstance(cell, str) and re.match("0.", cell) for cell in sample)
        if {"hex", "int"} <= set(fits) and counts["hex"] and not is_padded:
            raise InvalidError(
                "the codes may be hex or decimal; say `encoding=hex` or `encoding=int`"
            )
        return str(fits[0])

    def _decodes(self, cell: Any, encoding: str) -> bool:
        with suppress(InvalidRequestError, ValueError):
            decode([_code(cell, encoding)], encoding, self.bits)
            return encoding != "int" or self.bits <= 64
        return False


def _is_hex(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_HEX.fullmatch(cell))


def _code(cell: Any, encoding: str) -> Any:
    if encoding == "positions":
        return cells.tokens_of(cell, "," if isinstance(cell, str) and "," in cell else " ")
    if encoding == "int" and isinstance(cell, str) and is_whole(cell):
        return int(cell.replace("−", "-"))
    if encoding == "hex" and isinstance(cell, str | bytes):
        return cell.hex() if isinstance(cell, bytes) else cell.lower().removeprefix("0x")
    return cell
