"""(L, L, 1) terms as materials: each one's spectrum beside its map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ..results.matrices import measure_matrices
from ..structure.checks import as_mode
from ._canvas import EMPTY, figure_of, given_axes, literal, new_figure, note, shortened
from ._loadings import draw_loadings, mark_for
from ._maps import draw_image, is_numeric
from ._modes import Mode, read_modes
from ._view import View, view_of

_MOST_ROWS = 4
_MOST_TICKS = 4
_LONGEST_TICK = 7


def has_maps(ranks: Sequence[Sequence[int]]) -> bool:
    """Whether these are (L, L, 1) terms, in any order of the modes."""
    widest = np.max(ranks, axis=0)
    return len(ranks) > 1 and len(widest) == 3 and np.sum(widest == 1) == 1


def _spectral_mode(view: View, modes: Sequence[Mode], given: int | str | None) -> int:
    ranks = view.terms.structure.ranks
    single = [n for n in range(len(modes)) if all(rank[n] == 1 for rank in ranks)]
    if given is None:
        held = view.fit.sum_to_one if view.fit else None
        mode = held if held is not None else max(single, default=None)
    else:
        mode = as_mode(given, len(modes), "mode", [m.name for m in modes])
    if len(modes) != 3 or mode not in single:
        raise ValueError(
            "plot_materials needs three modes, and blocks of rank one in the mode of the spectra, "
            f"such as (5, 5, 1). The ranks are {sorted(set(ranks))}."
        )
    return mode


def _draw_map(
    ax: Axes, image: np.ndarray, rows: Mode, columns: Mode, shares: bool, doubt: str
) -> None:
    if not shares and is_numeric(rows) and is_numeric(columns):
        draw_image(ax, image, rows, columns, doubt)
        return
    top = 1.0 if shares else float(np.abs(image).max()) or 1.0
    signed = not shares and image.min() < -0.02 * top
    aspect: Any = "equal" if 1 / 3 < image.shape[0] / image.shape[1] < 3 else "auto"
    colours = "RdBu_r" if signed else "viridis"
    drawn = ax.imshow(image, colours, aspect=aspect, vmin=-top * signed, vmax=top)
    ax.set(xticks=[], yticks=[], xlabel=literal(columns.name), ylabel=literal(rows.name))
    for axis, mode in ((ax.xaxis, columns), (ax.yaxis, rows)):
        if mode.values is not None:
            at = np.unique(np.linspace(0, mode.length - 1, _MOST_TICKS).round().astype(int))
            axis.set_ticks(
                at,
                [literal(text) for text in shortened([mode.texts()[i] for i in at], _LONGEST_TICK)],
            )
    figure_of(ax).colorbar(drawn, ax=ax, label=f"share {doubt}" if shares else doubt, shrink=0.9)


def plot_materials(
    decomposition: Any,
    mode: int | str | None = None,
    *,
    blocks: int | Sequence[int] | None = None,
    level: float | None = 0.95,
    mode_names: Any = None,
    axis_values: Any = None,
    axes: Any = None,
) -> Figure:
    """Plot the spectrum of each (L, L, 1) term beside its map.

    The colour bar gives the median half width of the intervals of the map's entries.

    Parameters
    ----------
    decomposition : result, CPTensor, TuckerTensor or (core, factors)
        Of a tensor with three modes.
    mode : int or str, optional
        The mode of the spectra. By default that of ``sum_to_one``, or the last of rank one.
    blocks, level, mode_names, axis_values
        As in :func:`plot_loadings`.
    axes : array of Axes, optional
        For each block, one for its spectrum and then one for its map.

    Returns
    -------
    matplotlib.figure.Figure
    """
    view = view_of(decomposition, level)
    modes = read_modes(view, mode_names, axis_values)
    chosen = view.chosen(blocks)
    spectral = modes.pop(_spectral_mode(view, modes, mode))
    count = max(len(chosen), 1)
    if axes is None:
        pairs = -(-count // _MOST_ROWS)
        rows = -(-count // pairs)
        figure = new_figure(7.5 * pairs, 0.3 + 2.3 * rows)
        grid = figure.add_gridspec(rows, 2 * pairs, width_ratios=[3, 2] * pairs)
        panels = [figure.add_subplot(grid[i]) for i in range(2 * count)]
    else:
        panels = given_axes(axes, 2 * count)
    if not chosen:
        note(panels[0], EMPTY)
    shares = view.fit is not None and view.fit.sum_to_one == spectral.number
    terms = view.terms.blocks()
    stds = measure_matrices(view.fit, spectral.number)[1] if view.fit and view.level else None
    for t, left, right in zip(chosen, panels[::2], panels[1::2], strict=False):
        draw_loadings(left, view, spectral, [t], mark_for(view, spectral, [t]))
        left.set_ylabel(view.name(t))
        core, factors = terms[t]
        image = (
            factors[modes[0].number] @ core.squeeze(spectral.number) @ factors[modes[1].number].T
        )
        doubt = (
            ""
            if stds is None
            else f"± {special.ndtri((1 + (view.level or 0)) / 2) * np.median(stds[t]):.2g}"
        )
        _draw_map(right, image, modes[0], modes[1], shares, doubt)
    if axes is None and view.caption:
        figure.suptitle(view.caption, fontsize="medium")
    return figure_of(panels[0])
