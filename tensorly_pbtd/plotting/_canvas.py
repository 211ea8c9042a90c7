"""Figures, axes and text that fits on them."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

EMPTY = "Empty model: nothing stands above the noise"
LETTER = 0.62  # a generous width of a letter, over the font's size
_DOTS = "\N{HORIZONTAL ELLIPSIS}"


def new_figure(width: float, height: float) -> Figure:
    return plt.figure(figsize=(width, height), layout="constrained")


def given_axes(axes: Any, count: int, name: str = "axes") -> list[Axes]:
    """The caller's axes as a flat list."""
    flat = list(np.ravel(np.array(axes, dtype=object)))
    for item in flat:
        if not isinstance(item, Axes):
            raise TypeError(f"{name} must be Matplotlib axes, but got {type(item).__name__}.")
    if len(flat) != count:
        raise ValueError(f"This plot needs {count} axes, but {name} holds {len(flat)}.")
    return flat


def one_axes(ax: Any, width: float, height: float) -> Axes:
    if ax is None:
        return new_figure(width, height).add_subplot()
    return given_axes(ax, 1, "ax")[0]


def figure_of(ax: Axes) -> Figure:
    """The whole figure, even if the axes lie in a subfigure."""
    figure: Any = ax.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def size_of(ax: Axes) -> tuple[float, float]:
    """Width and height in points."""
    scale = 72 / figure_of(ax).dpi
    return ax.bbox.width * scale, ax.bbox.height * scale


def font_size(setting: str = "font.size") -> float:
    settings: Any = mpl.rcParams
    return FontProperties(size=settings[setting]).get_size_in_points()


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    if mpl.rcParams["text.parse_math"]:
        return text.replace("$", r"\$")
    return text


def shortened(texts: Sequence[str], most: int) -> list[str]:
    """One line each, cut where that keeps the most labels distinct."""
    lines = [" ".join(text.split()) for text in texts]
    letters = zip(*(line for line in lines if len(line) > most), strict=False)
    shared = next((i for i, same in enumerate(letters) if len(set(same)) > 1), 0)
    start = max(shared - most // 2, 0)
    cuts: list[Callable[[str], str]] = [
        lambda line: line[: most - 1] + _DOTS,
        lambda line: line[: most // 2] + _DOTS + line[-((most - 1) // 2) :],
        lambda line: _DOTS + line[start : start + most - 2] + _DOTS,
    ]
    options = ([cut(line) if len(line) > most else line for line in lines] for cut in cuts)
    return max(options, key=lambda option: len(set(option)))


def wrapped(text: str, points: float, lines: int = 2) -> str:
    width = max(int(points / (LETTER * font_size())), 10)
    return textwrap.fill(text, width, max_lines=lines, placeholder=_DOTS)


def make_room(figure: Figure) -> None:
    """Grow our own figure by the height of its upright labels, which would squeeze the panels."""
    rows: dict[float, int] = {}
    for ax in figure.axes:
        upright = [len(text.get_text()) for text in ax.get_xticklabels() if text.get_rotation()]
        row = round(ax.get_position().y0, 3)
        rows[row] = max([rows.get(row, 0), *upright])
    extra = sum(rows.values()) * LETTER * font_size("xtick.labelsize") / 72
    figure.set_figheight(figure.get_figheight() + 0.8 * extra)


def tidy(ax: Axes) -> None:
    ax.spines[["top", "right"]].set_visible(False)


def note(ax: Axes, text: str) -> None:
    """Words in the place of a plot."""
    text = wrapped(text, size_of(ax)[0], 4)
    ax.text(0.5, 0.6, text, ha="center", va="center", color="0.35", transform=ax.transAxes)
