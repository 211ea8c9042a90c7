"""A fit at other coordinates along its smooth modes, as for a cohort with other visit days."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..io.labels import Labels
from ..io.matching import match_labels
from ..io.modes import modes_in
from ..io.preprocessing import Preprocessing
from ..io.stacking import gather
from ..runtime.backends import to_host
from .fit import Fit
from .posterior import FactorPosterior, NoisePosterior, noise_groups


def _convert_to_steps(
    known: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return both sets of coordinates as steps from the lowest known one.

    A step is the median gap between the known coordinates, and the unit of correlation lengths. The
    result is None unless all are finite numbers or all are dates, and the known ones are distinct.
    """
    kinds = {known.dtype.kind, wanted.dtype.kind}
    are_numbers = kinds <= set("iuf")
    are_dates = kinds == {"M"}
    if not (are_numbers or are_dates) or len(np.unique(known)) < len(known):
        return None
    if are_numbers:
        known = known.astype(float)
        wanted = wanted.astype(float)
    gap = np.median(np.diff(np.sort(known)))
    old = (known - known.min()) / gap
    new = (wanted - known.min()) / gap
    if np.isfinite(old).all() and np.isfinite(new).all():
        return old, new
    return None


def _interpolate(values: np.ndarray, old: np.ndarray, new: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return the values interpolated linearly along ``axis``, from ``old`` positions to ``new``.

    They stay level beyond the ends. An axis of length one is left as it is, to broadcast.
    """
    if values.shape[axis] == 1:
        return values
    order = np.argsort(old)
    return np.apply_along_axis(lambda v: np.interp(new, old[order], v[order]), axis, values)


def _move_factor(q: FactorPosterior, old: np.ndarray, new: np.ndarray) -> FactorPosterior:
    """Return a smooth factor's posterior at new positions, which are in steps.

    The means follow a cubic spline. Its squared distance from linear interpolation adds to their
    variance. Beyond the ends they are forecast as the prior has it: the mean decays to zero over
    the column's correlation length, and the variance tends to the column's mean square.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    order = np.argsort(old)
    inside = np.clip(new, old.min(), old.max())
    mean = CubicSpline(old[order], q.mean[order])(inside)
    if q.shift is not None:  # a spline through non-negative values can dip below zero
        mean = np.maximum(mean, 0)
    linear_mean = _interpolate(q.mean, old, new)
    variance = _interpolate(q.std**2, old, new) + (mean - linear_mean) ** 2

    steps_beyond = np.abs(new - inside)[:, None]
    correlation = np.exp(-steps_beyond / np.maximum(q.correlation_length, 1e-9))
    mean = correlation * mean
    variance = correlation**2 * variance + (1 - correlation**2) * np.mean(q.mean**2, axis=0)

    second_moment = mean.T @ mean + np.diag(variance.sum(0))
    return FactorPosterior("normal", "constant", mean, np.sqrt(variance), second_moment)


def read_curves(fit: Fit, mode: int, positions: Any) -> FactorPosterior:
    """Return a smooth mode's posterior at these positions, which are in the units of its labels."""
    name = fit.mode_names[mode]
    if mode not in fit.smooth_modes:
        raise ValueError(f"{name} was not fitted as smooth. Give it to the fit's smooth argument.")
    known = fit.labels.coordinates[mode] if fit.labels else None
    if known is None:
        known = np.arange(fit.shape[mode])
    wanted = np.ravel(to_host(positions))
    if known.dtype.kind == "M" and wanted.dtype.kind in "OU":
        wanted = wanted.astype("datetime64[ns]")
    if (steps := _convert_to_steps(known, wanted)) is None:
        raise ValueError(
            f"positions and the labels of {name} must be all finite numbers or all dates, and the "
            "labels must be distinct."
        )
    return _move_factor(fit.marginals.factors[mode], *steps)


def _move_noise(
    noise: NoisePosterior, mode: int, old: np.ndarray, new: np.ndarray
) -> NoisePosterior:
    """Return the noise with its variances interpolated along ``mode``, where they vary along it."""
    groups = noise_groups(noise) or [()]
    precisions = []
    for group, precision in zip(groups, noise.precision, strict=True):
        if mode in group:
            precision = 1 / _interpolate(1 / precision, old, new, axis=group.index(mode))
        precisions.append(precision)
    return replace(noise, precision=tuple(precisions))


def _move_preprocessing(
    steps: Preprocessing, mode: int, old: np.ndarray, new: np.ndarray
) -> Preprocessing:
    """Return the offsets and the spreads interpolated along ``mode``."""
    # The offsets are stored in units of the spread, but interpolated in the data's own.
    offset = _interpolate(steps.offset * steps.spread, old, new, mode)
    variance = _interpolate(steps.offset_variance, old, new, mode)
    spread = _interpolate(steps.spread, old, new, mode)
    return replace(steps, offset=offset / spread, offset_variance=variance, spread=spread)


def _move_mode(fit: Fit, mode: int, old: np.ndarray, new: np.ndarray) -> Fit:
    """Return the fit at new positions along one smooth mode.

    Its widening and its bootstrap belong to the old positions, and are dropped.
    """
    factors = list(fit.posterior.factors)
    factors[mode] = _move_factor(factors[mode], old, new)
    noise = _move_noise(fit.posterior.noise, mode, old, new)
    posterior = replace(fit.posterior, factors=tuple(factors), noise=noise)
    steps = fit.preprocessing
    if steps is not None:
        steps = _move_preprocessing(steps, mode, old, new)
    return replace(fit, posterior=posterior, preprocessing=steps, widening=None, bootstrap=None)


def _measure_doubt(fit: Fit, mode: int) -> float:
    """Return the largest share of a supported column's expected squared length that is variance."""
    q = fit.posterior.factors[mode]
    shares = np.sum(q.std**2, axis=0) / (q.second_moment.diagonal() + 1e-300)
    return float(shares[fit.supported[mode]].max(initial=0))


def regrid_fit(fit: Fit, tensor: Any, mode: int) -> tuple[Fit, float]:
    """Return the fit at the coordinates of new slices along ``mode``, and how far it is in doubt.

    Only the other smooth modes can move, and only if both the fit and ``tensor`` have labels there.
    The doubt is the share of the model that interpolation may miss, summed over the modes that
    moved. It is zero if none did.
    """
    smooth_modes = set(fit.smooth_modes) - {mode}
    if not smooth_modes or fit.labels is None:
        return fit, 0.0
    given = gather(tensor, "tensor").labels
    if given is None:
        return fit, 0.0

    # A single new slice may come without an axis for ``mode``.
    has_all_modes = len(given.names) == len(fit.shape)
    modes = [n for n in range(len(fit.shape)) if n != mode or has_all_modes]
    if len(modes) != len(given.names):
        return fit, 0.0

    labels: Labels = fit.labels
    places = modes_in(given, labels.select_modes(modes))
    doubt = 0.0
    for wanted, place in zip(given.coordinates, places, strict=True):
        n = modes[place]
        known = labels.coordinates[n]
        if n not in smooth_modes or known is None or wanted is None:
            continue
        if match_labels(wanted, known).pairs_off:  # the coordinates are the fitted ones
            continue
        steps = _convert_to_steps(known, wanted)
        if steps is None:
            continue
        fit = _move_mode(fit, n, *steps)
        coordinates = (*labels.coordinates[:n], wanted, *labels.coordinates[n + 1 :])
        labels = Labels(labels.names, coordinates)
        doubt += _measure_doubt(fit, n)
    return replace(fit, labels=labels), doubt
