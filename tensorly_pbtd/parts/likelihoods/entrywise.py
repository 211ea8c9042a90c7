"""What the likelihoods that need the model's mean and variance at every entry have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...data.entries import Entries
from ...data.tensor import Data
from ...structure.layout import Structure
from ...structure.terms import Terms
from ..moments import second_moment, variance_parts
from ..squared_error import SquaredError
from ..state import Core, Factor, Noise, State
from ..statistics import CoreStatistics
from .likelihood import Likelihood, NoiseUpdate

#: Parameters are fitted afresh until that changes none by more than this share.
SETTLED = 0.03


def observed(entries: Entries) -> Entries:
    """Return the observed entries alone, as vectors."""
    shape = entries.values.shape
    present = np.broadcast_to(entries.observed, shape)
    names = ("values", "observed", "precision", "mean", "variance")
    return replace(
        entries, **{name: np.broadcast_to(getattr(entries, name), shape)[present] for name in names}
    )


@dataclass(frozen=True, eq=False)
class Entrywise(Likelihood):
    """After each sweep, one pass gives the bound and the next pseudo-observations.

    Attributes
    ----------
    new_mode : the mode of new slices that are being scored; what does not involve it is held
    """

    entrywise = True
    new_mode: int | None = None

    def working_data(self, data: Data, noise: Noise) -> Data:
        assert noise.working is not None
        return noise.working

    def evaluated(
        self, structure: Structure, factors: Sequence[Factor], core: Core, noise: Noise
    ) -> Data:
        """Return the observations, with the moments of this posterior."""
        data = noise.observations
        parts = (structure, factors, core)
        assert data is not None
        mean = Terms(structure, core.mean, tuple(factor.mean for factor in factors))
        if all(factor.rows is None for factor in factors) and not core.variance.any():
            return data.mapped(data.moments(mean))
        if data.cancels(data.n_observed / self.typical_precision(noise), data.sum_squares):
            return data.mapped(data.moments(mean, *variance_parts(*parts)))
        return data.mapped(data.moments(mean, second_moment(*parts), raw=True))

    @staticmethod
    def sampled(data: Data, state: State) -> Entries:
        """Return the data's sample with the moments of this posterior, to fit parameters to."""
        assert data.sample is not None
        parts = variance_parts(state.structure, state.factors, state.core)
        return data.moments(state.terms, *parts)(data.sample)

    def for_scores(self, data: Data, terms: Terms, noise: Noise) -> Noise:
        """Return the noise of new slices, once they have been scored as ``terms``."""
        return noise

    @abstractmethod
    def for_new_slices(self, data: Data, fitted: Noise) -> Noise:
        """Return the noise to score these slices from, given that of the fit."""

    @abstractmethod
    def update(
        self,
        error: SquaredError,
        core: Core,
        statistics: CoreStatistics | None,
        noise: Noise,
        rng: np.random.Generator | None,
    ) -> NoiseUpdate:
        """It needs no statistics of the cores."""
