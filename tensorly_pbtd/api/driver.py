"""From checked arguments to a result: the one path that every fitting function takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..data.memory import require_memory
from ..data.reading import Input, read
from ..data.tensor import Data
from ..data.threads import single_thread
from ..inference.gibbs import sample_chains
from ..model.model import Model
from ..model.state import State
from ..results import assembly
from ..results.arrangement import arranged, arrangement
from ..results.containers import LeastSquaresResult, plain, require_dense_core
from ..results.fit import Fit, FittedLikelihood, SearchReport
from ..results.mixing import diagnose
from ..results.result import CPResult, result_of
from ..search.fitting import Problem, Run, find_start, fit, pruned_elbo
from ..search.limits import StructureLimits
from ..structure.terms import Terms
from . import centring
from .cautions import (
    advice_on_noise,
    warn_at_limit,
    warn_if_beyond_counts,
    warn_if_degenerate,
    warn_if_faint,
    warn_if_unconverged,
    warn_of_holes,
)
from .centring import Start
from .options import Kind, Options
from .problems import Request
from .progress import progress_bar
from .ranks import read_limits
from .sparse import check_sparse_options

# A fit that only predicts gets this many more sweeps, to meet this tolerance for each entry.
_LAST_SWEEPS, _PREDICTION_TOL = 3, 1e-3


def _relative_error(state: State, problem: Problem) -> float:
    data = problem.model.centred(problem.data, state.noise)
    residual = problem.model.likelihood.residual(data, state)
    return math.sqrt(residual / data.sum_squares) if data.sum_squares else 0.0


def _shift(data: Data) -> float:
    """What takes an ELBO from data of unit mean square to the data's own units."""
    return -data.n_observed * math.log(data.scale)


@dataclass(eq=False)
class _Watcher:
    """Reports each sweep to the progress bar, the callback and the list of errors."""

    problem: Problem
    given: Input
    kind: str
    options: Options
    bar: tqdm
    errors: list[float] = field(default_factory=list)

    def __call__(self, state: State) -> bool:
        options = self.options
        if options.verbose:
            self.bar.set_description_str("sweeps", refresh=False)
            if state.core.precisions:
                self.bar.set_postfix_str(
                    f"ELBO {state.elbo + _shift(self.problem.data):,.1f}", refresh=False
                )
            self.bar.update()
        if options.callback is None and not options.return_errors:
            return False
        self.errors.append(_relative_error(state, self.problem))
        if options.callback is None:
            return False
        terms = replace(state.terms, core=state.core.mean * self.problem.data.scale)
        answer = options.callback(
            plain(terms, self.given.context, self.kind == "cp"), self.errors[-1]
        )
        return answer is True or answer is np.True_


def _run(request: Request, kind: str, solve: Callable[[], Start]) -> tuple[Start, Run, list[float]]:
    options = request.options
    with progress_bar(options.n_iter_max, "finding a start", options.verbose) as bar:
        start = solve()
        warn_of_holes(start.problem, request.given)
        watcher = _Watcher(start.problem, request.given, kind, options, bar)
        run = fit(start.problem, start.state, options.n_iter_max, options.tol or 0.0, watcher)
        bar.total = bar.n
    warn_if_unconverged(run, options)
    return start, run, watcher.errors


def _fitted_likelihood(
    run: Run, data: Data, given: Input, options: Options, rough: bool
) -> FittedLikelihood:
    likelihood, learnt = run.model.likelihood, run.state.noise.parameters
    units, chosen = likelihood.parameter_units, options.likelihood == "auto"
    sigma, exposure = (
        part[(None,) * (len(data.shape) - part.ndim)] if isinstance(part, np.ndarray) else None
        for part in (given.sigma, given.exposure)
    )
    is_default = likelihood.name == "gaussian" and not likelihood.groups and not chosen
    return FittedLikelihood(
        likelihood.name,
        likelihood.link,
        {name: float(value * data.scale ** units[name]) for name, value in learnt.items()},
        sigma,
        None if data.precision_unit is None else data.precision_unit**-0.5,
        chosen,
        advice_on_noise(run, data) if is_default and not (rough or given.is_sparse) else None,
        exposure,
        likelihood.ceiling,
    )


