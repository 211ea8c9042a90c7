"""From checked arguments to a result: the one path that every fitting function takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..data.memory import require_memory
from ..data.notices import warn
from ..data.reading import Input, read, warn_of_empty_slices
from ..data.tensor import Data
from ..data.threads import single_thread
from ..inference.gibbs import sample_chains
from ..model.model import Model
from ..model.priors import Priors
from ..model.state import State
from ..results import assembly
from ..results.arrangement import arranged, arrangement
from ..results.containers import LeastSquaresResult, plain, require_dense_core, terms_of
from ..results.diagnostics import diagnose
from ..results.fit import Fit
from ..results.posterior import select
from ..results.result import Result, result_of
from ..search.fitting import Problem, Run, fit, pruned_elbo, residual_of
from ..search.given import fitted_into
from ..search.limits import StructureLimits
from ..structure.checks import as_generator, as_modes
from ..structure.terms import Terms
from .cautions import warn_at_limit, warn_if_faint, warn_if_unconverged
from .models import build_model, in_units, within_orthogonal_limits
from .options import Kind, Options
from .progress import progress_bar
from .ranks import read_limits


def _measured(given: Input) -> Data:
    data = given.measure()
    if data.n_observed == 0:
        raise ValueError(
            "tensor has no observed entries: every one is NaN or masked out. "
            "In mask, True means observed."
        )
    for mode in range(0 if data.complete else len(data.shape)):
        warn_of_empty_slices(data, mode)
    return data


def _problem(given: Input, limits: StructureLimits, model: Model, options: Options) -> Problem:
    modes = () if options.fixed_modes is None else options.fixed_modes
    fixed = as_modes(modes, len(limits.shape), "fixed_modes", given.names)
    if fixed and limits.ranks is None:
        raise ValueError("fixed_modes fixes the number of columns too: give a rank, not 'auto'.")
    init = options.init
    if fixed and isinstance(init, str):
        warn(
            f"fixed_modes holds factors at their start, which init={init!r} takes from the data. "
            "Give a decomposition as init to fix them at known values."
        )
    if not isinstance(init, str):
        try:
            init = terms_of(init)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"init must be 'auto', 'svd', 'random' or a decomposition. {error}"
            ) from None
        # Only to refuse a start that does not fit before any pass over the data.
        fitted_into(init, limits, model.with_fixed(fixed), reorient=False)
    rng, data = as_generator(options.random_state), _measured(given)
    model = in_units(model, options.priors or Priors(), data)
    return Problem(
        data, model, limits, rng, init, isinstance(options.init, Result), options.n_init, fixed
    )


def _relative_error(state: State, data: Data) -> float:
    return math.sqrt(residual_of(state, data) / data.sum_squares) if data.sum_squares else 0.0


def _shift(data: Data) -> float:
    """What takes an ELBO from data of unit mean square to the data's own units."""
    return -data.n_observed * math.log(data.scale)


@dataclass(eq=False)
class _Watcher:
    """Reports each sweep to the progress bar, the callback and the list of errors."""

    data: Data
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
                    f"ELBO {state.elbo + _shift(self.data):,.1f}", refresh=False
                )
            self.bar.update()
        if options.callback is None and not options.return_errors:
            return False
        self.errors.append(_relative_error(state, self.data))
        if options.callback is None:
            return False
        terms = replace(state.terms, core=state.core.mean * self.data.scale)
        answer = options.callback(
            plain(terms, self.given.context, self.kind == "cp"), self.errors[-1]
        )
        return answer is True or answer is np.True_


def _run(problem: Problem, given: Input, kind: str, options: Options) -> tuple[Run, list[float]]:
    with progress_bar(options.n_iter_max, "finding a start", options.verbose) as bar:
        watcher = _Watcher(problem.data, given, kind, options, bar)
        run = fit(problem, options.n_iter_max, options.tol or 0.0, watcher)
        bar.total = bar.n
    warn_if_unconverged(run, options)
    return run, watcher.errors


def _assembled(run: Run, problem: Problem, given: Input, kind: str, options: Options) -> Fit:
    state, model, data = run.state, run.model, problem.data
    posterior, shift = assembly.variational(state, data, model), _shift(data)
    record = Fit(
        kind,
        posterior,
        tuple(state.supported_columns()),
        len(run.elbos),
        run.converged,
        data.n_observed,
        _relative_error(state, data),
        labels=given.labels,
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
            pruned_elbo=float(pruned_elbo(run, data) + shift),
        )
    means = Terms(state.structure, posterior.core.mean, posterior.factor_means)
    lengths = [np.sqrt(gram.diagonal()) for gram in posterior.factor_second_moments]
    columns, scales = arrangement(means, lengths, model, problem.limits.ranks is None)
    supported = tuple(on[order] for on, order in zip(record.supported, columns, strict=True))
    return replace(
        record, posterior=select(posterior, columns, scales, data.scale), supported=supported
    )


def _read(kind: str, tensor: Any, rank: Any, options: Options) -> tuple[Input, StructureLimits]:
    given = read(tensor, options.mask)
    limits = read_limits(rank, options.n_blocks, options.max_rank, given.shape, kind)
    if kind == "btd" and limits.ranks is not None:
        require_dense_core(limits.widths)
    return given, limits


def decompose(kind: Kind, tensor: Any, rank: Any, options: Options) -> Any:
    """A Bayesian fit; ``kind`` is ``"btd"``, ``"cp"`` or ``"tucker"``."""
    given, limits = _read(kind, tensor, rank, options)
    model = build_model(options, limits, given.names)
    limits = within_orthogonal_limits(limits, model)
    if options.inference == "sampling":
        size = np.dot(limits.shape, limits.widths) + 2 * sum(map(math.prod, limits.ranks or ()))
        count = options.n_chains * options.n_draws
        require_memory(24.0 * count * size, f"A store of {count:,} draws", "Lower n_draws.")
    with single_thread():
        problem = _problem(given, limits, model, options)
        run, errors = _run(problem, given, kind, options)
        if limits.ranks is None:
            warn_at_limit(run.state, limits)
        warn_if_faint(run, problem.data)
        result = result_of(_assembled(run, problem, given, kind, options), given.context)
    return (result, errors) if options.return_errors else result


def least_squares(tensor: Any, rank: Any, options: Options) -> Any:
    if isinstance(rank, str):
        raise ValueError(f"btd needs the ranks as numbers, not {rank!r}. pbtd can find them.")
    given, limits = _read("btd", tensor, rank, options)
    with single_thread():
        model = Model.least_squares(len(limits.shape))
        problem = _problem(given, limits, model, options)
        run, errors = _run(problem, given, "btd", options)
        error = _relative_error(run.state, problem.data)
    terms = replace(run.state.terms, core=run.state.core.mean * problem.data.scale)
    result = LeastSquaresResult(arranged(terms, run.model), given.context)
    result.n_iter, result.converged, result.relative_error = len(run.elbos), run.converged, error
    return (result, errors) if options.return_errors else result
