"""Gaussian noise with a precision for each combination of the indices of some modes.

An entry's precision is the product of its known one, and of a Gamma variable for each group.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...data.entries import Entries, Group, spread_over
from ...data.tensor import Data
from ...data.tiles import Tile, WeightedTile, Weights
from ...distributions.precisions import Gamma
from ..priors import VAGUE
from ..squared_error import SquaredError
from ..state import Core, Noise, State
from ..statistics import CoreStatistics
from .entrywise import SETTLED, Entrywise
from .likelihood import NoiseUpdate

#: Each variance is shrunk towards its group's median with the weight of twice this many
#: observations, so that a constant or zero-filled fibre cannot take infinite weight.
SHRINKAGE = 2.0


def _count(entries: Entries) -> np.ndarray:
    return entries.observed


def _errors(entries: Entries) -> np.ndarray:
    return entries.known_errors


def median_variance(errors: np.ndarray, counts: np.ndarray) -> float:
    """Of the combinations that show any noise."""
    noisy = errors > 0
    variances = np.sort(errors[noisy] / counts[noisy])  # for so few, far quicker than np.median
    if not (count := len(variances)):
        return 1.0
    return float(variances[(count - 1) // 2] + variances[count // 2]) / 2


@dataclass(frozen=True, eq=False)
class Grouped(Entrywise):
    """With no groups, all entries share one precision with a vague prior."""

    name = "gaussian"

    @property
    def cells(self) -> tuple[Group, ...]:
        """The groups, or the empty one that stands for all entries."""
        return self.groups or ((),)

    @property
    def prior_shape(self) -> float:
        """A shape that the user has given, or the default."""
        if self.groups and self.rate is None and self.shape == VAGUE:
            return SHRINKAGE
        return self.shape

    def _counts(self, data: Data, group: Group) -> np.ndarray:
        return data.remembered(("counts", group), lambda: data.sums(_count, group))

    def _sums(self, entries: Data, number: int, precisions: Sequence[Gamma]) -> np.ndarray:
        """Return each combination's squared errors, weighted by all but its own group."""
        others = [n for n in range(len(precisions)) if n != number]
        weights = [(self.cells[n], precisions[n].value) for n in others]
        return entries.sums(_errors, self.cells[number], weights)

    def _rate(self, data: Data, group: Group, errors: np.ndarray) -> np.ndarray:
        """Return the prior's rate for a group with these squared errors."""
        counts = self._counts(data, group)
        if self.rate is not None:
            return np.asarray(self.rate)
        if not group:
            return data.floor * counts / 2
        least = data.floor ** (1 / len(self.groups))
        rate = self.prior_shape * max(median_variance(errors, counts), least)
        if len(group) > 1:
            return np.asarray(rate)
        # Slices in smaller units than the others have smaller noise.
        squares = data.mean_squares([None] * len(data.shape), group[0])
        return rate * np.minimum(squares / np.median(squares), 1)

    def scaled(self, entries: Data, noise: Noise, rng: np.random.Generator | None) -> Data:
        """Return the entries with any latent scales in their precisions."""
        return entries

    def log_density(
        self, entries: Entries, precision: np.ndarray, parameters: Mapping[str, float]
    ) -> tuple[float, np.ndarray]:
        """Return the expected log likelihood but for its normaliser, and the entries' weights."""
        precision = np.broadcast_to(precision, entries.values.shape)
        return -float(np.vdot(precision, entries.squared_errors())) / 2, precision

    def log_normaliser(self, parameters: Mapping[str, float]) -> float:
        """For each entry, at a precision of one."""
        return -math.log(2 * math.pi) / 2

    def _weighted(self, noise: Noise, collapsed: bool, tile: Tile) -> WeightedTile:
        assert isinstance(tile, Entries)
        values = [q.value for q in noise.precisions]
        bound = 0.0
        weights = tile.precision * spread_over(tile, self.cells, values)
        if collapsed:
            bound, weights = self.log_density(tile, weights, noise.parameters)
        return tile.weighted(weights, weights * tile.values, bound)

    def with_working(self, entries: Data, noise: Noise, collapsed: bool = True) -> Noise:
        """Unless ``collapsed``, the entries already hold their latent scales."""
        small = Noise(noise.precisions, noise.parameters)  # all that the workers need
        return replace(
            noise, working=entries.pseudo_observations(partial(self._weighted, small, collapsed))
        )

    def _fitted(self, entries: Data, noise: Noise, rng: np.random.Generator | None) -> Noise:
        """Return each group's precisions in turn."""
        precisions = list(noise.precisions)
        for number, group in enumerate(self.cells):
            if self.new_mode is None or self.new_mode in group:
                counts = self._counts(entries, group)
                errors = self._sums(entries, number, precisions)
                shape = self.prior_shape + counts / 2
                rate = noise.rates[number] + errors / 2
                precisions[number] = Gamma.of(shape, rate, rng)
        return replace(noise, precisions=tuple(precisions))

    def _centred(self, entries: Data, noise: Noise) -> Noise:
        """With each group's prior about the median of its variances."""
        # Only the product of the groups counts, so the first takes the scale lest it drift.
        medians = [float(np.median(q.value)) for q in noise.precisions]
        factors = [1 / math.prod(medians[1:]), *medians[1:]]
        parts = zip(noise.precisions, factors, strict=True)
        noise = replace(
            noise, precisions=tuple(Gamma.of(q.shape, q.rate * c, None) for q, c in parts)
        )
        rates = (
            self._rate(entries, group, self._sums(entries, number, noise.precisions))
            for number, group in enumerate(self.cells)
        )
        return replace(noise, rates=tuple(rates))

    def first_parameters(self, data: Data) -> dict[str, float]:
        return {}

    def first_entries(self, observations: Data) -> Data:
        """Return what stands in for a fit before there is one: the model is zero."""
        return observations

    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        observations = data.mapped(data.moments())
        sizes = ([data.shape[mode] for mode in group] for group in self.cells)
        each = precision ** (1 / len(self.cells))
        precisions = tuple(Gamma.of(1, np.full(size, 1 / each), None) for size in sizes)
        rates = tuple(
            self._rate(observations, group, self._counts(observations, group) / each)
            for group in self.cells
        )
        noise = Noise(precisions, self.first_parameters(data), rates, observations)
        return self.with_working(self.first_entries(observations), noise, collapsed=False)

    def forgetful(self, data: Data, noise: Noise) -> Noise | None:
        fresh = self.start(data, self.typical_precision(noise))
        return replace(noise, precisions=fresh.precisions, working=fresh.working)

    def moved_to(self, data: Data, state: State) -> Noise:
        noise = replace(state.noise, observations=data.mapped(data.moments()))
        entries = self.evaluated(state.structure, state.factors, state.core, noise)
        return self.with_working(entries, noise)

    def for_new_slices(self, data: Data, fitted: Noise) -> Noise:
        observations = data.mapped(data.moments())
        precisions = []
        rates = []
        for group, q in zip(self.cells, fitted.precisions, strict=True):
            typical = float(np.median(1 / q.value))
            if self.new_mode in group:
                q = Gamma.of(1, np.full([data.shape[mode] for mode in group], typical), None)
            precisions.append(q)
            rates.append(np.asarray(self.prior_shape * typical))
        noise = Noise(tuple(precisions), fitted.parameters, tuple(rates), observations)
        return self.with_working(self.first_entries(observations), noise, collapsed=False)

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics | None,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        entries = self.evaluated(error.structure, error.factors, core, noise)
        scaled = self.scaled(entries, noise, rng)
        noise = self._fitted(scaled, noise, rng)
        if rng is not None:
            return NoiseUpdate(self.with_working(scaled, noise, collapsed=False), -np.inf)
        noise = self.with_working(entries, noise)
        bound = self.working_data(entries, noise).bound()
        bound += entries.n_observed * self.log_normaliser(noise.parameters)
        for group, q, rate in zip(self.cells, noise.precisions, noise.rates, strict=True):
            bound += np.sum(self._counts(entries, group) * q.mean_log) / 2
            bound -= q.divergence(self.prior_shape, rate)
        return NoiseUpdate(noise, float(bound))

    def with_parameters(self, data: Data, state: State) -> Noise:
        """Return the noise with its parameters fitted to this state."""
        return state.noise

    def refreshed(self, data: Data, state: State) -> Noise | None:
        before = state.noise
        noise = self.with_parameters(data, state)
        entries = self.evaluated(state.structure, state.factors, state.core, noise)
        scaled = self.scaled(entries, noise, None)
        noise = self._fitted(scaled, self._centred(scaled, noise), None)
        pairs = [(math.prod(map(np.mean, noise.rates)), math.prod(map(np.mean, before.rates)))]
        pairs += [(noise.parameters[name], old) for name, old in before.parameters.items()]
        if all(abs(new - old) <= SETTLED * abs(old) for new, old in pairs):
            return None
        return self.with_working(entries, noise)
