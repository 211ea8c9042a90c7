"""Fits on the compiled kernel that are only compared with others, and so get no result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...data.entries import Shift
from ...data.tensor import Data
from ...inference.ascent import TOLERANCE_PER_ENTRY
from ...kernels.cp import fit_cp
from ...kernels.fit import CPFit
from ...kernels.problem import CPProblem
from ...results.agreement import agreement
from ...results.bootstrap import AGREEING, Solution
from ...results.estimate import Estimate, Means
from ...runtime.threads import side_by_side
from ...search.cp import coverage
from ...search.cp.race import HASTY, Race, choose_width
from ...search.cp.starts import StartMaker
from ...structure.terms import Terms
from ..problem import COLD_MARGIN, Draws, Refit
from .recording import elbo_shift

#: The random starts that each draw gets beside the warm one. Few will do, since the draws share
#: what they find.
_COLD_STARTS = 4
#: The starts that keep all but the weakest component, since rivals mostly differ in that one.
_EXCHANGING_STARTS = 2
#: The optima of other draws that each draw also starts from, and the sweeps that each gets.
_MOST_DISCOVERIES = 2
_TRIAL_SWEEPS = 30
#: Sweeps for a refit. One that needs more is crawling towards a degenerate optimum.
_MOST_SWEEPS = 300
#: Sweeps on a draw's slices after those on their compression, which lacks only weak directions.
_FINISHING_SWEEPS = 10
#: Even a small compression takes as long as about ten sweeps of this many multiplications.
_CHEAP_SWEEP = 2**19
#: It must also shrink the data this many times to repay its own products.
_LEAST_SAVING = 3


@dataclass(frozen=True, eq=False)
class BareFit:
    """An ``Estimate`` from the kernel, in the data's units, with its strongest components first.

    ``source`` is the kernel's own fit, for a search to go on from.
    """

    terms: Terms
    supported: tuple[np.ndarray, ...]
    elbo: float
    relative_error: float
    source: CPFit

    def take(self, slices: np.ndarray, mode: int) -> BareFit:
        """Return the fit with only these rows of one factor, which may repeat."""
        return replace(self, terms=self.terms.with_factor(mode, self.terms.factors[mode][slices]))


@dataclass(frozen=True, eq=False)
class HeldTensor:
    """Some data, and the kernel's copy of them."""

    data: Data
    problem: CPProblem

    def describe(self, fit: CPFit) -> BareFit:
        """Return a fit of the kernel in the form in which fits are compared."""
        found = coverage.lift_fit(self.problem, fit)
        order = np.argsort(-np.abs(found.core), kind="stable")
        factors = tuple(factor[:, order] for factor in found.factors)
        terms = Terms(found.structure, self.data.scale * found.core[order], factors)
        supported = (fit.in_use[order],) * len(factors)
        error = math.sqrt(fit.squared_error / self.problem.sum_squares)
        return BareFit(terms, supported, fit.elbo + elbo_shift(self.data), error, fit)

    def subtract_offsets(self, fit: CPFit) -> Data:
        """Return the data less a fit's offsets, if it has any."""
        if fit.offsets is None or (group := self.problem.offsets) is None:
            return self.data
        lifted = self.problem.lift_offsets(fit.offsets)
        means = lifted.reshape([self.data.shape[mode] for mode in group])
        return self.data.shifted(Shift(group, means, 0 * means))

    def lower(self, terms: Terms, noise_precision: float) -> CPFit:
        """Return terms and a precision in the data's units as a start for the kernel."""
        scale = self.data.scale
        terms = replace(terms, core=terms.core / scale)
        return coverage.lower_terms(self.problem, terms, noise_precision * scale**2)


@dataclass(eq=False)
class _DrawFit:
    """One draw of the slices, and its best fit so far.

    Attributes
    ----------
    best : a fit of the drawn slices' problem, which is too large to keep for every draw
    finished : the same after its last sweeps, as a fit of the whole problem
    is_cold : it came from another start than the whole fit
    """

    slices: np.ndarray
    best: CPFit = field(init=False)
    finished: CPFit = field(init=False)
    is_cold: bool = False


