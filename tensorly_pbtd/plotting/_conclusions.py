"""How the components differ between groups, and what each is made of."""

from __future__ import annotations

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from ..results.base import Result
from ..results.features import Feature
from ..results.groups import GroupComparison
from ..structure.checks import as_level
from ._canvas import EMPTY, figure_of, given_axes, literal, new_figure, note, shortened, tidy
from ._groups import Groups
from ._loadings import grid_for
from ._modes import label_categories
from ._styles import PALETTE
from ._view import percent

_LONGEST_LABEL = 24
#: The width over which a group's points are spread, so that they do not hide each other.
_JITTER = 0.4


def _make_panels(axes: Any, count: int, height: float) -> list[Axes]:
    """Return the caller's axes or a new grid. An empty model has one panel, which says so."""
    n_panels = max(count, 1)
    if axes is None:
        rows, columns = grid_for(n_panels)
        figure = new_figure(max(3.6 * columns, 5), height * rows)
        axes = [figure.add_subplot(rows, columns, n + 1) for n in range(n_panels)]
    panels = given_axes(axes, n_panels)
    if not count:
        note(panels[0], EMPTY)
    return panels


def _draw_groups(ax: Axes, comparison: GroupComparison, column: int) -> None:
    groups = Groups(list(map(str, comparison.groups)), comparison._codes, (0,))
    for code, mean in enumerate(comparison.means[column]):
        scores = comparison._scores[groups.codes == code, column]
        x = code + _JITTER * np.linspace(-0.5, 0.5, len(scores))
        ax.plot(x, scores, "o", color=groups.colour(code), alpha=0.7, markersize=4)
        ax.hlines(mean, code - 0.3, code + 0.3, color="black")
    title = f"{comparison._names[column]}: adjusted p = {comparison.p_adjusted[column]:.2g}"
    ax.set_title(title, fontsize="medium")
    ax.set_ylabel("score")
    label_categories(ax, groups.names)
    tidy(ax)


def plot_groups(comparison: GroupComparison, *, axes: Any = None) -> Figure:
    """Plot each component's scores by group, with the groups' means and the adjusted p-value.

    The means allow for any covariates, and the points do not.

    Parameters
    ----------
    comparison
        What ``compare_groups`` returns.
    axes : Axes or array of Axes, optional
        One for each component in use.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(comparison, GroupComparison):
        raise TypeError(
            f"comparison must come from compare_groups, but is a {type(comparison).__name__}."
        )
    panels = _make_panels(axes, len(comparison._tested), 3.0)
    for ax, column in zip(panels, comparison._tested, strict=False):
        _draw_groups(ax, comparison, column)
    return figure_of(panels[0])


def _draw_features(ax: Axes, features: list[Feature], level: float) -> None:
    names, labels, loadings, stds = zip(*features, strict=True)
    y = -np.arange(len(features))
    margins = special.ndtri((1 + level) / 2) * np.array(stds)
    ax.barh(y, loadings, xerr=margins, color=PALETTE[0], error_kw={"linewidth": 0.8})
    ax.axvline(0, color="0.6", linewidth=0.5)
    ax.set_yticks(y, list(map(literal, shortened(list(map(str, labels)), _LONGEST_LABEL))))
    ax.set_title(names[0], fontsize="medium")
    ax.set_xlabel(f"loading, with its {percent(level)} interval")
    tidy(ax)


def plot_features(
    result: Result[Any], mode: int | str, n: int = 10, *, level: float = 0.95, axes: Any = None
) -> Figure:
    """Plot each component's largest loadings in one mode, with their labels and intervals.

    Parameters
    ----------
    result
    mode, n
        As in ``top_features``.
    level : float
        The probability inside the intervals.
    axes : Axes or array of Axes, optional
        One for each component in use.

    Returns
    -------
    matplotlib.figure.Figure
    """
    level = as_level(level)
    if not isinstance(result, Result):
        raise TypeError(f"result must be a fit with error bars, but is a {type(result).__name__}.")
    features = result._find_top_features(mode, n).features
    components = [list(own) for _, own in groupby(features, lambda feature: feature.component)]
    panels = _make_panels(axes, len(components), 1.2 + 0.22 * max(map(len, components), default=5))
    for ax, own in zip(panels, components, strict=False):
        _draw_features(ax, own, level)
    return figure_of(panels[0])
