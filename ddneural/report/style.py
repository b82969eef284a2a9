"""The look that all figures share."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

Dashes = Literal["-", "--", ":", ""]

NEURAL, LQR, LOGS, INK, FAILURE = "#1763a6", "#e07b00", "#7d8590", "#24292f", "#c4262e"
DECREASING, CERTIFIED = "#e9f4e4", "#bcd9f2"
FORBIDDEN, START = "#f3c5c5", "#7b3fb5"

_WIDTH = 9.6
_LEFT, _RIGHT, _BELOW, _ABOVE, _LEGEND = 0.72, 0.16, 0.5, 0.26, 0.3  # inches around each panel
_LONGEST_LABEL = 32

_SETTINGS: dict[Any, Any] = {
    "axes.edgecolor": LOGS,
    "axes.formatter.limits": (-3, 4),
    "axes.linewidth": 0.7,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.xmargin": 0,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "svg.fonttype": "none",
    "svg.hashsalt": "ddneural",
    "text.parse_math": False,  # a signal may be called $x$
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
}


def house_style() -> AbstractContextManager[None]:
    """Settings for drawing, whatever the user's own are."""
    return matplotlib.style.context(["default", _SETTINGS])


def panels(count: int, height: float, columns: int | None = None) -> tuple[Figure, list[Axes]]:
    """A page-wide figure with room for a legend on top. Fixed margins cost half of a layout engine."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3)
    rows = math.ceil(count / columns)
    total = rows * height + _LEGEND
    figure = Figure(figsize=(_WIDTH, total))
    cell = _WIDTH / columns
    axes = []
    for k in range(count):
        left, bottom = k % columns * cell + _LEFT, (rows - 1 - k // columns) * height + _BELOW
        size = (cell - _LEFT - _RIGHT) / _WIDTH, (height - _BELOW - _ABOVE) / total
        axes.append(figure.add_axes((left / _WIDTH, bottom / total, *size)))
        for axis in (axes[-1].xaxis, axes[-1].yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, axes


def label(axes: Axes, x: str, y: str) -> None:
    x, y = (name if len(name) <= _LONGEST_LABEL else f"{name[: _LONGEST_LABEL - 1]}…" for name in (x, y))
    axes.set_xlabel(x)
    axes.set_ylabel(y)


def legend(figure: Figure, handles: Sequence[Artist]) -> None:
    figure.legend(handles=handles, loc="upper center", ncols=len(handles), columnspacing=0.9)


def note(figure: Figure, text: str, colour: str) -> None:
    """A line between the legend and panels that have no titles."""
    figure.text(0.5, 1 - (_LEGEND + _ABOVE / 2) / figure.get_figheight(), text, color=colour, ha="center")


def key(text: str, colour: str, style: Dashes = "-", marker: str = "") -> Line2D:
    """A legend's entry for a line or a marker."""
    return Line2D([], [], color=colour, linestyle=style, marker=marker, label=text, markeredgewidth=1.5)
