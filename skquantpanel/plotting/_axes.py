"""What the displays share: axes, labels that stay text, and rows of intervals."""

import textwrap
from typing import Any

import numpy as np

from .._panel.ids import show
from .._typing import Floats

#: Rows are labelled one by one up to this many.
MOST_LABELS = 60


def pyplot() -> Any:
    """Import matplotlib, or say how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install skquantpanel's 'plot' extra.") from error
    return pyplot


def new_axes(ax: Any, size: tuple[float, float]) -> Any:
    """Return the given axes, or those of a new figure."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def plain(label: Any, width: int = 40, lines: int = 1) -> str:
    """Spell a name as literal text, shortened in the middle if it is too long."""
    text = " ".join((label if isinstance(label, str) else show(label)).split())
    room = width * lines
    if len(text) > room:
        text = f"{text[: room // 2]}…{text[len(text) - (room - 1) // 2 :]}"
    return (textwrap.fill(text, width) if lines > 1 else text).replace("$", r"\$")


def rows_size(count: int, spacing: float = 0.15) -> tuple[float, float]:
    """Return a figure size with room for this many rows of intervals."""
    return 7.0, max(1.6 + spacing * count, 3.2) if count <= MOST_LABELS else 6.0


def draw_intervals(
    ax: Any, places: Floats, values: Floats, ends: Floats, **style: Any
) -> tuple[Any, Any]:
    """Draw a point and an interval in each row, and return their artists."""
    crowded = len(places) > MOST_LABELS
    style = {"marker": "o", "linestyle": "none", "markersize": 1.5 if crowded else 4, **style}
    (points,) = ax.plot(values, places, zorder=3, **style)
    width = min(1.4, 200 / len(places))
    return points, ax.hlines(places, *ends.T, color=points.get_color(), linewidth=width, alpha=0.5)


def label_rows(ax: Any, labels: np.ndarray, kind: str) -> None:
    """Name each row or, when they are many, evenly spaced ones."""
    count = len(labels)
    places = np.arange(count) if count <= MOST_LABELS else np.linspace(0, count - 1, 20).astype(int)
    ax.set_yticks(
        places,
        [plain(label, 28) for label in labels[places]],
        fontsize=8 if len(places) > 15 else None,
    )
    ax.set_ylim(-0.7 - count / 100, count - 0.3 + count / 100)
    if count > MOST_LABELS:
        ax.set_ylabel(f"{count:,} {kind}, {len(places)} of them named")
