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

#: Exponents are cut off here, so that exp(x) and its square cannot overflow.
LARGEST_EXPONENT = 150.0
#: The least variance by which a residual is standardised, so that one rare event does not outweigh
#: a whole slice.
LEAST_VARIANCE = 0.05


class Slopes(NamedTuple):
    """Slopes are each entry's expected log likelihood F, with its two derivatives.

    Attributes
    ----------
    value : ndarray
        F, without the part in which the model has no say.
    gradient : ndarray
        The derivative of F by the model's mean.
    weight : ndarray
        Minus twice the derivative of F by the model's variance.
    """

    value: np.ndarray
    gradient: np.ndarray
    weight: np.ndarray


def _mark_refused(is_allowed: Callable[[np.ndarray], np.ndarray], entries: Entries) -> np.ndarray:
    """Return where an observed entry has a value that is not allowed."""
    return ~is_allowed(entries.values) & entries.observed


def _values(entries: Entries) -> np.ndarray:
    return entries.values


def _restrict_to_slices(
    function: Callable[[Entries], np.ndarray], index: Sequence[int], entries: Entries
) -> np.ndarray:
    """Return ``function`` of the entries, but zero unless the leading modes have these indices."""
    values = function(entries)
    for mode, wanted in enumerate(index):
        span = entries.window[mode]
        is_wanted = np.arange(span.start, span.stop) == wanted
        n_later_axes = len(entries.axes) - entries.axes.index(mode) - 1
        values = values * is_wanted.reshape((-1,) + (1,) * n_later_axes)
    return values


def first_refused(data: Data, is_allowed: Callable[[np.ndarray], np.ndarray]) -> str | None:
    """Return the first value that is not allowed and where it is, or None if there is none.

    The result is text for an error message. The index is found one mode at a time, with a pass for
    each, so the tensor need not be in memory.
    """
    unscaled = replace(data, scale=1.0)
    entries = unscaled.mapped(unscaled.moments())
    is_refused = partial(_mark_refused, is_allowed)
    index: list[int] = []
    for mode in range(len(data.shape)):
        counts = entries.sums(partial(_restrict_to_slices, is_refused, index), (mode,))
        if not counts.any():
            return None
        index.append(int(np.flatnonzero(counts)[0]))
    value = float(entries.sums(partial(_restrict_to_slices, _values, index)))
    return f"{value:.15g} at {tuple(index)}"


