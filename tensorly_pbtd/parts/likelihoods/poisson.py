"""Poisson counts, whose rate or its logarithm the decomposition holds.

An entry of the model is taken as Gaussian under the logarithmic link, and as log-normal where
non-negative parts add up to the rate.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ...data.entries import Entries
from ...data.tensor import Data
from ...distributions import ceiling
from .likelihood import Likelihood, Pair
from .linked import LARGEST_EXPONENT, LEAST_VARIANCE, Linked, Slopes

#: Rates are raised to this, so that they can be divided by and have a logarithm.
LEAST_RATE = 1e-100
# The ceiling is this norm of the rates: their largest, and up to twice that if many come near it.
_NORM = 16
# The least excess of a count's variance over its mean, as a share of that mean. With none, the
# negative binomial that gives an interval would have no finite parameters.
_LEAST_EXCESS = 1e-8
# The largest such excess, which keeps that distribution's probability of success above zero.
_MOST_EXCESS = 1e12


def _exposure(entries: Entries) -> np.ndarray:
    return entries.precision


def _rate_powers(unit: float, power: int, entries: Entries) -> np.ndarray:
    """Return this power of each count over its exposure, in multiples of ``unit``."""
    rates = entries.values / np.where(entries.observed, entries.precision, 1)
    return (rates / unit) ** power


@dataclass(frozen=True, eq=False)
class Poisson(Linked):
    """This likelihood has Poisson counts, whose mean is a rate times a known exposure.

    The decomposition holds the rate itself if it is ``additive``, and otherwise its logarithm.
    """

    name = "poisson"
    support = "counts: whole numbers that are not negative"

    @property
    def link(self) -> str:
        if self.additive:
            return "identity"
        return "log"

    @staticmethod
    def is_allowed(values: np.ndarray) -> np.ndarray:
        return (values >= 0) & (values == np.floor(values))

    def first_guess(self, values: np.ndarray, average: float) -> Pair:
        if self.additive:
            return values, np.asarray(1 / average)
        # One Newton step from each count, raised so that a zero has a logarithm.
        rate = values + min(average, 1.0)
        return np.log(rate) + values / rate - 1, rate

    def exposure(self, entries: Entries) -> np.ndarray:
        """Return the exposures, which the entries hold as their precisions. At a hole it is 1."""
        return np.where(entries.precision > 0, entries.precision, 1.0)

    def information_unit(self, observations: Data) -> float:
        typical = float(observations.sums(_exposure)) / max(observations.n_observed, 1)
        if self.additive and typical:
            return typical**2
        return 1.0

    def first_for(self, entries: Entries, average: float) -> Pair:
        guess, weights = self.first_guess(entries.values, average)
        exposure = self.exposure(entries)
        if self.additive:
            return guess / exposure, weights * exposure**2
        return guess - np.log(exposure), weights

    def for_data(self, data: Data) -> Likelihood:
        """Return this likelihood with the ceiling that these counts give a log rate."""
        if self.additive:
            return self
        entries = data.mapped(data.moments())
        total = float(entries.sums(partial(_rate_powers, 1.0, 1)))
        if not total:
            return self
        # In units of their total, the rates' high powers cannot overflow.
        norm = float(entries.sums(partial(_rate_powers, total, _NORM))) ** (1 / _NORM)
        return replace(self, ceiling=total * norm)

    def constant(self, entries: Entries, parameters: Mapping[str, float]) -> np.ndarray:
        return -special.gammaln(entries.values + 1)

    def slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        has_unit_exposure = not entries.precision.ndim and entries.precision == 1
        if has_unit_exposure:
            return self.count_slopes(entries, parameters)
        exposure = self.exposure(entries)
        if not self.additive:
            entries = replace(entries, mean=entries.mean + np.log(exposure))
            return self.count_slopes(entries, parameters)
        square = exposure * exposure
        entries = replace(entries, mean=entries.mean * exposure, variance=entries.variance * square)
        value, gradient, weight = self.count_slopes(entries, parameters)
        return Slopes(value, gradient * exposure, weight * square)

    def count_slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        """Return the slopes for entries whose moments include their exposure."""
        counts = entries.values
        mean = entries.mean
        variance = entries.variance
        if not self.additive:
            rate = np.exp(np.minimum(mean + variance / 2, LARGEST_EXPONENT))
            return Slopes(counts * mean - rate, counts - rate, rate)
        # A log-normal rate has E[log rate] = log(mean^2 / sqrt(second moment)).
        mean = np.maximum(mean, LEAST_RATE)
        second_moment = mean * mean + variance
        value = counts * np.log(mean * mean / np.sqrt(second_moment)) - mean
        weight = counts / second_moment
        gradient = weight * (mean + 2 * variance / mean) - 1
        return Slopes(value, gradient, weight)

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        if self.additive:
            return signal
        return np.exp(np.minimum(signal, LARGEST_EXPONENT))

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> Pair:
        if self.additive:
            return mean, variance
        # The rate is log-normal. These are log E[rate], and log(E[rate^2] / E[rate]^2).
        mean, variance = np.broadcast_arrays(mean, variance)
        log_mean = np.array(mean + variance / 2)
        log_ratio = np.array(variance)
        if self.ceiling:
            near = self.is_capped(mean, variance)
            if near.any():
                log_ceiling = np.log(self.ceiling)
                first, second = ceiling.log_moments(mean[near], variance[near], log_ceiling)
                log_mean[near] = first
                log_ratio[near] = np.maximum(second - 2 * first, 0)
        rate = self.inverse_link(log_mean)
        return rate, rate**2 * np.expm1(np.minimum(log_ratio, LARGEST_EXPONENT))

    def is_capped(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return ceiling.is_near(mean, variance, np.log(self.ceiling or np.inf))

    def signal_interval(self, mean: np.ndarray, variance: np.ndarray, level: float) -> Pair:
        low_quantile = (1 - level) / 2
        high_quantile = (1 + level) / 2
        if self.ceiling:
            log_ceiling = np.log(self.ceiling)
            low = ceiling.quantile(mean, variance, log_ceiling, low_quantile)
            high = ceiling.quantile(mean, variance, log_ceiling, high_quantile)
            return self.inverse_link(low), self.inverse_link(high)
        if not self.additive:
            return super().signal_interval(mean, variance, level)
        # A rate is never negative, so the quantiles are those of a Gamma with these moments.
        scale = np.maximum(variance, LEAST_RATE**2) / np.maximum(mean, LEAST_RATE)
        shape = np.maximum(mean, LEAST_RATE) / scale
        low = special.gammaincinv(shape, low_quantile)
        high = special.gammaincinv(shape, high_quantile)
        return low * scale, high * scale

    def overdispersion(self, expected: Pair, parameters: Mapping[str, float]) -> np.ndarray:
        """Return what an observation's variance has beyond its mean."""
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

        # Take the negative binomial with the right moments. As the excess vanishes it is Poisson.
        mean = np.maximum(expected[0], LEAST_RATE)
        excess = self.overdispersion(expected, parameters) / mean
        excess = np.clip(excess, _LEAST_EXCESS, _MOST_EXCESS)
        successes = mean / excess
        probability = 1 / (1 + excess)
        low = nbinom.ppf((1 - level) / 2, successes, probability)
        high = nbinom.ppf((1 + level) / 2, successes, probability)
        return np.asarray(low), np.asarray(high)
