"""The evidence for a rank, and the slices that stand out."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..results.bootstrap import AGREEING
from ..results.diagnosis import CONSISTENT, Diagnosis
from ..results.novelty import NewSampleDiagnosis
from ..results.probabilities import format_probability
from ..results.selection import RankSelection
from ._canvas import (
    figure_of,
    given_axes,
    literal,
    new_figure,
    note,
    one_axes,
    shortened,
    tidy,
    wrapped,
)
from ._groups import Groups, read_plot_groups
from ._styles import PALETTE

_MOST_LABELLED = 12
_LONGEST_LABEL = 20

#: A rank of lower probability gets no bar.
_LEAST_SHOWN = 0.01


def _panels(axes: Any, rows: int, columns: int) -> list[Axes]:
    if axes is not None:
        return given_axes(axes, rows * columns)
    return list(np.ravel(new_figure(4.6 * columns, 0.6 + 3 * rows).subplots(rows, columns)))


def _draw_slices(
    ax: Axes, diagnosis: Diagnosis | NewSampleDiagnosis, y: np.ndarray, groups: Groups | None
) -> None:
    x = diagnosis.leverage
    flagged = diagnosis.outliers
    if groups:
        groups.scatter(ax, x, y)
    else:
        ax.plot(np.delete(x, flagged), np.delete(y, flagged), "o", color=PALETTE[0], alpha=0.7)
        ax.plot(x[flagged], y[flagged], "D", color=PALETTE[5])
    named = list(range(len(x))) if len(x) <= _MOST_LABELLED else flagged[:_MOST_LABELLED]
    names = shortened(list(map(diagnosis._name, named)), _LONGEST_LABEL)
    for index, name in zip(named, names, strict=True):
        ax.annotate(literal(name), (x[index], y[index]), (5, 3), textcoords="offset points")
    ax.set_xlabel("leverage")
    ax.margins(0.12)
    tidy(ax)


def _plot_new_samples(diagnosis: NewSampleDiagnosis, group: Any, axes: Any) -> Figure:
    ax = one_axes(axes, 6.4, 4.2)
    residuals = diagnosis.residuals
    _draw_slices(
        ax, diagnosis, residuals, read_plot_groups(group, diagnosis._labels, residuals.shape)
    )
    ax.axhline(
        float(np.median(diagnosis.residual_limit)), color="0.5", linewidth=0.8, linestyle="--"
    )
    if np.isfinite(diagnosis.leverage_limit):
        ax.axvline(diagnosis.leverage_limit, color="0.5", linewidth=0.8, linestyle="--")
    title = f"{len(diagnosis.outliers)} of {len(residuals)} new samples are beyond the limits"
    ax.set(title=title, ylabel="squared residual over a typical fitted one", yscale="log")
    return figure_of(ax)


def plot_diagnosis(
    diagnosis: Diagnosis | NewSampleDiagnosis, *, group: Any = None, axes: Any = None
) -> Figure:
    """Plot each component's variation, and each slice's residual against its leverage.

    Parameters
    ----------
    diagnosis
        What a result's ``diagnose`` returns.
    group : sequence or str, optional
        A label for each sample, or the name of a coordinate, to colour by.
    axes : two Axes, optional
        New samples need only one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if isinstance(diagnosis, NewSampleDiagnosis):
        return _plot_new_samples(diagnosis, group, axes)
    if not isinstance(diagnosis, Diagnosis):
        raise TypeError(f"diagnosis must come from diagnose, but is a {type(diagnosis).__name__}.")
    labels = diagnosis._fit.labels and diagnosis._fit.labels.select_modes([0])
    groups = read_plot_groups(group, labels, diagnosis.leverage.shape)
    left, right = _panels(axes, 1, 2)
    left.bar(diagnosis.components, diagnosis.percentage_variation, color=PALETTE[0])
    title = f"{diagnosis.explained_variance:.2%} explained"
    if diagnosis.core_consistency is not None and len(diagnosis.components) > 1:
        title += f", core consistency {diagnosis.core_consistency:.0f}% (TLViz)"
    noun = "component" if diagnosis._fit.model == "cp" else "block"
    left.set(title=title, xlabel=noun, ylabel="variation (%)")
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    _draw_slices(right, diagnosis, 100 * diagnosis.residuals, groups)
    mode = shortened([diagnosis._fit.mode_names[0]], _LONGEST_LABEL)[0]
    title = f"{len(diagnosis.outliers)} of {len(diagnosis.leverage)} slices along {mode} stand out"
    right.set(title=literal(title), ylabel="share of the squared residuals (%)")
    tidy(left)
    return figure_of(left)


