"""How much of each component a sample holds, in the data's own units."""

from __future__ import annotations

import numpy as np

from ..structure.gram import GramForm
from ..structure.terms import Terms
from .fit import Fit
from .posterior import mean_terms


def get_spreads(fit: Fit, mode: int) -> np.ndarray:
    """Return a column of what ``scale`` divided this mode's slices by."""
    steps = fit.preprocessing
    if steps and steps.scale == mode:
        return steps.spread.reshape(-1, 1)
    return np.ones((1, 1))


def unscale_loadings(fit: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode's loadings and their standard deviations, with ``scale`` undone."""
    q = fit.marginals.factors[mode]
    spreads = get_spreads(fit, mode)
    return q.mean * spreads, q.std * spreads


def unscale_terms(fit: Fit) -> Terms:
    terms = mean_terms(fit.posterior)
    return terms.with_factors(u * get_spreads(fit, n) for n, u in enumerate(terms.factors))


def find_peak_intensities(fit: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each CP component's most extreme value in each slice, and its standard deviation."""
    core = fit.marginals.core
    height = core.mean
    variance = core.std**2
    for other in (n for n in range(len(fit.shape)) if n != mode):
        mean, std = unscale_loadings(fit, other)
        at = np.abs(mean).argmax(0), np.arange(mean.shape[1])
        height, variance = height * mean[at], variance * mean[at] ** 2 + (height * std[at]) ** 2
    mean, std = unscale_loadings(fit, mode)
    return mean * height, np.sqrt((std * height) ** 2 + mean**2 * variance)


def measure_blocks(fit: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the norm of each block in each slice, with its sign, and the standard deviation.

    A block of several columns in this mode counts along its strongest direction.
    """
    terms = unscale_terms(fit)
    spread = unscale_loadings(fit, mode)[1]
    rows = terms.factors[mode]
    layout = terms.structure
    gram = GramForm(layout, [u.T @ u for u in terms.factors]).rows(mode, terms.core)
    weights = np.zeros((rows.shape[1], len(layout.ranks)))
    for t, own in enumerate(layout.columns[mode]):
        inner = rows[:, own].T @ rows[:, own]
        values, vectors = np.linalg.eig(inner @ gram[own, own])
        direction = vectors[:, np.argmax(values.real)].real
        direction = direction * np.sign(direction[np.abs(direction).argmax()])
        image = gram[own, own] @ direction
        weights[own, t] = image / (np.sqrt(abs(direction @ image)) or 1)
    return rows @ weights, np.sqrt(spread**2 @ weights**2)
