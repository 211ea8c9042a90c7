"""The samples' scores: against each other, and against known amounts."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..results.amounts import get_spreads
from ..results.calibration import Calibration
from ..structure.checks import as_mode, is_whole
from ._canvas import figure_of, given_axes, literal, new_figure, one_axes, shortened, tidy
from ._groups import read_plot_groups
from ._loadings import grid_for
from ._modes import read_modes
from ._styles import PALETTE
from ._view import percent, view_of

_MOST_LABELLED = 20
_LONGEST_LABEL = 16


def plot_scores(
    decomposition: Any,
    components: tuple[int, int] = (0, 1),
    *,
    mode: int | str | None = None,
    group: Any = None,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Plot two components' scores against each other, with ``scale`` undone.

    Parameters
    ----------
    decomposition : result, CPTensor, TuckerTensor or (core, factors)
    components : two ints
        The columns of the samples' factor.
    mode : int or str, optional
        The mode of the samples. By default it is that of ``group``, or the first.
    group : sequence or str, optional
        A label for each sample, or the name of a coordinate, to colour by.
    level : float or None
        The probability inside the intervals. None draws no intervals.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(decomposition, level)
    modes = read_modes(view, None, None)
    n = 0 if mode is None else as_mode(mode, len(modes), "mode", [own.name for own in modes])
    if groups := read_plot_groups(group, view.labels, view.shape, n):
        if mode is not None and groups.modes != (n,):
            raise ValueError(f"group labels mode {groups.modes[0]}, but mode is {mode!r}.")
        n = groups.modes[0]
    names = {
        int(at): view.name(t) if len(own[n]) == 1 else f"{view.name(t)}, column {k}"
        for t, own in view.columns.items()
        for k, at in enumerate(own[n])
    }
    pair = list(components) if np.iterable(components) else []
    if len(pair) != 2 or not all(is_whole(at) and at in names for at in pair):
        raise ValueError(
            f"components must be two of those in use, {list(names)}, but is {components!r}."
        )
    spreads = get_spreads(view.fit, n) if view.fit else 1.0
    x, y = (view.terms.factors[n] * spreads)[:, pair].T
    ax = one_axes(ax, 6.8 if groups else 5.6, 4.8)
    if (ends := view.factor_interval(n)) is not None:
        ax.hlines(y, *(ends * spreads)[..., pair[0]], color="0.75", linewidth=0.6, zorder=1)
        ax.vlines(x, *(ends * spreads)[..., pair[1]], color="0.75", linewidth=0.6, zorder=1)
        ax.set_title(view.caption or "", fontsize="medium")
    if groups:
        groups.scatter(ax, x, y)
    else:
        ax.plot(x, y, "o", color=PALETTE[0], alpha=0.8, markersize=5)
    if len(x) <= _MOST_LABELLED:
        for name, *place in zip(shortened(modes[n].texts(), _LONGEST_LABEL), x, y, strict=True):
            ax.annotate(
                literal(name), tuple(place), (5, 3), textcoords="offset points", size="small"
            )
    ax.set(xlabel=names[pair[0]], ylabel=names[pair[1]])
    ax.margins(0.08)
    tidy(ax)
    return figure_of(ax)


def _draw_line(ax: Axes, calibration: Calibration, analyte: int) -> None:
    line = calibration._lines[analyte]
    known = calibration._known
    estimate, low, high = calibration._table[:, np.isnan(known.values[:, analyte]), analyte]
    seen = np.concatenate([[0], line.amounts, estimate])
    x = np.linspace(seen.min(), seen.max(), 50)
    ax.plot(x, line.respond(x), color="0.4", linewidth=1)
    if line.freedom:
        margins = line.find_margins(x, calibration.level)
        band = f"{percent(calibration.level)} prediction band"
        ax.fill_between(
            x, line.respond(x - margins), line.respond(x + margins), color="0.9", label=band
        )
        if line.detection_limit < x[-1]:
            ax.axvline(line.detection_limit, color="0.4", linestyle=":", label="detection limit")
    ax.plot(line.amounts, line.responses, "o", color=PALETTE[0], label="standards")
    margins = np.nan_to_num([estimate - low, high - estimate])
    style = {"color": PALETTE[5], "markerfacecolor": "none"}
    ax.errorbar(estimate, line.respond(estimate), xerr=margins, fmt="D", label="unknowns", **style)  # type: ignore[arg-type]
    ax.set_xlabel(literal(shortened([known.names[analyte]], 2 * _LONGEST_LABEL)[0]))
    ax.set_ylabel(f"signal of {calibration._name_source(analyte)}")
    ax.locator_params(axis="x", nbins=5)
    tidy(ax)


def plot_calibration(calibration: Calibration, *, axes: Any = None) -> Figure:
    """Plot each analyte's line, with the standards, the unknowns and the detection limit.

    Parameters
    ----------
    calibration
        What ``calibrate`` returns.
    axes : Axes or array of Axes, optional
        One for each analyte.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(calibration, Calibration):
        raise TypeError(
            f"calibration must come from calibrate, but is a {type(calibration).__name__}."
        )
    rows, columns = grid_for(count := len(calibration.components))
    if axes is None:
        figure = new_figure(max(4.2 * columns, 5.5), 0.4 + 3.4 * rows)
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for analyte, ax in enumerate(panels := given_axes(axes, count)):
        _draw_line(ax, calibration, analyte)
    panels[0].legend(frameon=False, fontsize="small")
    return figure_of(panels[0])
