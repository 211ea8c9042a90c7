"""The noise precision (equations 27 and 28), and its form with a precision for each slice."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...data.tensor import Data
from ...data.tiles import Weights
from ...distributions.precisions import Gamma
from ..priors import VAGUE
from ..squared_error import CoreStatistics, Likelihood
from ..state import Core


class NoiseUpdate(NamedTuple):
    """``bound`` is the expected log likelihood less the KL; ``residual`` as in ``State``."""

    precisions: tuple[Gamma, ...]
    bound: float
    residual: float | None = None


@dataclass(frozen=True)
class Noise:
    """One Gamma(shape, rate) precision for all entries.

    With no rate, the noise is as small as the data say, down to their rounding.
    """

    shape: float = VAGUE
    rate: float | None = None
    modes: tuple[int, ...] = ()

    def for_data(self, data: Data) -> Noise:
        """With the default rates that depend on these data."""
        return self

    def _rate(self, data: Data) -> float:
        return data.floor * data.n_observed / 2 if self.rate is None else self.rate

    def start(self, data: Data, precision: float, weights: Weights = ()) -> tuple[Gamma, ...]:
        """Noise of this precision once the slices are whitened by ``weights``."""
        return (Gamma.of(1, 1 / precision, None),)

    def precision(self, noise: tuple[Gamma, ...]) -> float:
        """The part of the precision that all entries share."""
        return float(noise[0].value)

    def typical_precision(self, noise: tuple[Gamma, ...]) -> float:
        return float(np.prod([q.value.mean() for q in noise]))

    def weights(self, noise: tuple[Gamma, ...], order: int) -> list[np.ndarray | None]:
        """For each mode, its slices' precisions or None."""
        return [noise[self.modes.index(n)].value if n in self.modes else None for n in range(order)]

    def update(
        self,
        likelihood: Likelihood,
        core: Core,
        statistics: CoreStatistics,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        error, residual = likelihood.errors(core, statistics)
        count, rate = likelihood.data.n_observed, self._rate(likelihood.data)
        q = Gamma.of(self.shape + count / 2, rate + error / 2, rng)
        fit = (count * (q.mean_log - np.log(2 * np.pi)) - q.value * error) / 2
        return NoiseUpdate((q,), float(fit) - q.divergence(self.shape, rate), residual)


@dataclass(frozen=True, eq=False)
class SliceNoise(Noise):
    """An entry's precision is the product of its slices' in ``modes``, each a Gamma variable.

    With no ``rate``, each slice has its own in ``rates``. They are tied to the noise level, so that
    a slice that happens to be fitted exactly cannot take all the weight.
    """

    rates: tuple[np.ndarray, ...] = ()

    def for_data(self, data: Data) -> Noise:
        root, rates = 1 / len(self.modes), []
        for mode in self.modes:
            least = data.floor**root * data.counts(mode) / 2
            # Slices in smaller units than the tensor's have smaller noise.
            size = np.minimum(data.mean_squares([None] * len(data.shape), mode), 1)
            rates.append(np.maximum(VAGUE * data.noise_level**root, least) * size)
        return replace(self, rates=tuple(rates))

    def start(self, data: Data, precision: float, weights: Weights = ()) -> tuple[Gamma, ...]:
        each = precision ** (1 / len(self.modes))
        given = [weight for weight in weights if weight is not None]
        slices = given or [np.ones(data.shape[mode]) for mode in self.modes]
        return tuple(Gamma.of(1, 1 / (each * weight), None) for weight in slices)

    def precision(self, noise: tuple[Gamma, ...]) -> float:
        return 1.0

    def update(
        self,
        likelihood: Likelihood,
        core: Core,
        statistics: CoreStatistics,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        data, precisions = likelihood.data, []
        bound = -data.n_observed / 2 * np.log(2 * np.pi)
        for number, mode in enumerate(self.modes):
            errors, counts = likelihood.slice_errors(mode, core), data.counts(mode)
            rate = self.rates[number] if self.rate is None else self.rate
            q = Gamma.of(self.shape + counts / 2, rate + errors / 2, rng)
            likelihood.set_mode(mode, likelihood.factors[mode], q.value)
            bound += counts @ q.mean_log / 2 - q.divergence(self.shape, rate)
            precisions.append(q)
        return NoiseUpdate(tuple(precisions), float(bound - q.value @ errors / 2))


@dataclass(frozen=True)
class PointNoise(Noise):
    """The profile likelihood, which least squares maximises."""

    def update(
        self,
        likelihood: Likelihood,
        core: Core,
        statistics: CoreStatistics,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        error, count = likelihood.errors(core, statistics)[0], likelihood.data.n_observed
        q = Gamma.of(count / 2, self._rate(likelihood.data) + error / 2, None)
        return NoiseUpdate((q,), float(count / 2 * np.log(q.value)), error)