@dataclass(frozen=True, eq=False)
class Linked(Entrywise):
    """This is the base of the likelihoods with no noise level, whose mean sets their variance.

    A subclass gives the values that it allows, a first guess, and an entry's ``slopes``. The data
    keep their own units.
    """

    has_scale = False
    majorised = False
    #: What the data must be, in words.
    support: ClassVar[str]

    @staticmethod
    @abstractmethod
    def is_allowed(values: np.ndarray) -> np.ndarray:
        """Return, for each value, whether this likelihood can produce it."""

    @abstractmethod
    def slopes(self, entries: Entries, parameters: Mapping[str, float]) -> Slopes:
        """Return each entry's expected log likelihood less ``constant``, and its derivatives."""

    def constant(self, entries: Entries, parameters: Mapping[str, float]) -> np.ndarray:
        """Return the part of the log likelihood in which the model has no part."""
        return np.zeros(())

    @abstractmethod
    def first_guess(self, values: np.ndarray, average: float) -> Pair:
        """Return first pseudo-observations and their weights, from the values alone.

        ``average`` is the mean of all the observed values.
        """

    def first_for(self, entries: Entries, average: float) -> Pair:
        """Return ``first_guess`` for these entries, with whatever else is known of them."""
        return self.first_guess(entries.values, average)

    def first_parameters(self) -> dict[str, float]:
        """Return the values of ``Noise.parameters`` to start from."""
        return {}

    def _guess_tile(self, average: float, tile: Tile) -> WeightedTile:
        """Return a tile's first pseudo-observations, which need no model."""
        assert isinstance(tile, Entries)
        guess, weights = self.first_for(tile, average)
        weights = weights * tile.observed
        return tile.weighted(weights, weights * guess)

    def _average_value(self, observations: Data) -> float:
        """Return about the mean of the observed values.

        It is never quite at an end of the support, where the link would be infinite.
        """
        return (float(observations.sums(_values)) + 0.5) / (observations.n_observed + 1)

    def information_unit(self, observations: Data) -> float:
        """Return how many times the exposures multiply a typical entry's weight."""
        return 1.0

    def refusal(self, value: str) -> ValueError:
        """Return the error for a value that is not allowed, given as text with its position."""
        return ValueError(
            f"likelihood={self.name!r} needs {self.support}, but tensor holds {value}. "
            "Set such entries to NaN if they are missing, or choose another likelihood."
        )

    def prepared(self, data: Data) -> Data:
        refused = first_refused(data, self.is_allowed)
        if refused:
            raise self.refusal(refused)

        # Undo the scaling, since these values mean something only in their own units.
        data = replace(data, scale=1.0, sum_squares=data.sum_squares * data.scale**2)

        # The variance of an average entry's pseudo-observation stands in for a noise level.
        entries = data.mapped(data.moments())
        average = self._average_value(entries)
        _, weights = self.first_guess(np.array([average]), average)
        weight = np.mean(weights)
        weight *= self.information_unit(entries)
        return replace(data, noise_level=1 / float(weight), floor=RESOLUTION["float64"] ** 2)

    def with_constant(self, noise: Noise) -> Noise:
        """Return the noise with the sum of ``constant`` over the observed entries filled in."""
        assert noise.observations is not None
        constant = partial(self._observed_constant, noise.parameters)
        return replace(noise, constant=float(noise.observations.sums(constant)))

    def _observed_constant(self, parameters: Mapping[str, float], entries: Entries) -> np.ndarray:
        return self.constant(entries, parameters) * entries.observed

    def start(self, data: Data, precision: float = 1.0, weights: Weights = ()) -> Noise:
        observations = data.mapped(data.moments())
        average = self._average_value(observations)
        working = observations.pseudo_observations(partial(self._guess_tile, average))
        unit = (Gamma.of(1, 1, None),)  # results have a precision, and here it is fixed
        noise = Noise(unit, self.first_parameters(), observations=observations, working=working)
        return self.with_constant(noise)

    def for_new_slices(self, data: Data, fitted: Noise) -> Noise:
        return replace(self.start(self.prepared(data)), parameters=fitted.parameters)

    def _weigh_tile(self, parameters: Mapping[str, float], tile: Tile) -> WeightedTile:
        """Return a tile's pseudo-observations at the model's moments, with their bound."""
        assert isinstance(tile, Entries)
        value, pull, weight = self.slopes(tile, parameters)
        # The pseudo-observation is mean + gradient / weight, and is kept times its weight.
        pull += weight * tile.mean
        if tile.observed.ndim:  # there is a mask
            pull = pull * tile.observed
            weight = weight * tile.observed
        weighted = tile.weighted(weight, pull, tile.total(value))
        return replace(weighted, precision=tile.precision)

    def with_working(self, entries: Data, noise: Noise) -> Noise:
        """Return the noise with the pseudo-observations for these entries' moments."""
        working = entries.pseudo_observations(partial(self._weigh_tile, noise.parameters))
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

    def _measure_excess(
        self, parameters: Mapping[str, float], terms: Terms, tile: WeightedTile
    ) -> np.ndarray:
        """Return each entry's log likelihood under ``terms``, less its pseudo-observation's."""
        mean = tile.model(terms)
        known = np.ones(()) if tile.precision is None else tile.precision
        is_observed = np.asarray(tile.observed)
        entries = Entries(tile.response, is_observed, tile.axes, tile.window, known, mean)
        exact = self.slopes(entries, parameters).value * tile.observed
        approximate = mean * (tile.values - tile.weights * mean / 2)
        return exact - approximate

    def excess(self, noise: Noise, terms: Terms, mode: int) -> np.ndarray:
        assert noise.working is not None
        return noise.working.sums(partial(self._measure_excess, noise.parameters, terms), (mode,))

    def _squared_residuals(self, entries: Entries) -> np.ndarray:
        """Return each observed value's squared distance from its expectation."""
        expected = self.expected(entries.mean, entries.variance)[0] * self.exposure(entries)
        return (entries.values - expected) ** 2 * entries.observed

    def residual(self, data: Data, state: State) -> float:
        entries = self.evaluated(state.structure, state.factors, state.core, state.noise)
        return float(entries.sums(self._squared_residuals))
