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

#: The most steps of a completion: enough to halve the misfit from a baseline down to the rounding.
_COMPLETION_STEPS = 100
#: Directions with this share of the energy of the strongest waiting one are admitted with it.
_ADMITTED_TOGETHER = 0.25
#: A step has stalled if it gains less of the misfit than this times the observed share.
_COMPLETION_GAIN = 0.3
#: Steps that boost the residuals by less than this are stable, so a stall there is the optimum.
_STABLE_BOOST = 2.5
#: A stall is also the optimum if the full boost would move the filling by less than this share of
#: the misfit.
_SETTLED_FILLING = 0.1


@dataclass(frozen=True, eq=False)
class Compressor:
    """A compressor is the step that fills a tensor's holes, whitens it, and compresses it.

    Attributes
    ----------
    data : the tensor, which may have holes or a weight for each entry
    weights : for each mode, None or the weights that whiten its slices, of shape (length,)
    limits : the structures that the core must be wide enough for
    rng : the source of the random sketch of large data
    """

    data: Data
    weights: Weights
    limits: StructureLimits
    rng: np.random.Generator

    def around(
        self, guess: Terms, step: float = 1.0, earlier: Compression | None = None
    ) -> Compression:
        """Return a compression of the whitened data, with ``guess`` in their holes.

        The filled tensor is the guess plus its boosted residuals, and ``step`` is the share of the
        full boost. An ``earlier`` compression of nearly the same tensor saves iterations.
        """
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

    def _measure_misfit(self, terms: Terms) -> float:
        """Return the weighted sum of squared residuals, over the observed entries."""
        if self.data.weighted:  # its entries hold all of their weights
            return self.data.residual(terms)
        squares = self.data.squares(terms, self.weights, 0)
        first_weights = self.weights[0]
        if first_weights is None:
            return float(squares.sum())
        return float(squares @ first_weights)

    def first(self) -> tuple[Compression, bool]:
        """Return a compression for which no fit fills the holes, and whether its filling settled.

        A settled filling is one that no fit would improve much. It is found by projected gradient
        descent: each step fills the holes with the guess, compresses, and takes the signal as the
        next guess. Directions are admitted to that signal gradually, the strongest first.
        """
        data = self.data
        widths = self.limits.widths
        guess = Terms.zero(data.shape)
        if data.complete:
            return self.around(guess), True

        observed_share = data.evenness
        white_guess = guess
        best_misfit = self._measure_misfit(guess)
        threshold = np.inf  # the energy that a direction needs to be admitted
        step = 1.0
        compression = None
        settled = False
        for _ in range(_COMPLETION_STEPS):
            compression = self.around(guess, step, compression)
            if np.isinf(threshold):
                threshold = _ADMITTED_TOGETHER * np.sum(compression.core[0] ** 2)
            signal = compression.signal(widths, threshold)
            white_trial = Terms.from_blocks([signal])
            moved = white_guess.squared_distance(white_trial)
            trial = Terms.from_blocks(reweighted([signal], self.weights, -0.5))
            previous_misfit = best_misfit
            misfit = self._measure_misfit(trial) + compression.floor * data.n_observed
            if misfit < (1 - TOLERANCE_PER_ENTRY) * best_misfit:
                guess = trial
                white_guess = white_trial
                best_misfit = misfit

            # The errors of a filling look like components, and stay in the holes once admitted.
            # They are weaker than what the last step gained.
            gained = previous_misfit - best_misfit
            doubtful_energy = gained if data.weighted else gained / observed_share
            waiting_energy = compression.strongest_beyond(signal.core.shape, widths)
            has_stalled = misfit >= (1 - _COMPLETION_GAIN * observed_share) * previous_misfit
            if waiting_energy > doubtful_energy:
                threshold = max(_ADMITTED_TOGETHER * waiting_energy, doubtful_energy)
            elif has_stalled:
                settled = not data.weighted and moved < _SETTLED_FILLING * best_misfit * step**2
                if settled or step < _STABLE_BOOST * observed_share:
                    break
                step /= 2

        assert compression is not None
        if step != 1:  # only the full boost estimates the whole tensor
            compression = self.around(guess, earlier=compression)
        return compression, settled
