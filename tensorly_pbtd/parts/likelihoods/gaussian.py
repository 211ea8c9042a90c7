"""Gaussian noise of one precision (equations 27 and 28), and its least-squares limit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...data.tensor import Data
from ...data.tiles import Weights
from ...distributions.precisions import Gamma
from ..squared_error import SquaredError
from ..state import Core, Noise
from ..statistics import CoreStatistics
from .likelihood import Likelihood, NoiseUpdate


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """With no rate, the noise is as small as the data say, down to their rounding."""

    name = "gaussian"

    def prior_rate(self, data: Data) -> float:
        if self.rate is None:
            return data.floor * data.n_observed / 2
        return self.rate

    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        return Noise((Gamma.of(1, 1 / precision, None),))

    def precision(self, noise: Noise) -> float:
        return float(noise.precisions[0].value)

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        total, residual = error.total(core, statistics)
        total += error.data.shift_errors((), 0).sum()
        count = error.data.n_observed
        rate = self.prior_rate(error.data)
        q = Gamma.of(self.shape + count / 2, rate + total / 2, rng)
        fit = (count * (q.mean_log - np.log(2 * np.pi)) - q.value * total) / 2
        return NoiseUpdate(
            replace(noise, precisions=(q,)), float(fit) - q.divergence(self.shape, rate), residual
        )


@dataclass(frozen=True, eq=False)
class ProfileGaussian(Gaussian):
    """The profile likelihood, which least squares maximises."""

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        total = error.total(core, statistics)[0]
        count = error.data.n_observed
        q = Gamma.of(count / 2, self.prior_rate(error.data) + total / 2, None)
        return NoiseUpdate(Noise((q,)), float(count / 2 * np.log(q.value)), total)
