"""Each run of a PARAFAC2 fit as a CP model of its own, so that it is predicted as those are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...results.bootstrap import Bootstrap
from ...results.fit import Fit
from ...results.posterior import FactorPosterior, Posterior
from .record import Parafac2Fit


@dataclass(frozen=True, eq=False)
class _RunBootstrap(Bootstrap):
    """The refits of a PARAFAC2 fit, for one run. ``margin`` is that of the whole fit."""

    margin: float = 1.0

    @property
    def own_modes(self) -> tuple[int, ...]:
        return self.mode, 1  # every refit is given the fit's own frame

    def find_margin(self, posterior: Posterior) -> float:
        return self.margin


def _turn_common_matrices(found: Parafac2Fit, bootstrap: Bootstrap) -> np.ndarray:
    """Return each refit's common matrix, rotated to be nearest to the fit's (Procrustes).

    A refit's frames take up any rotation of it, so only what is left changes the signal.
    """
    refitted = bootstrap.factors[1]
    energies = np.sum(found.amounts**2, axis=0)
    weights = energies / (energies.max() or 1)
    left, _, right = np.linalg.svd((found.common * weights) @ refitted.swapaxes(1, 2))
    return left @ right @ refitted


def _describe_run(found: Parafac2Fit, k: int, frame: np.ndarray, covariances: np.ndarray) -> Fit:
    """Return the CP model of one run, from its frame's mean and its rows' covariances."""
    posterior = found.projected.posterior
    scores, common, shared = posterior.factors

    of_frame = common.mean.T @ covariances @ common.mean
    of_common = (frame**2 @ common.std**2)[..., None] * np.eye(found.rank)
    rows = of_frame + of_common
    std = np.sqrt(rows.diagonal(axis1=1, axis2=2))
    profiles = FactorPosterior(
        "normal", "constant", frame @ common.mean, std, None, row_covariance=rows
    )

    covariance = scores.row_covariance
    if covariance is not None:  # there may be one for all runs
        covariance = covariance[[k % len(covariance)]]
    own_scores = FactorPosterior(
        "normal", "constant", scores.mean[[k]], scores.std[[k]], None, row_covariance=covariance
    )
    noise = replace(posterior.noise, modes=(), precision=(1 / found.noise_variances[[k]],))
    posterior = replace(posterior, factors=(own_scores, profiles, shared), noise=noise)
    return replace(found.projected, posterior=posterior, widening=None, bootstrap=None)


def list_single_runs(found: Parafac2Fit) -> list[Fit]:
    """Return the CP model, 1 x J x L, of each run, with its part of any bootstrap."""
    moments = [found.measure_frame(k) for k in range(len(found.lengths))]
    fits = [_describe_run(found, k, *own) for k, own in enumerate(moments)]
    bootstrap = found.projected.bootstrap
    if bootstrap is None:
        return fits

    scores, _, shared = bootstrap.factors
    commons = _turn_common_matrices(found, bootstrap)
    margin = bootstrap.find_margin(found.projected.posterior)
    for k, (frame, _) in enumerate(moments):
        own = replace(bootstrap, factors=(scores[:, [k]], frame @ commons, shared))
        fits[k] = replace(fits[k], bootstrap=_RunBootstrap(**vars(own), margin=margin))
    return fits
