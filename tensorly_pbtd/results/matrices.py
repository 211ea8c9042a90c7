"""A block as a user reads it: its profile in a mode of rank one, times a matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .fit import PLAIN, Fit
from .observations import expected_moments
from .posterior import FactorPosterior, structure


def find_single_mode(fit: Fit) -> int | None:
    """Return the one mode in which all blocks of a three-way model have rank one, if any."""
    single = np.flatnonzero(np.max(fit.posterior.block_ranks, axis=0) == 1).tolist()
    if fit.sum_to_one is not None:
        return fit.sum_to_one
    if len(single) == 1 and len(fit.shape) == 3:
        return single[0]
    return None


def require_single_mode(fit: Fit, given: int | None = None) -> int:
    mode = find_single_mode(fit) if given is None else given
    ranks = fit.posterior.block_ranks
    if mode is None or any(rank[mode] > 1 for rank in ranks):
        raise ValueError(
            "A block has a matrix only beside a mode of rank one, as in (1, 2, 2). The ranks are "
            f"{sorted(set(ranks))}{'' if given is None else f', and mode is {given}'}."
        )
    return mode


def _measure_matrix(fit: Fit, block: int, mode: int) -> np.ndarray:
    columns = [np.flatnonzero(owners == block) for owners in structure(fit.posterior).column_blocks]
    own = replace(fit, widening=None).selected(columns)
    one = np.ones((1, 1))
    factors = list(own.posterior.factors)
    draws = own.posterior.core.draws
    same = None if draws is None else np.ones((len(draws), 1, 1))
    factors[mode] = FactorPosterior("fixed", "constant", one, 0 * one, one, draws=same)
    if refits := own.bootstrap:
        stacks = [np.ones((len(u), 1, 1)) if n == mode else u for n, u in enumerate(refits.factors)]
        margin = refits.find_margin(own.posterior)
        spread = [
            terms.to_tensor()
            for terms in replace(refits, factors=tuple(stacks)).list_refits(
                structure(own.posterior)
            )
        ]
    posterior = replace(own.posterior, factors=tuple(factors))
    mean, variance = expected_moments(
        replace(own, posterior=posterior, likelihood=PLAIN, preprocessing=None, bootstrap=None),
        None,
    )
    if refits:
        variance = np.maximum(variance, margin**2 * np.mean((np.array(spread) - mean) ** 2, axis=0))
    return np.array([mean, np.sqrt(variance)]).squeeze(mode + 1)


def measure_matrices(fit: Fit, mode: int) -> np.ndarray:
    """Return the blocks' matrices, and their standard deviations: (2, T, I, J)."""
    return np.stack(
        [_measure_matrix(fit, t, mode) for t in range(len(fit.posterior.block_ranks))], 1
    )
