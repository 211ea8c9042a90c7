"""From the chosen candidates to filled holes, their intervals, and a fit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain, islice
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

#: A tensor gets as many folds as it takes copies of it to hold this many entries. Small tensors
#: have too few entries in one fold to choose by, and are quick to fit again.
_FOLD_ENTRIES = 100_000
#: The most folds, however small the tensor.
_MOST_FOLDS = 5
#: The most parameters for each observed entry.
_MOST_PARAMETERS = 0.5
#: The sweeps in each run that takes a chain to the fit that is returned. A sweep is as costly as
#: five scans.
_FIT_SWEEPS = 4
#: The most sweeps with which the fit that is returned ends.
_LAST_SWEEPS = 3
#: The tolerance of those last sweeps, for each entry.
_LAST_TOLERANCE = 1e-3
#: Arrays of the tensor's size that are held: three for each prediction, and the members' weights.
_ARRAYS = 48

#: What the warning of empty slices says becomes of them.
_BORROWED = "They are filled like a typical slice"


def _load_values(given: Input) -> tuple[Input, Values]:
    """Return the input with its arrays on the host, and its values, if the memory allows it."""
    shape = given.shape
    require_memory(
        8 * _ARRAYS * math.prod(shape),
        f"Completing a tensor of shape {shape}",
        "Use pcp, and its predict with indices.",
    )
    array = to_host(given.array)
    mask = None if given.mask is None else to_host(given.mask)
    sigma = None if given.sigma is None else to_host(given.sigma)

    observed = ~np.isnan(array)
    if mask is not None:
        observed = observed & (mask > 0)

    variance = np.ones(())
    if sigma is not None and observed.any():
        log_sigmas = np.log(np.broadcast_to(sigma, shape)[observed])
        typical_sigma = np.exp(log_sigmas.mean())
        # An entry with no sigma is a typical one.
        variance = np.where(np.isfinite(sigma), sigma / typical_sigma, 1) ** 2

    values = Values(np.where(observed, array, 0).astype(float), observed, variance)
    return replace(given, array=array, mask=mask, sigma=sigma), values


def _refit_on_all(trials: Trials, ensemble: Ensemble) -> tuple[Prediction, Member]:
    """Return the prediction from all observed entries, and one variational fit to hand back.

    The members of each trial that has weight are adapted to the entries that they had not seen.
    The single fit starts from the trial of the greatest weight.
    """
    weighted = zip(ensemble.trials, ensemble.weights, strict=True)
    used = [(trial, weight) for trial, weight in weighted if weight]
    used.reverse()
    makers_by_trial = [trials.on_all_entries(trial) for trial, _ in used]

    heaviest = ensemble.trials[int(np.argmax(ensemble.weights))]
    n_sweeps = _FIT_SWEEPS if heaviest.is_sampled else None
    setup = trials.setup(heaviest)
    make_single = partial(Variational.like, heaviest.members[0][0], setup, n_sweeps)

    # All run side by side, and their outcomes are then taken in the same order.
    outcomes = iter(trials.run([make_single, *chain.from_iterable(makers_by_trial)]))
    single, _ = next(outcomes)
    predictions = []
    for makers in makers_by_trial:
        of_members = [prediction for _, prediction in islice(outcomes, len(makers))]
        predictions.append(pool_predictions(of_members))

    # A variational fit may be wild in places, so it is held near the best chains' prediction.
    sampled = [trial for trial in ensemble.trials if trial.is_sampled]
    if sampled:
        reference = pool_predictions(min(sampled, key=ensemble.error_of).predictions)
        for number, (trial, _) in enumerate(used):
            if not trial.is_sampled:
                predictions[number] = within(predictions[number], reference)
    return mixture(predictions, [weight for _, weight in used]), single


def _find_interval(
    ensemble: Ensemble, prediction: Prediction, mean: np.ndarray, fit: Member, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits between which each entry's value lies with the probability ``level``.

    Counts and binary values get them from the likelihood of ``fit``. Measurements get intervals
    about the corrected ``mean``, scaled to hold that share of the held-out entries.
    """
    values = ensemble.values
    likelihood = fit.setup.model.likelihood
    if not likelihood.has_scale:
        moments = (mean, prediction.spread)
        parameters = fit.state.noise.parameters
        low, high = likelihood.observation_interval(moments, prediction.noise, parameters, level)
        return low, high

    parts = values.parts(prediction)
    half_width = ensemble.calibration(level).half_width(*parts)
    # Nothing that was held out is like a thin slice, so its intervals are never scaled down.
    for mode in range(mean.ndim):
        is_thin = find_thin_slices(values.observed, mode)
        if is_thin.any():
            nominal = Calibration.nominal(level).half_width(*parts)
            half_width = np.maximum(half_width, is_thin * nominal)
    return values.clipped(mean - half_width), values.clipped(mean + half_width)


