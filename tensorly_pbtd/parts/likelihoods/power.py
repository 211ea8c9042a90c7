"""Gaussian noise whose variance grows as a learnt power of the mean.

The mean in the variance is that of the fit so far. It stays fixed while the ELBO is raised, and is
renewed until it settles, as in iteratively reweighted least squares.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ...data.entries import Entries, Moments, spread_over
from ...data.tensor import Data
from ...data.tiles import Tile
from ...structure.terms import Terms
from ..state import Noise, State
from .entrywise import observed
from .grouped import Grouped

# Added to the mean, as a share of the data's root mean square, so that no variance is zero.
_OFFSET = 0.03
# The largest power that is tried. Counts have a power of one, and proportional errors of two.
_MOST_POWER = 3.0


def fitted_power(errors: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    """Fit a variance that is a power of ``levels`` to a vector of squared errors.

    Return the best power, and the nats by which its log likelihood exceeds that of a power of zero.
    """
    from scipy.optimize import minimize_scalar

    logs = np.log(levels) - np.log(levels).mean()

    def cost(power: float) -> float:
        return math.log(np.mean(errors * np.exp(-power * logs)) + 1e-300)

    best = minimize_scalar(cost, bounds=(0, _MOST_POWER), options={"xatol": 1e-3})
    gain = (cost(0) - float(best.fun)) * len(errors) / 2
    return float(best.x), gain


def level_of(mean: np.ndarray, offset: float = _OFFSET) -> np.ndarray:
    """Return the positive level, for each mean, of which the noise variance is a power."""
    return np.abs(mean) + offset


def _log_levels(entries: Entries) -> np.ndarray:
    return np.log(level_of(entries.mean)) * entries.observed


def _relative_variance(mean: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray:
    """Return the noise variance at these means, over that at the reference level."""
    relative_level = level_of(mean, parameters["offset"]) / parameters["level"]
    return relative_level ** parameters["power"]


def _weigh_by_level(moments: Moments, parameters: Mapping[str, float], tile: Tile) -> Entries:
    """Return a tile's entries, with precisions that follow the model's mean in ``moments``."""
    entries = moments(tile)
    precision = entries.precision / _relative_variance(entries.mean, parameters)
    return replace(entries, precision=precision)


@dataclass(frozen=True, eq=False)
class Power(Grouped):
    """This likelihood has Gaussian noise whose variance is a power of the mean's size.

    The variance is multiplied by ``((abs(mean) + offset) / level) ** power``, and those three are
    its parameters. ``level`` is the geometric mean of ``abs(mean) + offset`` over the observed
    entries: there the precisions hold as they are.
    """

    name = "power"
    parameter_units: ClassVar[dict[str, int]] = {"power": 0, "offset": 1, "level": 1}

    def first_parameters(self, data: Data) -> dict[str, float]:
        return {"power": 0.0, "offset": _OFFSET, "level": 1.0}

    def with_parameters(self, data: Data, state: State) -> Noise:
        noise = state.noise
        entries = self.sampled(data, state)
        precision = spread_over(entries, self.cells, [q.value for q in noise.precisions])
        entries = observed(replace(entries, precision=entries.precision * precision))
        if not len(entries.values):
            return noise
        errors = entries.precision * entries.squared_errors()
        moments = data.moments(state.terms)
        # With this level the log precisions sum to zero, so the bound needs no term for them.
        level = math.exp(data.mapped(moments).sums(_log_levels) / data.n_observed)
        power = fitted_power(errors, level_of(entries.mean))[0]
        parameters = {"power": power, "offset": _OFFSET, "level": level}
        observations = data.mapped(partial(_weigh_by_level, moments, parameters))
        return replace(noise, parameters=parameters, observations=observations)

    def for_scores(self, data: Data, terms: Terms, noise: Noise) -> Noise:
        weigh = partial(_weigh_by_level, data.moments(terms), noise.parameters)
        return replace(noise, observations=data.mapped(weigh))

    def noise_variance(
        self, mean: np.ndarray, variance: np.ndarray, parameters: Mapping[str, float]
    ) -> np.ndarray:
        return variance * _relative_variance(mean, parameters)
