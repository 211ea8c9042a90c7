"""Compression of a tensor that has holes or uneven noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..inference.ascent import TOLERANCE_PER_ENTRY
from ..structure.terms import Terms
from .blocks import reweighted
from .compression import Compression, compress
from .limits import StructureLimits

#: Enough to halve the misfit from a baseline down to the rounding.
_COMPLETION_STEPS = 100
#: Directions with this share of the energy of the strongest waiting one are admitted with it.
_ADMITTED_TOGETHER = 0.25
#: A step has stalled if it gains less of the misfit than this times the observed share.
_COMPLETION_GAIN = 0.3
#: Steps that boost the residuals by less than this are stable, so a stall there is the optimum.
_STABLE_BOOST = 2.5
#: So is one where the full boost would move the filling by less than this share of the misfit.
_SETTLED_FILLING = 0.1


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
        data = self.data
        limits = self.limits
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
        squares = self.data.squares(terms, self.weights, 0)
        first = self.weights[0]
        return float(squares.sum() if first is None else squares @ first)

    def first(self) -> tuple[Compression, bool]:
        """With no fit to fill the holes, complete the tensor by projected gradient descent.

        Also whether the filling has settled, so that no fit would fill them much better.
        """
        data = self.data
        widths = self.limits.widths
        guess = Terms.zero(self.data.shape)
        if data.complete:
            return self.around(guess), True
        observed = data.evenness
        step = 1.0
        least = self._misfit(guess)
        weakest = np.inf  # the energy that a direction needs to be admitted
        compression = None
        white = guess
        settled = False
        for _ in range(_COMPLETION_STEPS):
            compression = self.around(guess, step, compression)
            if np.isinf(weakest):
                weakest = _ADMITTED_TOGETHER * np.sum(compression.core[0] ** 2)
            signal = compression.signal(widths, weakest)
            moved = white.squared_distance(Terms.from_blocks([signal]))
            trial = Terms.from_blocks(reweighted([signal], self.weights, -0.5))
            previous = least
            misfit = self._misfit(trial) + compression.floor * data.n_observed
            if misfit < (1 - TOLERANCE_PER_ENTRY) * least:
                guess = trial
                least = misfit
                white = Terms.from_blocks([signal])

            # The errors of a filling look like components, and stay in the holes once admitted.
            # They are weaker than what the last step gained.
            doubtful = (previous - least) / (1 if data.weighted else observed)
            waiting = compression.strongest_beyond(signal.core.shape, widths)
            if waiting > doubtful:
                weakest = max(_ADMITTED_TOGETHER * waiting, doubtful)
            elif misfit >= (1 - _COMPLETION_GAIN * observed) * previous:
                settled = not data.weighted and moved < _SETTLED_FILLING * least * step**2
                if settled or step < _STABLE_BOOST * observed:
                    break
                step /= 2
        assert compression is not None
        return (compression if step == 1 else self.around(guess, earlier=compression)), settled
