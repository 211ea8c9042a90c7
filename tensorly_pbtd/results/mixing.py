"""Convergence diagnostics of Gibbs draws, computed by ArviZ."""

from __future__ import annotations

import numpy as np

from ..runtime.notices import ConvergenceWarning, warn
from .fit import Diagnostics
from .indices import values_at
from .posterior import Posterior, drawn_terms

#: The number of random entries of the signal whose draws are watched.
_ENTRIES = 24
#: With a larger R-hat the chains disagree, and count as not mixed.
_LARGEST_R_HAT = 1.05
#: With a smaller effective sample size, over all chains, they count as not mixed.
_SMALLEST_ESS = 100


def _trace_draws(posterior: Posterior, n_chains: int, rng: np.random.Generator) -> np.ndarray:
    """Return the draws of the watched quantities: (quantities, chains, draws in each chain).

    They are random entries of the signal, and the mean logarithm of the noise precision. Those that
    never change, as the precision of counts does not, are left out.
    """
    assert posterior.noise.draws is not None
    positions = [rng.integers(len(q.mean), size=_ENTRIES) for q in posterior.factors]
    count = len(posterior.core.draws)
    signal = np.array([values_at(drawn_terms(posterior, n), positions) for n in range(count)])
    scaled_signal = signal.T / (np.abs(signal).max() + 1e-300)
    log_precision = sum(np.log(draws).reshape(count, -1).mean(1) for draws in posterior.noise.draws)
    traces = np.vstack([scaled_signal, log_precision])
    varies = np.ptp(traces, axis=1) > 0
    return traces[varies].reshape(-1, n_chains, count // n_chains)


def diagnose(
    posterior: Posterior, n_chains: int, rng: np.random.Generator
) -> tuple[Diagnostics, bool]:
    """Return the chains' diagnostics and whether they have mixed, and warn if they have not.

    Aligning the draws would make the factors of different chains look alike. So the diagnostics
    watch what alignment cannot change: the noise, and random entries of the signal.
    """
    from arviz_stats.base import array_stats

    traces = _trace_draws(posterior, n_chains, rng)
    r_hat = float(np.max(array_stats.rhat(traces)))
    ess = float(np.min(array_stats.ess(traces)))
    has_mixed = r_hat <= _LARGEST_R_HAT and ess >= _SMALLEST_ESS
    if not has_mixed:
        warn(
            f"The Gibbs chains have not mixed: R-hat is {r_hat:.3f} (at most {_LARGEST_R_HAT} is "
            f"good) and the effective sample size {ess:.0f} (at least {_SMALLEST_ESS}). Raise "
            "n_draws, or fit a smaller structure.",
            ConvergenceWarning,
        )
    n_draws = len(posterior.core.draws) // n_chains
    return Diagnostics(r_hat, ess, n_chains, n_draws), has_mixed