def _draw_probabilities(ax: Any, probabilities: dict[int, float]) -> None:
    """Draw a bar for each rank's probability. The panel's height stands for certainty."""
    heights = ax.get_xaxis_transform()
    limits = ax.get_xlim(), ax.get_ylim()
    for rank, probability in probabilities.items():
        if probability >= _LEAST_SHOWN:
            ax.bar(rank, probability, 0.6, color=PALETTE[1], alpha=0.35, transform=heights)
            label = format_probability(probability)
            ax.text(rank, 0.02, label, ha="center", fontsize="small", transform=heights)
    left = -0.4 if probabilities[0] >= _LEAST_SHOWN else limits[0][0]
    ax.set(xlim=(left, limits[0][1]), ylim=limits[1])
    ax.set_title("bars: the probability of each", fontsize="small")


def plot_selection(selection: RankSelection, *, axes: Any = None) -> Figure:
    """Plot the evidence for each rank, with its probability, and mark the plausible ones.

    Parameters
    ----------
    selection
        What ``select_rank`` returns.
    axes : four Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(selection, RankSelection):
        raise TypeError(
            f"selection must come from select_rank, but is a {type(selection).__name__}."
        )

    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in selection], dtype=float)

    panels = _panels(axes, 2, 2)
    residual = np.sqrt(np.maximum(1 - column("explained_variance"), 0))
    curves = {
        "ELBO (nats)": {"": column("elbo")},
        "relative error": {"fitted": residual, "held out": column("held_out_error")},
        "core consistency (%), cut at 0": {
            "as in TLViz": np.maximum(column("core_consistency"), 0),
            "as in N-way": np.maximum(column("nway_consistency"), 0),
        },
        "least congruence": {"starts": column("start_agreement"), "halves": column("split_half")},
    }
    for ax, (label, lines) in zip(panels, curves.items(), strict=True):
        ax.axvspan(selection.plausible[0] - 0.4, selection.plausible[-1] + 0.4, color="0.96")
        ax.axvline(selection.rank, color="0.85", linewidth=10)
        for (name, values), color, marker in zip(lines.items(), PALETTE, "os", strict=False):
            ax.plot(column("rank"), values, marker=marker, color=color, label=name)
        if len(lines) > 1:
            ax.legend(frameon=False)
        ax.set(xlabel=selection._unit, ylabel=label)
        ax.set_xlim(column("rank")[0] - 0.4, column("rank")[-1] + 0.4)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        tidy(ax)
    for ax, limit in zip(panels[2:], (CONSISTENT, AGREEING), strict=True):
        ax.axhline(limit, color="0.5", linewidth=0.8, linestyle="--")
    for row in selection:
        panels[3].plot([row.rank] * len(row.repeats), row.repeats, "_", color=PALETTE[1])
    if np.isnan(column("core_consistency")).all():
        note(panels[2], "It cannot be judged for these blocks")
    if selection.probabilities is not None:
        _draw_probabilities(panels[0], selection.probabilities)
    figure = figure_of(panels[0])
    if axes is None:
        figure.suptitle(wrapped(selection.reason, 700, 3), fontsize="medium")
    return figure
