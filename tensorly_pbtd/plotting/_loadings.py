"""Factor columns, with their credible intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..structure.checks import as_choice, as_mode
from ._canvas import EMPTY, figure_of, given_axes, make_room, new_figure, note, tidy
from ._groups import Groups, draw_lanes, read_view_groups
from ._modes import Mode, label_mode, read_modes
from ._styles import add_legend, style_of
from ._view import View, view_of

_MOST_BARS = 72  # more would be too thin to show their colour, so they become points
_MOST_STRIPES = 30
_CROWDED, _FAINT = 4, 1e-3  # among more columns, one with less of the strongest's energy is faded


def mark_for(view: View, mode: Mode, blocks: Sequence[int], kind: str = "auto") -> str:
    """One of ``"line"``, ``"bar"`` and ``"point"``."""
    if kind != "auto":
        return kind
    if mode.suits_lines:
        return "line"
    count = mode.length * sum(len(view.columns[t][mode.number]) for t in blocks)
    if count <= _MOST_BARS:
        return "bar"
    return "point"


def draw_loadings(ax: Axes, view: View, mode: Mode, blocks: Sequence[int], mark: str) -> None:
    n = mode.number
    means = view.terms.factors[n]
    ends = view.factor_interval(n)
    series = [(t, k, at) for t in blocks for k, at in enumerate(view.columns[t][n])]
    rows = np.argsort(mode.positions) if mark == "line" else np.arange(mode.length)
    width = 0.8 / max(len(series), 1)
    shares = view.shares(n)
    faint = _FAINT * max(shares[at] for *_, at in series) if len(series) > _CROWDED else 0
    for place, (t, k, at) in enumerate(series):
        style = style_of(view, t, k)
        y = means[rows, at]
        alpha = 0.15 if shares[at] < faint else 1.0
        label = view.name(t) if view.is_cp else f"{view.name(t)}, column {k}"
        if mark == "line":
            x = mode.positions[rows]
            depth = 2 + alpha - place / len(series) / 2  # the strongest on top
            every = len(x) // 12 + 1
            ax.plot(x, y, label=label, zorder=depth, alpha=alpha, markevery=every, **style.line())
        else:
            x = rows - 0.4 + (place + 0.5) * width
            if mark == "bar":
                ax.bar(x, y, width, label=label, alpha=None if alpha == 1 else 0.25, **style.bar())
            else:
                size = 3.5 if mode.length <= 60 else 1.8
                ax.plot(x, y, label=label, markersize=size, alpha=alpha, **style.point())
        if ends is None:
            continue
        low, high = ends[:, rows, at]
        if mark == "line":
            ax.fill_between(x, low, high, color=style.colour, alpha=0.25 * alpha**1.5, linewidth=0)
        elif mark == "bar":
            ax.vlines(x, low, high, color="black", linewidth=1, alpha=alpha)
        else:
            ax.vlines(x, low, high, color=style.colour, linewidth=0.7, alpha=alpha / 2, zorder=1)
    if mark == "point" and mode.length <= _MOST_STRIPES:
        for row in range(1, mode.length, 2):  # shows which entry a point belongs to
            ax.axvspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    if series:
        ax.axhline(0, color="0.6", linewidth=0.7, zorder=0)
    else:
        ax.plot(mode.positions, np.zeros(mode.length), color="0.6", linewidth=0.7)
        ax.set_yticks([0])
    label_mode(ax, mode, mark == "line")
    tidy(ax)


def draw_mode(
    ax: Axes,
    view: View,
    mode: Mode,
    blocks: Sequence[int],
    groups: Groups | None,
    kind: str = "auto",
) -> str:
    """Draw a mode's loadings, by group if it has any, and return the kind of mark."""
    if groups and blocks and mode.number in groups.modes:
        draw_lanes(ax, view, mode, blocks, groups)
        return "lanes"
    draw_loadings(ax, view, mode, blocks, mark := mark_for(view, mode, blocks, kind))
    return mark


def panel_height(view: View, blocks: Sequence[int], groups: Groups | None) -> float:
    """Return the inches that a panel needs."""
    lanes = sum(len(view.columns[t][groups.modes[0]]) for t in blocks) if groups else 0
    return max(2.9, 0.35 * lanes)


