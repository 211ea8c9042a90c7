"""Poisson counts in a sparse tensor, where non-negative parts add up to the rate.

A zero adds only minus its rate to the log likelihood. So it has no weight, and pulls with -1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...data.entries import Entries
from ...data.sparse import Layer, NeedsFullTensor, SparseData
from ...data.tensor import Data
from ...data.tiles import Weights
from ...distributions.precisions import Gamma
from ...structure.layout import Structure
from ...structure.terms import Terms
from ..moments import second_moment
from ..squared_error import SquaredError
from ..state import Core, Factor, Noise, State
from ..statistics import CoreStatistics
from .likelihood import Likelihood, NoiseUpdate
from .poisson import Poisson


@dataclass(frozen=True, eq=False, kw_only=True)
class _Working(SparseData):
    """Pseudo-observations, which keep the counts' own balance."""

    counted: SparseData

    @property
    def balance(self) -> list[np.ndarray]:  # type: ignore[override]
        first, *others = (1 / share for share in self.counted.shares)
        seen = 1.0 if self.counted.complete else self.counted.evenness
        return [first * seen / self.counted.noise_level, *others]


def _working(data: SparseData, values: Layer, mask: Layer) -> _Working:
    parts = (data.source, 1.0, data.n_observed, data.sum_squares, False)
    return _Working(
        *parts, weighted=True, coordinates=data.coordinates, values=values, mask=mask, counted=data
    )


def total_rate(terms: Terms) -> float:
    """The model's sum over all entries."""
    return float(terms.core @ terms.structure.element_products([u.sum(0) for u in terms.factors]))


@dataclass(frozen=True, eq=False)
class SparsePoisson(Poisson):
    def prepared(self, data: Data) -> Data:
        assert isinstance(data, SparseData) and data.values.listed is not None
        counts = data.values.listed
        if not (allowed := self.is_allowed(counts)).all():
            first = int(np.argmin(allowed))
            index = tuple(int(index[first]) for index in data.coordinates.indices)
            raise self.refusal(f"{counts[first]:.15g} at {index}")
        known, listed = data.n_observed + data.n_zeros, max(len(counts), 1)
        return replace(
            data,
            scale=1.0,
            sum_squares=float(counts @ counts),
            noise_level=(counts.sum() + 0.5) / (known + 1),
            n_observed=listed,
            n_zeros=known - listed,
        )

    def start(self, data: Data, precision: float = 1.0, weights: Weights = ()) -> Noise:
        assert isinstance(data, SparseData)
        weight, counts = 1 / data.noise_level, data.listed
        mask = Layer(0 * counts, weight) if data.complete else Layer(np.full(len(counts), weight))
        working = _working(data, Layer(weight * counts), mask)
        constant = -float(special.gammaln(counts + 1).sum())
        return Noise((Gamma.of(1, 1, None),), {}, (), data, working, constant)

    def at(
        self, structure: Structure, factors: Sequence[Factor], core: Core, noise: Noise
    ) -> NoiseUpdate:
        """The pseudo-observations and the bound of this posterior."""
        data = noise.observations
        assert isinstance(data, SparseData)
        terms = Terms(structure, core.mean, tuple(factor.mean for factor in factors))
        mean = data.coordinates.model(terms)
        variance = data.coordinates.model(second_moment(structure, factors, core))
        variance = np.maximum(variance - mean * mean, 0)
        entries = Entries(data.listed, np.array(True), (0,), (), mean=mean, variance=variance)
        value, pull, weight = self.slopes(entries, noise.parameters)
        pull += weight * mean
        bound = float(value.sum()) + noise.constant
        if data.complete:
            bound -= total_rate(terms) - float(mean.sum())
        values = Layer(pull + 1, -1.0) if data.complete else Layer(pull)
        return NoiseUpdate(replace(noise, working=_working(data, values, Layer(weight))), bound)

    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics | None,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        return self.at(error.structure, error.factors, core, noise)

    def residual(self, data: Data, state: State) -> float:
        return data.residual(state.terms)


def for_sparse(likelihood: Likelihood) -> SparsePoisson:
    """The counterpart of a likelihood that weighs each entry, if it has one."""
    if likelihood.name == "poisson" and not likelihood.additive:
        raise NeedsFullTensor.of("likelihood='poisson' without non-negative factors")
    if likelihood.name != "poisson":
        raise NeedsFullTensor.of(f"likelihood={likelihood.name!r}, or uneven noise,")
    return SparsePoisson(additive=True)
