"""How much of each component a sample holds, in the data's own units."""

from __future__ import annotations

import numpy as np

from ..structure.gram import GramForm
from ..structure.terms import Terms
from .fit import Fit
from .posterior import mean_terms


def get_spreads(fit: Fit, mode: int) -> np.ndarray:
    """Return what ``scale`` divided this mode's slices by: (I, 1), or a single 1 if it did not."""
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
    """Return the posterior means with ``scale`` undone. Any centring stays."""
    terms = mean_terms(fit.posterior)
    return terms.with_factors(u * get_spreads(fit, n) for n, u in enumerate(terms.factors))


def find_peak_intensities(fit: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each CP component's most extreme value in each slice, and its standard deviation.

    Both are (I, R). The value is the slice's loading, times the weight, times the most extreme
    loading of each other mode. Its variance is propagated to first order, as if those were
    independent.
    """
    core = fit.marginals.core
    height = core.mean
    height_variance = core.std**2
    for other in range(len(fit.shape)):
        if other == mode:
            continue
        mean, std = unscale_loadings(fit, other)
        peak_rows = np.abs(mean).argmax(0)
        components = np.arange(mean.shape[1])
        peak = mean[peak_rows, components]
        peak_std = std[peak_rows, components]
        height_variance = height_variance * peak**2 + (height * peak_std) ** 2
        height = height * peak
    mean, std = unscale_loadings(fit, mode)
    return mean * height, np.sqrt((std * height) ** 2 + mean**2 * height_variance)


def _find_norm_weights(loadings: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """Return the (D,) weights that take a slice's loadings on a block to its signed norm there.

    ``loadings`` is the block's factor, (I, D), and ``gram`` is the Gram matrix of what its columns
    multiply. The norm is taken along the direction in which the block is strongest.
    """
    eigenvalues, eigenvectors = np.linalg.eig(loadings.T @ loadings @ gram)
    direction = eigenvectors[:, np.argmax(eigenvalues.real)].real
    # An eigenvector's sign is arbitrary, so its largest entry is made positive.
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    image = gram @ direction
    length = np.sqrt(abs(direction @ image))
    return image / (length or 1)


def measure_blocks(fit: Fit, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the signed norm of each block in each slice, and its standard deviation.

    Both are (I, T). A block of several columns in this mode counts along its strongest direction.
    The standard deviation is that which the slice's own loadings give.
    """
    terms = unscale_terms(fit)
    layout = terms.structure
    loadings = terms.factors[mode]
    loading_stds = unscale_loadings(fit, mode)[1]
    gram = GramForm(layout, [u.T @ u for u in terms.factors]).rows(mode, terms.core)
    weights = np.zeros((loadings.shape[1], len(layout.ranks)))
    for block, columns in enumerate(layout.columns[mode]):
        weights[columns, block] = _find_norm_weights(loadings[:, columns], gram[columns, columns])
    return loadings @ weights, np.sqrt(loading_stds**2 @ weights**2)
