"""Moves from one CP fit to a better one, and the signs that none is to be found."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...kernels.filling import find_residual
from ...kernels.fit import CPFit
from ...structure.algebra import unfold
from ..compression import noise_edge
from .race import Race
from .starts import StartMaker, list_smaller

#: Starts that add a component to a fit. Each finds the strongest one about every other time.
_LARGER_STARTS = 4
#: A component is never worth dropping if it explains this many nats for each of its loadings.
_CLEARLY_NEEDED = 10.0
#: How many times the strongest term in the residual the weakest component needs, to stand clear.
_CLEAR_MARGIN = 4.0
#: A residual is noise below this many times the edge of pure noise. Bases that were chosen to
#: capture energy reach 1.3 times.
_NOISE_MARGIN = 1.7
#: Keeps the leverages of components that repeat each other finite.
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Moves:
    """The neighbours of a fit of the race's problem, each the winner of a race of its own."""

    race: Race
    rng: np.random.Generator

    def _measure_weakest(self, fit: CPFit) -> float:
        """Return the least energy that is lost when a component goes, and one mode adapts."""
        problem = self.race.problem
        grams = [factor.T @ factor for factor in problem.lift(fit.columns)]
        least = np.inf
        for mode, own in enumerate(grams):
            overlaps = np.prod(grams[:mode] + grams[mode + 1 :], axis=0)
            leverages = np.linalg.inv(overlaps + _RIDGE * np.eye(fit.rank)).diagonal()
            least = min(least, np.min(fit.weights**2 * own.diagonal() / leverages))
        return float(least * problem.observed_share)

    def may_be_spurious(self, fit: CPFit) -> bool:
        """Return whether the others might make up for a component, at less than it costs."""
        nats = self._measure_weakest(fit) * fit.noise_precision / 2
        return nats < _CLEARLY_NEEDED * sum(self.race.problem.shape)

    def stands_clear(self, fit: CPFit) -> bool:
        """Return whether the fit leaves only noise, and each component is far stronger than that.

        Another fit of its rank would then have to give up a component for nothing. Strength alone
        is not enough: real studies have optima that differ in how they share out a misfit.
        """
        # Such offsets can cancel most of a component, whose size then says nothing of its worth.
        if self.race.problem.has_offsets_across_modes or self.may_be_spurious(fit):
            return False
        stand_in = self.race.stand_in
        start = self.race.lower(fit)
        residual = find_residual(stand_in, start)
        # No rank-one term has more energy than the leading direction of an unfolding.
        slices = unfold(residual, 1)
        strongest = np.linalg.eigvalsh(slices @ slices.T)[-1]

        variance = stand_in.observed_share / fit.noise_precision
        edge = noise_edge(stand_in.modes[1].length, slices.shape[1])
        is_noise = strongest < _NOISE_MARGIN * edge * variance
        return bool(is_noise and self._measure_weakest(fit) > _CLEAR_MARGIN * strongest)

    def shrink(self, fit: CPFit) -> CPFit:
        """Return the best fit with one component fewer. The empty model has one switched off."""
        if fit.rank == 1:
            return self.race.settle(CPFit(fit.columns, np.zeros(1), fit.noise_precision))
        return self.race.run(list_smaller(self.race.lower(fit))).fit

    def grow(self, fit: CPFit) -> CPFit:
        """Return the best fit with one component more, unless that is switched off again."""
        maker = StartMaker(self.race.stand_in, self.rng)
        if not fit.n_in_use:
            return self.race.run(maker.draw_random(1, _LARGER_STARTS)).fit
        return self.race.run(maker.draw_larger(self.race.lower(fit), _LARGER_STARTS)).fit

    def list_resized(self, fit: CPFit, most_rank: int) -> Iterator[CPFit]:
        """Yield the neighbours of another rank that might be better."""
        if fit.n_in_use and self.may_be_spurious(fit):
            yield self.shrink(fit)
        if fit.n_in_use < most_rank:
            yield self.grow(fit)

    def list_exchanged(self, fit: CPFit) -> Iterator[CPFit]:
        """Yield neighbours of the same rank, by way of the rank above and of the rank below.

        They free a fit which has split one source in two and missed another.
        """
        if (larger := self.grow(fit)).rank > fit.rank:
            yield self.shrink(larger)
        if fit.rank > 1:
            yield self.grow(self.shrink(fit))
