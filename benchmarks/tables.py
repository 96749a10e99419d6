"""The tables of ratios, as printed and as published in the manual."""

from collections.abc import Iterable
from pathlib import Path

from benchmarks.harness import Row

MANUAL = Path(__file__).parents[1] / "docs" / "benchmarks.md"
HEADER = "| Work | nearfar | Peer | Ratio | Quality |\n|---|---|---|---|---|"


def markdown(row: Row) -> str:
    ratio = f"{row.ratio:.{1 if row.ratio >= 10 else 2}f}×"
    ratio += " (lower is better)" if row.at_most else ""
    return f"| {' | '.join((row.work, row.ours, row.peer, ratio, row.quality))} |"


def verdict(row: Row) -> str:
    """Printed after the row. The manual does not show targets."""
    if row.target is None:
        return ""
    outcome = "met" if row.reached else "MISSED"
    return f"target {'≤' if row.at_most else '≥'} {row.target:g}×: {outcome}"


def without_repeats(rows: list[Row]) -> list[Row]:
    """Every row that has no group, and the worst row of each group."""

    def merit(row: Row) -> float:
        return -row.ratio if row.at_most else row.ratio

    def worst_of(group: str) -> Row:
        return min((row for row in rows if row.group == group), key=merit)

    return [row for row in rows if not row.group or row is worst_of(row.group)]


def mark_of(name: str) -> str:
    """Each table in the manual lies between two of these comments."""
    return f"<!-- {name} -->"


def read_table(name: str) -> list[dict[str, str]]:
    _, table, _ = MANUAL.read_text().split(mark_of(name))
    header, _, *rows = (line[2:-2].split(" | ") for line in table.strip().splitlines())
    return [dict(zip(header, cells, strict=True)) for cells in rows]


def replace_table(name: str, lines: Iterable[str]) -> None:
    mark = mark_of(name)
    before, _, after = MANUAL.read_text().split(mark)
    MANUAL.write_text("\n".join([before + mark, "", *lines, "", mark + after]))


def publish(suite: str, rows: list[Row]) -> None:
    replace_table(suite, [HEADER, *map(markdown, without_repeats(rows))])
