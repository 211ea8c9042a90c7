"""A fit at other coordinates along its smooth modes, as for a cohort with other visit days."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..io.labels import Labels, is_in_order, modes_in, positions_in
from ..io.stacking import gather
from .fit import Fit
from .posterior import FactorPosterior, noise_groups


def _as_steps(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return both in typical gaps from the first known one, if they are on one line."""
    kinds = {known.dtype.kind, wanted.dtype.kind}
    if not (kinds <= set("iuf") or kinds == {"M"}) or len(np.unique(known)) < len(known):
        return None
    if kinds != {"M"}:
        known = known.astype(float)
        wanted = wanted.astype(float)
    gap = np.median(np.diff(np.sort(known)))
    old, new = ((values - known.min()) / gap for values in (known, wanted))
    if np.isfinite(old).all() and np.isfinite(new).all():
        return (old, new)
    return None


def _interpolate(values: np.ndarray, old: np.ndarray, new: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return values on straight lines, which stay level beyond the ends."""
    if values.shape[axis] == 1:
        return values
    order = np.argsort(old)
    return np.apply_along_axis(lambda v: np.interp(new, old[order], v[order]), axis, values)


def _move_factor(q: FactorPosterior, old: np.ndarray, new: np.ndarray) -> FactorPosterior:
    """Return the loadings on a spline, in doubt by its distance from straight lines.

    Beyond the ends they are forecast as the prior has it.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    order = np.argsort(old)
    inside = np.clip(new, old.min(), old.max())
    mean = CubicSpline(old[order], q.mean[order])(inside)
    mean = mean if q.shift is None else np.maximum(mean, 0)
    variance = _interpolate(q.std**2, old, new) + (mean - _interpolate(q.mean, old, new)) ** 2
    kept = np.exp(-np.abs(new - inside)[:, None] / np.maximum(q.correlation_length, 1e-9))
    mean = kept * mean
    variance = kept**2 * variance + (1 - kept**2) * np.mean(q.mean**2, axis=0)
    moment = mean.T @ mean + np.diag(variance.sum(0))
    return FactorPosterior("normal", "constant", mean, np.sqrt(variance), moment)


def _move_mode(fit: Fit, mode: int, old: np.ndarray, new: np.ndarray) -> Fit:
    posterior = fit.posterior
    noise = fit.posterior.noise
    factors = list(fit.posterior.factors)
    factors[mode] = _move_factor(factors[mode], old, new)
    precisions = tuple(
        1 / _interpolate(1 / values, old, new, group.index(mode)) if mode in group else values
        for group, values in zip(noise_groups(noise) or [()], noise.precision, strict=True)
    )
    noise = replace(noise, precision=precisions)
    if steps := fit.preprocessing:
        parts = (steps.offset * steps.spread, steps.offset_variance, steps.spread)
        offset, variance, spread = (_interpolate(part, old, new, mode) for part in parts)
        steps = replace(steps, offset=offset / spread, offset_variance=variance, spread=spread)
    posterior = replace(posterior, factors=tuple(factors), noise=noise)
    return replace(fit, posterior=posterior, preprocessing=steps, widening=None, bootstrap=None)


def regrid_fit(fit: Fit, tensor: Any, mode: int) -> tuple[Fit, float]:
    """Return the fit on the grid of new slices of ``mode``, and the share that is in doubt."""
    smooth = set(fit.smooth_modes) - {mode}
    doubt = 0.0
    if not smooth or fit.labels is None or (given := gather(tensor, "tensor").labels) is None:
        return fit, doubt
    modes = [n for n in range(len(fit.shape)) if n != mode or len(given.names) == len(fit.shape)]
    labels: Labels = fit.labels
    if len(modes) != len(given.names):
        return fit, doubt
    for wanted, place in zip(
        given.coordinates, modes_in(given, labels.select_modes(modes)), strict=True
    ):
        known = labels.coordinates[n := modes[place]]
        if n not in smooth or known is None or wanted is None:
            continue
        is_same = (order := positions_in(wanted, known)) is not None and is_in_order(order)
        if is_same or (steps := _as_steps(known, wanted)) is None:
            continue
        fit = _move_mode(fit, n, *steps)
        coordinates = (*labels.coordinates[:n], wanted, *labels.coordinates[n + 1 :])
        labels = Labels(labels.names, coordinates)
        q = fit.posterior.factors[n]
        shares = np.sum(q.std**2, axis=0) / (q.second_moment.diagonal() + 1e-300)
        doubt += float(shares[fit.supported[n]].max(initial=0))
    return replace(fit, labels=labels), doubt
