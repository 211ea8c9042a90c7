"""Binary values, whose log odds the decomposition holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...data.entries import Entries
from ...data.tensor import Data
from ...data.tiles import Tile, WeightedTile
from ...distributions.logistic import expected_softplus, sigmoid_moments
from ...structure.terms import Terms
from ..state import Noise
from .likelihood import Pair
from .linked import LEAST_VARIANCE, Linked, Slopes


def _bound_tile(tile: Tile) -> WeightedTile:
    """Return the pseudo-observations of Jaakkola and Jordan's bound, which touches at the mean."""
    assert isinstance(tile, Entries)
    size = np.maximum(np.abs(tile.mean), 1e-6)
    weights = np.tanh(size / 2) / (2 * size)
    return tile.weighted(weights * tile.observed, (tile.values - 0.5) * tile.observed)


@dataclass(frozen=True, eq=False)
class Bernoulli(Linked):
    """This likelihood has zeros and ones, and the decomposition holds the log odds of a one."""

    name = "bernoulli"
    support = "zeros and ones"

    @property
    def link(self) -> str:
        return "logit"

    @staticmethod
    def is_allowed(values: np.ndarray) -> np.ndarray:
        return (values == 0) | (values == 1)

    def first_guess(self, values: np.ndarray, average: float) -> Pair:
        # One Newton step from halfway between each value and their average.
        probability = (values + average) / 2
        weights = probability * (1 - probability)
        return special.logit(probability) + (values - probability) / weights, weights

    def start_around(self, data: Data, terms: Terms) -> Noise:
        """Return noise from which a first sweep stays near these log odds.

        The usual weights vanish where the log odds are large, and that sweep has no ELBO before it
        to show that it overshot. So it takes the weights of a bound, with which it cannot.
        """
        noise = self.start(data)
        assert noise.observations is not None
        entries = noise.observations.mapped(noise.observations.moments(terms))
        return replace(noise, working=entries.pseudo_observations(_bound_tile))

    def slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        softplus, probability, curvature = expected_softplus(entries.mean, entries.variance)
        ones = entries.values
        return Slopes(ones * entries.mean - softplus, ones - probability, curvature)

    def inverse_link(self, signal: np.ndarray) -> np.ndarray:
        return special.expit(signal)

    def expected(self, mean: np.ndarray, variance: np.ndarray) -> Pair:
        return sigmoid_moments(mean, variance)

    def variance_function(
        self, expected: np.ndarray, parameters: Mapping[str, float]
    ) -> np.ndarray:
        return np.maximum(expected * (1 - expected), LEAST_VARIANCE)

    def observation_interval(
        self, expected: Pair, noise: np.ndarray, parameters: Mapping[str, float], level: float
    ) -> Pair:
        # The interval leaves out a value whose probability is too small to fill one tail.
        probability = expected[0]
        tail = (1 - level) / 2
        low = 1.0 * (probability > 1 - tail)
        high = 1.0 * (probability > tail)
        return low, high
