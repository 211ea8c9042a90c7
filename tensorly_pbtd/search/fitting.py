"""A whole fit: find a start, then sweep over the data until convergence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import Stopping, ascend
from ..inference.sweep import sweep
from ..model.model import Model
from ..model.state import State
from ..structure.terms import Block, Terms
from .blocks import conformed, kept_columns
from .competition import Competition
from .counts import CountSearch
from .cp import coverage
from .cp.search import KernelSearch
from .limits import StructureLimits
from .rounds import Search
from .settings import SETTINGS
from .sparse import SparseSearch
from .tally import Tally


@dataclass(frozen=True, eq=False)
class Problem:
    """``init`` is a method's name, terms in the data's own units, or a state to sweep from.

    ``warm`` says that those terms are an earlier posterior's means. The search fills in ``tally``.
    ``slack`` multiplies the tolerance.
    """

    data: Data
    model: Model
    limits: StructureLimits
    rng: np.random.Generator
    init: str | Terms | State = "auto"
    warm: bool = False
    n_init: int | None = None
    fixed_modes: tuple[int, ...] = ()
    tally: Tally = field(default_factory=Tally)
    slack: float = 1.0


@dataclass(eq=False)
class Run:
    """How a fit went. The ELBOs are for data of unit mean square."""

    state: State
    model: Model
    elbos: list[float] = field(default_factory=list)
    converged: bool = False
    interrupted: bool = False
    failure: str | None = None


def _top_up(state: State, problem: Problem) -> State:
    """Least squares uses every column, so give the unused ones a faint random start."""
    if all(factor.mean.any(0).all() for factor in state.factors):
        return state
    blocks = []
    for core, factors in state.terms.blocks():
        faint = np.where(core == 0, 1e-6 * problem.rng.standard_normal(core.shape), core)
        columns = [np.where(u.any(0), u, problem.rng.standard_normal(u.shape)) for u in factors]
        blocks.append(conformed(Block(faint, columns)))
    return problem.model.start(Terms.from_blocks(blocks), state.noise)


def _choose_search(problem: Problem) -> Search:
    """Return the search that suits the kind of data and their likelihood."""
    task = problem.data, problem.model, problem.limits
    parts = *task, problem.rng, "auto", problem.n_init, problem.tally
    if isinstance(problem.init, str) and problem.init == "auto":
        held = coverage.pose_search(*task)
        if held is not None or coverage.can_search_core(*task):
            return KernelSearch(*parts, held=held)
    kind: type[Search] = Search if problem.data.can_fill else SparseSearch
    kind = kind if problem.model.likelihood.has_residuals else CountSearch
    return kind(*parts)


def find_start(problem: Problem, settled: bool = False) -> State:
    """Return the state to fit from. If ``settled``, it has the ELBO of the data themselves."""
    data, init, search = problem.data, problem.init, _choose_search(problem)
    model = problem.model.with_fixed(problem.fixed_modes)  # the search for a start has none
    final = replace(search, model=model)
    if isinstance(init, str):
        state = replace(search, method=init).run()
        state = search.hold(state, model) if problem.fixed_modes else state
    elif isinstance(init, State):
        state = init
    else:
        state = final.from_terms(replace(init, core=init.core / data.scale), problem.warm)
        if problem.limits.ranks is None:
            state = search.run(sweep(state, data, model))
    state = final.settle(state, settled or model.likelihood.entrywise)
    is_least_squares = not any(family.uncertain or family.pinned for family in model.families)
    return _top_up(state, problem) if is_least_squares else state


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
    while True:
        stopping = Stopping(n_iter_max - len(run.elbos), tol * problem.slack * data.n_observed)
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
    """Return the ELBO of the structure that is left without the unsupported columns."""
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
