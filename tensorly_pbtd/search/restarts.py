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

#: The most random starts on the data themselves, unless ``n_init`` gives their number.
_RESTARTS = 6
#: A structure with more parameters than this for each entry can hide in the noise estimate.
CROWDED = 0.25
#: Sweeps of starts that learn their own weights. More would lead all to the same outliers.
WEIGHTED_START_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class Restarts:
    """Restarts are independent starts on the data themselves, which challenge a search's winner.

    Attributes
    ----------
    competition : sweeps and scores the starts, on the data
    tally : counts the starts, and those that agree with the best
    n_init : the number of random starts, or None to stop once enough agree
    """

    competition: Competition
    tally: Tally
    n_init: int | None

    def _ration(self, effort: int) -> int:
        return self.competition.limits.ration(effort)

    @cached_property
    def _least_squares(self) -> Model:
        return self.competition.model.as_least_squares()

    def _centre_data(self, best: State) -> Data:
        """Return the data less any offsets that ``best`` has fitted."""
        return self.competition.model.transformed(self.competition.data, best.noise)

    def _fit_random(self, ranks: Ranks, data: Data, n_sweeps: int, positive: bool) -> Terms:
        """Return a least-squares fit from random loadings.

        They are non-negative if ``positive`` asks for that, or if the model needs it.
        """
        model = self._least_squares
        is_rigid = any(map(model.rigid, range(len(data.shape))))
        terms = random_terms(data.shape, ranks, self.competition.rng, positive or is_rigid)
        if model.core.diagonal:
            terms = Terms.from_blocks([conformed(block, model) for block in terms.blocks()])
        return polish(terms, data, model, self._ration(n_sweeps)).terms

    def _fit_outwards(self, ranks: Ranks, data: Data, batch: Batch) -> Terms:
        """Fit one batch, and then the rest from the slices that they share with it.

        Loadings of zero have no part in the other modes' updates, so no hole is ever guessed.
        """
        inner = self._fit_random(ranks, restrict_to(batch, data), GIVEN_SWEEPS, positive=False)
        zero_outside = reweighted(inner.blocks(), batch.indicators(data.shape), 1)
        start = Terms.from_blocks(zero_outside)
        model = Model.least_squares(len(data.shape))
        return polish(start, data, model, self._ration(GIVEN_SWEEPS)).terms

    def _fit_curves(self, ranks: Ranks, data: Data) -> Terms:
        """Hold the smooth modes at random slow curves, and fit the other modes to those.

        Least squares in a smooth mode would follow each hole.
        """
        model = self.competition.model
        rng = self.competition.rng
        is_rigid = any(map(model.rigid, range(len(data.shape))))
        terms = random_terms(data.shape, ranks, rng, is_rigid)
        factors = list(terms.factors)
        for mode, family in enumerate(model.families):
            curves = family.random_curves(factors[mode].shape[1], rng)
            if curves is not None:
                factors[mode] = curves if family.signed else abs(curves)
        held = self._least_squares.with_fixed(model.smooth_modes)
        return polish(terms.with_factors(factors), data, held, WEIGHTED_START_SWEEPS).terms

    def _make_even_noise(self, best: State) -> tuple[Noise, bool]:
        """Return noise that discounts no entry, and whether starts must learn their own weights.

        They must where weights can hide signal. The noise then keeps the priors of ``best``.
        """
        data = self._centre_data(best)
        likelihood = self.competition.model.likelihood
        noise = likelihood.forgetful(data, best.noise)
        if noise is None:
            return likelihood.start(data, 1.0), False
        return noise, True

    def _estimate_variance(self, terms: Terms, working: Data) -> float:
        """Return the noise variance that a least-squares fit shows, allowing for its size."""
        spare = working.n_observed - degrees_of_freedom(working.shape, terms.structure.ranks)
        return working.residual(terms) / max(spare, 1) + working.floor

    def _find_crowding_ranks(self, best: State) -> Ranks | None:
        """Return a structure beyond ``best`` that would use much of the data, if one is allowed."""
        limits = self.competition.limits
        n_observed = self.competition.data.n_observed
        ranks = limits.ranks
        if ranks is None:
            component = ((1,) * len(limits.shape),)
            most = MOST_USED_UP * n_observed / degrees_of_freedom(limits.shape, component)
            ranks = component * min(int(most), limits.max_blocks)
        columns_in_use = max(int(mask.sum()) for mask in best.supported_columns())
        has_room = any(sum(widths) > columns_in_use for widths in zip(*ranks, strict=True))
        is_crowded = degrees_of_freedom(limits.shape, ranks) > CROWDED * n_observed
        if has_room and is_crowded:
            return ranks
        return None

    def _challenge(self, best: State, blocks: list[Block], noise: Noise) -> tuple[State, bool]:
        """Return the better of ``best`` and a fit from these blocks, and whether they agree.

        The new fit must win by ``ROUND_GAIN``. It is tallied whether it wins or not.
        """
        competition = self.competition
        rival = competition.trial(blocks, noise)
        if rival is None:
            return best, False
        if competition.limits.ranks is None or not competition.is_tidy(rival):
            rival = competition.improve(rival)
        gain = competition.score(rival) - competition.score(best)
        tolerance = same_optimum(competition.data.n_observed)
        self.tally.count(made=1, agreed=gain >= -tolerance, overtook=gain > tolerance)
        if gain > ROUND_GAIN:
            best = competition.refreshed(competition.settle(rival))
        return best, abs(gain) <= tolerance

    def uncrowd(self, best: State) -> State:
        """Return the best of this state and of larger fits that start from their own noise.

        Such fits go on only while they show far less noise than the best state does, which means
        that it has taken signal for noise.
        """
        ranks = self._find_crowding_ranks(best)
        if ranks is None:
            return best
        data = self._centre_data(best)
        likelihood = self.competition.model.likelihood
        working = likelihood.working_data(data, likelihood.start(data, 1.0))
        for number in range(_RESTARTS):
            terms = self._fit_random(ranks, working, GIVEN_SWEEPS, positive=number % 2 == 1)
            variance = self._estimate_variance(terms, working)
            if HIDDEN_SIGNAL * variance > self._estimate_variance(best.terms, working):
                break
            noise = likelihood.start(data, 1 / variance)
            best = self._challenge(best, terms.blocks(), noise)[0]
        return best

    def cut_down(self, best: State, larger: State) -> State:
        """Return the better of ``best`` and a fit from ``larger``, cut down to the limits."""
        limits = self.competition.limits
        blocks = extract_supported_blocks(larger)
        if limits.slots([block.core.shape for block in blocks]) is None:
            blocks = limits.clipped([conformed(block) for block in blocks])
        return self._challenge(best, blocks, larger.noise)[0]

    def _starts(self, ranks: Ranks, working: Data, reweighs: bool) -> Iterator[Terms]:
        """Yield least-squares fits of ``working``: from batches, and then from random loadings.

        ``reweighs`` says that each start will learn its own weights.
        """
        data = self.competition.data
        for batch in find_full_batches(data)[: self._ration(AGREEING_STARTS)]:
            yield self._fit_outwards(ranks, working, batch)

        has_holes = not data.complete
        has_smooth_gaps = has_holes and bool(self.competition.model.smooth_modes)
        is_given = self.competition.limits.ranks is not None
        # With the rank left open, growing and pruning do what plain random starts would.
        needs_plain_starts = has_holes and (is_given or self.n_init)
        if not (reweighs or has_smooth_gaps or needs_plain_starts):
            return
        n_sweeps = WEIGHTED_START_SWEEPS if reweighs else GIVEN_SWEEPS
        for number in range(self.n_init or self._ration(_RESTARTS)):
            if has_smooth_gaps:
                yield self._fit_curves(ranks, working)
            else:
                positive = has_holes and number % 2 == 0
                yield self._fit_random(ranks, working, n_sweeps, positive)

    def restart(self, best: State) -> State:
        """Return the best of this state and of starts that owe nothing to its holes or weights."""
        competition = self.competition
        likelihood = competition.model.likelihood
        data = self._centre_data(best)
        noise, reweighs = self._make_even_noise(best)
        working = likelihood.working_data(data, noise)
        if reweighs:
            best = competition.improve(best)
        ranks = competition.limits.ranks or best.structure.ranks

        n_agreed = 0
        for terms in self._starts(ranks, working, reweighs):
            if not reweighs:
                noise = likelihood.start(data, 1 / self._estimate_variance(terms, working))
            winner, agrees = self._challenge(best, terms.blocks(), noise)
            if winner is not best:
                best = winner
                noise = self._make_even_noise(winner)[0]
                if not agrees:  # the earlier starts agreed with another optimum
                    n_agreed = 0
            if agrees:
                n_agreed += 1
            if self.n_init is None and n_agreed >= self._ration(AGREEING_STARTS):
                break
        return best