def grid_for(count: int) -> tuple[int, int]:
    """Rows and columns for that many panels."""
    columns = 2 if count == 4 else min(count, 3)
    return math.ceil(count / columns), columns


def plot_loadings(
    decomposition: Any,
    modes: int | str | Sequence[int | str] | None = None,
    *,
    blocks: int | Sequence[int] | None = None,
    by_block: bool = False,
    level: float | None = 0.95,
    kind: str = "auto",
    mode_names: Any = None,
    axis_values: Any = None,
    group: Any = None,
    legend: bool = True,
    axes: Any = None,
) -> Figure:
    """Plot each mode's loadings with their credible intervals.

    Blocks and columns that are switched off are left out. The intervals hold for each entry on its
    own. For a sampled result they are quantiles of the draws.

    Parameters
    ----------
    decomposition : result, CPTensor, TuckerTensor or (core, factors)
        One without a posterior is drawn without intervals.
    modes : int, str or sequence, optional
        The modes to draw, by number or name; all by default.
    blocks : int or sequence of int, optional
        The blocks or CP components to draw, numbered as in the summary; by default all in use.
    by_block : bool
        Give each block its own row of panels.
    level : float or None
        The probability inside the intervals. None draws no intervals.
    kind : "auto", "line", "bar" or "point"
        ``"auto"`` draws lines with bands, but bars for unordered samples and for a short or
        categorical mode, and points where the bars would be too thin.
    mode_names : sequence or dict, optional
        A name for each mode, or a dict for some. By default the dimensions of an xarray input.
    axis_values : sequence or dict, optional
        Numbers, dates or labels for each mode, or a dict from some modes' numbers or names to
        theirs. By default the coordinates of an xarray input.
    group : sequence or str, optional
        A label for each sample, or the name of a coordinate. The samples are then sorted and
        coloured by it, in a row of bars for each column, scaled to its own range.
    legend : bool
    axes : Axes or array of Axes, optional
        One for each mode drawn; with ``by_block``, such a row for each block.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(decomposition, level)
    as_choice(kind, ("auto", "line", "bar", "point"), "kind")
    shown = read_modes(view, mode_names, axis_values)
    chosen = view.chosen(blocks)
    if modes is not None:
        keys = modes if np.iterable(modes) and not isinstance(modes, str) else [modes]
        names = [mode.name for mode in shown]
        shown = [shown[as_mode(key, len(names), "modes", names)] for key in keys]
        if not shown:
            raise ValueError("modes is empty. Give at least one mode, or None for all.")
    samples = read_view_groups(view, group)
    groups = [[t] for t in chosen] if by_block and chosen else [chosen]
    count = len(groups) * len(shown)
    rows, columns = (len(groups), len(shown)) if len(groups) > 1 else grid_for(count)
    if axes is None:
        height = (
            1.3 + 1.5 * rows
            if len(groups) > 1
            else 0.8 + panel_height(view, chosen, samples) * rows
        )
        figure = new_figure(max((5.5 if samples else 4.0) * columns, 6.5), height)
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    else:
        panels = given_axes(axes, count)
        figure = figure_of(panels[0])

    marks = set()
    for i, ax in enumerate(panels):
        own = groups[i // len(shown)]
        mode = shown[i % len(shown)]
        marks.add(mark := draw_mode(ax, view, mode, own, samples, kind))
        if i % columns == 0 and (by_block or mark != "lanes"):
            ax.set_ylabel(view.name(own[0]) if by_block and own else "loading")
        if axes is None and i < count - len(shown):
            ax.set_xlabel("")
            ax.tick_params(labelbottom=False)
    if not chosen:
        note(panels[0], EMPTY)
    if legend and len(groups) == 1 and marks != {"lanes"}:
        numbers = [mode.number for mode in shown]
        add_legend(figure if axes is None else panels[0], view, chosen, numbers, marks)
    if axes is None:
        make_room(figure)
        if view.caption:
            figure.suptitle(view.caption, fontsize="medium")
    return figure
