"""A whole decomposition in one figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.fit import Fit
from ._canvas import EMPTY, figure_of, given_axes, make_room, new_figure, note
from ._cores import draw_cores, draw_weights
from ._groups import Groups, read_view_groups
from ._loadings import draw_mode, grid_for, panel_height
from ._materials import plot_materials
from ._modes import read_modes
from ._styles import add_legend
from ._view import View, view_of


def _panels(view: View, blocks: Sequence[int], groups: Groups | None) -> list[Axes]:
    """Axes for the cores and for each mode."""
    order = len(view.shape)
    if view.is_cp:
        rows, columns = grid_for(order + 1)
        figure = new_figure(
            (5.0 if groups else 4.0) * columns + 2, panel_height(view, blocks, groups) * rows + 0.9
        )
        return [figure.add_subplot(rows, columns, i + 1) for i in range(order + 1)]
    columns = math.ceil(order / 4)
    rows = math.ceil(order / columns)
    width = 2.7 if sum(view.core(t).size for t in blocks) <= 16 else 4.5
    figure = new_figure(width + 6.5 * columns, 2.0 * rows + 1.2)
    sides = figure.add_gridspec(1, 2, width_ratios=[width, 6 * columns])
    grid = sides[1].subgridspec(rows, columns)
    return [figure.add_subplot(sides[0]), *(figure.add_subplot(grid[n]) for n in range(order))]


def _title(fit: Fit, view: View) -> str:
    parts = ["Gibbs sampling" if fit.elbo is None else f"ELBO {fit.elbo:,.1f}"]
    parts.append(f"relative residual {fit.relative_error:.3g}")
    if view.caption:
        parts.append(view.caption)
    return "  \N{MIDDLE DOT}  ".join(parts)


def plot_overview(
    decomposition: Any,
    *,
    blocks: int | Sequence[int] | None = None,
    level: float | None = 0.95,
    mode_names: Any = None,
    axis_values: Any = None,
    group: Any = None,
    legend: bool = True,
    axes: Any = None,
) -> Figure:
    """Plot the cores beside each mode's loadings, coloured by block.

    Each core is a Hinton diagram: its rows are mode 0, its columns mode 1, and there is a grey tile
    for each index of the other modes, in reading order with the last mode running fastest. A core
    with only two modes above rank one is drawn as that matrix, and a CP model shows its weights
    instead. Blocks and columns that are switched off are left out. A fit with ``sum_to_one`` is
    drawn by :func:`plot_materials`, unless ``axes`` are given.

    Parameters
    ----------
    decomposition : result, CPTensor, TuckerTensor or (core, factors)
        One without a posterior is drawn without intervals.
    blocks, level, mode_names, axis_values, group, legend
        As in :func:`plot_loadings`.
    axes : array of Axes, optional
        One for the cores, then one for each mode.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(decomposition, level)
    if axes is None and view.fit and view.fit.sum_to_one is not None:
        names = {"mode_names": mode_names, "axis_values": axis_values}
        return plot_materials(decomposition, blocks=blocks, level=level, **names)
    modes = read_modes(view, mode_names, axis_values)
    chosen = view.chosen(blocks)
    groups = read_view_groups(view, group)
    first, *panels = (
        _panels(view, chosen, groups) if axes is None else given_axes(axes, len(modes) + 1)
    )
    figure = figure_of(first)
    marks = [
        draw_mode(ax, view, mode, chosen, groups) for ax, mode in zip(panels, modes, strict=True)
    ]
    for ax in panels:
        ax.set_ylabel(ax.get_ylabel() or "loading")
    if not chosen:
        note(first, EMPTY)
        first.set_axis_off()
    elif view.is_cp:
        draw_weights(first, view, chosen)
    else:
        draw_cores(first, view, chosen)
    if legend:
        target = figure if axes is None else panels[0]
        add_legend(target, view, chosen, range(len(modes)), set(marks))
    if axes is None:
        make_room(figure)
        if view.fit:
            figure.suptitle(_title(view.fit, view), fontsize="medium")
    return figure
