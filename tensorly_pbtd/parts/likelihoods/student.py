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

# The fewest degrees of freedom. With fewer, the weights vary so much among good entries that
# outliers cost more accuracy than they need to.
_LEAST_DOF = 2.0
# The most degrees of freedom. With more, the noise is Gaussian for any purpose.
_MOST_DOF = 200.0
# The degrees of freedom before any are fitted. The tails are heavy, so that outliers count for
# little from the first sweeps on.
_FIRST_DOF = 4.0
# A start all but ignores values further from the median than this many times the median distance.
_WILD = 8.0


def _log_normaliser(dof: float) -> float:
    """Return the constant in the log density of Student's t, at a precision of one."""
    return math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(math.pi * dof) / 2


def fitted_tails(errors: np.ndarray) -> tuple[float, float, float]:
    """Fit Student's t to a vector of squared errors, by maximum likelihood.

    Return the degrees of freedom, the precision that multiplies the errors, and the total log
    likelihood.
    """
    from scipy.optimize import minimize

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the mean log likelihood, and its gradient in the parameters' logarithms."""
        dof, precision = np.exp(logs)
        log_precision = logs[1]
        ratio = precision * errors / dof
        tail = np.log1p(ratio).mean()
        log_likelihood = _log_normaliser(dof) + log_precision / 2 - (dof + 1) / 2 * tail

        share = (ratio / (1 + ratio)).mean()
        digammas = special.digamma((dof + 1) / 2) - special.digamma(dof / 2)
        by_precision = (1 - (dof + 1) * share) / 2
        by_dof = dof / 2 * (digammas - tail) - by_precision
        return -log_likelihood, -np.array([by_dof, by_precision])

    first_precision = 0.5 / max(float(np.median(errors)), 1e-300)
    first = np.log([_FIRST_DOF, first_precision])
    bounds = [np.log([_LEAST_DOF, _MOST_DOF]), (None, None)]
    # Where most errors are zero, a trial step can overflow. The optimiser then rejects it.
    with np.errstate(over="ignore", invalid="ignore"):
        best = minimize(cost, first, jac=True, bounds=bounds, options={"ftol": 1e-13, "gtol": 1e-8})
    return math.exp(best.x[0]), math.exp(best.x[1]), -float(best.fun) * len(errors)


def _discount_wild_values(centre: float, reach: float, tile: Tile) -> Entries:
    """Return the entries, with lower precisions beyond the distance ``reach`` from ``centre``."""
    assert isinstance(tile, Entries)
    distance = np.abs(tile.values - centre) / reach
    return replace(tile, precision=tile.precision / np.maximum(distance, 1) ** 4)


@dataclass(frozen=True, eq=False)
class Student(Grouped):
    """This likelihood has Student's t noise, whose degrees of freedom are the parameter "dof".

    An entry that is far from the model gets a small latent scale, and so a small weight.
    """

    name = "student"
    parameter_units: ClassVar[dict[str, int]] = {"dof": 0}

    def first_parameters(self, data: Data) -> dict[str, float]:
        return {"dof": _FIRST_DOF}

    def first_entries(self, observations: Data) -> Data:
        assert observations.sample is not None
        to_entries = observations.moments()
        values = observed(to_entries(observations.sample)).values
        centre = float(np.median(values)) if len(values) else 0.0
        distances = np.abs(values - centre)
        if not distances.any():
            return observations
        reach = _WILD * float(np.median(distances[distances > 0]))
        return observations.mapped(partial(_discount_wild_values, centre, reach))

    def _scale_tile(self, noise: Noise, seed: int | None, tile: Tile) -> Entries:
        """Return a tile with each precision times its latent scale's mean, or with ``seed`` a draw.

        The scale is a chi-square variable with dof + 1 degrees of freedom, over dof plus the
        entry's weighted squared error.
        """
        assert isinstance(tile, Entries)
        dof = noise.parameters["dof"]
        precisions = [q.value for q in noise.precisions]
        rates = tile.known_errors * spread_over(tile, self.cells, precisions)
        rates += dof
        if seed is None:
            return replace(tile, precision=(dof + 1) * tile.precision / rates)
        # A later pass may make the tile again, and must find the same draws in it.
        corner = [span.start for span in tile.window]
        rng = np.random.default_rng([seed, *corner])
        return replace(tile, precision=rng.chisquare(dof + 1, rates.shape) * tile.precision / rates)

    def scaled(self, entries: Data, noise: Noise, rng: np.random.Generator | None) -> Data:
        seed = None if rng is None else int(rng.integers(2**63))
        bare_noise = Noise(noise.precisions, noise.parameters)  # all that the workers need
        return entries.mapped(partial(self._scale_tile, bare_noise, seed))

    def log_density(
        self, entries: Entries, precision: np.ndarray, parameters: Mapping[str, float]
    ) -> tuple[float, np.ndarray]:
        dof = parameters["dof"]
        ratio = entries.squared_errors() * precision
        ratio /= dof
        ratio += 1
        log_likelihood = -(dof + 1) / 2 * float(np.log(ratio).sum())
        weights = precision * (1 + 1 / dof) / ratio
        return log_likelihood, weights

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
        # Only the product of the groups' precisions counts, so the first takes the factor.
        first, *others = noise.precisions
        first = Gamma.of(first.shape, first.rate / factor, None)
        return replace(noise, precisions=(first, *others), parameters={"dof": dof})

    def overconfidence(self, noise: Noise) -> float:
        # The weights average one, but the Fisher information of a location is less.
        return (noise.parameters["dof"] + 3) / (noise.parameters["dof"] + 1)

    def observation_interval(
        self, expected: Pair, noise: np.ndarray, parameters: Mapping[str, float], level: float
    ) -> Pair:
        mean, variance = expected
        quantile = (1 + level) / 2
        # The half widths for the noise and for the signal are added in squares.
        of_noise = special.stdtrit(parameters["dof"], quantile) ** 2 * noise
        of_signal = special.ndtri(quantile) ** 2 * variance
        half_width = np.sqrt(of_noise + of_signal)
        return mean - half_width, mean + half_width
