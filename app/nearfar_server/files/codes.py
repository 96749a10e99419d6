"""Codes from a file: one a line, a column of a table, or the rows of a matrix."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from nearfar import InvalidRequestError
from nearfar._codes import check_padding, decode
from nearfar_server.errors import InvalidError
from nearfar_server.files import cells
from nearfar_server.files.cells import Sparse
from nearfar_server.files.formats.reading import read_delimited, table_of
from nearfar_server.files.inference.codes import code_column, evident_bits, evident_encoding
from nearfar_server.files.options import CodeOptions
from nearfar_server.files.source import Source
from nearfar_server.files.table import Batch


class CodeReader:
    """`bits` is that of the filter, if there is one yet. Otherwise the codes must show it."""

    def __init__(self, source: Source, options: CodeOptions, bits: int | None = None) -> None:
        by_spaces = options.encoding != "positions"
        table = self._table = table_of(source, partial(read_delimited, by_spaces=by_spaces))
        self._column = code_column(table, options)
        self.bits = bits or evident_bits(table, self._column, options.encoding)
        self.encoding = options.encoding or evident_encoding(
            table[self._column], self.bits, self._decodes
        )
        is_guess = source.facts.get("header") and options.header is None and len(table.names) == 1
        if is_guess and self._decodes(self._column, self.encoding):
            raise InvalidError(
                "the first line may be a header or a code; pass `header=true` or `header=false`"
            )
        if options.encoding is None:
            sample = [
                cell for cell in table[self._column].filled if self._decodes(cell, self.encoding)
            ]
            check_padding([_code(cell, self.encoding) for cell in sample], self.encoding, self.bits)
        source.facts |= {"code_column": self._column, "encoding": self.encoding}

    def __iter__(self) -> Iterator[tuple[Batch, list[Any]]]:
        for batch in self._table.batches:
            yield batch, batch.read(self._column, lambda cell: _code(cell, self.encoding))

    def _decodes(self, cell: Any, encoding: str) -> bool:
        with suppress(InvalidRequestError, ValueError):
            decode([_code(cell, encoding)], encoding, self.bits)
            return encoding != "int" or self.bits <= 64
        return False


def _code(cell: Any, encoding: str) -> Any:
    """As `decode` takes it."""
    if isinstance(cell, Sparse):
        return cell.indices[cell.values != 0].tolist()
    if encoding == "bits" and cells.is_list(cell):
        bits = np.array(cells.values_of(cell), object)
        return "".join("1" if bit in (1, "1") else "0" if bit in (0, "0") else "?" for bit in bits)
    if encoding in ("positions", "bytes", "packbits") and not isinstance(cell, bytes):
        return cells.tokens_of(cell, "," if isinstance(cell, str) and "," in cell else " ")
    if encoding == "int" and isinstance(cell, str) and cells.is_whole(cell):
        return int(cell.replace("−", "-"))
    if encoding == "hex" and isinstance(cell, str | bytes):
        return cell.hex() if isinstance(cell, bytes) else cell.lower().removeprefix("0x")
    return cell