def _describe_trial(trial: Trial, error: float, weight: float) -> Candidate:
    """Return a trial's row in the table of candidates that the user sees."""
    name, groups = trial.choice
    if groups:
        # As a user would write it: a group of one mode is a plain number.
        noise = [group if len(group) > 1 else group[0] for group in groups]
        name += f", noise={noise}"
    method = "sampling" if trial.is_sampled else "variational"
    return Candidate(method, trial.rank, name, error, float(weight))


def _find_most_rank(values: Values, rank: int | None, max_rank: Any) -> int:
    """Return the highest rank to try: the user's, or else what the observed entries support."""
    shape = values.array.shape
    supported = _MOST_PARAMETERS * values.observed.sum() / sum(shape)
    fits_any_tensor = math.prod(shape) // max(shape)
    default = max(min(int(supported), fits_any_tensor), 2)
    return rank or max_rank or default


def _set_up_trials(request: Request, values: Values, tick: Callable[[], object]) -> Trials:
    """Return the maker of trials, with the entries to hide in each fold drawn at random."""
    n_folds = min(max(_FOLD_ENTRIES // values.array.size, 1), _MOST_FOLDS)
    holdouts = [held_out(values.observed, request.rng) for _ in range(n_folds)]
    folds = [Fold.of(request.given, values.observed, holdout) for holdout in holdouts]
    return Trials(request, folds, tick, request.smooth or ())


def _finish_fit(member: Member, request: Request) -> CPResult:
    """Return a member as a result, after a few last sweeps and without its unused components."""
    run = fit(member.setup, member.state, _LAST_SWEEPS, _LAST_TOLERANCE)
    record = record_fit(run, Prepared(member.setup, member.state), request)
    return CPResult(record.pruned(), request.given.context)


def fill_holes(
    request: Request, tensor: Any, level: float, rank: int | None, max_rank: Any
) -> Completion:
    """Return the tensor with its holes filled, an interval for each entry, and one CP fit.

    ``tensor`` is the user's own object, and the arrays that are returned are of its kind. ``level``
    is the intervals' probability. ``rank`` and ``max_rank`` are the user's, or None.
    """
    given, values = _load_values(request.given)
    request = request.changed(given=given)
    set_up_fit(request, choose_first_likelihood(request))  # refuses what cannot be fitted

    with single_thread(), progress_bar(None, "fits", request.verbose) as bar:
        trials = _set_up_trials(request, values, bar.update)
        most_rank = _find_most_rank(values, rank, max_rank)
        ensemble = grow_ensemble(trials, values, rank, most_rank)

        prediction, single = _refit_on_all(trials, ensemble)
        prediction = borrow_for_thin_slices(
            prediction, values.array, values.observed, values.variance, skipped=trials.axes
        )
        mean = ensemble.corrected(prediction)
        low, high = _find_interval(ensemble, prediction, mean, single, level)

        warn_of_holes(single.setup, given, _BORROWED)
        result = _finish_fit(single, request)

    candidates = tuple(
        _describe_trial(trial, ensemble.error_of(trial), weight)
        for trial, weight in zip(ensemble.trials, ensemble.weights, strict=True)
    )
    filled = np.where(values.observed, values.array, mean)
    filled, low, high = (like(tensor, given, array) for array in (filled, low, high))
    return Completion(filled, low, high, result, level, ensemble.error, candidates)
