"""From the chosen candidates to filled holes, their intervals, and a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...io.reading import Input
from ...io.relabelling import like
from ...models.blocks.building import choose_first_likelihood, set_up_fit
from ...models.blocks.cautions import warn_of_holes
from ...models.blocks.preparation import Prepared
from ...models.blocks.recording import record_fit
from ...models.blocks.request import Request
from ...models.blocks.result import CPResult
from ...results.completion import Candidate, Completion
from ...runtime.backends import to_host
from ...runtime.memory import require_memory
from ...runtime.progress import progress_bar
from ...runtime.threads import single_thread
from ...search.fitting import fit
from .borrowing import borrow_for_thin_slices
from .candidates import Fold, Trial, Trials
from .ensemble import Ensemble, Values
from .growth import grow_ensemble
from .holdout import find_thin_slices, held_out
from .members import Member, Prediction, Variational, mixture, pool_predictions, within
from .stacking import Calibration

#: Small tensors have too few entries in one fold to choose by, and are quick to fit again.
_FOLD_ENTRIES = 100_000
_MOST_FOLDS = 5
#: The most parameters for each observed entry.
_MOST_PARAMETERS = 0.5
#: The fit that is returned gets sweeps in runs of this many, each as costly as five scans. It
#: ends with a few more, to meet this tolerance for each entry.
_FIT_SWEEPS = 4
_LAST_SWEEPS = 3
_LAST_TOLERANCE = 1e-3

_ARRAYS = 48  # as large as the tensor: three for each prediction, and the members' weights
_BORROWED = "They are filled like a typical slice"


def _load_values(given: Input) -> tuple[Input, Values]:
    shape = given.shape
    require_memory(
        8 * _ARRAYS * math.prod(shape),
        f"Completing a tensor of shape {shape}",
        "Use pcp, and its predict with indices.",
    )
    array, mask, sigma = (
        None if part is None else to_host(part) for part in (given.array, given.mask, given.sigma)
    )
    assert array is not None
    observed = ~np.isnan(array) if mask is None else ~np.isnan(array) & (mask > 0)
    variance = np.ones(())
    if sigma is not None and observed.any():  # an entry with no sigma is a typical one
        logs = np.log(np.broadcast_to(sigma, shape)[observed])
        variance = np.where(np.isfinite(sigma), sigma / np.exp(logs.mean()), 1) ** 2
    values = Values(np.where(observed, array, 0).astype(float), observed, variance)
    return replace(given, array=array, mask=mask, sigma=sigma), values


def _refit_on_all(trials: Trials, ensemble: Ensemble) -> tuple[Prediction, Member]:
    """Return the prediction from all observed entries, and a fit of the heaviest trial."""
    heaviest = ensemble.trials[int(np.argmax(ensemble.weights))]
    used = [(t, w) for t, w in zip(ensemble.trials, ensemble.weights, strict=True) if w][::-1]
    groups = [trials.on_all_entries(trial) for trial, _ in used]
    n_sweeps = _FIT_SWEEPS if heaviest.is_sampled else None
    single = partial(Variational.like, heaviest.members[0][0], trials.setup(heaviest), n_sweeps)
    outcomes = iter(trials.run([single, *(make for group in groups for make in group)]))
    fit = next(outcomes)[0]
    predictions = [pool_predictions([next(outcomes)[1] for _ in group]) for group in groups]
    if sampled := [trial for trial in ensemble.trials if trial.is_sampled]:
        chains = pool_predictions(min(sampled, key=ensemble.error_of).predictions)
        pairs = zip(used, predictions, strict=True)
        predictions = [p if trial.is_sampled else within(p, chains) for (trial, _), p in pairs]
    return mixture(predictions, [weight for _, weight in used]), fit


def _find_interval(
    ensemble: Ensemble, prediction: Prediction, mean: np.ndarray, fit: Member, level: float
) -> tuple[np.ndarray, np.ndarray]:
    values = ensemble.values
    likelihood = fit.setup.model.likelihood
    if not likelihood.has_scale:
        moments = (mean, prediction.spread)
        parameters = fit.state.noise.parameters
        low, high = likelihood.observation_interval(moments, prediction.noise, parameters, level)
        return low, high
    parts = values.parts(prediction)
    half_width = ensemble.calibration(level).half_width(*parts)
    for mode in range(mean.ndim):  # nothing that was held out is like a thin slice
        if (thin := find_thin_slices(values.observed, mode)).any():
            half_width = np.maximum(
                half_width, thin * Calibration.nominal(level).half_width(*parts)
            )
    return values.clipped(mean - half_width), values.clipped(mean + half_width)


def _describe(trial: Trial, error: float, weight: float) -> Candidate:
    name, groups = trial.choice
    if groups:
        name += f", noise={[group if len(group) > 1 else group[0] for group in groups]}"
    method = "sampling" if trial.is_sampled else "variational"
    return Candidate(method, trial.rank, name, error, float(weight))


def _find_most_rank(values: Values, rank: int | None, max_rank: Any) -> int:
    shape = values.array.shape
    supported = _MOST_PARAMETERS * values.observed.sum() / sum(shape)
    enough = math.prod(shape) // max(shape)
    return rank or max_rank or max(min(int(supported), enough), 2)


def _set_up_trials(request: Request, values: Values, tick: Callable[[], object]) -> Trials:
    count = min(max(_FOLD_ENTRIES // values.array.size, 1), _MOST_FOLDS)
    holdouts = [held_out(values.observed, request.rng) for _ in range(count)]
    folds = [Fold.of(request.given, values.observed, holdout) for holdout in holdouts]
    return Trials(request, folds, tick, request.smooth or ())


def _finish_fit(member: Member, request: Request) -> CPResult:
    """Return the result of a member that predicts well, without its unused components."""
    run = fit(member.setup, member.state, _LAST_SWEEPS, _LAST_TOLERANCE)
    record = record_fit(run, Prepared(member.setup, member.state), request)
    return CPResult(record.pruned(), request.given.context)


def fill_holes(
    request: Request, tensor: Any, level: float, rank: int | None, max_rank: Any
) -> Completion:
    """Return the completion, with arrays of the same kind as ``tensor``."""
    given, values = _load_values(request.given)
    request = request.changed(given=given)
    set_up_fit(request, choose_first_likelihood(request))  # refuses what cannot be fitted
    with single_thread(), progress_bar(None, "fits", request.verbose) as bar:
        trials = _set_up_trials(request, values, bar.update)
        ensemble = grow_ensemble(trials, values, rank, _find_most_rank(values, rank, max_rank))
        prediction, single = _refit_on_all(trials, ensemble)
        known = values.array, values.observed, values.variance
        prediction = borrow_for_thin_slices(prediction, *known, skipped=trials.axes)
        mean = ensemble.corrected(prediction)
        low, high = _find_interval(ensemble, prediction, mean, single, level)
        warn_of_holes(single.setup, given, _BORROWED)
        result = _finish_fit(single, request)
    pairs = zip(ensemble.trials, ensemble.weights, strict=True)
    candidates = tuple(_describe(t, ensemble.error_of(t), weight) for t, weight in pairs)
    filled = np.where(values.observed, values.array, mean)
    filled, low, high = (like(tensor, given, array) for array in (filled, low, high))
    return Completion(filled, low, high, result, level, ensemble.error, candidates)
