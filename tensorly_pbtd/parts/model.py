"""A model is a choice of parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..data.tensor import Data
from ..data.tiles import Weights
from ..structure.terms import Terms
from .closure import Closure
from .cores.family import CoreFamily
from .cores.gaussian import GaussianCore
from .cores.point import HeldDiagonal, PointCore
from .factors.family import FactorContext, Family
from .factors.fixed import Fixed
from .factors.least_squares import LeastSquares, NonNegativeLeastSquares
from .factors.precisions import FactorPriors
from .factors.rowwise import expected
from .likelihoods.gaussian import Gaussian, ProfileGaussian
from .likelihoods.likelihood import Likelihood
from .squared_error import (
    FilledError,
    MaskedError,
    SquaredError,
    can_contract_mask,
    measure_latent_cost,
)
from .state import Core, Noise, State
from .statistics import CoreStatistics, RowStatistics
from .transform import LatentTransform


@dataclass(frozen=True, eq=False)
class Model:
    """A model is the set of parts that the engine is handed.

    Attributes
    ----------
    families : the prior and posterior of each mode's factor
    core : those of the core elements, which are CP's weights
    likelihood : how the data scatter about the signal
    factor_priors : the priors on the precisions of the factors' columns
    closure : the prior that maps sum to one, if there is one
    transform : what turns the data into those that a sweep fits, such as less their offsets
    """

    families: tuple[Family, ...]
    core: CoreFamily = field(default_factory=GaussianCore)
    likelihood: Likelihood = field(default_factory=Gaussian)
    factor_priors: FactorPriors = field(default_factory=FactorPriors)
    closure: Closure | None = None
    transform: LatentTransform | None = None

    @classmethod
    def least_squares(cls, order: int) -> Model:
        """Return the model of point estimates under flat priors."""
        return cls((LeastSquares(),) * order, PointCore(), ProfileGaussian())

    def as_least_squares(self) -> Model:
        """Return the least-squares problem with this model's fixed and non-negative parts."""

        def counterpart(family: Family) -> Family:
            if not family.learnt:
                return family
            if family.signed:
                return LeastSquares()
            return NonNegativeLeastSquares()

        core = HeldDiagonal() if self.core.diagonal else PointCore(nonnegative=not self.core.signed)
        return Model(tuple(map(counterpart, self.families)), core, ProfileGaussian())

    def with_fixed(self, modes: tuple[int, ...]) -> Model:
        """Return the model in which the factors of these modes stay as they are."""
        families = (Fixed() if n in modes else family for n, family in enumerate(self.families))
        return replace(self, families=tuple(families))

    def with_columns(self, keep: Sequence[np.ndarray]) -> Model:
        """Return the model for a structure that is cut down to the marked columns."""
        pairs = zip(self.families, keep, strict=True)
        return replace(self, families=tuple(family.with_columns(own) for family, own in pairs))

    @property
    def is_homoscedastic(self) -> bool:
        """Whether all entries have the same noise level."""
        return not (self.likelihood.modes or self.likelihood.entrywise)

    def homoscedastic(self) -> Model:
        """Return the model for data that have been centred and whitened."""
        likelihood = self.likelihood if self.is_homoscedastic else Gaussian()
        return replace(self, likelihood=likelihood, transform=None)

    def transformed(self, data: Data, noise: Noise | None = None) -> Data:
        """Return the data as the latent transform left them with this noise, or at first."""
        if self.transform is None:
            return data
        fitted = (noise and noise.transformed) or self.transform.first
        if fitted is None:
            return data
        return fitted.data

    def update_transform(self, state: State, data: Data) -> State:
        """Return the state with the latent transform that suits it best."""
        if self.transform is None:
            return state
        fitted = self.transform.update(data, state, self.likelihood)
        noise = replace(self.likelihood.moved_to(fitted.data, state), transformed=fitted)
        return replace(state, noise=noise)

    @property
    def smooth_modes(self) -> tuple[int, ...]:
        return tuple(mode for mode, family in enumerate(self.families) if family.smooth)

    @property
    def learnt(self) -> bool:
        """Whether the data have a say in every factor."""
        return all(family.learnt for family in self.families)

    @property
    def pinned(self) -> bool:
        """Whether some columns are tied to directions that the user gave."""
        return any(family.pinned for family in self.families)

    def rigid(self, mode: int) -> bool:
        """Return whether mixing a block's columns in this mode would break a constraint."""
        return not (self.families[mode].signed and self.core.signed)

    def context(self, state: State, mode: int, core: Core | None = None) -> FactorContext:
        """Return what a factor's update needs beside the data.

        With ``core``, it includes the stiffness for an orthonormal factor's joint update.
        """
        stiffness = None
        if core is not None and self.families[mode].orthonormal:
            stiffness = self.core.stiffness(state.structure, core, mode)
        return FactorContext(
            state.structure, mode, expected(state.factor_precisions[mode]), stiffness
        )

    def slice_weights(self, noise: Noise, order: int) -> Weights:
        """Return for each mode the weights that make its slices' noise about white, or None."""
        if noise.working is None:
            return self.likelihood.weights(noise, order)
        return noise.working.balance

    def start(self, terms: Terms, noise: Noise) -> State:
        """Return a state to sweep from, for terms that meet the constraints."""
        structure = terms.structure
        factors = tuple(
            family.start(mean, FactorContext(structure, mode))
            for mode, (family, mean) in enumerate(zip(self.families, terms.factors, strict=True))
        )
        lengths = [
            factor.gram.diagonal() if w is None else w @ (factor.mean**2 + factor.variance)
            for factor, w in zip(factors, self.slice_weights(noise, structure.order), strict=True)
        ]
        evidence = self.likelihood.precision(noise) * structure.element_products(lengths) + 1e-50
        core = self.core.start(structure, terms.core, evidence)
        precisions = self.factor_priors.update(self.families, structure, factors)
        return State(structure, factors, core, precisions, noise)

    def marginalises(self, data: Data, state: State) -> bool:
        """Return whether missing entries are integrated out exactly, rather than being latent."""
        if self.likelihood.entrywise or self.smooth_modes:
            return True
        rowwise = not any(family.orthonormal for family in self.families)
        uncertain = any(family.uncertain for family in self.families)
        return rowwise and can_contract_mask(data, state.structure, exact=uncertain)

    def looseness(self, data: Data, state: State) -> float:
        """Return about how many nats the bound loses by counting latent entries as data."""
        if data.complete or self.marginalises(data, state):
            return 0.0
        observed = data.n_observed / data.size
        total = 0.0
        for family, factor in zip(self.families, state.factors, strict=True):
            if family.uncertain:
                free = np.minimum(factor.spread.diagonal() / (factor.gram.diagonal() + 1e-100), 1)
                total += measure_latent_cost(len(factor.mean), free, observed)
        return float(total)

    def row_statistics(
        self, error: SquaredError, core: Core, tau: float, mode: int
    ) -> RowStatistics:
        """Return B and H of equations 17 and 18, times the noise precision, with any closure's."""
        # The cores' variance only meets the diagonal of U'U, which an orthonormal factor fixes.
        moments = core.mean, None if self.families[mode].orthonormal else self.core.variance(core)
        weight = error.weights[mode]
        total = error.rows(mode, *moments).weighted(tau if weight is None else weight)
        if self.closure is None:
            return total
        of_closure = self.closure.rows(error.structure, error.factors, moments, mode)
        if of_closure is None:
            return total
        return total.plus(of_closure)

    def core_statistics(
        self, error: SquaredError, own: CoreStatistics, tau: float
    ) -> CoreStatistics:
        """Return the tensor's ``own`` statistics for the core, with those of any closure."""
        if self.closure is None:
            return own
        of_closure, precision = self.closure.core(error.structure, error.factors)
        return own.plus(of_closure, precision / tau)

    def squared_error(
        self, data: Data, state: State, rng: np.random.Generator | None = None
    ) -> SquaredError:
        """Return the least-squares problem that the likelihood poses.

        With ``rng``, latent entries are drawn and not filled with their means.
        """
        if (own := self.likelihood.own_problem(data, state, self.learnt)) is not None:
            return own
        data = self.likelihood.working_data(self.transformed(data, state.noise), state.noise)
        weights = self.likelihood.weights(state.noise, state.structure.order)
        parts = (state.structure, state.factors, weights)
        if data.complete:
            return SquaredError(data, *parts)
        if self.marginalises(data, state):
            return MaskedError(data, *parts, exact=True)
        noise = None
        if rng is not None:
            noise = (
                int(rng.integers(2**63)),
                self.likelihood.precision(state.noise) ** -0.5,
                weights,
            )
        elif can_contract_mask(data, state.structure, exact=False):
            return MaskedError(data, *parts, exact=False)
        return FilledError(data, data.filled(state.terms, noise=noise), *parts)
