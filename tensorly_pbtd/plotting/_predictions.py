"""Observed against predicted values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorly as tl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..io.as_fitted import align_with_fit
from ..io.reading import Input, read
from ..models.blocks.result import BlockResult
from ..results.indices import read_indices
from ..runtime.backends import backend_of, to_host
from ..structure.checks import as_count, as_generator, as_level
from ._canvas import figure_of, one_axes, size_of, tidy, wrapped
from ._styles import PALETTE
from ._view import percent

_MOST_TRIES = 2**21  # entries looked at in search of observed ones


def _entries(array: Any, positions: Sequence[np.ndarray]) -> np.ndarray:
    """Read only these entries, from an array that may need broadcasting."""
    own = positions[len(positions) - array.ndim :]
    key = tuple(index % length for index, length in zip(own, array.shape, strict=True))
    values = array.vindex[key].compute() if hasattr(array, "vindex") else array[key]
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.broadcast_to(to_host(values).astype(float), positions[0].shape)


def _observed(
    data: Input, indices: Any, most: int, rng: np.random.Generator
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The positions and values of up to ``most`` observed entries, chosen at random."""
    pool = None if indices is None else [p.ravel() for p in read_indices(indices, data.shape)]
    size = math.prod(data.shape) if pool is None else len(pool[0])
    if not size:
        raise ValueError("indices is empty. Give at least one entry, or None for any.")
    tries = min(2 * most, size)
    limit = min(max(_MOST_TRIES, 2 * most), size)
    while True:
        flat = rng.choice(size, tries, replace=False)
        positions = np.unravel_index(flat, data.shape) if pool is None else [p[flat] for p in pool]
        values = _entries(data.array, positions)
        seen = np.isfinite(values)
        if data.mask is not None:
            seen &= _entries(data.mask, positions) == 1
        kept = np.flatnonzero(seen)[:most]
        if len(kept) == most or tries == limit:
            break
        tries = min(2 * tries * most // max(len(kept), 1), limit)
    if not len(kept):
        raise ValueError(
            f"None of the {tries} entries of tensor that were tried is observed. Pass indices of "
            "entries that are neither NaN nor masked."
        )
    return tuple(index[kept] for index in positions), values[kept]


def _read(fit: BlockResult, tensor: Any, mask: Any) -> Input:
    if backend_of(tensor) not in ("numpy", tl.get_backend()):
        tensor = to_host(tensor)
    data = read(tensor, mask).require_full("This plot")
    labels = fit._fit.labels
    if data.shape != fit._fit.shape:
        raise ValueError(f"tensor has shape {data.shape}, but the fit has {fit._fit.shape}.")
    return align_with_fit(data, labels)


def plot_predictions(
    fit: Any,
    tensor: Any,
    *,
    mask: Any = None,
    indices: Any = None,
    level: float = 0.95,
    noise: bool = True,
    max_points: int = 500,
    random_state: Any = 0,
    ax: Axes | None = None,
) -> Figure:
    """Plot predicted against observed values, with an interval for each.

    The title gives the share of the intervals drawn that hold their value. Only the entries drawn
    are predicted, and a tensor on disk is never loaded whole.

    Parameters
    ----------
    fit : BTDResult or CPResult
    tensor : array
        The values to compare with, in any form that ``pbtd`` takes. NaN is left out.
    mask : array, optional
        True or 1 for the entries that may be drawn.
    indices : optional
        The entries to draw from, such as those held out of the fit, as in ``predict``.
    level : float
        The probability inside the intervals.
    noise : bool
        Intervals for observations. Pass False if ``tensor`` is a signal free of noise.
    max_points : int
        With more entries than this, a random sample is drawn.
    random_state : int, Generator or RandomState, optional
        For that sample; fixed by default, so that the picture repeats.
    ax : Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(fit, BlockResult):
        raise TypeError(
            "fit must come from pbtd, pcp or ptucker to have intervals, but is a "
            f"{type(fit).__name__}."
        )
    level = as_level(level)
    most = as_count(max_points, "max_points")
    where, values = _observed(_read(fit, tensor, mask), indices, most, as_generator(random_state))
    mean = to_host(fit.predict(where))
    low, high = map(to_host, fit.interval(level, where, noise=noise))
    inside = (low <= values) & (values <= high)

    ax = one_axes(ax, 5.0, 5.0)
    for at, colour, marker, label in (
        (inside, PALETTE[0], "o", "inside its interval"),
        (~inside, PALETTE[5], "x", "outside"),
    ):
        ax.vlines(values[at], low[at], high[at], color=colour, alpha=0.25, linewidth=0.8)
        size = 2.5 if marker == "o" else 4.5
        ax.plot(values[at], mean[at], marker, color=colour, markersize=size, label=label)
    # Entries that the fit discounts have vast intervals, which must not set the scale.
    points = np.concatenate([values, mean])
    margin = 0.03 * np.ptp(points) + np.median(high - low) or 1.0
    ends = (points.min() - margin, points.max() + margin)
    ax.plot(ends, ends, color="0.3", linewidth=0.8)
    ax.set(xlim=ends, ylim=ends)
    ax.set(xlabel="observed" if noise else "signal", ylabel="predicted", aspect="equal")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    title = f"{percent(level)} intervals hold {inside.mean():.1%} of {len(values):,} entries"
    ax.set_title(wrapped(title, size_of(ax)[0]), fontsize="medium")
    ax.legend(loc="upper left", fontsize="small", frameon=False)
    tidy(ax)
    return figure_of(ax)
