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


def _observed_mask(entries: Entries) -> np.ndarray:
    return entries.observed


def _known_errors(entries: Entries) -> np.ndarray:
    return entries.known_errors


def median_variance(errors: np.ndarray, counts: np.ndarray) -> float:
    """Return the median of ``errors / counts`` where there is any error, or else one."""
    is_noisy = errors > 0
    # For so few values, sorting is far quicker than np.median.
    variances = np.sort(errors[is_noisy] / counts[is_noisy])
    count = len(variances)
    if not count:
        return 1.0
    return float(variances[(count - 1) // 2] + variances[count // 2]) / 2


def _find_balance(surplus: float, first_cost: float, other_cost: float) -> float:
    """Return the c > 0 that maximises ``surplus * log(c) - first_cost * c - other_cost / c``."""
    if min(first_cost, other_cost) <= 0:  # priors with no rate like every scale alike
        return 1.0
    root = math.sqrt(surplus**2 + 4 * first_cost * other_cost)
    # Of the quadratic's two formulas, take the one that does not cancel.
    if surplus > 0:
        return (surplus + root) / (2 * first_cost)
    return 2 * other_cost / (root - surplus)


def _has_settled(before: Noise, after: Noise) -> bool:
    """Return whether the parameters and the level of the priors' rates have hardly changed."""
    old_level = math.prod(map(np.mean, before.rates))
    new_level = math.prod(map(np.mean, after.rates))
    pairs = [(new_level, old_level)]
    pairs += [(after.parameters[name], old) for name, old in before.parameters.items()]
    return all(abs(new - old) <= SETTLED * abs(old) for new, old in pairs)


@dataclass(frozen=True, eq=False)
class Grouped(Entrywise):
    """This likelihood has Gaussian noise, with a Gamma precision for each cell of each group.

    A cell of a group of modes is one combination of their indices. With no groups, all entries
    share one precision with a vague prior. Subclasses change the density through ``log_density``,
    ``log_normaliser`` and ``scaled``, and fit their parameters in ``with_parameters``.
    """

    name = "gaussian"

    @property
    def cells(self) -> tuple[Group, ...]:
        """The groups that have precisions. With none given, an empty one covers all entries."""
        return self.groups or ((),)

    @property
    def prior_shape(self) -> float:
        """The shape of the precisions' priors. For groups, the default is ``SHRINKAGE``."""
        if self.groups and self.rate is None and self.shape == VAGUE:
            return SHRINKAGE
        return self.shape

    def _count_observed(self, data: Data, group: Group) -> np.ndarray:
        """Return the number of observed entries in each cell of a group."""
        return data.remembered(("counts", group), lambda: data.sums(_observed_mask, group))

    def _sum_errors(self, entries: Data, number: int, precisions: Sequence[Gamma]) -> np.ndarray:
        """Return the squared errors in each cell of group ``number``, weighted by the others."""
        weights = [
            (self.cells[other], q.value) for other, q in enumerate(precisions) if other != number
        ]
        return entries.sums(_known_errors, self.cells[number], weights)

    def _choose_rate(self, data: Data, group: Group, errors: np.ndarray) -> np.ndarray:
        """Return the prior's rate for a group whose cells have these squared errors.

        Unless the user has given one, a group's rate centres its prior on the median variance.
        """
        counts = self._count_observed(data, group)
        if self.rate is not None:
            return np.asarray(self.rate)
        if not group:  # one precision for all entries, which only their rounding limits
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
        """Return the expected log likelihood but for its normaliser, and the entries' weights.

        ``precision`` is each entry's whole precision, apart from any latent scale.
        """
        precision = np.broadcast_to(precision, entries.values.shape)
        return -float(np.vdot(precision, entries.squared_errors())) / 2, precision

    def log_normaliser(self, parameters: Mapping[str, float]) -> float:
        """Return the constant in one entry's log density, at a precision of one."""
        return -math.log(2 * math.pi) / 2

    def _weigh_tile(self, noise: Noise, collapsed: bool, tile: Tile) -> WeightedTile:
        """Return a tile's pseudo-observations. If ``collapsed``, they come with their bound."""
        assert isinstance(tile, Entries)
        precisions = [q.value for q in noise.precisions]
        weights = spread_over(tile, self.cells, precisions)
        if not tile.is_even:
            weights = weights * tile.precision
        bound = 0.0
        if collapsed:
            bound, weights = self.log_density(tile, weights, noise.parameters)
        return tile.weighted(weights, weights * tile.values, bound)

    def with_working(self, entries: Data, noise: Noise, collapsed: bool = True) -> Noise:
        """Return the noise with the pseudo-observations that it makes of these entries.

        If ``collapsed``, any latent scales are integrated out. Otherwise the entries must already
        hold them in their precisions.
        """
        bare_noise = Noise(noise.precisions, noise.parameters)  # all that the workers need
        weigh = partial(self._weigh_tile, bare_noise, collapsed)
        return replace(noise, working=entries.pseudo_observations(weigh))

    def _update_precisions(
        self, entries: Data, noise: Noise, rng: np.random.Generator | None
    ) -> Noise:
        """Return the noise after each group's precisions are updated in turn, or drawn."""
        precisions = list(noise.precisions)
        for number, group in enumerate(self.cells):
            if self.new_mode is None or self.new_mode in group:
                counts = self._count_observed(entries, group)
                errors = self._sum_errors(entries, number, precisions)
                shape = self.prior_shape + counts / 2
                rate = noise.rates[number] + errors / 2
                precisions[number] = Gamma.of(shape, rate, rng)
        return replace(noise, precisions=tuple(precisions))

    def _balance_groups(self, noise: Noise) -> Noise:
        """Return the noise with the scale shared among the groups as their priors like best.

        One group may grow by any factor that another shrinks by, and the data cannot tell. Updates
        of one group at a time would crawl in that direction.
        """
        precisions = list(noise.precisions)
        for number in range(1, len(precisions)):
            first = precisions[0]
            other = precisions[number]
            factor = _find_balance(
                surplus=self.prior_shape * (first.rate.size - other.rate.size),
                first_cost=float(np.sum(noise.rates[0] * first.value)),
                other_cost=float(np.sum(noise.rates[number] * other.value)),
            )
            precisions[0] = Gamma.of(first.shape, first.rate / factor, None)
            precisions[number] = Gamma.of(other.shape, other.rate * factor, None)
        return replace(noise, precisions=tuple(precisions))

    def _recentre_priors(self, entries: Data, noise: Noise) -> Noise:
        """Return the noise with each group's prior centred on the median of its variances."""
        # Only the product of the groups counts, so the first takes the scale lest it drift.
        medians = [float(np.median(q.value)) for q in noise.precisions]
        divisors = [1 / math.prod(medians[1:]), *medians[1:]]
        precisions = tuple(
            Gamma.of(q.shape, q.rate * divisor, None)
            for q, divisor in zip(noise.precisions, divisors, strict=True)
        )
        rates = []
        for number, group in enumerate(self.cells):
            errors = self._sum_errors(entries, number, precisions)
            rates.append(self._choose_rate(entries, group, errors))
        return replace(noise, precisions=precisions, rates=tuple(rates))

    def first_parameters(self, data: Data) -> dict[str, float]:
        """Return the values of ``Noise.parameters`` to start from."""
        return {}

    def first_entries(self, observations: Data) -> Data:
        """Return the entries that give the first weights, when there is no fit to judge by."""
        return observations

    def start(self, data: Data, precision: float, weights: Weights = ()) -> Noise:
        observations = data.mapped(data.moments())
        share = precision ** (1 / len(self.cells))  # the groups' precisions multiply
        precisions = []
        rates = []
        for group in self.cells:
            shape = [data.shape[mode] for mode in group]
            precisions.append(Gamma.of(1, np.full(shape, 1 / share), None))
            errors = self._count_observed(observations, group) / share
            rates.append(self._choose_rate(observations, group, errors))
        noise = Noise(tuple(precisions), self.first_parameters(data), tuple(rates), observations)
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
            typical_variance = float(np.median(1 / q.value))
            if self.new_mode in group:  # its cells are new, and start as typical ones
                shape = [data.shape[mode] for mode in group]
                q = Gamma.of(1, np.full(shape, typical_variance), None)
            precisions.append(q)
            rates.append(np.asarray(self.prior_shape * typical_variance))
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
        noise = self._update_precisions(scaled, noise, rng)
        if rng is not None:  # a Gibbs scan keeps the drawn scales, and needs no bound
            return NoiseUpdate(self.with_working(scaled, noise, collapsed=False), -np.inf)
        if self.new_mode is None:  # otherwise the fitted groups are held
            noise = self._balance_groups(noise)
        noise = self.with_working(entries, noise)
        bound = self.working_data(entries, noise).bound()
        bound += entries.n_observed * self.log_normaliser(noise.parameters)
        for group, q, rate in zip(self.cells, noise.precisions, noise.rates, strict=True):
            bound += np.sum(self._count_observed(entries, group) * q.mean_log) / 2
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
        noise = self._recentre_priors(scaled, noise)
        noise = self._update_precisions(scaled, noise, None)
        if _has_settled(before, noise):
            return None
        return self.with_working(entries, noise)
