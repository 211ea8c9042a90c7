"""Poisson counts, whose rate or its logarithm the decomposition holds.

An entry of the model is taken as Gaussian under the logarithmic link, and as log-normal where
non-negative parts add up to the rate.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ...data.entries import Entries
from .likelihood import Pair
from .linked import LARGEST_EXPONENT, LEAST_VARIANCE, Linked, Slopes

LEAST_RATE = 1e-100


@dataclass(frozen=True, eq=False)
class Poisson(Linked):
    name = "poisson"
    support = "counts: whole numbers that are not negative"

    @property
    def link(self) -> str:
        return "identity" if self.additive else "log"

    @staticmethod
    def is_allowed(values: np.ndarray) -> np.ndarray:
        return (values >= 0) & (values == np.floor(values))

    def first_guess(self, values: np.ndarray, average: float) -> Pair:
        if self.additive:
            return values, np.asarray(1 / average)
        # One Newton step from each count, raised so that a zero has a logarithm.
        rate = values + min(average, 1.0)
        return np.log(rate) + values / rate - 1, rate

    def constant(self, entries: Entries, parameters: Mapping[str, float]) -> np.ndarray:
        return -special.gammaln(entries.values + 1)

    def slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        counts, mean, variance = entries.values, entries.mean, entries.variance
        if not self.additive:
            rate = np.exp(np.minimum(mean + variance / 2, LARGEST_EXPONENT))
            return Slopes(counts * mean - rate, counts - rate, rate)
        mean = np.maximum(mean, LEAST_RATE)
        second = mean * mean + variance
        weight = counts / second
        value = counts * np.log(mean * mean / np.sqrt(second)) - mean
        return Slopes(value, weight * (mean + 2 * variance / mean) - 1, weight)

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        return signal if self.additive else np.exp(np.minimum(signal, LARGEST_EXPONENT))

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> Pair:
        if self.additive:
            return mean, variance
        rate = self.inverse_link(mean + variance / 2)
        return rate, rate**2 * np.expm1(np.minimum(variance, LARGEST_EXPONENT))

    def signal_interval(self, mean: np.ndarray, variance: np.ndarray, level: float) -> Pair:
        if not self.additive:
            return super().signal_interval(mean, variance, level)
        # Of the Gamma distribution with these moments, since a rate is never negative.
        scale = np.maximum(variance, LEAST_RATE**2) / np.maximum(mean, LEAST_RATE)
        shape = np.maximum(mean, LEAST_RATE) / scale
        low, high = (special.gammaincinv(shape, (1 + side * level) / 2) for side in (-1, 1))
        return low * scale, high * scale

    def overdispersion(self, expected: Pair, parameters: Mapping[str, float]) -> np.ndarray:
        """What an observation's variance has beyond its mean."""
        return expected[1]

    def variance_function(
        self, expected: np.ndarray, parameters: Mapping[str, float]
    ) -> np.ndarray:
        rate = np.maximum(expected, LEAST_VARIANCE)
        return rate + self.overdispersion((rate, 0 * rate), parameters)

    def observation_interval(
        self, expected: Pair, noise: np.ndarray, parameters: Mapping[str, float], level: float
    ) -> Pair:
        from scipy.stats import nbinom  # slow to import

        # The negative binomial with the right moments; far beyond its mean it is Poisson.
        mean = np.maximum(expected[0], LEAST_RATE)
        excess = np.clip(self.overdispersion(expected, parameters) / mean, 1e-8, 1e12)
        low, high = (
            nbinom.ppf((1 + side * level) / 2, mean / excess, 1 / (1 + excess)) for side in (-1, 1)
        )
        return np.asarray(low), np.asarray(high)
