"""Gaussian noise with a precision for each slice."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...data.tensor import Data
from ...data.tiles import Weights
from ...distributions.precisions import Gamma
from ..priors import VAGUE
from ..squared_error import SquaredError
from ..state import Core, Noise
from ..statistics import CoreStatistics
from .likelihood import Likelihood, NoiseUpdate


@dataclass(frozen=True, eq=False)
class SliceGaussian(Likelihood):
    """This likelihood has Gaussian noise, with a precision for each slice of some modes.

    An entry's precision is the product of its slices' in ``modes``, each a Gamma variable.

    Attributes
    ----------
    rates : tuple of ndarray
        For each of ``modes``, the rates of its slices' priors, (I,), which apply if there is no
        ``rate``. They are tied to the noise level, so that a slice that happens to be fitted
        exactly cannot take all the weight.
    """

    name = "gaussian"
    rates: tuple[np.ndarray, ...] = ()

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(mode for (mode,) in self.groups)

    def for_data(self, data: Data) -> Likelihood:
        # The precisions multiply, so the modes share their units equally.
        root = 1 / len(self.modes)
        rates = []
        for mode in self.modes:
            least = data.floor**root * data.counts(mode) / 2
            # Slices in smaller units than the tensor's have smaller noise.
            size = np.minimum(data.mean_squares([None] * len(data.shape), mode), 1)
            rates.append(np.maximum(VAGUE * data.noise_level**root, least) * size)
        return replace(self, rates=tuple(rates))

    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        share = precision ** (1 / len(self.modes))
        slice_weights = [weight for weight in weights if weight is not None]
        if not slice_weights:
            slice_weights = [np.ones(data.shape[mode]) for mode in self.modes]
        return Noise(tuple(Gamma.of(1, 1 / (share * weight), None) for weight in slice_weights))

    def weights(self, noise: Noise, order: int) -> list[np.ndarray | None]:
        weights: list[np.ndarray | None] = [None] * order
        for mode, q in zip(self.modes, noise.precisions, strict=True):
            weights[mode] = q.value
        return weights

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        """Update each mode's precisions in turn, and set them as the weights in ``error``."""
        data = error.data
        precisions = []
        bound = -data.n_observed / 2 * np.log(2 * np.pi)
        for number, mode in enumerate(self.modes):
            errors = error.slice_errors(mode, core)
            counts = data.counts(mode)
            errors = errors + data.shift_errors(error.weights, mode)
            rate = self.rates[number] if self.rate is None else self.rate
            q = Gamma.of(self.shape + counts / 2, rate + errors / 2, rng)
            error.set_mode(mode, error.factors[mode], q.value)
            bound += counts @ q.mean_log / 2 - q.divergence(self.shape, rate)
            precisions.append(q)
        # The last mode's errors have the new weights of all the others, so they give the total.
        weighted_error = q.value @ errors
        return NoiseUpdate(Noise(tuple(precisions)), float(bound - weighted_error / 2))
