"""Student's t noise: Gaussian, with a latent Gamma scale on each entry's precision."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import special

from ...data.entries import Entries, spread_over
from ...data.tensor import Data
from ...data.tiles import Tile
from ...distributions.precisions import Gamma
from ..state import Noise, State
from .entrywise import observed
from .grouped import Grouped
from .likelihood import Pair

# Below two degrees of freedom the weights vary so much among good entries that outliers cost more
# accuracy than they need to. Above the upper end the noise is Gaussian for any purpose.
_LEAST_DOF = 2.0
_MOST_DOF = 200.0
_FIRST_DOF = 4.0
# A start does not look at values further from the median than this many times the median distance.
_WILD = 8.0


def _log_normaliser(dof: float) -> float:
    return math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(math.pi * dof) / 2


def fitted_tails(errors: np.ndarray) -> tuple[float, float, float]:
    """For squared errors: the best degrees of freedom, factor on them, and log likelihood."""
    from scipy.optimize import minimize

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        dof, factor = np.exp(logs)
        ratio = factor * errors / dof
        tail = np.log1p(ratio).mean()
        share = (ratio / (1 + ratio)).mean()
        value = _log_normaliser(dof) + logs[1] / 2 - (dof + 1) / 2 * tail
        digammas = special.digamma((dof + 1) / 2) - special.digamma(dof / 2)
        by_factor = (1 - (dof + 1) * share) / 2
        return -value, -np.array([dof / 2 * (digammas - tail) - by_factor, by_factor])

    first = np.log([_FIRST_DOF, 0.5 / max(float(np.median(errors)), 1e-300)])
    bounds = [np.log([_LEAST_DOF, _MOST_DOF]), (None, None)]
    best = minimize(cost, first, jac=True, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-8})
    return math.exp(best.x[0]), math.exp(best.x[1]), -float(best.fun) * len(errors)


def _without_wild(centre: float, reach: float, tile: Tile) -> Entries:
    assert isinstance(tile, Entries)
    distance = np.abs(tile.values - centre) / reach
    return replace(tile, precision=tile.precision / np.maximum(distance, 1) ** 4)


@dataclass(frozen=True, eq=False)
class Student(Grouped):
    name = "student"
    parameter_units: ClassVar[dict[str, int]] = {"dof": 0}

    def first_parameters(self, data: Data) -> dict[str, float]:
        return {"dof": _FIRST_DOF}

    def first_entries(self, observations: Data) -> Data:
        assert observations.sample is not None
        values = observed(observations.moments()(observations.sample)).values
        centre = float(np.median(values)) if len(values) else 0.0
        distances = np.abs(values - centre)
        if not distances.any():
            return observations
        reach = _WILD * float(np.median(distances[distances > 0]))
        return observations.mapped(partial(_without_wild, centre, reach))

    def _with_scales(self, noise: Noise, seed: int | None, tile: Tile) -> Entries:
        assert isinstance(tile, Entries)
        dof = noise.parameters["dof"]
        values = [q.value for q in noise.precisions]
        rates = tile.known_errors * spread_over(tile, self.cells, values)
        rates += dof
        if seed is None:
            return replace(tile, precision=(dof + 1) * tile.precision / rates)
        rng = np.random.default_rng([seed, *(at.start for at in tile.window)])
        return replace(tile, precision=rng.chisquare(dof + 1, rates.shape) * tile.precision / rates)

    def scaled(self, entries: Data, noise: Noise, rng: np.random.Generator | None) -> Data:
        seed = None if rng is None else int(rng.integers(2**63))
        small = Noise(noise.precisions, noise.parameters)
        return entries.mapped(partial(self._with_scales, small, seed))

    def log_density(
        self, entries: Entries, precision: np.ndarray, parameters: Mapping[str, float]
    ) -> tuple[float, np.ndarray]:
        dof = parameters["dof"]
        ratio = entries.squared_errors() * precision
        ratio /= dof
        ratio += 1
        return -(dof + 1) / 2 * float(np.log(ratio).sum()), precision * (1 + 1 / dof) / ratio

    def log_normaliser(self, parameters: Mapping[str, float]) -> float:
        return _log_normaliser(parameters["dof"])

    def with_parameters(self, data: Data, state: State) -> Noise:
        noise = state.noise
        entries = self.sampled(data, state)
        precision = spread_over(entries, self.cells, [q.value for q in noise.precisions])
        entries = observed(replace(entries, precision=entries.precision * precision))
        if not len(entries.values):
            return noise
        dof, factor, _ = fitted_tails(entries.precision * entries.squared_errors())
        first, *others = noise.precisions
        first = Gamma.of(first.shape, first.rate / factor, None)
        return replace(noise, precisions=(first, *others), parameters={"dof": dof})

    def overconfidence(self, noise: Noise) -> float:
        # The weights average one, but the Fisher information of a location is less.
        return (noise.parameters["dof"] + 3) / (noise.parameters["dof"] + 1)

    def observation_interval(
        self, expected: Pair, noise: np.ndarray, parameters: Mapping[str, float], level: float
    ) -> Pair:
        quantile = (1 + level) / 2
        of_noise = special.stdtrit(parameters["dof"], quantile) ** 2 * noise
        half_width = np.sqrt(of_noise + special.ndtri(quantile) ** 2 * expected[1])
        return expected[0] - half_width, expected[0] + half_width
