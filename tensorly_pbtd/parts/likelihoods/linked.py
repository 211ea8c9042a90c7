"""What the likelihoods of counts and binary values have in common.

The expected log likelihood F of an entry is taken as a function of the model's mean and variance
there. The weight is -2 dF/dvariance, and the pseudo-observation lies dF/dmean over that weight from
the mean. The weighted squared error then has F's slopes, so it has the same optimum, but it is no
bound on F: a sweep can overshoot.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from ...data.entries import Entries
from ...data.tensor import RESOLUTION, Data
from ...data.tiles import Tile, WeightedTile, Weights
from ...distributions.precisions import Gamma
from ...structure.terms import Terms
from ..squared_error import SquaredError
from ..state import Core, Noise, State
from ..statistics import CoreStatistics
from .entrywise import Entrywise
from .likelihood import NoiseUpdate, Pair

# Beyond this, exp(x) and its square would overflow.
LARGEST_EXPONENT = 150.0
# Of a standardised residual, so that one rare event does not outweigh a whole slice.
LEAST_VARIANCE = 0.05


class Slopes(NamedTuple):
    """For each entry: F, dF/dmean, and the weight."""

    value: np.ndarray
    gradient: np.ndarray
    weight: np.ndarray


def _counted(is_allowed: Callable[[np.ndarray], np.ndarray], entries: Entries) -> np.ndarray:
    return ~is_allowed(entries.values) & entries.observed


def _values(entries: Entries) -> np.ndarray:
    return entries.values


def _in_slices(
    function: Callable[[Entries], np.ndarray], index: Sequence[int], entries: Entries
) -> np.ndarray:
    """Return ``function``, but zero unless the leading modes have these indices."""
    values = function(entries)
    for mode, wanted in enumerate(index):
        at = entries.window[mode]
        axis = entries.axes.index(mode)
        inside = np.arange(at.start, at.stop) == wanted
        values = values * inside.reshape(-1, *(1,) * (len(entries.axes) - axis - 1))
    return values


def first_refused(data: Data, is_allowed: Callable[[np.ndarray], np.ndarray]) -> str | None:
    """Return the first value that is not allowed and where it is, or None if there is none."""
    entries = replace(data, scale=1.0)
    refused = partial(_counted, is_allowed)
    entries = entries.mapped(entries.moments())
    index: list[int] = []
    for mode in range(len(data.shape)):
        counts = entries.sums(partial(_in_slices, refused, index), (mode,))
        if not counts.any():
            return None
        index.append(int(np.flatnonzero(counts)[0]))
    return f"{float(entries.sums(partial(_in_slices, _values, index))):.15g} at {tuple(index)}"


@dataclass(frozen=True, eq=False)
class Linked(Entrywise):
    has_scale = False
    majorised = False
    #: What the data must be, in words.
    support: ClassVar[str]

    @staticmethod
    @abstractmethod
    def is_allowed(values: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        """F but for ``constant``."""

    def constant(self, entries: Entries, parameters: Mapping[str, float]) -> np.ndarray:
        """Return the part of the log likelihood in which the model has no part."""
        return np.zeros(())

    @abstractmethod
    def first_guess(self, values: np.ndarray, average: float) -> Pair:
        """Pseudo-observations and weights from the data alone, whose average is given."""

    def first_for(self, entries: Entries, average: float) -> Pair:
        """Return ``first_guess`` for these entries, with whatever else is known of them."""
        return self.first_guess(entries.values, average)

    def first_parameters(self) -> dict[str, float]:
        return {}

    def _first(self, average: float, tile: Tile) -> WeightedTile:
        assert isinstance(tile, Entries)
        guess, weights = self.first_for(tile, average)
        weights = weights * tile.observed
        return tile.weighted(weights, weights * guess)

    def _average(self, observations: Data) -> float:
        """Never quite at an end of the support, where the link would be infinite."""
        return (float(observations.sums(_values)) + 0.5) / (observations.n_observed + 1)

    def information_unit(self, observations: Data) -> float:
        """Return how many times the exposures multiply a typical entry's weight."""
        return 1.0

    def refusal(self, value: str) -> ValueError:
        return ValueError(
            f"likelihood={self.name!r} needs {self.support}, but tensor holds {value}. "
            "Set such entries to NaN if they are missing, or choose another likelihood."
        )

    def prepared(self, data: Data) -> Data:
        if refused := first_refused(data, self.is_allowed):
            raise self.refusal(refused)
        data = replace(data, scale=1.0, sum_squares=data.sum_squares * data.scale**2)
        entries = data.mapped(data.moments())
        average = self._average(entries)
        weight = np.mean(self.first_guess(np.array([average]), average)[1])
        weight *= self.information_unit(entries)
        return replace(data, noise_level=1 / float(weight), floor=RESOLUTION["float64"] ** 2)

    def with_constant(self, noise: Noise) -> Noise:
        assert noise.observations is not None
        constant = partial(self._observed_constant, noise.parameters)
        return replace(noise, constant=float(noise.observations.sums(constant)))

    def _observed_constant(self, parameters: Mapping[str, float], entries: Entries) -> np.ndarray:
        return self.constant(entries, parameters) * entries.observed

    def start(self, data: Data, precision: float = 1.0, weights: Weights = ()) -> Noise:
        observations = data.mapped(data.moments())
        working = observations.pseudo_observations(
            partial(self._first, self._average(observations))
        )
        unit = (Gamma.of(1, 1, None),)  # results have a precision, and here it is fixed
        return self.with_constant(Noise(unit, self.first_parameters(), (), observations, working))

    def for_new_slices(self, data: Data, fitted: Noise) -> Noise:
        return replace(self.start(self.prepared(data)), parameters=fitted.parameters)

    def _weighted(self, parameters: Mapping[str, float], tile: Tile) -> WeightedTile:
        assert isinstance(tile, Entries)
        value, pull, weight = self.slopes(tile, parameters)
        pull += weight * tile.mean
        if tile.observed.ndim:
            pull = pull * tile.observed
            weight = weight * tile.observed
        return replace(tile.weighted(weight, pull, tile.total(value)), precision=tile.precision)

    def with_working(self, entries: Data, noise: Noise) -> Noise:
        working = entries.pseudo_observations(partial(self._weighted, noise.parameters))
        return replace(noise, working=working)

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics | None,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        if rng is not None:  # a Gibbs scan keeps the fit's pseudo-observations, and corrects them
            return NoiseUpdate(noise, -np.inf)
        entries = self.evaluated(error.structure, error.factors, core, noise)
        noise = self.with_working(entries, noise)
        return NoiseUpdate(noise, self.working_data(entries, noise).bound() + noise.constant)

    def _excess(
        self, parameters: Mapping[str, float], terms: Terms, tile: WeightedTile
    ) -> np.ndarray:
        mean = tile.model(terms)
        known = np.ones(()) if tile.precision is None else tile.precision
        where = np.asarray(tile.observed), tile.axes, tile.window
        entries = Entries(tile.response, *where, known, mean)
        exact = self.slopes(entries, parameters).value * tile.observed
        return exact - mean * (tile.values - tile.weights * mean / 2)

    def excess(self, noise: Noise, terms: Terms, mode: int) -> np.ndarray:
        assert noise.working is not None
        return noise.working.sums(partial(self._excess, noise.parameters, terms), (mode,))

    def _squared_residuals(self, entries: Entries) -> np.ndarray:
        expected = self.expected(entries.mean, entries.variance)[0] * self.exposure(entries)
        return (entries.values - expected) ** 2 * entries.observed

    def residual(self, data: Data, state: State) -> float:
        return float(
            self.evaluated(state.structure, state.factors, state.core, state.noise).sums(
                self._squared_residuals
            )
        )
