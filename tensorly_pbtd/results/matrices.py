"""A block as a user reads it: its profile in a mode of rank one, times a matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .bootstrap import Bootstrap
from .fit import PLAIN, Fit
from .observations import expected_moments
from .posterior import FactorPosterior, Posterior, structure


def find_single_mode(fit: Fit) -> int | None:
    """Return the one mode in which all blocks of a three-way model have rank one, if any.

    For an unmixed scene, it is the mode of the spectra.
    """
    if fit.sum_to_one is not None:
        return fit.sum_to_one
    largest_ranks = np.max(fit.posterior.block_ranks, axis=0)
    rank_one_modes = np.flatnonzero(largest_ranks == 1).tolist()
    if len(rank_one_modes) == 1 and len(fit.shape) == 3:
        return rank_one_modes[0]
    return None


def require_single_mode(fit: Fit, given: int | None = None) -> int:
    """Return the given mode, or else ``find_single_mode``, if all blocks have rank one in it.

    Otherwise raise a ``ValueError``.
    """
    mode = find_single_mode(fit) if given is None else given
    ranks = fit.posterior.block_ranks
    if mode is None or any(rank[mode] > 1 for rank in ranks):
        about_mode = "" if given is None else f", and mode is {given}"
        raise ValueError(
            "A block has a matrix only beside a mode of rank one, as in (1, 2, 2). The ranks are "
            f"{sorted(set(ranks))}{about_mode}."
        )
    return mode


def _drop_profile(posterior: Posterior, mode: int) -> Posterior:
    """Return a single block's posterior with its factor in ``mode`` replaced by the number 1."""
    one = np.ones((1, 1))
    draws = None
    if posterior.core.draws is not None:
        draws = np.ones((len(posterior.core.draws), 1, 1))
    factors = list(posterior.factors)
    factors[mode] = FactorPosterior(
        "fixed", "constant", mean=one, std=np.zeros((1, 1)), second_moment=one, draws=draws
    )
    return replace(posterior, factors=tuple(factors))


def _measure_refit_variance(
    bootstrap: Bootstrap, posterior: Posterior, mode: int, mean: np.ndarray
) -> np.ndarray:
    """Return the variance of a single block's matrix about ``mean``, as its refits show it."""
    factors = list(bootstrap.factors)
    factors[mode] = np.ones((len(factors[mode]), 1, 1))
    refits = replace(bootstrap, factors=tuple(factors)).list_refits(structure(posterior))
    matrices = np.array([terms.to_tensor() for terms in refits])
    margin = bootstrap.find_margin(posterior)
    return margin**2 * np.mean((matrices - mean) ** 2, axis=0)


def _measure_matrix(fit: Fit, block: int, mode: int) -> np.ndarray:
    """Return the mean and the standard deviation of one block's matrix: (2, I, J).

    The matrix is the signal of a fit that has this block alone, without its profile in ``mode``.
    """
    columns = [np.flatnonzero(owners == block) for owners in structure(fit.posterior).column_blocks]
    block_fit = replace(fit, widening=None).selected(columns)
    matrix_fit = replace(
        block_fit,
        posterior=_drop_profile(block_fit.posterior, mode),
        likelihood=PLAIN,
        preprocessing=None,
        bootstrap=None,
    )
    mean, variance = expected_moments(matrix_fit, None)
    if block_fit.bootstrap is not None:
        from_refits = _measure_refit_variance(block_fit.bootstrap, block_fit.posterior, mode, mean)
        variance = np.maximum(variance, from_refits)
    return np.array([mean, np.sqrt(variance)]).squeeze(mode + 1)


def measure_matrices(fit: Fit, mode: int) -> np.ndarray:
    """Return the blocks' matrices, and their standard deviations: (2, T, I, J)."""
    blocks = range(len(fit.posterior.block_ranks))
    return np.stack([_measure_matrix(fit, block, mode) for block in blocks], axis=1)
