"""Compression of a tensor that has holes or uneven noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..structure.terms import Terms
from .blocks import reweighted
from .compression import Compression, compress
from .limits import StructureLimits
from .settings import SETTINGS


@dataclass(frozen=True, eq=False)
class Compressor:
    """Compresses ``data`` with its holes filled, and its noise made white by ``weights``."""

    data: Data
    weights: Weights
    limits: StructureLimits
    rng: np.random.Generator

    def around(
        self, guess: Terms, step: float = 1.0, earlier: Compression | None = None
    ) -> Compression:
        """With ``guess`` in the holes."""
        data, limits = self.data, self.limits
        if data.weighted:
            data = data.filled(guess, boost=step)
        elif not data.complete:
            # Boosting the residuals makes the filled tensor an unbiased estimate of the whole.
            data = data.filled(guess, boost=step * data.size / data.n_observed)
        if not self.data.complete or any(weight is not None for weight in self.weights):
            data = data.whitened(self.weights)
        least = limits.largest if limits.ranks else (1,) * len(data.shape)
        return compress(data, limits.widths, least, self.rng, earlier)

    def _misfit(self, terms: Terms) -> float:
        if self.data.weighted:  # its entries hold all of their weights
            return self.data.residual(terms)
        squares, first = self.data.squares(terms, self.weights, 0), self.weights[0]
        return float(squares.sum() if first is None else squares @ first)

    def first(self) -> tuple[Compression, bool]:
        """With no fit to fill the holes, complete the tensor by projected gradient descent.

        Also whether the filling has settled, so that no fit would fill them much better.
        """
        data, widths, guess = self.data, self.limits.widths, Terms.zero(self.data.shape)
        if data.complete:
            return self.around(guess), True
        observed, step, least = data.evenness, 1.0, self._misfit(guess)
        weakest = np.inf  # the energy that a direction needs to be admitted
        compression, white, settled = None, guess, False
        for _ in range(SETTINGS.completion_steps):
            compression = self.around(guess, step, compression)
            if np.isinf(weakest):
                weakest = SETTINGS.admitted_together * np.sum(compression.core[0] ** 2)
            signal = compression.signal(widths, weakest)
            moved = white.squared_distance(Terms.from_blocks([signal]))
            trial = Terms.from_blocks(reweighted([signal], self.weights, -0.5))
            previous, misfit = least, self._misfit(trial) + compression.floor * data.n_observed
            if misfit < (1 - SETTINGS.tolerance_per_entry) * least:
                guess, least, white = trial, misfit, Terms.from_blocks([signal])

            # The errors of a filling look like components, and stay in the holes once admitted.
            # They are weaker than what the last step gained.
            doubtful = (previous - least) / (1 if data.weighted else observed)
            waiting = compression.strongest_beyond(signal.core.shape, widths)
            if waiting > doubtful:
                weakest = max(SETTINGS.admitted_together * waiting, doubtful)
            elif misfit >= (1 - SETTINGS.completion_gain * observed) * previous:
                settled = not data.weighted and moved < SETTINGS.settled_filling * least * step**2
                if settled or step < SETTINGS.stable_boost * observed:
                    break
                step /= 2
        assert compression is not None
        return (compression if step == 1 else self.around(guess, earlier=compression)), settled
