"""Runs that would mislead a fit of the others, and how they get their place in the result.

All runs' profiles must have the same cross products. A run that lacks part of a peak cannot, and
would bend the spectra. One without noise would take all the weight, where each has its own level.
Such runs are set aside, and are then fitted to the others' components.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...io.labels import Labels, name_slice
from ...results.bootstrap import Bootstrap, RivalRecord, Solution
from ...results.posterior import FactorPosterior, NoisePosterior
from ...runtime.notices import warn
from .least_squares import LeastSquaresFit
from .record import Parafac2Fit
from .recording import polish_new_runs
from .runs import Runs

#: A run was aborted if it has less than this share of the usual rows.
_ABORTED = 0.25
#: A run is cut in a peak if its first or last row is this many times that of the usual run, and of
#: its own faintest row.
_ABOVE_THE_BASELINE = 4.0
#: That row must also reach this share of the run's strongest. A lower tail does no harm.
_WITHIN_THE_PEAK = 0.15
#: A run has peaks if each row has this share of the one before it. Noise has none.
_LIKE_NEIGHBOURS = 0.6
#: Faults are in at most this share of the runs. What more runs have in common is their design.
_MOST_FAULTY = 1 / 3
#: The most runs that the warning names.
_MOST_NAMED = 5


def _measure_rows(matrix: np.ndarray) -> np.ndarray:
    """Return the root mean square of each row that has any value other than zero."""
    values = np.nan_to_num(matrix)
    counts = np.sum(~np.isnan(matrix), axis=1)
    sizes = np.hypot.reduce(values, axis=1, dtype=float) / np.sqrt(np.maximum(counts, 1))
    return sizes[sizes > 0]


def _has_peaks(matrix: np.ndarray) -> bool:
    """Return whether the rows are like their neighbours, as they are within a peak."""
    matrix = matrix / np.nanmax(np.abs(matrix))
    before, after = matrix[:-1], matrix[1:]
    products = before * after
    squares = before[~np.isnan(products)] ** 2
    return bool(np.nansum(products) > _LIKE_NEIGHBOURS * squares.sum())


def _find_cut_runs(
    matrices: Sequence[np.ndarray], rows: Sequence[np.ndarray], end: int
) -> list[int]:
    """Return the runs whose row at this end is within a peak. ``rows`` has their rows' sizes."""
    recorded = {k: own for k, own in enumerate(rows) if len(own)}
    usual_end, usual_length = np.median([(own[end], len(own)) for own in recorded.values()], axis=0)
    usual_peak = np.mean([own.max() for own in recorded.values()])
    cut = []
    for k, own in recorded.items():
        # In a faint run of full length, a drifting baseline is as high as any peak.
        peak = own.max() if len(own) < usual_length else max(own.max(), usual_peak)
        is_raised = own[end] > _ABOVE_THE_BASELINE * max(usual_end, own.min())
        if is_raised and own[end] > _WITHIN_THE_PEAK * peak and _has_peaks(matrices[k]):
            cut.append(k)
    return cut


def find_faults(matrices: Sequence[np.ndarray], least_rows: int) -> dict[int, str]:
    """Return what is wrong with each faulty run, by its number. Its rows are in order of time."""
    rows = [_measure_rows(matrix) for matrix in matrices]
    if not any(map(len, rows)):
        return {}
    lengths = np.array([len(matrix) for matrix in matrices])
    is_short = lengths < max(least_rows, _ABORTED * np.median(lengths))
    suspects = {
        "is all zero": [k for k, own in enumerate(rows) if not len(own)],
        "has too few rows": np.flatnonzero(is_short).tolist(),
        "ends within a peak": _find_cut_runs(matrices, rows, -1),
        "begins within a peak": _find_cut_runs(matrices, rows, 0),
    }
    faults: dict[int, str] = {}
    for fault, runs in suspects.items():
        more = dict.fromkeys(runs, fault) | faults
        if len(more) <= _MOST_FAULTY * len(matrices):
            faults = more
    return dict(sorted(faults.items()))


def warn_of_faults(faults: dict[int, str], labels: Labels | None) -> None:
    """Name the runs that are set aside, if there are any."""
    if not faults:
        return
    named = [f"{name_slice(labels, 0, k)} {fault}" for k, fault in faults.items()]
    if len(named) > _MOST_NAMED:
        named[_MOST_NAMED:] = ["and so on"]
    warn(
        f"Run {'; run '.join(named)}. Such a run has no say in the components. Its areas are of "
        "what was recorded, and their error bars are as wide as a usual run's areas."
    )


def _merge(fitted: np.ndarray, added: Any, is_faulty: np.ndarray) -> np.ndarray:
    """Return a row for every run, from those of the fitted runs and those of the faulty ones."""
    merged = np.empty((len(is_faulty), *fitted.shape[1:]), fitted.dtype)
    merged[~is_faulty] = fitted
    merged[is_faulty] = added
    return merged


