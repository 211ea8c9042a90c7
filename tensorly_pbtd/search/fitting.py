"""A whole fit: find a start, then sweep over the data until convergence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.sparse import SparseData
from ..data.tensor import Data
from ..inference.ascent import Stopping, ascend
from ..inference.sweep import sweep
from ..model.model import Model
from ..model.state import State
from ..structure.terms import Block, Terms
from .blocks import conformed, kept_columns
from .competition import Competition
from .given import fitted_into
from .least_squares import polish
from .limits import StructureLimits
from .rounds import Search
from .settings import SETTINGS, UNMIXING
from .sparse import SparseSearch
from .tally import Tally


@dataclass(frozen=True, eq=False)
class Problem:
    """``init`` is a method's name, or terms in the data's own units.

    ``warm`` says that those terms are an earlier posterior's means. The search fills in ``tally``.
    """

    data: Data
    model: Model
    limits: StructureLimits
    rng: np.random.Generator
    init: str | Terms = "auto"
    warm: bool = False
    n_init: int | None = None
    fixed_modes: tuple[int, ...] = ()
    tally: Tally = field(default_factory=Tally)


@dataclass(eq=False)
class Run:
    """How a fit went. The ELBOs are for data of unit mean square."""

    state: State
    model: Model
    elbos: list[float] = field(default_factory=list)
    converged: bool = False
    interrupted: bool = False
    failure: str | None = None


def _with_its_noise(state: State, data: Data, model: Model) -> State:
    """A sweep with even weights would undo a fit that had learnt to discount some entries."""
    for _ in range(SETTINGS.refreshes):
        if (noise := model.likelihood.refreshed(data, state)) is None:
            break
        state = replace(state, noise=noise)
    return state


def _from_terms(problem: Problem, terms: Terms, model: Model) -> State:
    data = problem.data
    terms = replace(terms, core=terms.core / data.scale)
    candidates = [fitted_into(terms, problem.limits, model, reorient=not problem.warm)]
    likelihood = model.likelihood
    noise = likelihood.start(data, 1.0)
    noise = model.update_offsets(model.start(candidates[0], noise), data).noise
    working = likelihood.working_data(model.centred(data, noise), noise)
    if not problem.warm and model.core.shrinks:
        # From a rough guess the noise would look so large that every block switched off.
        plain = model.as_least_squares()
        polished = polish(candidates[0], working, plain, SETTINGS.given_sweeps).terms
        candidates.append(fitted_into(polished, problem.limits, model, reorient=True))
    states = []
    for start in candidates:
        variance = working.residual(start) / data.n_observed + data.floor
        states.append(model.start(start, likelihood.start(data, 1 / variance)))
    if len(states) == 1:
        return _with_its_noise(states[0], data, model) if problem.warm else states[0]

    def first_elbo(state: State) -> float:
        return round(ascend(state, data, model, Stopping(1)).state.elbo, 1)

    return max(states, key=first_elbo)


def _topped_up(state: State, problem: Problem) -> State:
    """Least squares uses every column, so give the unused ones a faint random start."""
    if all(factor.mean.any(0).all() for factor in state.factors):
        return state
    blocks = []
    for core, factors in state.terms.blocks():
        faint = np.where(core == 0, 1e-6 * problem.rng.standard_normal(core.shape), core)
        columns = [np.where(u.any(0), u, problem.rng.standard_normal(u.shape)) for u in factors]
        blocks.append(conformed(Block(faint, columns)))
    return problem.model.start(Terms.from_blocks(blocks), state.noise)


def settled_start(problem: Problem, state: State) -> State:
    """Swept on the data, in turns with the likelihood's parameters."""
    model = problem.model.with_fixed(problem.fixed_modes)
    competition = Competition(problem.data, model, problem.limits, problem.rng)
    return competition.refreshed(competition.settle(state))


def _sparse_start(problem: Problem, data: SparseData) -> State:
    init, model = problem.init, problem.model.with_fixed(problem.fixed_modes)
    search = SparseSearch(
        data, model, problem.limits, problem.rng, "auto", problem.n_init, problem.tally
    )
    if isinstance(init, str):
        state = replace(search, method=init, model=problem.model).run()
        return search.from_terms(state.terms, True) if problem.fixed_modes else state
    terms = replace(init, core=init.core / data.scale)
    terms = fitted_into(terms, problem.limits, model, reorient=not problem.warm)
    state = search.from_terms(terms, problem.warm)
    return state if problem.limits.ranks else search.run(sweep(state, data, model))


def find_start(problem: Problem, settled: bool = False) -> State:
    """The state to fit from. If ``settled``, it has been swept on the data, and has their ELBO."""
    data, init = problem.data, problem.init
    if isinstance(data, SparseData):
        return _sparse_start(problem, data)
    model = problem.model.with_fixed(problem.fixed_modes)  # the search for a start has none
    search = Search(
        data, problem.model, problem.limits, problem.rng, n_init=problem.n_init, tally=problem.tally
    )
    if isinstance(init, str):
        state = replace(search, method=init).run()
        if problem.fixed_modes:
            state = model.start(state.terms, state.noise)
    else:
        state = _from_terms(problem, init, model)
        if problem.limits.ranks is None:
            state = search.run(sweep(state, data, model))
    if settled or model.likelihood.entrywise:
        state = settled_start(problem, state)
    return state if model.core.shrinks or not model.learnt else _topped_up(state, problem)


def fit(
    problem: Problem,
    start: State,
    n_iter_max: int,
    tol: float,
    observe: Callable[[State], bool] | None = None,
) -> Run:
    """``observe`` sees the state after each sweep, and stops the fit by returning True."""
    data, model = problem.data, problem.model.with_fixed(problem.fixed_modes)
    run = Run(start, model)

    def record(state: State) -> bool:
        run.elbos.append(state.elbo)
        run.interrupted = observe is not None and observe(state)
        return run.interrupted

    competition = Competition(data, model, problem.limits, problem.rng)
    searched = isinstance(problem.init, str) and problem.init == "auto"
    if model.closure is not None:
        tol *= UNMIXING.unmixing_tolerance
    while True:
        stopping = Stopping(n_iter_max - len(run.elbos), tol * data.n_observed)
        run.state, run.converged, run.failure, _ = ascend(run.state, data, model, stopping, record)
        if run.failure and not run.elbos:
            if not np.isfinite(run.state.elbo):
                raise FloatingPointError(f"No sweep succeeded: {run.failure}. Try another init.")
            run.elbos.append(run.state.elbo)
        if (
            not run.converged
            or len(run.elbos) == n_iter_max
            or (searched and competition.is_tidy(run.state))
        ):
            return run
        pruned = competition.improve(run.state)
        if pruned is run.state or pruned.elbo < run.state.elbo:
            return run
        run.state = pruned


def pruned_elbo(run: Run, data: Data) -> float:
    """The ELBO of the structure that is left without the unsupported columns."""
    state, model = run.state, run.model
    keep = state.supported_columns()
    if all(mask.all() for mask in keep):
        return state.elbo
    blocks = kept_columns(state.terms, keep)
    if not blocks:
        keep = [np.arange(width) == 0 for width in state.structure.widths]
        blocks = kept_columns(state.terms, keep)
    terms = Terms.from_blocks(blocks)
    model = model.with_columns(keep)
    stopping = Stopping(SETTINGS.pruned_sweeps, SETTINGS.tolerance_per_entry * data.n_observed)
    return ascend(model.start(terms, state.noise), data, model, stopping).state.elbo