@dataclass(frozen=True, eq=False)
class KernelRefits:
    """Refits of a held tensor to draws of the slices of one mode.

    Where sweeps are dear, most are taken on a compression of the drawn slices. That is the draw's
    own, so it holds nothing of the other slices. The last ones see the draw as a weight for each
    slice, which gives loadings to the slices that were not drawn too.
    """

    held: HeldTensor
    draws: Draws

    def _sweep(self, problem: CPProblem, start: CPFit, max_sweeps: int) -> CPFit:
        """Return the variational fit from a start, to the draws' tolerance."""
        tolerance = self.draws.slack * TOLERANCE_PER_ENTRY * problem.n_observed
        return fit_cp(
            problem, start, is_variational=True, max_sweeps=max_sweeps, tolerance=tolerance
        )

    def _take_draw(self, whole: CPProblem, slices: np.ndarray, rank: int) -> CPProblem:
        """Return the problem of the drawn slices, compressed if that saves time."""
        drawn = whole.take(self.draws.mode, slices)
        width = choose_width(rank)
        saving = drawn.values.size / math.prod(drawn.find_compressed_shape(width))
        if drawn.estimate_pass_cost(rank) > _CHEAP_SWEEP and saving > _LEAST_SAVING:
            return drawn.compress(width)
        return drawn

    def _lower(self, whole: CPProblem, fit: CPFit, draw: _DrawFit, drawn: CPProblem) -> CPFit:
        """Return a fit with loadings for all slices as a start for one draw."""
        factors = whole.lift(fit.columns)
        factors[self.draws.mode] = factors[self.draws.mode][draw.slices]
        return fit._replace(columns=drawn.lower(factors))

    def _finish(self, whole: CPProblem, start: CPFit, draw: _DrawFit, drawn: CPProblem) -> CPFit:
        """Return a draw's best fit after sweeps on its slices themselves, with loadings for all."""
        mode = self.draws.mode
        factors = drawn.lift(draw.best.columns)
        scores = whole.lift(start.columns)[mode]
        scores[draw.slices] = factors[mode]
        factors[mode] = scores
        weighted = whole.with_weights(mode, np.bincount(draw.slices, minlength=len(scores)))
        near = draw.best._replace(columns=whole.lower(factors))
        return self._sweep(weighted, near, _FINISHING_SWEEPS)

    def _offer(self, draw: _DrawFit, drawn: CPProblem, rival: CPFit) -> bool:
        """Let a fit take the place of a draw's best if it clearly beats that, and say if it did."""
        if rival.elbo <= draw.best.elbo + COLD_MARGIN:
            return False
        draw.best = self._sweep(drawn, rival, _MOST_SWEEPS)
        draw.is_cold = True
        return True

    def _search(self, whole: CPProblem, start: CPFit, number: int) -> _DrawFit:
        """Return one draw with its best fit, from the warm start and from cold ones."""
        slices = self.draws.slices[number]
        draw = _DrawFit(slices)
        drawn = self._take_draw(whole, slices, start.rank)
        draw.best = self._sweep(drawn, self._lower(whole, start, draw, drawn), _MOST_SWEEPS)

        maker = StartMaker(drawn, np.random.default_rng(number))
        starts = maker.draw_random(start.rank, _COLD_STARTS)
        if start.rank > 1:
            strongest = np.argsort(np.abs(draw.best.weights))[1:]
            starts += maker.draw_larger(draw.best.select(strongest), _EXCHANGING_STARTS)
        self._offer(draw, drawn, Race(drawn, drawn, HASTY).run_heats(starts)[0].fit)
        draw.finished = self._finish(whole, start, draw, drawn)
        return draw

    def _list_discoveries(self, start: CPFit, draws: Sequence[_DrawFit]) -> list[CPFit]:
        """Return the first few distinct optima to which cold starts have led."""
        own_terms = Means.of_terms(coverage.lift_fit(self.held.problem, start))
        known: list[BareFit] = []
        modes = [n for n in range(len(self.held.data.shape)) if n != self.draws.mode]
        for draw in draws:
            if draw.is_cold and len(known) < _MOST_DISCOVERIES:
                found = self.held.describe(draw.finished)
                others: list[Estimate] = [own_terms, *known]
                if all(agreement(own, found, modes) < AGREEING for own in others):
                    known.append(found)
        return [own.source for own in known]

    def _try_discoveries(self, whole: CPProblem, discoveries: list[CPFit], draw: _DrawFit) -> None:
        """Start a draw from the optima that others have found, which its own starts may miss."""
        drawn = self._take_draw(whole, draw.slices, draw.best.rank)
        for other in discoveries:
            rival = self._sweep(drawn, self._lower(whole, other, draw, drawn), _TRIAL_SWEEPS)
            if self._offer(draw, drawn, rival):
                draw.finished = self._finish(whole, other, draw, drawn)

    def fit(self, start: CPFit, on_fit: Callable[[], object]) -> list[tuple[Refit, ...]]:
        """Return the best refit to each draw, with the start's offsets held.

        ``on_fit`` is called as each one's own search ends.
        """
        whole = self.held.problem.hold_offsets(start.offsets)
        mode = self.draws.mode
        whole.sum_slice_squares(mode)  # once, before the threads share it

        def search(number: int) -> _DrawFit:
            draw = self._search(whole, start, number)
            on_fit()
            return draw

        draws = side_by_side([partial(search, number) for number in range(len(self.draws.slices))])
        if discoveries := self._list_discoveries(start, draws):
            side_by_side([partial(self._try_discoveries, whole, discoveries, own) for own in draws])

        refits: list[tuple[Refit, ...]] = []
        for draw in draws:
            bare = self.held.describe(draw.finished)
            estimate = bare.take(draw.slices, mode)
            extend = partial(Solution, bare.terms)
            refits.append((Refit(mode, draw.slices, estimate, draw.is_cold, extend),))
        return refits
