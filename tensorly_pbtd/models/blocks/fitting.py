"""From a request to a fit: the one path that every fitting function takes."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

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
from ...tasks.bootstrap import add_bootstrap
from . import cautions
from .building import set_up_model
from .preparation import Prepared, prepare_fit
from .recording import elbo_shift, hold_transform, measure_error, record_fit
from .request import Request
from .result import result_of


class Outcome(NamedTuple):
    """A fit, and its relative error after each sweep if that was asked for."""

    fit: Fit
    errors: list[float]

    def for_user(self, request: Request) -> Any:
        """Return what the fitting functions do."""
        result = result_of(self.fit, request.given.context)
        if request.return_errors:
            return (result, self.errors)
        return result


@dataclass(eq=False)
class _Watcher:
    """Reports each sweep to the progress bar, the callback and the list of errors."""

    setup: Setup
    request: Request
    bar: tqdm
    errors: list[float] = field(default_factory=list)

    def __call__(self, state: State) -> bool:
        request = self.request
        if request.verbose:
            if state.core.precisions:
                self.bar.set_postfix_str(
                    f"ELBO {state.elbo + elbo_shift(self.setup.data):,.1f}", refresh=False
                )
            self.bar.update()
        if request.callback is None and not request.return_errors:
            return False
        self.errors.append(measure_error(state, self.setup))
        if request.callback is None:
            return False
        terms = replace(state.terms, core=state.core.mean * self.setup.data.scale)
        answer = request.callback(
            plain(terms, request.given.context, request.kind == "cp"), self.errors[-1]
        )
        return answer is True or answer is np.True_


def _run(request: Request, prepare: Callable[[], Prepared]) -> tuple[Prepared, Run, list[float]]:
    with showing_search(request.verbose):
        prepared = prepare()
    cautions.warn_of_holes(prepared.setup, request.given)
    with progress_bar(request.n_iter_max, "sweeps", request.verbose) as bar:
        watcher = _Watcher(prepared.setup, request, bar)
        run = fit(prepared.setup, prepared.state, request.n_iter_max, request.tol, watcher)
        bar.total = bar.n
    cautions.warn_if_unconverged(run, request.n_iter_max, request.tol)
    return prepared, run, watcher.errors


def fit_model(request: Request, started: float | None = None) -> Outcome:
    """Return the Bayesian fit. ``started`` is when the user's call began, if that was earlier."""
    started = time.monotonic() if started is None else started
    limits = request.limits
    if request.inference == "sampling":
        size = np.dot(limits.shape, limits.widths) + 2 * sum(map(math.prod, limits.ranks or ()))
        count = request.n_chains * request.n_draws
        require_memory(24.0 * count * size, f"A store of {count:,} draws", "Lower n_draws.")
    with single_thread():
        prepared, run, errors = _run(request, partial(prepare_fit, request))
        if limits.ranks is None:
            cautions.warn_at_limit(run.state, prepared.setup.limits)
        cautions.warn_if_faint(run, prepared.setup)
        cautions.warn_if_beyond_counts(run, prepared.setup.data)
        record = record_fit(run, prepared, request)
        cautions.warn_if_degenerate(record)
        if request.inference == "bootstrap":
            record = add_bootstrap(record, request, *hold_transform(run, prepared.setup))
    cautions.warn_if_kernel_would_help(prepared.setup, time.monotonic() - started)
    return Outcome(record, errors)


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