def _merge_frames(fitted: np.ndarray, added: np.ndarray, is_faulty: np.ndarray) -> np.ndarray:
    """Do the same for arrays, (K, J, R), that are padded to different lengths."""
    longest = max(fitted.shape[1], added.shape[1])
    fitted, added = (
        np.pad(own, ((0, 0), (0, longest - own.shape[1]), (0, 0))) for own in (fitted, added)
    )
    return _merge(fitted, added, is_faulty)


def _merge_scores(
    q: FactorPosterior, mean: np.ndarray, std: np.ndarray, is_faulty: np.ndarray
) -> FactorPosterior:
    """Return the posterior of the scores with rows of this mean and standard deviation."""
    added: dict[str, Any] = {"mean": mean, "std": std}
    if q.shift is not None:
        added |= {"shift": mean / std**2, "precision": std**-2}
    if q.row_covariance is not None:
        covariances = np.broadcast_to(q.row_covariance, (len(q.mean), *q.row_covariance.shape[1:]))
        q = replace(q, row_covariance=covariances)
        added["row_covariance"] = std[:, :, None] ** 2 * np.eye(std.shape[1])
    for name, rows in added.items():
        added[name] = _merge(getattr(q, name), rows, is_faulty)
    return replace(q, **added)


def _merge_noise(noise: NoisePosterior, is_faulty: np.ndarray) -> NoisePosterior:
    """Return the noise with a typical run's level for each faulty one."""
    if not noise.modes:
        return noise
    typical = np.argsort(noise.precision[0])[len(noise.precision[0]) // 2]
    parts = noise.precision[0], noise.shape[0], noise.rate[0]
    precision, shape, rate = ((_merge(own, own[typical], is_faulty),) for own in parts)
    return replace(noise, precision=precision, shape=shape, rate=rate)


def _merge_refits(
    bootstrap: Bootstrap, scores: np.ndarray, frames: np.ndarray, is_faulty: np.ndarray
) -> Bootstrap:
    """Return the refits, in all of which the faulty runs have these scores and frames."""
    draws = np.array([_merge(own, scores, is_faulty) for own in bootstrap.factors[0]])
    rivals = []
    for share, (terms, own) in bootstrap.rivals:
        assert own is not None
        # A rival has other components, of which nothing is known in these runs.
        terms = terms.with_factor(0, _merge(terms.factors[0], 0, is_faulty))
        rivals.append(RivalRecord(share, Solution(terms, _merge_frames(own, frames, is_faulty))))
    return replace(bootstrap, factors=(draws, *bootstrap.factors[1:]), rivals=tuple(rivals))


def _find_concentration(found: Parafac2Fit, runs: Runs, fit: LeastSquaresFit) -> np.ndarray:
    """Return the concentration of these runs' frames, at a typical run's noise level."""
    signal_to_noise = runs.scale / np.sqrt(np.median(found.noise_variances))
    pull = runs.times(fit.shared) * fit.amounts[:, None] @ fit.common.T
    return signal_to_noise**2 * pull


def add_faulty_runs(found: Parafac2Fit, runs: Runs, is_faulty: np.ndarray) -> Parafac2Fit:
    """Return the fit with the faulty ``runs`` in the places that the mask gives.

    What such a run lacks could be anything, so its amounts are as uncertain as others' are large.
    """
    used = found.supported[0]
    weights = np.where(used, found.terms.core, np.inf)
    added = polish_new_runs(found, runs)
    amounts = added.amounts * runs.scale * used
    typical = np.hypot.reduce(found.amounts, axis=0) / np.sqrt(len(found.amounts))
    std = np.maximum(np.hypot(amounts, typical), found.amount_std.max(0))

    fit = found.projected
    scores, *others = fit.posterior.factors
    score_std = np.where(used, std / np.abs(weights), scores.std.max(0))
    scores = _merge_scores(scores, amounts / weights, score_std, is_faulty)
    noise = _merge_noise(fit.posterior.noise, is_faulty)
    fit = replace(fit, posterior=replace(fit.posterior, factors=(scores, *others), noise=noise))
    if widening := fit.widening:
        ratios = _merge(widening.factors[0], 1, is_faulty), *widening.factors[1:]
        fit = replace(fit, widening=replace(widening, factors=ratios))

    concentration = _find_concentration(found, runs, added)
    whole = replace(
        found,
        projected=fit,
        concentration=_merge_frames(found.concentration, concentration, is_faulty),
        lengths=_merge(found.lengths, runs.lengths, is_faulty),
        amount_std=_merge(found.amount_std, std, is_faulty),
    )
    if fit.bootstrap is None:
        return whole
    frames = whole.projections[is_faulty]
    bootstrap = _merge_refits(fit.bootstrap, amounts / weights, frames, is_faulty)
    return replace(whole, projected=replace(fit, bootstrap=bootstrap))
