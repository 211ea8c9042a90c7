"""A whole fit: find a start, then sweep over the data until convergence."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.tensor import Data
from ..inference.ascent import TOLERANCE_PER_ENTRY, Stopping, Trace, ascend, make_steps
from ..inference.sweep import sweep
from ..parts.model import Model
from ..parts.state import State
from ..structure.terms import Block, Terms
from .binary import BinarySearch, suits_mean_field
from .blocks import conformed, kept_columns
from .competition import Competition
from .counts import CountSearch
from .cp import coverage
from .cp.search import KernelSearch
from .limits import StructureLimits
from .rounds import Search
from .sparse import SparseSearch
from .tally import Tally

#: Sweeps for the ELBO of a pruned structure, whose start is already at its optimum.
_PRUNED_SWEEPS = 6


@dataclass(frozen=True, eq=False)
class Setup:
    """A model on some data, with all that the search for its start needs.

    Attributes
    ----------
    limits : the structure, or the bounds on it
    init : a method's name, terms in the data's own units, or a state to sweep from
    warm : those terms are an earlier posterior's means
    n_init : the number of starts, or None to let the search decide
    fixed_modes : the factors that stay at their start
    tally : where the search counts its starts
    slack : how many times the usual tolerance is enough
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
class Run(Trace[State]):
    """The engine's last sweeps, and their model. The ELBOs are for data of unit mean square."""

    model: Model = field(kw_only=True)

    def sweep(
        self,
        data: Data,
        n_iter_max: int,
        tolerance: float,
        observe: Callable[[State], bool] | None = None,
    ) -> None:
        """Go on over these data, with the model's own steps. The arguments are ``extend``'s."""
        steps = make_steps(self.state, data, self.model, with_residual=True)
        self.extend(steps, n_iter_max, tolerance, observe)


def _top_up(state: State, setup: Setup) -> State:
    """Return the state with a faint random start in unused columns, for least squares."""
    if all(factor.mean.any(0).all() for factor in state.factors):
        return state
    blocks = []
    for core, factors in state.terms.blocks():
        faint = np.where(core == 0, 1e-6 * setup.rng.standard_normal(core.shape), core)
        columns = [np.where(u.any(0), u, setup.rng.standard_normal(u.shape)) for u in factors]
        blocks.append(conformed(Block(faint, columns)))
    return setup.model.start(Terms.from_blocks(blocks), state.noise)


def _move_to_kernel(search: Search) -> Search:
    """Return the kernel's search for the same task, or this one if the kernel does not cover it."""
    task = search.data, search.model, search.limits
    held = coverage.pose_search(*task)
    if held is None and not coverage.can_search_core(*task):
        return search
    return KernelSearch(*task, search.rng, "auto", search.n_init, search.tally, held=held)


def _choose_search(setup: Setup) -> Search:
    """Return the search that suits the kind of data and their likelihood."""
    kind: type[Search] = Search if setup.data.can_fill else SparseSearch
    kind = kind if setup.model.likelihood.has_residuals else CountSearch
    task = setup.data, setup.model, setup.limits
    is_automatic = isinstance(setup.init, str) and setup.init == "auto"
    if is_automatic and suits_mean_field(*task):
        kind = BinarySearch
    search = kind(*task, setup.rng, "auto", setup.n_init, setup.tally, _move_to_kernel)
    if is_automatic:
        return _move_to_kernel(search)
    return search


def find_start(setup: Setup, settled: bool = False) -> State:
    """Return the state to fit from. If ``settled``, it has the ELBO of the data themselves."""
    data = setup.data
    init = setup.init
    search = _choose_search(setup)
    model = setup.model.with_fixed(setup.fixed_modes)  # the search for a start has none
    final = replace(search, model=model)
    if isinstance(init, str):
        state = replace(search, method=init).run()
        state = search.hold(state, model) if setup.fixed_modes else state
    elif isinstance(init, State):
        state = init
    else:
        state = final.from_terms(replace(init, core=init.core / data.scale), setup.warm)
        if setup.limits.ranks is None:
            state = search.run(sweep(state, data, model))
    state = final.settle(state, settled or model.likelihood.entrywise)
    is_least_squares = not any(family.uncertain or family.pinned for family in model.families)
    if is_least_squares:
        return _top_up(state, setup)
    return state


def fit(
    setup: Setup,
    start: State,
    n_iter_max: int,
    tol: float,
    observe: Callable[[State], bool] | None = None,
) -> Run:
    """Return the sweeps from ``start`` to convergence, after which idle columns are pruned.

    ``tol`` is in nats for each observed entry. ``observe`` sees the state after each sweep, and
    stops the fit by returning True.
    """
    data = setup.data
    run = Run(start, model=setup.model.with_fixed(setup.fixed_modes))
    competition = Competition(data, run.model, setup.limits, setup.rng)
    was_searched = isinstance(setup.init, str) and setup.init == "auto"
    while True:
        run.sweep(data, n_iter_max, tol * setup.slack * data.n_observed, observe)
        if not run.converged or len(run.elbos) == n_iter_max:
            return run
        if was_searched and competition.is_tidy(run.state):
            return run
        pruned = competition.improve(run.state)
        if pruned is run.state or pruned.elbo < run.state.elbo:
            return run
        run.state = pruned


def pruned_elbo(run: Run, data: Data) -> float:
    """Return the ELBO of the structure that is left without the unsupported columns."""
    state = run.state
    model = run.model
    keep = state.supported_columns()
    if all(mask.all() for mask in keep):
        return state.elbo
    blocks = kept_columns(state.terms, keep)
    if not blocks:
        keep = [np.arange(width) == 0 for width in state.structure.widths]
        blocks = kept_columns(state.terms, keep)
    terms = Terms.from_blocks(blocks)
    model = model.with_columns(keep)
    stopping = Stopping(_PRUNED_SWEEPS, TOLERANCE_PER_ENTRY * data.n_observed)
    return ascend(model.start(terms, state.noise), data, model, stopping).state.elbo
