"""Counts with the variance rate + rate^2 / dispersion."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from ...data.entries import Entries
from ...data.tensor import Data
from ...distributions.logistic import expected_softplus
from ..state import Noise, State
from .entrywise import SETTLED, observed
from .likelihood import Pair
from .linked import Slopes
from .poisson import LEAST_RATE, Poisson

# The least dispersion that is tried. The search is over its logarithm, so it needs a positive end.
_LEAST_DISPERSION = 1e-3
# The largest dispersion that is tried. It stands for the Poisson limit.
_MOST_DISPERSION = 1e6
# Before there is a fit, any structure looks like overdispersion, so the first value is a guess.
_FIRST_DISPERSION = 5.0


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
    """This likelihood has counts that vary more than Poisson ones.

    Its parameter "dispersion" is learnt. The larger that is, the nearer the counts are to Poisson.
    """

    name = "negative_binomial"
    parameter_units: ClassVar[dict[str, int]] = {"dispersion": 0}

    def first_parameters(self) -> dict[str, float]:
        return {"dispersion": _FIRST_DISPERSION}

    def first_guess(self, values: np.ndarray, average: float) -> Pair:
        guess, weights = super().first_guess(values, average)
        rate = average if self.additive else weights
        return guess, weights / (1 + rate / _FIRST_DISPERSION)

    def constant(self, entries: Entries, parameters: Mapping[str, float]) -> np.ndarray:
        counts = entries.values
        dispersion = parameters["dispersion"]
        return -special.betaln(counts + 1, dispersion) - np.log(counts + dispersion)

    def count_slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        counts = entries.values
        dispersion = parameters["dispersion"]
        trials = counts + dispersion
        if not self.additive:
            log_odds = entries.mean - math.log(dispersion)
            softplus, probability, curvature = expected_softplus(log_odds, entries.variance)
            value = counts * log_odds - trials * softplus
            return Slopes(value, counts - trials * probability, trials * curvature)
        # The curvature of a low count is negative, so its expectation stands in for it.
        mean = np.maximum(entries.mean, LEAST_RATE)
        total = mean + dispersion
        weight = dispersion / (mean * total)
        spread = weight * entries.variance / 2
        value = counts * np.log(mean / total) - dispersion * np.log1p(mean / dispersion) - spread
        gradient = weight * (counts - mean) + spread * (1 / mean + 1 / total)
        return Slopes(value, gradient, weight)

    def fitted_dispersion(self, entries: Entries) -> tuple[float, float]:
        """Return the best dispersion for observed entries, and its gain in nats over Poisson."""
        from scipy.optimize import minimize_scalar

        def cost(log_dispersion: float) -> float:
            parameters = {"dispersion": math.exp(log_dispersion)}
            values = self.slopes(entries, parameters).value + self.constant(entries, parameters)
            return -float(np.sum(values))

        lowest = math.log(_LEAST_DISPERSION)
        highest = math.log(_MOST_DISPERSION)
        best = minimize_scalar(cost, bounds=(lowest, highest), options={"xatol": SETTLED / 3})
        gain = cost(highest) - float(best.fun)
        return math.exp(best.x), gain

    def refreshed(self, data: Data, state: State) -> Noise | None:
        noise = state.noise
        sample = observed(self.sampled(data, state))
        if not sample.values.any():
            return None
        before = noise.parameters["dispersion"]
        after = self.fitted_dispersion(sample)[0]

        # The dispersion has settled once the variance of a typical count has.
        typical_count = float(np.sum(sample.values**2) / np.sum(sample.values))
        variance_ratio = (1 + typical_count / after) / (1 + typical_count / before)
        if abs(math.log(variance_ratio)) <= SETTLED:
            return None

        noise = self.with_constant(replace(noise, parameters={"dispersion": after}))
        entries = self.evaluated(state.structure, state.factors, state.core, noise)
        return self.with_working(entries, noise)

    def overdispersion(self, expected: Pair, parameters: Mapping[str, float]) -> np.ndarray:
        mean, variance = expected
        return variance + (mean**2 + variance) / parameters["dispersion"]
