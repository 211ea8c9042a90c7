"""CP of open rank, as the tasks see it, with the compiled kernel making the fits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from ...data.tensor import Data
from ...io.preprocessing import Preprocessing
from ...kernels.fit import CPFit
from ...kernels.problem import CPProblem
from ...results.consistency import Consistency, core_consistency
from ...results.fit import Fit
from ...runtime.threads import side_by_side, single_thread
from ...search.cp import coverage
from ...search.cp.moves import Moves
from ...search.cp.race import GIVEN_RANK_BONUS, HASTY, ROUGH, Heat, Race, choose_width
from ...search.cp.starts import StartMaker
from ..problem import HELD_OUT_SHARE, ROUGH_SLACK, Draws, Refit, do_nothing
from ..samples import Samples
from .building import choose_first_likelihood, set_up_fit
from .kernel_fits import BareFit, HeldTensor, KernelRefits
from .preparation import preprocess
from .problem import BlockProblem, EngineProblem
from .refits import fit_roughly, measure_slices
from .request import Request

#: Random starts for each rank, and as many that add a component to the rank below.
_STARTS = 4
#: The same for the held-out fit, whose tensor cannot be compressed.
_HELD_OUT_STARTS = 2
#: The same for each half. The median over the splits forgives one that misses its optimum.
_HALF_STARTS = 2


@dataclass(eq=False)
class RankFits:
    """The best fit of each rank to one tensor, each found with the help of its neighbours.

    Attributes
    ----------
    steps : the centring and scaling that the tensor has been through
    n_starts : the random starts for each rank; as many more build on the rank below
    """

    held: HeldTensor
    steps: Preprocessing | None
    rng: np.random.Generator
    n_starts: int
    heats: tuple[Heat, ...] = ROUGH
    _fits: dict[int, CPFit] = field(default_factory=dict)
    _compressed: dict[int, CPProblem] = field(default_factory=dict)
    _races: dict[int, Race] = field(default_factory=dict)

    @classmethod
    def pose(cls, request: Request, n_starts: int) -> RankFits | None:
        """Return the fits to the request's tensor, or None if the kernel does not cover them."""
        request, steps = preprocess(request)
        posed = set_up_fit(request, choose_first_likelihood(request))
        problem = coverage.pose_refits(posed.data, posed.model, posed.limits)
        if problem is None:
            return None
        return cls(HeldTensor(posed.data, problem), steps, request.rng, n_starts)

    def take(self, mode: int, slices: np.ndarray) -> RankFits:
        """Return fits of some slices that know nothing of ours, and are the same for every seed."""
        held = replace(self.held, problem=self.held.problem.take(mode, slices))
        return RankFits(held, self.steps, np.random.default_rng(0), _HALF_STARTS, HASTY)

    def get_race(self, rank: int) -> Race:
        """Return the race for this rank. Any holes in its heats are filled from the rank below."""
        if rank not in self._races:
            problem = self.held.problem
            width = choose_width(rank)
            if width not in self._compressed:
                self._compressed[width] = problem.compress(width)
            race = Race(problem, self._compressed[width], self.heats)
            below = self._fits.get(rank - 1)
            self._races[rank] = race if below is None else race.fill_holes(below, rank)
        return self._races[rank]

    def _keep_better(self, rank: int, fit: CPFit) -> BareFit:
        """Remember the better of this fit and any known one of its rank, and describe this one."""
        race = self.get_race(rank)
        known = self._fits.get(rank)
        if known is None or race.score(fit) > race.score(known):
            self._fits[rank] = fit
        bare = self.held.describe(fit)
        # As in the engine, a rank pays for the weights that it has switched off.
        return replace(bare, elbo=bare.elbo - GIVEN_RANK_BONUS * (rank - fit.rank))

    def fit(self, rank: int) -> BareFit:
        """Return the best fit from random starts, and from starts that build on the rank below."""
        race = self.get_race(rank)
        below = self._fits.get(rank - 1)
        maker = StartMaker(race.stand_in, self.rng)
        if below is None or not below.in_use.any():
            starts = maker.draw_varied(rank, self.n_starts * min(rank, 2))
        else:
            starts = maker.draw_random(rank, self.n_starts)
            starts += maker.draw_larger(race.lower(below), self.n_starts)
        best = race.run(starts).fit
        # A fit that ends further below than a component can cost has failed, and is left so.
        if below is not None and 0 < race.score(below) - race.score(best) < sum(race.problem.shape):
            best = below  # the further component is switched off
        return self._keep_better(rank, best)

    def drop_one(self, larger: BareFit, rank: int) -> BareFit:
        """Return the best fit of this rank from one of the next, less each component in turn."""
        fit = larger.source
        if fit.rank > rank:
            fit = Moves(self.get_race(rank), self.rng).shrink(fit)
        return self._keep_better(rank, fit)

    def refit(self, start: BareFit, rank: int) -> BareFit:
        """Return the fit that goes on from one to nearly the same data."""
        noise_precision = start.source.noise_precision / self.held.data.scale**2
        lowered = self.held.lower(start.terms, noise_precision)
        return self._keep_better(rank, self.get_race(rank).settle(lowered))


