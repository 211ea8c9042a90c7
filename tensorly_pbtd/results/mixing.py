"""Convergence diagnostics of Gibbs draws, computed by ArviZ."""

from __future__ import annotations

import numpy as np

from ..runtime.notices import ConvergenceWarning, warn
from .fit import Diagnostics
from .indices import values_at
from .posterior import Posterior, drawn_terms

_ENTRIES = 24
_LARGEST_R_HAT = 1.05
_SMALLEST_ESS = 100


def diagnose(
    posterior: Posterior, n_chains: int, rng: np.random.Generator
) -> tuple[Diagnostics, bool]:
    """Return the diagnostics and whether they are good; warn if not.

    They watch what alignment cannot flatter: the noise, and random entries of the signal.
    """
    from arviz_stats.base import array_stats

    assert posterior.noise.draws is not None
    positions = [rng.integers(len(q.mean), size=_ENTRIES) for q in posterior.factors]
    count = len(posterior.core.draws)
    signal = np.array([values_at(drawn_terms(posterior, n), positions) for n in range(count)])
    level = sum(np.log(draws).reshape(count, -1).mean(1) for draws in posterior.noise.draws)
    watched = np.vstack([signal.T / (np.abs(signal).max() + 1e-300), level])
    watched = watched[np.ptp(watched, axis=1) > 0].reshape(-1, n_chains, count // n_chains)
    r_hat = float(np.max(array_stats.rhat(watched)))
    ess = float(np.min(array_stats.ess(watched)))
    good = r_hat <= _LARGEST_R_HAT and ess >= _SMALLEST_ESS
    if not good:
        warn(
            f"The Gibbs chains have not mixed: R-hat is {r_hat:.3f} (at most {_LARGEST_R_HAT} is "
            f"good) and the effective sample size {ess:.0f} (at least {_SMALLEST_ESS}). Raise "
            "n_draws, or fit a smaller structure.",
            ConvergenceWarning,
        )
    return Diagnostics(r_hat, ess, n_chains, count // n_chains), good
