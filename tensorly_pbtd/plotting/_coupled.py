"""What coupled data sets share."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models.coupled.result import CoupledResult
from ._canvas import figure_of, literal, one_axes, shortened

_LONGEST_NAME = 14


def plot_coupled(result: CoupledResult, *, ax: Axes | None = None) -> Figure:
    """Plot the share of each data set's variation that each component explains.

    A row with several coloured cells is a shared component. ``result[name].plot()`` shows loadings.

    Parameters
    ----------
    result
        What ``pcoupled`` returns.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(result, CoupledResult):
        raise TypeError(f"result must come from pcoupled, but is a {type(result).__name__}.")
    shares = 100 * result.explained
    active = result._fit.active
    ax = one_axes(ax, 2.6 + 1.3 * len(result), 1.6 + 0.36 * len(shares))
    top = shares.max() or 1
    shown: Any = np.ma.masked_array(shares, ~active)
    ax.imshow(shown, "Blues", aspect="auto", vmin=-0.15 * top, vmax=top)
    for (row, column), share in np.ndenumerate(shares):
        text = f"{share:.1f}%"
        colour = "white" if share > 0.55 * top else "black"
        text, colour = (text, colour) if active[row, column] else ("off", "0.6")
        ax.text(column, row, text, ha="center", va="center", color=colour)
    ax.set_xticks(range(len(result)), map(literal, shortened(result._list_titles(), _LONGEST_NAME)))
    ax.set_yticks(
        range(len(shares)), [f"{'shared: ' * bool(on.sum() > 1)}{r}" for r, on in enumerate(active)]
    )
    ax.set(title="Variation explained", ylabel="component")
    ax.tick_params(length=0)
    return figure_of(ax)
