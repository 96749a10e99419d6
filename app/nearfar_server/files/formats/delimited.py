"""CSV and its kin as a table.

The text is read in blocks. pyarrow splits a block that is plainly regular, and the csv module any
other, so that both give the same cells and every error has its line.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from nearfar_server.errors import InvalidError
from nearfar_server.files.cells import BLANKS
from nearfar_server.files.formats import rows
from nearfar_server.files.formats.layout import ONE_COLUMN, Layout
from nearfar_server.files.table import BATCH_ROWS, Batch, Table, grouped
from nearfar_server.files.text import Block, Line, Text

BLOCK_SIZE = 2 << 20

_IRREGULAR_SPACES = ("  ", " \n", "#", *"\t\v\f\x1c\x1d\x1e\x1f")


def delimited_table(text: Text, layout: Layout) -> Table:
    splitter, comma = _Splitter(text, layout), layout.has_decimal_commas()
    has_names = layout.has_header() or bool(layout.keys)
    table = Table(splitter.batches(), has_names, is_text=True, decimal_comma=comma)
    table.facts = {
        "format": "csv",
        "delimiter": None if layout.delimiter == ONE_COLUMN else layout.delimiter,
        "decimal": "comma" if comma else "point",
        "header": layout.has_header(),
        "skip_lines": layout.first_row.line - 1,
    }
    if splitter.quoting not in (None, "doubled") and layout.delimiter not in (" ", "::"):
        table.facts["quoting"] = splitter.quoting
    return table


class _Splitter:
    def __init__(self, text: Text, layout: Layout) -> None:
        self._layout, self._delimiter, self._names = layout, layout.delimiter, layout.names()
        self._blocks = text.blocks(BLOCK_SIZE, layout.first_row.line)
        self._header = layout.first_row.cells if layout.has_header() else None
        self._header_may_be_data = all(column.is_whole for column in layout.columns())
        self.quoting = text.options.quoting
        """Unless it is given, it is found from the first block that has quoted cells."""

    def batches(self) -> Iterator[Batch]:
        for number, block in enumerate(self._blocks):
            if not self.quoting and (number == 0 or '"' in block.text):
                is_cut = len(block.text) >= BLOCK_SIZE // 2
                self.quoting = rows.quoting_of(block.text, self._delimiter, is_cut)
            if batch := self._split_by_arrow(block, has_header=bool(self._header) and number == 0):
                step = 8 * BATCH_ROWS
                yield from (batch.rows(slice(at, at + step)) for at in range(0, len(batch), step))
                continue
            for lines, cells in grouped(self._split_by_csv(block)):
                yield Batch(lines, dict(zip(self._names, zip(*cells, strict=True), strict=True)))

    def _split_by_csv(self, first: Block) -> Iterator[tuple[int, list[str], int]]:
        """The rows of a block, and of those after it if a quoted cell reaches into them."""
        open_row: list[int] = []  # `split_rows` fills it.

        def lines() -> Iterator[Line]:
            for block in chain([first], self._blocks):
                yield from block.lines()
                if not open_row:
                    return

        width, quoting = len(self._names), self.quoting or "doubled"
        for line, cells in rows.split_rows(lines(), self._delimiter, quoting, open_row=open_row):
            is_first = line == self._layout.first_row.line
            if cells == self._header and (is_first or not self._header_may_be_data):
                continue  # Files that were joined end to end repeat their header.
            if len(cells) < width or any(cells[width:]):
                raise InvalidError(
                    f"line {line} has {len(rows.trimmed(cells))} cells, and line "
                    f"{self._layout.first_row.line} has {width}; fix the row, quote cells that "
                    "hold the delimiter, or set `delimiter` or `skip_lines`"
                )
            if keys := self._layout.keys:
                cells = [
                    cell.removeprefix(f"{key}=") for key, cell in zip(keys, cells, strict=False)
                ]
            yield line, cells[:width], sum(map(len, cells)) + width

    def _split_by_arrow(self, block: Block, has_header: bool) -> Batch | None:
        """None unless each line is one row of data."""
        import pyarrow
        import pyarrow.compute

        numbers, text = block
        if has_header:
            numbers, text = numbers[1:], text.partition("\n")[2]
        if not text or not self._is_plain(text):
            return None
        try:
            table = self._parsed(text.encode())
        except pyarrow.ArrowInvalid:
            return None
        columns = [column.combine_chunks() for column in table.columns]
        blanks = BLANKS.replace(self._delimiter, "").replace("\n", "")
        if any(blank in text for blank in blanks):
            columns = [pyarrow.compute.utf8_trim(column, BLANKS) for column in columns]
        # A blank row and a repeated header both show in the first cell.
        firsts = set(columns[0].to_pylist())
        if len(table) != len(numbers) or firsts & {"", *(self._header or ())[:1]}:
            return None
        return Batch(numbers, dict(zip(self._names, columns, strict=True)))

    def _is_plain(self, text: str) -> bool:
        """Whether pyarrow and the csv module agree on its cells."""
        if self._layout.keys or len(self._delimiter.encode()) > 1:
            return False
        if self._delimiter == " ":
            return text.isascii() and not any(mark in text for mark in _IRREGULAR_SPACES)
        if '"' not in text:
            return self.quoting in (None, "doubled", "none")
        is_doubled = self.quoting == "doubled" and '" ' not in text and '"=""' not in text
        return is_doubled and '"' not in rows.outside_quotes(text, self._delimiter, "doubled")

    def _parsed(self, data: bytes) -> Any:
        import pyarrow
        from pyarrow import csv

        return csv.read_csv(
            pyarrow.py_buffer(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=self._names),
            csv.ParseOptions(
                delimiter=self._delimiter,
                quote_char=self.quoting == "doubled" and '"',
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(self._names, pyarrow.string())
            ),
        )
