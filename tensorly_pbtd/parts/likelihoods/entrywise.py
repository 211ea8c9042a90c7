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
    vectors = {name: np.broadcast_to(getattr(entries, name), shape)[present] for name in names}
    return replace(entries, **vectors)


@dataclass(frozen=True, eq=False)
class Entrywise(Likelihood):
    """This is the base of the likelihoods that weigh each entry by the model's moments there.

    After each sweep, one pass gives the bound and the next pseudo-observations.

    Attributes
    ----------
    new_mode : int or None
        The mode of the new slices that are being scored, or None during a fit. Precisions that do
        not involve that mode are held.
    """

    entrywise = True
    new_mode: int | None = None

    def working_data(self, data: Data, noise: Noise) -> Data:
        assert noise.working is not None
        return noise.working

    def evaluated(
        self, structure: Structure, factors: Sequence[Factor], core: Core, noise: Noise
    ) -> Data:
        """Return the observations, with this posterior's mean and variance at each entry."""
        data = noise.observations
        assert data is not None
        mean = Terms(structure, core.mean, tuple(factor.mean for factor in factors))
        is_point = all(factor.rows is None for factor in factors) and not core.variance.any()
        if is_point:
            return data.mapped(data.moments(mean))

        # E[m^2] - E[m]^2 is the cheaper way to the variance, but cancels if the noise is slight.
        typical_error = data.n_observed / self.typical_precision(noise)
        if data.cancels(typical_error, data.sum_squares):
            parts = variance_parts(structure, factors, core)
            return data.mapped(data.moments(mean, *parts))
        squares = second_moment(structure, factors, core)
        return data.mapped(data.moments(mean, squares, raw=True))

    @staticmethod
    def sampled(data: Data, state: State) -> Entries:
        """Return the data's sample with the moments of this posterior, to fit parameters to."""
        assert data.sample is not None
        parts = variance_parts(state.structure, state.factors, state.core)
        add_moments = data.moments(state.terms, *parts)
        return add_moments(data.sample)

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
        """Return the best noise and its ELBO term, or with ``rng`` a draw.

        It works from the entries themselves, so ``statistics`` may be None.
        """
