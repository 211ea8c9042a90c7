"""PARAFAC2's profiles over each other, with the amounts and the shared loadings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models.parafac2.result import Parafac2Result
from ._canvas import EMPTY, figure_of, given_axes, literal, make_room, new_figure, note, tidy
from ._groups import read_view_groups
from ._loadings import draw_mode
from ._modes import read_modes
from ._styles import add_legend, style_of
from ._view import View, view_of_fit

_MOST_RUNS = 40


def _draw_profiles(ax: Axes, result: Parafac2Result, view: View, blocks: list[int]) -> None:
    record = result._fit
    count = len(result.shape)
    shown = np.unique(np.linspace(0, count - 1, _MOST_RUNS).astype(int)).tolist()
    for k in shown:
        x = record.get_positions(k)
        curves = record.profiles[k] * record.amounts[k]
        x = np.arange(len(x)) if x.dtype.kind == "U" else x
        for t in blocks:
            style: dict[str, Any] = style_of(view, t).line() | {
                "linewidth": 1.0,
                "alpha": max(0.3, len(shown) ** -0.3),
            }
            ax.plot(x, curves[: len(x), t], **style)
    runs = f"{len(shown)} of {count}" if len(shown) < count else count
    ax.set(
        title=f"Profiles of {runs} runs",
        xlabel=literal(record.projected.mode_names[1]),
        ylabel="profile times amount",
    )
    ax.margins(x=0.01)
    tidy(ax)


def plot_profiles(
    result: Parafac2Result,
    *,
    blocks: Any = None,
    level: float | None = 0.95,
    group: Any = None,
    axes: Any = None,
) -> Figure:
    """Plot all runs' profiles over each other, above the runs' scores and the shared loadings.

    Parameters
    ----------
    result
        What ``pparafac2`` returns.
    blocks, level, group
        As in :func:`plot_loadings`.
    axes : three Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, Parafac2Result):
        raise TypeError(f"result must come from pparafac2, but is a {type(result).__name__}.")
    view = view_of_fit(result._intact().projected, level)
    chosen = view.chosen(blocks)
    groups = read_view_groups(view, group)
    modes = read_modes(view, None, None)
    if axes is None:
        panels = list(new_figure(10, 6.6).subplot_mosaic("aa;bc").values())
    else:
        panels = given_axes(axes, 3)
    _draw_profiles(panels[0], result, view, chosen)
    for ax, mode in zip(panels[1:], (replace(modes[0], is_unordered=True), modes[2]), strict=True):
        draw_mode(ax, view, mode, chosen, groups)
        ax.set_ylabel(ax.get_ylabel() or ("loading" if mode.number else "score"))
    figure = figure_of(panels[0])
    if not chosen:
        note(panels[0], EMPTY)
    add_legend(figure if axes is None else panels[0], view, chosen, [2], {"line"})
    if axes is None:
        make_room(figure)
        panels[2].set_title(view.caption or "", fontsize="medium")
    return figure
