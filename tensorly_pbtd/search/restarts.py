"""Starts that are fitted to the data themselves, where a compression may mislead.

All starts from one compression share its faults:

- Its holes hold one guess, which decides the optimum if they come in blocks.
- Its weights are those of one fit, and discount what that fit has missed.
- In a crowded tensor it takes most of the signal for noise, which switches components off.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from ..data.batches import Batch, find_full_batches, restrict_to
from ..data.tensor import Data
from ..parts.model import Model
from ..parts.state import Noise, State
from ..structure.layout import Ranks
from ..structure.terms import Block, Terms
from .blocks import conformed, extract_supported_blocks, reweighted
from .competition import ROUND_GAIN, Competition
from .compression import HIDDEN_SIGNAL, MOST_USED_UP, degrees_of_freedom
from .given import GIVEN_SWEEPS
from .least_squares import polish
from .start_comparison import same_optimum
from .starts import AGREEING_STARTS, random_terms
from .tally import Tally

#: Random starts on the data themselves, and how many that only match the best end them.
#: As many batches are fitted outwards from, since one may not show every component.
_RESTARTS = 6
#: A structure with more parameters than this for each entry can hide in the noise estimate.
CROWDED = 0.25
#: Sweeps of starts that learn their own weights. More would lead all to the same outliers.
WEIGHTED_START_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Restarts:
    """Challenges a search's winner with independent starts, ``n_init`` of them if that is given."""

    competition: Competition
    tally: Tally
    n_init: int | None

    def _ration(self, effort: int) -> int:
        return self.competition.limits.ration(effort)

    @cached_property
    def _least_squares(self) -> Model:
        return self.competition.model.as_least_squares()

    def _centred(self, best: State) -> Data:
        return self.competition.model.transformed(self.competition.data, best.noise)

    def _fit_random(self, ranks: Ranks, data: Data, n_sweeps: int, positive: bool) -> Terms:
        model = self._least_squares
        positive |= any(map(model.rigid, range(len(data.shape))))
        terms = random_terms(data.shape, ranks, self.competition.rng, positive)
        if model.core.diagonal:
            terms = Terms.from_blocks([conformed(block, model) for block in terms.blocks()])
        return polish(terms, data, model, self._ration(n_sweeps)).terms

    def _fit_outwards(self, ranks: Ranks, data: Data, batch: Batch) -> Terms:
        """Fit one batch, and then the rest from the slices that they share with it.

        Loadings of zero have no part in the other modes' updates, so no hole is ever guessed.
        """
        model = Model.least_squares(len(data.shape))
        n_sweeps = GIVEN_SWEEPS
        inner = self._fit_random(ranks, restrict_to(batch, data), n_sweeps, positive=False)
        blocks = reweighted(inner.blocks(), batch.indicators(data.shape), 1)
        return polish(Terms.from_blocks(blocks), data, model, self._ration(n_sweeps)).terms

    def _fit_curves(self, ranks: Ranks, data: Data) -> Terms:
        """Fit the other modes to random slow curves, since least squares would follow each hole."""
        model = self.competition.model
        rng = self.competition.rng
        terms = random_terms(data.shape, ranks, rng, any(map(model.rigid, range(len(data.shape)))))
        factors = list(terms.factors)
        for mode, family in enumerate(model.families):
            if (curves := family.random_curves(factors[mode].shape[1], rng)) is not None:
                factors[mode] = curves if family.signed else abs(curves)
        held = self._least_squares.with_fixed(model.smooth_modes)
        return polish(terms.with_factors(factors), data, held, WEIGHTED_START_SWEEPS).terms

    def _even_noise(self, best: State) -> tuple[Noise, bool]:
        """Return noise that discounts no entry, and whether it keeps the priors of ``best``."""
        data = self._centred(best)
        likelihood = self.competition.model.likelihood
        noise = likelihood.forgetful(data, best.noise)
        return noise or likelihood.start(data, 1.0), noise is not None

    def _variance(self, terms: Terms, working: Data) -> float:
        """Return the noise variance that a least-squares fit shows, allowing for its size."""
        spare = working.n_observed - degrees_of_freedom(working.shape, terms.structure.ranks)
        return working.residual(terms) / max(spare, 1) + working.floor

    def _crowding_ranks(self, best: State) -> Ranks | None:
        """Return a structure beyond ``best`` that would use much of the data, if one is allowed."""
        limits = self.competition.limits
        n_observed = self.competition.data.n_observed
        ranks = limits.ranks
        one = ((1,) * len(limits.shape),)
        if ranks is None:
            most = MOST_USED_UP * n_observed / degrees_of_freedom(limits.shape, one)
            ranks = one * min(int(most), limits.max_blocks)
        in_use = max(int(on.sum()) for on in best.supported_columns())
        has_room = any(sum(widths) > in_use for widths in zip(*ranks, strict=True))
        is_crowded = degrees_of_freedom(limits.shape, ranks) > CROWDED * n_observed
        if has_room and is_crowded:
            return ranks
        return None

    def _challenge(self, best: State, blocks: list[Block], noise: Noise) -> tuple[State, bool]:
        """Return the better of ``best`` and a fit from these blocks, and whether they agree."""
        competition = self.competition
        enough = same_optimum(self.competition.data.n_observed)
        if (rival := competition.trial(blocks, noise)) is None:
            return best, False
        if competition.limits.ranks is None or not competition.is_tidy(rival):
            rival = competition.improve(rival)
        gain = competition.score(rival) - competition.score(best)
        self.tally.count(1, gain >= -enough, gain > enough)
        if gain > ROUND_GAIN:
            best = competition.refreshed(competition.settle(rival))
        return best, abs(gain) <= enough

    def uncrowd(self, best: State) -> State:
        """Return the best of this state and of larger fits that start from their own noise."""
        if (ranks := self._crowding_ranks(best)) is None:
            return best
        data = self._centred(best)
        likelihood = self.competition.model.likelihood
        working = likelihood.working_data(data, likelihood.start(data, 1.0))
        for number in range(_RESTARTS):
            terms = self._fit_random(ranks, working, GIVEN_SWEEPS, number % 2 == 1)
            variance = self._variance(terms, working)
            if HIDDEN_SIGNAL * variance > self._variance(best.terms, working):
                break
            best = self._challenge(best, terms.blocks(), likelihood.start(data, 1 / variance))[0]
        return best

    def cut_down(self, best: State, larger: State) -> State:
        """Return the better of this state and a fit from what the limits allow of another."""
        limits = self.competition.limits
        blocks = extract_supported_blocks(larger)
        if limits.slots([block.core.shape for block in blocks]) is None:
            blocks = limits.clipped([conformed(block) for block in blocks])
        return self._challenge(best, blocks, larger.noise)[0]

    def _starts(self, ranks: Ranks, working: Data, reweighs: bool) -> Iterator[Terms]:
        """Yield least-squares fits: from batches, and then from random loadings."""
        data = self.competition.data
        is_given = self.competition.limits.ranks is not None
        for batch in find_full_batches(data)[: self._ration(AGREEING_STARTS)]:
            yield self._fit_outwards(ranks, working, batch)
        has_gaps = bool(self.competition.model.smooth_modes) and not data.complete
        # With the rank left open, growing and pruning do what plain random starts would.
        if not (reweighs or has_gaps or (not data.complete and (is_given or self.n_init))):
            return
        n_sweeps = WEIGHTED_START_SWEEPS if reweighs else GIVEN_SWEEPS
        for number in range(self.n_init or self._ration(_RESTARTS)):
            if has_gaps:
                yield self._fit_curves(ranks, working)
            else:
                positive = not data.complete and number % 2 == 0
                yield self._fit_random(ranks, working, n_sweeps, positive)

    def restart(self, best: State) -> State:
        """Return the best of this state and of starts that owe nothing to its holes or weights."""
        competition = self.competition
        data = self._centred(best)
        likelihood = competition.model.likelihood
        noise, reweighs = self._even_noise(best)
        working = likelihood.working_data(data, noise)
        best = competition.improve(best) if reweighs else best
        ranks = competition.limits.ranks or best.structure.ranks
        agreed = 0
        for terms in self._starts(ranks, working, reweighs):
            if not reweighs:
                noise = likelihood.start(data, 1 / self._variance(terms, working))
            winner, agrees = self._challenge(best, terms.blocks(), noise)
            if winner is not best:
                best = winner
                agreed = agreed * agrees
                noise = self._even_noise(winner)[0]
            agreed += agrees
            if agreed >= self._ration(AGREEING_STARTS) and self.n_init is None:
                break
        return best
