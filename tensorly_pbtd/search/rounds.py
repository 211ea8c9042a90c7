"""The search for a good state to fit from: compress, make starts, and let them compete."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..data.tensor import SMALL, Data
from ..model.model import Model
from ..model.state import State
from ..structure.terms import Block, Terms
from .blocks import Goal, conformed
from .competition import Arena, Noise, blocks_in_use, reweighted
from .compression import Compression, compress
from .least_squares import polish, race
from .starts import Starts, random_terms

_DIRECT = 2**20  # entries up to which awkward data are searched as they are, not compressed
_ADMITTED_TOGETHER = 0.25  # directions with this share of the strongest one's energy come with it
_COMPLETION_STEPS = 100  # enough to halve the misfit from a baseline down to the rounding


@dataclass(frozen=True, eq=False)
class Search:
    """``method`` is ``"auto"``, ``"svd"`` or ``"random"``."""

    data: Data
    model: Model
    goal: Goal
    rng: np.random.Generator
    method: str = "auto"
    n_init: int | None = None

    @property
    def _is_plain(self) -> bool:
        return self.data.complete and not self.model.noise.modes

    @property
    def _is_one_shot(self) -> bool:
        """Whether the user has asked for a simple start, not for a search."""
        return self._is_plain and self.method != "auto" and self.goal.ranks is not None

    def _weights(self, best: State | None) -> list[np.ndarray | None]:
        """Slice precisions that whiten the noise; at first, those of the slices' whole energy."""
        data, noise = self.data, self.model.noise
        if best is not None:
            return noise.weights(best.noise, len(data.shape))
        weights: list[np.ndarray | None] = [None] * len(data.shape)
        for mode in noise.modes:
            weights[mode] = 1 / data.mean_squares(weights, mode)
        return weights

    def _compress(
        self, guess: Terms, weights: Sequence[np.ndarray | None], step: float = 1.0
    ) -> Compression:
        data = self.data
        if not data.complete:
            # Boosting the residuals makes the filled tensor an unbiased estimate of the whole.
            data = data.filled(guess, boost=step * data.size / data.n_observed)
        if not self._is_plain:
            data = data.whitened(weights)
        least = self.goal.largest if self.goal.ranks else (1,) * len(data.shape)
        return compress(data, self.goal.widths, least, self.rng)

    def _first_compression(self, weights: Sequence[np.ndarray | None]) -> Compression:
        """With no fit to fill the holes, complete the tensor by projected gradient descent."""
        data, guess = self.data, Terms.zero(self.data.shape)
        if data.complete:
            return self._compress(guess, weights)

        def misfit(terms: Terms) -> float:
            squares = data.squares(terms, weights, 0)
            return float(squares.sum() if weights[0] is None else squares @ weights[0])

        observed, step, least = data.n_observed / data.size, 1.0, misfit(guess)
        weakest = np.inf  # the energy that a direction needs to be admitted
        for _ in range(_COMPLETION_STEPS):
            compression = self._compress(guess, weights, step)
            if np.isinf(weakest):
                weakest = _ADMITTED_TOGETHER * np.sum(compression.core[0] ** 2)
            signal = compression.signal(self.goal.widths, weakest)
            trial = Terms.from_blocks(reweighted([signal], weights, -0.5))
            previous, value = least, misfit(trial) + compression.floor * data.n_observed
            if value < (1 - 1e-6) * least:
                guess, least = trial, value
            waiting = compression.strongest_beyond(signal.core.shape, self.goal.widths)
            # The errors of a filling look like components, and stay in the holes once admitted.
            # They are weaker than what the last step gained.
            doubtful = (previous - least) / observed
            if waiting > doubtful:
                weakest = max(_ADMITTED_TOGETHER * waiting, doubtful)
            elif value >= (1 - 0.3 * observed) * previous:
                if step < 2.5 * observed:  # boosts up to about two are stable
                    break
                step /= 2
        return compression if step == 1 else self._compress(guess, weights)

    def _nonnegative(
        self, starts: list[list[Block]], compression: Compression
    ) -> list[list[Block]]:
        """Non-negative least-squares fits, from these starts and from random ones."""
        model, data = self.model.as_least_squares(), compression.as_data()
        structures = [tuple(block.core.shape for block in starts[0]), self.goal.ranks]
        field = [Terms.from_blocks([conformed(b, model) for b in blocks]) for blocks in starts]
        for number in range(self.n_init or 4):
            ranks = structures[number % 2] or structures[0]
            assert ranks is not None
            field.append(random_terms(data.shape, ranks, self.rng, nonnegative=True))
        states = [polish(terms, data, model, 25) for terms in field]
        return [state.terms.blocks() for state in (states[0], *race(states, data, model, 25))]

    def _starts(self, compression: Compression, incumbent: list[Block]) -> list[list[Block]]:
        rough = not self.data.complete and not incumbent and self.goal.ranks is not None
        maker = Starts(compression, self.goal, self.rng, rough)
        if incumbent and maker.is_explained_by(incumbent):
            return []
        starts = (
            maker.automatic(self.n_init)
            if self.method == "auto"
            else maker.unguided(self.method, self.n_init)
        )
        if any(map(self.model.rigid, range(len(self.goal.shape)))):
            return self._nonnegative(starts, compression)
        return starts

    def _best_in(self, arena: Arena, best: State | None, noise: Noise, first: bool) -> State:
        assert arena.compression is not None and arena.weights is not None
        held = [] if best is None or first else blocks_in_use(best)
        starts = self._starts(arena.compression, reweighted(held, arena.weights, 0.5))
        starts = [reweighted(blocks, arena.weights, -0.5) for blocks in starts]
        if self._is_one_shot and len(starts) == 1 and (state := arena.state_of(starts[0], noise)):
            return state
        for blocks in starts:
            best = arena.challenge(best, blocks, noise)
        assert best is not None
        best = arena.settle(best)
        return arena.improve(best) if self.method == "auto" or self.goal.ranks is None else best

    def _round(self, best: State | None, first: bool) -> State:
        """Compress in the light of ``best``, and look for something better."""
        data, model, goal = self.data, self.model, self.goal
        weights = self._weights(best)
        compression = (
            self._first_compression(weights)
            if best is None
            else self._compress(best.terms, weights)
        )
        precision = data.size / data.n_observed / compression.variance
        noise = model.noise.start(data, precision, weights) if best is None else best.noise
        direct = Arena(data, model, goal, self.rng, compression, weights)
        if data.size <= (SMALL if self._is_plain else _DIRECT):
            return self._best_in(direct, best, noise, first)

        small = Arena(
            compression.as_data(),
            model.homoscedastic(),
            goal,
            self.rng,
            compression,
            [None] * len(weights),
        )
        white = small.model.noise.start(small.data, 1 / compression.variance)
        held = None
        if best is not None:
            blocks = blocks_in_use(best)
            held = small.challenge(None, reweighted(blocks, weights, 0.5), white)
        winner = self._best_in(small, held, white, first)
        if self._is_plain:
            return replace(winner, elbo=-np.inf)  # float32 passes round it differently
        blocks = reweighted(blocks_in_use(winner), weights, -0.5)
        result = direct.challenge(best, blocks, noise)
        assert result is not None
        return result

    def run(self, given: State | None = None) -> State:
        """The best state found. ``given`` competes with the search's own starts."""
        best = self._round(given, first=True)
        if self._is_plain:
            return best
        for _ in range(7):  # each fit fills the holes, or whitens the noise, better than the last
            previous, best = best, self._round(best, first=False)
            if best.elbo - previous.elbo < max(20, 1e-3 * self.data.n_observed):
                break
        return best
