"""The ELBO: over the sweeps of one fit, and across structures."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..models.blocks.result import BlockResult
from ..results.fit import Fit
from ..results.summary import describe_ranks
from ._canvas import figure_of, one_axes, tidy, wrapped
from ._styles import PALETTE


def _variational(result: Any, name: str) -> Fit:
    if not isinstance(result, BlockResult):
        raise TypeError(
            f"{name} must come from pbtd, pcp or ptucker to have an ELBO, but is a "
            f"{type(result).__name__}."
        )
    if result.elbo is None:
        raise ValueError(
            f"{name} was sampled, so it has no ELBO. See its diagnostics, or fit with "
            "inference='variational'."
        )
    return result._fit


def plot_elbo(fit: Any, *, ax: Axes | None = None) -> Figure:
    """Plot the ELBO after each sweep over the data.

    Parameters
    ----------
    fit : BTDResult or CPResult
        A variational fit; a sampled one has no ELBO.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    record = _variational(fit, "fit")
    history = np.array(fit.elbo_history)
    ax = one_axes(ax, 6.0, 3.6)
    sweeps = np.arange(1, len(history) + 1)
    ax.plot(sweeps, history, color=PALETTE[0], marker="." if len(history) <= 60 else "none")
    ending = "Converged" if record.converged else "Not converged"
    ax.set_title(f"{ending} after {record.n_iter} sweep{'s' * (record.n_iter != 1)}")
    ax.set(xlabel="sweep", ylabel="ELBO (nats)")
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if len(history) and np.ptp(history) < 1:  # rounding errors would fill the plot
        ax.set_ylim(history.mean() - 1, history.mean() + 1)
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    tidy(ax)
    return figure_of(ax)


def _name(fit: Fit) -> str:
    """The structure, with lines broken only between blocks."""
    space = "\N{NO-BREAK SPACE}"
    text = describe_ranks(fit.posterior.block_ranks).replace(" ", space).replace(f"+{space}", "+ ")
    return wrapped(text, 250).replace(space, " ")


def plot_comparison(comparison: Iterable[Any], *, ax: Axes | None = None) -> Figure:
    """Plot how far each structure's ELBO lies below the best, with the best at the top.

    A hollow mark shows the ELBO after ``prune()``, where part of a structure went unused.

    Parameters
    ----------
    comparison : sequence of results
        What ``compare_models`` returns, or any variational fits of the same data.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(comparison, BlockResult) or not isinstance(comparison, Iterable):
        raise TypeError(
            "comparison must be a list of fits, as from compare_models, but is a "
            f"{type(comparison).__name__}."
        )
    fits = [_variational(fit, f"comparison[{i}]") for i, fit in enumerate(comparison)]
    if not fits:
        raise ValueError("comparison is empty. Give at least one fit.")
    if len({(fit.shape, fit.n_observed) for fit in fits}) > 1:
        raise ValueError("comparison holds fits of different data, whose ELBOs do not compare.")
    fits.sort(key=lambda fit: -(fit.elbo or 0))
    elbos, pruned = np.array([[fit.elbo, fit.pruned_elbo] for fit in fits], dtype=float).T
    gaps = elbos - elbos[0]
    rows = np.arange(len(fits))
    cut = np.array([fit.ranks_in_use != fit.posterior.block_ranks for fit in fits])
    names = [_name(fit) for fit in fits]

    ax = one_axes(ax, 7.5, 1.5 + 0.45 * len(fits))
    ax.axvline(0, color="0.6", linewidth=0.7)
    ax.hlines(rows, gaps, 0, color=PALETTE[0], linewidth=1)
    ax.plot(gaps, rows, "o", color=PALETTE[0], label="as fitted", zorder=3)
    if cut.any():
        x = pruned[cut] - elbos[0]
        y = rows[cut]
        ax.plot(x, y, "D", color=PALETTE[5], markerfacecolor="white", label="after pruning")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    ax.set_yticks(rows, names)
    ax.set(ylim=(len(fits) - 0.5, -0.5), xlabel="ELBO relative to the best (nats)")
    ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    # One poor structure squeezes the close ones together, so give the numbers too.
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(rows, ["best", *(f"{gap:,.1f}" for gap in gaps[1:])])
    numbers.tick_params(length=0)
    numbers.spines[:].set_visible(False)
    tidy(ax)
    return figure_of(ax)
