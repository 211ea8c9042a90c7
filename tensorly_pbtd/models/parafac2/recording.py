"""From PARAFAC2's sweeps to its record, with error bars; and the same for new runs."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...io.labels import Labels
from ...io.reading import read
from ...parts.factors.nonnegative import NonNegative
from ...parts.factors.registry import FAMILIES
from ...results import assembly, outliers
from ...results.consistency import Consistency
from ...results.degeneracy import block_products, blocks_in_use, degenerate_pairs
from ...results.diagnosis import Diagnosis, consistency_of
from ...results.fit import Fit, Widening
from ...results.misfits import (
    find_leverage_limit,
    find_residual_limits,
    get_misfit,
    measure_remoteness,
    summarise_yardstick,
)
from ...results.novelty import NewSampleDiagnosis
from ...results.patterns import measure_pattern
from ...results.residuals import measured
from ...search.fitting import Run
from .least_squares import MOST_SWEEPS, LeastSquaresFit
from .record import Parafac2Fit
from .runs import Runs
from .variances import measure_variances
from .variational import Parafac2Setup


def record_run(setup: Parafac2Setup, run: Run) -> Parafac2Fit:
    """Return the fit in the data's units, with columns of unit length and the factorised bars."""
    runs = setup.runs
    state = run.state
    model = replace(run.model, transform=None)
    assert state.noise.transformed is not None
    data = state.noise.transformed.data
    frames = state.noise.transformed.own
    history = np.array(run.elbos) - data.n_observed * math.log(runs.scale)
    posterior = assembly.variational(state, data, model)
    elbo = float(history[-1])
    fit = Fit(
        model="cp",
        posterior=posterior,
        supported=tuple(state.supported_columns()),
        n_iter=len(history),
        converged=run.converged,
        n_observed=data.n_observed,
        relative_error=math.nan,  # known once the profiles are
        elbo_history=history,
        elbo=elbo,
        pruned_elbo=elbo,
    )

    lengths = [np.sqrt(q.second_moment.diagonal()) for q in posterior.factors]
    scales = [
        1 / own if f.scalable else np.ones(len(own))
        for f, own in zip(model.families, lengths, strict=True)
    ]
    fit = fit.selected([np.arange(len(scales[0]))] * 3, scales, runs.scale)
    std = fit.posterior.factors[0].std * np.abs(fit.posterior.core.mean)
    varying = None if setup.varying is None else setup.varying.name
    found = Parafac2Fit(fit, frames.concentration, runs.lengths, varying, std)
    error = math.sqrt(found.measure_residuals(runs).sum() / (runs.squares.sum() or 1))
    return replace(found, projected=replace(fit, relative_error=error))


def _measure_precisions(found: Parafac2Fit, runs: Runs) -> np.ndarray:
    """Return each run's noise precision, less the share of its entries that are missing."""
    return runs.counts / (runs.lengths * runs.shape[2]) / found.noise_variances


