"""``complete``: fill a tensor's holes, with every choice made on entries that are held out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from ..data.backends import to_host
from ..data.holdout import find_thin_slices, held_out
from ..data.memory import require_memory
from ..data.reading import Input, read
from ..data.relabelling import like
from ..data.threads import single_thread
from ..data.types import TensorLike
from ..results.completion import Candidate, Completion
from ..results.stacking import Calibration
from ..search.borrowing import borrow_for_thin_slices
from ..search.members import Member, Prediction, Variational, mixture, pooled, within
from ..structure.checks import as_count, as_level
from .candidates import Fold, Trial, Trials
from .cautions import warn_of_holes
from .driver import result_from
from .ensemble import Ensemble, Values
from .functions import pcp
from .growth import grown
from .options import CompletionKeywords, Options
from .problems import Request
from .progress import is_watched, progress_bar
from .ranks import read_limits

_ARRAYS = 48  # as large as the tensor: three for each prediction, and the members' weights
# Small tensors have too few entries in one fold to choose by, and are quick to fit again.
_FOLD_ENTRIES, _MOST_FOLDS = 100_000, 5
_MOST_PARAMETERS = 0.5  # for each observed entry
_BORROWED = "They are filled like a typical slice"
_FIT_SWEEPS = 4  # at a time, for the fit that is returned; each costs as much as five scans


def _on_host(given: Input) -> tuple[Input, Values]:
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


def _refitted(trials: Trials, ensemble: Ensemble) -> tuple[Prediction, Member]:
    """The prediction from all observed entries, and a variational fit of the heaviest trial."""
    heaviest = ensemble.trials[int(np.argmax(ensemble.weights))]
    used = [(t, w) for t, w in zip(ensemble.trials, ensemble.weights, strict=True) if w][::-1]
    groups = [trials.on_all_entries(trial) for trial, _ in used]
    n_sweeps = _FIT_SWEEPS if heaviest.is_sampled else None
    single = partial(Variational.like, heaviest.members[0][0], trials.problem(heaviest), n_sweeps)
    outcomes = iter(trials.run([single, *(make for group in groups for make in group)]))
    fit = next(outcomes)[0]
    predictions = [pooled([next(outcomes)[1] for _ in group]) for group in groups]
    if sampled := [trial for trial in ensemble.trials if trial.is_sampled]:
        chains = pooled(min(sampled, key=ensemble.error_of).predictions)
        pairs = zip(used, predictions, strict=True)
        predictions = [p if trial.is_sampled else within(p, chains) for (trial, _), p in pairs]
    return mixture(predictions, [weight for _, weight in used]), fit


def _interval(
    ensemble: Ensemble, prediction: Prediction, mean: np.ndarray, fit: Member, level: float
) -> tuple[np.ndarray, np.ndarray]:
    values, likelihood = ensemble.values, fit.problem.model.likelihood
    if not likelihood.has_scale:
        moments, parameters = (mean, prediction.spread), fit.state.noise.parameters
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


def _candidate(trial: Trial, error: float, weight: float) -> Candidate:
    name, groups = trial.choice
    if groups:
        name += f", noise={[group if len(group) > 1 else group[0] for group in groups]}"
    method = "sampling" if trial.is_sampled else "variational"
    return Candidate(method, trial.rank, name, error, float(weight))


def _most_rank(values: Values, rank: int | None, max_rank: Any) -> int:
    shape = values.array.shape
    read_limits(rank or "auto", None, max_rank, shape, "cp")  # refuses a bad one
    supported = _MOST_PARAMETERS * values.observed.sum() / sum(shape)
    enough = math.prod(shape) // max(shape)
    return rank or max_rank or max(min(int(supported), enough), 2)


def _trials(request: Request, values: Values, tick: Callable[[], object]) -> Trials:
    count = min(max(_FOLD_ENTRIES // values.array.size, 1), _MOST_FOLDS)
    holdouts = [held_out(values.observed, request.rng) for _ in range(count)]
    folds = [Fold.of(request.given, values.observed, holdout) for holdout in holdouts]
    return Trials(request.given, request.options, folds, request.rng, tick, request.axes)


def _read_options(options: dict[str, Any]) -> Options:
    if unknown := sorted(set(options) - set(CompletionKeywords.__annotations__)):
        known = ", ".join(("rank", *CompletionKeywords.__annotations__))
        raise TypeError(f"complete has no option {unknown[0]!r}. It has {known}.")
    automatic = {"likelihood": "auto", "smooth": "auto", "verbose": is_watched()}
    return Options(**{**(pcp.__kwdefaults__ or {}), **automatic, **options})


def complete(
    tensor: TensorLike,
    level: float = 0.95,
    *,
    rank: int | Literal["auto"] = "auto",
    **options: Unpack[CompletionKeywords],
) -> Completion:
    """Fill a tensor's holes with the best prediction that can be found, with intervals.

    Some observed entries are held out, in the pattern of the holes. On them it weighs CP models of
    rising rank, corrects them by their residuals, and calibrates the intervals.

    Parameters
    ----------
    tensor : array
        As for :func:`pbtd`; NaN is missing. It must fit in memory.
    level : float
        The probability that an interval holds an observation of its entry.
    rank : int or "auto"
        By default the rank doubles while that lowers the error, up to any ``max_rank``.
    **options
        ``mask``, ``sigma``, ``exposure``, ``max_rank``, ``likelihood``, ``noise``, ``smooth``,
        ``constraints``, ``core_prior``, ``priors``, ``random_state`` and ``verbose``, as for
        :func:`pcp`. Here ``likelihood`` and ``smooth`` are ``"auto"`` by default, and progress is
        shown in a terminal or a notebook.

    Returns
    -------
    Completion
        With ``filled``, ``low``, ``high`` and ``fit``. If no observed value is negative, none of
        the first three is.

    Examples
    --------
    >>> import numpy as np
    >>> from tensorly_pbtd import complete
    >>> X = np.einsum("i,j,k->ijk", *[np.arange(1.0, 7.0)] * 3)
    >>> X[1, 2, 3] = np.nan
    >>> round(float(complete(X, random_state=0).filled[1, 2, 3]), 2)
    24.0
    """
    level, checked = as_level(level), _read_options(dict(options))
    number = (
        None
        if isinstance(rank, str) and rank == "auto"
        else as_count(rank, "rank, unless it is 'auto',")
    )
    given = read(tensor, checked.mask, sigma=checked.sigma, exposure=checked.exposure)
    given, values = _on_host(given.require_full("complete"))
    most = _most_rank(values, number, checked.max_rank)
    request = Request(given, read_limits(1, None, None, given.shape, "cp"), checked)
    request.problem_for(request.first_choice, request.axes)  # refuses what cannot be fitted
    with single_thread(), progress_bar(None, "fits", checked.verbose) as bar:
        trials = _trials(request, values, bar.update)
        ensemble = grown(trials, values, number, most)
        prediction, single = _refitted(trials, ensemble)
        known = values.array, values.observed, values.variance
        prediction = borrow_for_thin_slices(prediction, *known, skipped=trials.axes)
        mean = ensemble.corrected(prediction)
        low, high = _interval(ensemble, prediction, mean, single, level)
        warn_of_holes(single.problem, given, _BORROWED)
        fit = result_from(single.problem, single.state, given, checked)
    pairs = zip(ensemble.trials, ensemble.weights, strict=True)
    candidates = tuple(_candidate(t, ensemble.error_of(t), weight) for t, weight in pairs)
    filled = np.where(values.observed, values.array, mean)
    filled, low, high = (like(tensor, given, array) for array in (filled, low, high))
    return Completion(filled, low, high, fit, level, ensemble.error, candidates)
