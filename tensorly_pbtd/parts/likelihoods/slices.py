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
    """An entry's precision is the product of its slices' in ``modes``, each a Gamma variable.

    With no ``rate``, each slice has its own in ``rates``. They are tied to the noise level, so that
    a slice that happens to be fitted exactly cannot take all the weight.
    """

    name = "gaussian"
    rates: tuple[np.ndarray, ...] = ()

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(mode for (mode,) in self.groups)

    def for_data(self, data: Data) -> Likelihood:
        root = 1 / len(self.modes)
        rates = []
        for mode in self.modes:
            least = data.floor**root * data.counts(mode) / 2
            # Slices in smaller units than the tensor's have smaller noise.
            size = np.minimum(data.mean_squares([None] * len(data.shape), mode), 1)
            rates.append(np.maximum(VAGUE * data.noise_level**root, least) * size)
        return replace(self, rates=tuple(rates))

    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        each = precision ** (1 / len(self.modes))
        given = [weight for weight in weights if weight is not None]
        slices = given or [np.ones(data.shape[mode]) for mode in self.modes]
        return Noise(tuple(Gamma.of(1, 1 / (each * weight), None) for weight in slices))

    def weights(self, noise: Noise, order: int) -> list[np.ndarray | None]:
        by_mode = dict(zip(self.modes, noise.precisions, strict=True))
        return [by_mode[n].value if n in by_mode else None for n in range(order)]

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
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
        return NoiseUpdate(Noise(tuple(precisions)), float(bound - q.value @ errors / 2))