def _measure_stds(
    found: Parafac2Fit, amounts: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard deviations of these runs' amounts, and of the shared loadings."""
    used = found.supported[0]
    unit = np.abs(amounts).max() or 1.0
    of_amounts = np.zeros_like(amounts)
    of_shared = np.zeros_like(found.shared)
    if used.any():
        parts = np.asarray(np.linalg.qr(found.common[:, used], mode="r")), found.shared[:, used]
        common, shared = (u / np.linalg.norm(u, axis=0) for u in parts)
        of_amounts[:, used], of_shared[:, used] = measure_variances(
            amounts[:, used] / unit, common, shared, precisions * unit**2
        )
    return unit * np.sqrt(of_amounts), np.sqrt(of_shared)


def finish_record(found: Parafac2Fit, runs: Runs) -> Parafac2Fit:
    """Return the fit with bars that allow for all trade-offs, and a yardstick for new runs."""
    of_amounts, of_shared = _measure_stds(found, found.amounts, _measure_precisions(found, runs))
    std = np.maximum(found.amount_std, of_amounts)
    _, common, shared = found.projected.posterior.factors
    ratios = (
        std / (found.amount_std + 1e-300),
        np.ones_like(common.std),
        of_shared / (shared.std + 1e-300),
    )
    widening = Widening(tuple(np.maximum(ratio, 1) for ratio in ratios), np.ones(len(common.std)))
    misfits = tuple(filter(None, [summarise_yardstick(found.measure_misfits(runs), 0)]))
    # As much of what the model lacks may have gone into an amount as is left in the residual.
    patterns = np.array([measure_pattern(residual) for residual in found.list_residuals(runs)])
    return replace(
        found,
        projected=replace(found.projected, widening=widening, misfits=misfits),
        amount_std=np.hypot(std, runs.scale * np.outer(np.sqrt(patterns), found.supported[0])),
    )


def _set_up_new_runs(found: Parafac2Fit, runs: Runs) -> Parafac2Setup:
    """Return the model of new runs, in which each has its own noise level."""
    first = NonNegative() if found.projected.posterior.factors[0].shift is not None else None
    families = first, FAMILIES[found.varying]() if found.varying else None, None
    return Parafac2Setup(runs, families, True, np.random.default_rng(0), is_held=True)


def polish_new_runs(found: Parafac2Fit, runs: Runs) -> LeastSquaresFit:
    """Return the least-squares fit of new runs to the same common matrix and shared loadings."""
    is_signed = bool(np.any(found.amounts < -3 * found.amount_std))
    search = replace(_set_up_new_runs(found, runs).search, signed=(is_signed, True))
    typical = np.abs(found.amounts).mean(0) * found.supported[0] / runs.scale + 1e-9
    start = LeastSquaresFit(np.tile(typical, (runs.shape[0], 1)), found.common, found.shared)
    return search.polish(start, MOST_SWEEPS)


def fit_new_runs(found: Parafac2Fit, runs: Runs) -> Parafac2Fit:
    """Return the fit of new runs to the same common matrix and shared loadings.

    Each has its own noise level, so one that fits badly gets wide bars.
    """
    setup = _set_up_new_runs(found, runs)
    new = record_run(setup, setup.ascend(polish_new_runs(found, runs)))
    precisions = np.concatenate([1 / found.noise_variances, _measure_precisions(new, runs)])
    std = _measure_stds(found, np.vstack([found.amounts, new.amounts]), precisions)[0]
    return replace(new, amount_std=std[len(found.amounts) :])


def diagnose_new_runs(
    found: Parafac2Fit, new: Parafac2Fit, runs: Runs, labels: Labels | None
) -> NewSampleDiagnosis:
    """Return how the new runs' residuals and leverages compare with the fitted runs'."""
    misfit = get_misfit(found.projected, 0)
    means, freedom = new.measure_misfits(runs)
    ratios = means / misfit.typical
    limits = find_residual_limits(misfit, freedom)
    weights = found.projected.posterior.core.mean
    scores = new.amounts / np.where(weights, weights, np.inf)
    leverage = measure_remoteness(found.projected, 0, scores)
    most = find_leverage_limit(found.projected, 0)
    flagged = np.flatnonzero((ratios > limits) | (leverage > most)).tolist()
    explained = 1 - new.relative_error**2
    labels = labels and labels.select_modes([0])
    return NewSampleDiagnosis(explained, ratios, limits, leverage, most, flagged, _labels=labels)


def measure_consistency(found: Parafac2Fit, runs: Runs) -> Consistency:
    """Return the core consistency of the projected runs."""
    filling = runs.fill_holes(found.profiles * found.amounts[:, None] / runs.scale, found.shared)
    slices = read(runs.scale * runs.project(found.projections, filling))
    share = found.projected.relative_error * math.sqrt(
        math.prod(slices.shape) / found.projected.n_observed
    )
    # The runs are centred and scaled already.
    fit = replace(found.projected, relative_error=share, preprocessing=None)
    return consistency_of(fit, measured(fit, slices))


def diagnose_runs(found: Parafac2Fit, runs: Runs) -> Diagnosis:
    """Return the diagnosis of the fit on the runs that it was fitted to."""
    fit = found.projected
    squares = found.measure_residuals(runs)
    total = runs.squares.sum() or 1.0
    scores = found.amounts[:, fit.supported[0]]
    consistency = measure_consistency(found, runs)
    scores = scores / np.linalg.norm(scores, axis=0)
    freedom = found.measure_misfits(runs).freedom
    flags = outliers.badly_fitted(squares, freedom, 1e-12) | outliers.influential(scores)
    return Diagnosis(
        explained_variance=float(1 - squares.sum() / total),
        components=tuple(blocks_in_use(fit).tolist()),
        percentage_variation=100 * block_products(fit).diagonal() / runs.scale**2 / total,
        core_consistency=consistency.tlviz,
        nway_consistency=consistency.nway,
        degenerate=degenerate_pairs(fit),
        leverage=outliers.leverage(scores),
        residuals=squares / (squares.sum() or 1.0),
        outliers=np.flatnonzero(flags).tolist(),
        _fit=fit,
        _correlations=np.zeros(3),
    )
