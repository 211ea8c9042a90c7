"""The report's pictures over two modes, and that of the halves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.amounts import unscale_terms
from ..structure.terms import Terms
from ._canvas import figure_of, literal, new_figure, shortened, tidy
from ._loadings import grid_for
from ._modes import Mode, label_mode
from ._styles import add_legend, style_of
from ._view import View

_MOST_MAPS = 12
_LONGEST_NAME = 30


def is_numeric(mode: Mode) -> bool:
    return mode.values is not None and mode.values.dtype.kind in "iuf" and mode.suits_lines


def find_mapped_modes(modes: Sequence[Mode]) -> list[Mode]:
    """Return the last two modes that have numeric axes, or none."""
    numeric = [mode for mode in modes if is_numeric(mode)]
    if len(numeric) > 1:
        return numeric[-2:]
    return []


def draw_image(
    ax: Axes, image: np.ndarray, rows: Mode, columns: Mode, label: str | None = None
) -> None:
    """Draw a matrix on its modes' axes, in two colours if it has both signs."""
    top = float(np.nanmax(np.abs(image), initial=0)) or 1.0
    is_signed = bool(np.nanmin(image, initial=0) < -0.02 * top)
    x, y = (m.positions if is_numeric(m) else np.arange(m.length) for m in (columns, rows))
    style: dict[str, Any] = {"cmap": "RdBu_r" if is_signed else "viridis", "rasterized": True}
    image = image[np.ix_(np.argsort(y), np.argsort(x))]
    drawn = ax.pcolormesh(np.sort(x), np.sort(y), image, vmin=-top * is_signed, vmax=top, **style)
    names = shortened([columns.name, rows.name], _LONGEST_NAME)
    ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    figure_of(ax).colorbar(drawn, ax=ax, label=label, shrink=0.9)


def plot_component_maps(view: View, rows: Mode, columns: Mode) -> Figure:
    """Plot each block over two modes, in the slice of the others where it is strongest."""
    assert view.fit is not None
    blocks = unscale_terms(view.fit).blocks()
    chosen = list(view.columns)[:_MOST_MAPS]
    down, across = grid_for(len(chosen))
    figure = new_figure(4.0 * across, 3.1 * down)
    kept = (rows.number, columns.number)
    for place, t in enumerate(chosen, 1):
        core, factors = blocks[t]
        strongest = [
            u if n in kept else u[[np.argmax(np.sum(u**2, 1))]] for n, u in enumerate(factors)
        ]
        image = Terms.from_blocks([blocks[t]._replace(core=core, factors=strongest)]).to_tensor()
        ax = figure.add_subplot(down, across, place, title=view.name(t))
        draw_image(ax, image.reshape(rows.length, columns.length), rows, columns)
    return figure


def plot_residual_maps(residuals: np.ndarray, rows: Mode, columns: Mode) -> Figure:
    """Plot the residuals' mean and their root mean square, over all other modes."""
    stack = np.moveaxis(residuals, (rows.number, columns.number), (0, 1))
    stack = stack.reshape(rows.length, columns.length, -1)
    counts = np.sum(~np.isnan(stack), axis=2)
    mean, square = (np.nansum(v, 2) / np.where(counts, counts, np.nan) for v in (stack, stack**2))
    left, right = (figure := new_figure(9.5, 3.6)).subplots(1, 2)
    draw_image(left, mean, rows, columns, "mean residual")
    draw_image(right, np.sqrt(square), rows, columns, "root mean square")
    return figure


def plot_halves(view: View, halves: Sequence[Terms], modes: Sequence[Mode]) -> Figure:
    """Plot the loadings of two refits of the pruned fit over each other."""
    down, across = grid_for(len(modes))
    figure = new_figure(max(4.8 * across, 6.5), 0.5 + 3.0 * down)
    for place, mode in enumerate(modes, 1):
        ax = figure.add_subplot(down, across, place)
        n = mode.number
        as_line = mode.suits_lines
        series = [(t, k) for t, own in view.columns.items() for k in range(len(own[n]))]
        rows = np.argsort(mode.positions) if as_line else np.arange(mode.length)
        for column, (t, k) in enumerate(series):
            x = (
                mode.positions[rows]
                if as_line
                else rows + 0.8 * ((column + 0.5) / len(series) - 0.5)
            )
            for half, form in zip(halves, ("-", "--") if as_line else "ox", strict=True):
                colour = style_of(view, t, k).colour
                ax.plot(
                    x, half.factors[n][rows, column], form, color=colour, markerfacecolor="none"
                )
        label_mode(ax, mode, as_line)
        ax.set_ylabel("loading")
        tidy(ax)
    add_legend(figure, view, list(view.columns), [mode.number for mode in modes], {"bar"})
    return figure
