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
    """This likelihood has Gaussian noise, of one precision for all entries.

    With no ``rate``, the noise may be as small as the data say, down to their rounding.
    """

    name = "gaussian"

    def prior_rate(self, data: Data) -> float:
        """Return the rate of the precision's prior: the user's, or one at the data's rounding."""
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
        total += error.data.shift_errors((), 0).sum()  # the variance of any fitted offsets
        count = error.data.n_observed
        rate = self.prior_rate(error.data)
        q = Gamma.of(self.shape + count / 2, rate + total / 2, rng)
        log_likelihood = (count * (q.mean_log - np.log(2 * np.pi)) - q.value * total) / 2
        bound = float(log_likelihood) - q.divergence(self.shape, rate)
        return NoiseUpdate(replace(noise, precisions=(q,)), bound, residual)


@dataclass(frozen=True, eq=False)
class ProfileGaussian(Gaussian):
    """This is the Gaussian likelihood at its best precision, which least squares maximises.

    Its ``bound`` is that log likelihood, up to a constant.
    """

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
        log_likelihood = float(count / 2 * np.log(q.value))
        return NoiseUpdate(Noise((q,)), log_likelihood, total)