def mark_hidden(data: Data, rng: np.random.Generator) -> np.ndarray:
    """Return which entries to hold out: a tenth of every long fibre, in diagonal stripes.

    Each slice is dealt one of ten numbers, and an entry is hidden if its slices' numbers add up to
    a multiple of ten. So a mode gets only ten patterns of holes, which keeps a sweep cheap. The
    numbers are dealt by the slices' sizes, so the order of the slices does not matter.
    """
    period = round(1 / HELD_OUT_SHARE)
    order = len(data.shape)
    total = np.zeros((1,) * order, np.int8)
    for mode, length in enumerate(data.shape):
        rounds = [rng.permutation(period) for _ in range(math.ceil(length / period))]
        places = Samples.along(mode, data.shape).sorted_by(measure_slices(data, mode)).owners
        numbers = np.concatenate(rounds).astype(np.int8)[places]
        total = (total + numbers.reshape(-1, *(1,) * (order - mode - 1))) % period
    return total == 0


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelProblem(BlockProblem[BareFit]):
    """A problem of the number of CP components, whose fits are all the kernel's.

    Attributes
    ----------
    whole, holed : the fits to the whole tensor, and to it less the ``hidden`` entries
    _halves : for each set of draws, the fits to each, which climb the ranks on their own
    """

    n_splits: ClassVar[int] = 3
    always_revisits: ClassVar[bool] = True

    whole: RankFits
    holed: RankFits
    hidden: np.ndarray
    _halves: dict[Draws, list[RankFits]] = field(default_factory=dict)

    @classmethod
    def pose(cls, request: Request) -> KernelProblem | None:
        """Return the problem, or None if the kernel does not cover the request."""
        is_plain = request.smooth == () and request.spectral_mode is None
        if not is_plain or request.init != "auto" or request.choice.name != "gaussian":
            return None
        if (whole := RankFits.pose(request, request.n_init or _STARTS)) is None:
            return None
        hidden = mark_hidden(request.data, np.random.default_rng(0))
        kept = request.changed(given=request.given.only(~hidden))
        if (holed := RankFits.pose(kept, request.n_init or _HELD_OUT_STARTS)) is None:
            return None
        return cls(request, whole=whole, holed=holed, hidden=hidden)

    def fit_rank(self, rank: int) -> BareFit:
        return self.whole.fit(rank)

    def drop_weakest(self, larger: BareFit, rank: int) -> BareFit:
        return self.whole.drop_one(larger, rank)

    def fit_held_out(self, rank: int) -> BareFit:
        return self.holed.fit(rank)

    def fit_from(self, start: BareFit, rank: int) -> BareFit:
        return self.whole.refit(start, rank)

    def refit_draws(
        self, whole: BareFit, draws: Draws, on_fit: Callable[[], object] = do_nothing
    ) -> list[tuple[Refit, ...]]:
        return KernelRefits(self.whole.held, draws).fit(whole.source, on_fit)

    def fit_draws(self, rank: int, draws: Draws) -> list[BareFit]:
        if draws not in self._halves:
            self._halves[draws] = [self.whole.take(draws.mode, own) for own in draws.slices]
        return side_by_side([partial(half.fit, rank) for half in self._halves[draws]])

    @cached_property
    def _hidden_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Where hidden entries were observed, and their values on the held-out fit's scale."""
        steps = self.holed.steps
        data = self.request.data if steps is None else steps.applied(self.given).measure()
        values, observed = data.read_whole()
        marked = self.hidden if observed is None else self.hidden & observed
        return marked, data.scale * values[marked]

    def measure_held_out_error(self, holed: BareFit) -> float:
        marked, values = self._hidden_values
        if not len(values):
            return math.nan
        if (offsets := holed.source.offsets) is not None:
            held = self.holed.held
            lifted = held.data.scale * held.problem.lift_offsets(offsets)
            values = values - np.broadcast_to(lifted, marked.shape)[marked]
        residuals = values - holed.terms.to_tensor()[marked]
        return math.sqrt(residuals @ residuals / (values @ values or 1))

    def measure_consistency(self, whole: BareFit) -> Consistency:
        if not whole.supported[0].any():
            return Consistency()
        held = self.whole.held
        data = held.subtract_offsets(whole.source)
        return core_consistency(data, whole.terms, [None] * len(data.shape), variance=0.0)

    def continue_from(self, fit: BareFit, rank: int) -> Request:
        terms = self.whole.held.describe(self.whole.get_race(rank).converge(fit.source)).terms
        limits = self.limits(rank)
        return self.request.changed(limits=limits, init=terms, warm=True, n_init=None)

    def record(self, fit: BareFit, rank: int) -> Fit:
        return fit_roughly(self.continue_from(fit, rank), ROUGH_SLACK)


def prepare_problem(problem: EngineProblem, highest_rank: int) -> BlockProblem[Any]:
    """Return the problem with its likelihood settled, and on the kernel if that covers it."""
    with single_thread():
        problem = problem.settle_likelihood(highest_rank)
        if problem.block_rank is not None:
            return problem
        return KernelProblem.pose(problem.request.changed(limits=problem.limits(1))) or problem
