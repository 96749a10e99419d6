"""The manual's plots."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

FOLDER = Path(__file__).parents[1] / "docs" / "images"


@contextmanager
def figure(name: str, rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """Gives the panels to draw on, and then saves the figure."""
    canvas = Figure((max(4.6 * columns, 6), 3.3 * rows + 0.4), layout="constrained")
    yield canvas.subplots(rows, columns)
    for panel in canvas.axes:
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    FOLDER.mkdir(parents=True, exist_ok=True)
    canvas.savefig(FOLDER / f"{name}.png", dpi=110, metadata={"Software": None})