def _assembled(
    run: Run, start: Start, given: Input, kind: str, options: Options, rough: bool
) -> Fit:
    problem = start.problem
    state, data = run.state, run.model.centred(problem.data, run.state.noise)
    model = replace(run.model, offsets=None)
    posterior, shift = assembly.variational(state, data, model), _shift(data)
    record = Fit(
        kind,
        posterior,
        tuple(state.supported_columns()),
        len(run.elbos),
        run.converged,
        data.n_observed + data.n_zeros,
        _relative_error(state, problem),
        labels=given.labels,
        likelihood=_fitted_likelihood(run, data, given, options, rough),
        search=SearchReport(**vars(problem.tally)) if problem.tally.n_starts else None,
    )
    if options.inference == "sampling":
        scans = options.n_draws + options.n_draws // 3
        with progress_bar(options.n_chains * scans, "sampling", options.verbose) as bar:
            draws = sample_chains(
                state, data, model, options.n_chains, options.n_draws, problem.rng, bar.update
            )
        posterior = assembly.sampled(posterior, draws)
        diagnostics, mixed = diagnose(posterior, options.n_chains, problem.rng)
        record = replace(record, diagnostics=diagnostics, converged=mixed, n_iter=scans)
    else:
        history = np.array(run.elbos) + shift
        record = replace(
            record,
            elbo_history=history,
            elbo=float(history[-1]),
            pruned_elbo=float(history[-1] if rough else pruned_elbo(run, problem.data) + shift),
            widening=None if rough else assembly.widening(posterior, state, data, model),
        )
    steps = None
    if start.steps is not None:
        steps, bias = centring.finish_steps(problem, state, start.steps)
        posterior = assembly.with_more_noise(posterior, bias)
    means = Terms(state.structure, posterior.core.mean, posterior.factor_means)
    lengths = [np.sqrt(gram.diagonal()) for gram in posterior.factor_second_moments]
    columns, scales = arrangement(means, lengths, model, problem.limits.ranks is None)
    if model.closure is not None:  # the spectra carry the units, so that the maps have none
        scales[model.closure.mode] *= data.scale
        record = replace(record, sum_to_one=model.closure.mode)
    record = replace(record, posterior=posterior, preprocessing=steps)
    return record.selected(columns, scales, data.scale)


def _read(kind: str, tensor: Any, rank: Any, options: Options) -> tuple[Input, StructureLimits]:
    given = read(tensor, options.mask, sigma=options.sigma, exposure=options.exposure)
    if given.is_sparse:
        check_sparse_options(options)
    limits = read_limits(rank, options.n_blocks, options.max_rank, given.shape, kind)
    is_plain = not given.is_sparse or (given.array.fill == 0 and options.likelihood == "gaussian")
    if kind == "btd" and limits.ranks is None and not is_plain:
        limits = replace(limits, largest=(1,) * len(given.shape))  # larger cores cost too much
    if kind == "btd" and limits.ranks is not None:
        require_dense_core(limits.widths)
    return given, limits


def decompose(kind: Kind, tensor: Any, rank: Any, options: Options) -> Any:
    """A Bayesian fit; ``kind`` is ``"btd"``, ``"cp"`` or ``"tucker"``."""
    return fitted(kind, *_read(kind, tensor, rank, options), options)


def fitted(
    kind: Kind, given: Input, limits: StructureLimits, options: Options, rough: bool = False
) -> Any:
    """A ``rough`` fit is only compared with others, so it skips what only users would read."""
    request = Request(given, limits, options)
    if options.inference == "sampling":
        size = np.dot(limits.shape, limits.widths) + 2 * sum(map(math.prod, limits.ranks or ()))
        count = options.n_chains * options.n_draws
        require_memory(24.0 * count * size, f"A store of {count:,} draws", "Lower n_draws.")
    with single_thread():
        start, run, errors = _run(request, kind, partial(centring.start, request))
        if limits.ranks is None:
            warn_at_limit(run.state, start.problem.limits)
        warn_if_faint(run, start.problem)
        warn_if_beyond_counts(run, start.problem.data)
        record = _assembled(run, start, given, kind, options, rough)
        warn_if_degenerate(record)
        result = result_of(record, given.context)
    return (result, errors) if options.return_errors else result


def result_from(problem: Problem, state: State, given: Input, options: Options) -> CPResult:
    """The CP result of a state that predicts well, without the components that it does not use."""
    run = fit(problem, state, _LAST_SWEEPS, _PREDICTION_TOL)
    record = _assembled(run, Start(problem, state), given, "cp", options, rough=False)
    return CPResult(record.pruned(), given.context)


def least_squares(tensor: Any, rank: Any, options: Options) -> Any:
    if isinstance(rank, str):
        raise ValueError(f"btd needs the ranks as numbers, not {rank!r}. pbtd can find them.")
    given, limits = _read("btd", tensor, rank, options)
    request = Request(given.require_full("btd"), limits, options)

    def solve() -> Start:
        problem = request.problem(Model.least_squares(len(limits.shape)))
        return Start(problem, find_start(problem))

    with single_thread():
        (problem, _, _), run, errors = _run(request, "btd", solve)
        error = _relative_error(run.state, problem)
    terms = replace(run.state.terms, core=run.state.core.mean * problem.data.scale)
    result = LeastSquaresResult(arranged(terms, run.model), given.context)
    result.n_iter, result.converged, result.relative_error = len(run.elbos), run.converged, error
    return (result, errors) if options.return_errors else result
