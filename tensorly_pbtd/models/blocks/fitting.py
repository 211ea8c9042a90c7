"""From a request to a fit: the one path that every fitting function takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ...parts.model import Model
from ...parts.state import State
from ...results.arrangement import arranged
from ...results.containers import LeastSquaresResult, plain
from ...results.fit import Fit
from ...runtime.memory import require_memory
from ...runtime.progress import progress_bar, showing_search
from ...runtime.threads import single_thread
from ...search.fitting import Run, Setup, find_start, fit
from . import cautions
from .building import set_up_model
from .preparation import Prepared, prepare_fit
from .recording import elbo_shift, hold_transform, measure_error, record_fit
from .request import Request
from .resampling import FittedBlocks


class Outcome(NamedTuple):
    """A finished fit, with what the steps after it need.

    Attributes
    ----------
    errors : the relative error after each sweep, if that was asked for
    setup : the data and the model that the search was given
    problem : what the bootstrap refits
    """

    fit: Fit
    errors: list[float]
    setup: Setup
    problem: FittedBlocks


@dataclass(eq=False)
class _Watcher:
    """The observer that reports each sweep to the progress bar, the callback and the errors."""

    setup: Setup
    request: Request
    bar: tqdm
    errors: list[float] = field(default_factory=list)

    def __call__(self, state: State) -> bool:
        """Report a sweep, and return whether the callback asks to stop."""
        request = self.request
        if request.verbose:
            if state.core.precisions:
                elbo = state.elbo + elbo_shift(self.setup.data)
                self.bar.set_postfix_str(f"ELBO {elbo:,.1f}", refresh=False)
            self.bar.update()
        if request.callback is None and not request.return_errors:
            return False
        self.errors.append(measure_error(state, self.setup))
        if request.callback is None:
            return False
        terms = replace(state.terms, core=state.core.mean * self.setup.data.scale)
        decomposition = plain(terms, request.given.context, request.kind == "cp")
        answer = request.callback(decomposition, self.errors[-1])
        return answer is True or answer is np.True_


def _run(request: Request, prepare: Callable[[], Prepared]) -> tuple[Prepared, Run, list[float]]:
    """Find a start and sweep from it. Return the start, the sweeps, and the errors on the way."""
    with showing_search(request.verbose):
        prepared = prepare()
    cautions.warn_of_holes(prepared.setup, request.given)
    with progress_bar(request.n_iter_max, "sweeps", request.verbose) as bar:
        watcher = _Watcher(prepared.setup, request, bar)
        run = fit(prepared.setup, prepared.state, request.n_iter_max, request.tol, watcher)
        bar.total = bar.n
    cautions.warn_if_unconverged(run, request.n_iter_max, request.tol)
    return prepared, run, watcher.errors


def _require_room_for_draws(request: Request) -> None:
    """Refuse Gibbs chains whose draws would not fit in memory."""
    limits = request.limits
    size = np.dot(limits.shape, limits.widths) + 2 * sum(map(math.prod, limits.ranks or ()))
    count = request.n_chains * request.n_draws
    require_memory(24.0 * count * size, f"A store of {count:,} draws", "Lower n_draws.")


def fit_model(request: Request) -> Outcome:
    """Return the Bayesian fit, with no bootstrap yet, and warn of what is doubtful about it."""
    if request.inference == "sampling":
        _require_room_for_draws(request)
    with single_thread():
        prepared, run, errors = _run(request, partial(prepare_fit, request))
        setup = prepared.setup
        if request.limits.ranks is None:
            cautions.warn_at_limit(run.state, setup.limits)
        cautions.warn_if_faint(run, setup)
        cautions.warn_if_beyond_counts(run, setup.data)
        record = record_fit(run, prepared, request)
        cautions.warn_if_degenerate(record)
        cautions.warn_if_unsettled(record)
    return Outcome(record, errors, setup, FittedBlocks(request, *hold_transform(run, setup)))


def fit_least_squares(request: Request) -> tuple[LeastSquaresResult, list[float]]:
    """Return the fit under flat priors, and its relative error after each sweep."""

    def prepare() -> Prepared:
        setup = set_up_model(request, Model.least_squares(len(request.limits.shape)))
        return Prepared(setup, find_start(setup))

    with single_thread():
        prepared, run, errors = _run(request, prepare)
        error = measure_error(run.state, prepared.setup)
    terms = replace(run.state.terms, core=run.state.core.mean * prepared.setup.data.scale)
    result = LeastSquaresResult(arranged(terms, run.model), request.given.context)
    result.n_iter = len(run.elbos)
    result.converged = run.converged
    result.relative_error = error
    return result, errors
