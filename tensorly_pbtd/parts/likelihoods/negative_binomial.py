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

# Before there is a fit, any structure looks like overdispersion, so the first value is a guess.
_LEAST_DISPERSION = 1e-3
_MOST_DISPERSION = 1e6
_FIRST_DISPERSION = 5.0


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Poisson):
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
        return Slopes(value, weight * (counts - mean) + spread * (1 / mean + 1 / total), weight)

    def fitted_dispersion(self, entries: Entries) -> tuple[float, float]:
        """The best dispersion for observed entries, and what it gains over Poisson's limit."""
        from scipy.optimize import minimize_scalar

        def cost(log_dispersion: float) -> float:
            parameters = {"dispersion": math.exp(log_dispersion)}
            return -float(
                np.sum(self.slopes(entries, parameters).value + self.constant(entries, parameters))
            )

        bounds = math.log(_LEAST_DISPERSION), math.log(_MOST_DISPERSION)
        best = minimize_scalar(cost, bounds=bounds, options={"xatol": SETTLED / 3})
        return math.exp(best.x), cost(bounds[1]) - float(best.fun)

    def refreshed(self, data: Data, state: State) -> Noise | None:
        noise = state.noise
        entries = observed(self.sampled(data, state))
        if not entries.values.any():
            return None
        before = noise.parameters["dispersion"]
        after = self.fitted_dispersion(entries)[0]
        typical = float(np.sum(entries.values**2) / np.sum(entries.values))
        if abs(math.log((1 + typical / after) / (1 + typical / before))) <= SETTLED:
            return None  # the variance of a typical count has settled
        noise = self.with_constant(replace(noise, parameters={"dispersion": after}))
        return self.with_working(
            self.evaluated(state.structure, state.factors, state.core, noise), noise
        )

    def overdispersion(self, expected: Pair, parameters: Mapping[str, float]) -> np.ndarray:
        mean, variance = expected
        return variance + (mean**2 + variance) / parameters["dispersion"]
