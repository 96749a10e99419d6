"""Excel workbooks. A sheet is written out as CSV, and then read as any other."""

import csv
import warnings
from datetime import date, datetime, time
from typing import Any

from nearfar_server.files import archives
from nearfar_server.files.formats.delimited import delimited_table
from nearfar_server.files.formats.extras import require_extra
from nearfar_server.files.formats.layout import Layout
from nearfar_server.files.options import FileOptions
from nearfar_server.files.readings import Evidence, Reading, choose
from nearfar_server.files.streams import File, reporting_damage
from nearfar_server.files.table import NoRowsError, Table, no_such_dataset
from nearfar_server.files.text import Text

_WRITTEN_AS = {"charset": "utf-8", "delimiter": ",", "quoting": "doubled", "decimal": "point"}

# It warns of the styles and extensions that it skips, none of which hold data.
warnings.filterwarnings("ignore", module="openpyxl")


def read_xlsx(file: File, options: FileOptions) -> Table:
    require_extra("openpyxl", "an Excel workbook")
    import openpyxl

    members = archives.zip_members(file)
    file.count(sum(member.size for member in members))
    shared_texts = sum(member.size for member in members if "sharedStrings" in member.name)
    file.workspace.limits.hold(8 * shared_texts, "the workbook")
    with file.path.open("rb") as stream, reporting_damage("the workbook"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        sheet = _sheet(book, options.dataset)
        written = _as_csv(file, sheet)
    file.uncount()
    text = Text(written, options.model_copy(update=_WRITTEN_AS))
    table = delimited_table(text, Layout(text))
    kept = {name: table.facts[name] for name in ("header", "skip_lines")}
    table.facts = {"dataset": sheet.title} | kept
    return table


def _sheet(book: Any, wanted: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    for sheet in sheets.values():
        sheet.reset_dimensions()  # Some writers declare too few rows.
    if wanted and wanted not in sheets:
        raise no_such_dataset(wanted, sheets)
    readings = [
        Reading(sheet, f"dataset={name}", Evidence.CONTENT)
        for name, sheet in sheets.items()
        if wanted in (None, name) and any(map(any, sheet.iter_rows(max_row=200, values_only=True)))
    ]
    if not readings:
        raise NoRowsError("the workbook has no rows of data")
    return choose("the workbook has several sheets", readings)


def _as_csv(file: File, sheet: Any) -> File:
    path, width = file.temporary_path(), 0
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer, size = csv.writer(stream), 0
        for row in sheet.iter_rows(values_only=True):
            file.workspace.check()
            width = max(width, len(row))  # A row is stored without the empty cells at its end.
            size += writer.writerow([*map(_text, row), *[""] * (width - len(row))])
            file.count(size)
    return File(file.name, path, file.workspace)


def _text(cell: Any) -> Any:
    if isinstance(cell, datetime) and cell.time() == time():
        cell = cell.date()
    return cell.isoformat() if isinstance(cell, date | time) else cell
