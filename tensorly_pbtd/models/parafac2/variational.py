"""From runs to their PARAFAC2 posterior, by the engine's sweeps from a least-squares start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...data.tensor import Data
from ...parts.cores.gaussian import GaussianCore
from ...parts.cores.nonnegative import NonNegativeCore
from ...parts.cores.precisions import Sparse
from ...parts.factors.family import Family
from ...parts.factors.normal import Normal
from ...parts.factors.orthonormal import HeldDirections, Orthonormal
from ...parts.likelihoods.gaussian import Gaussian
from ...parts.likelihoods.slices import SliceGaussian
from ...parts.model import Model
from ...parts.priors import CORE_RATE, VAGUE
from ...parts.state import State
from ...search.fitting import Run
from ...structure.layout import structure_of
from ...structure.terms import Terms
from .least_squares import MOST_ROUNDS, LeastSquaresFit, LeastSquaresSearch
from .projections import HeldProjections, Projections
from .runs import FLOOR, Runs

#: The share of the residual that cutting the profiles to their constraint may add. Beyond it,
#: the sweeps must hold the common matrix as well as the frames.
_MOST_BREACH = 0.1

#: A concentration at which a frame is its mode.
_CERTAIN = 1e30

#: What sees the state after each sweep.
Observer = Callable[[State], bool]


@dataclass(frozen=True, eq=False)
class Parafac2Setup:
    """The PARAFAC2 model that was asked for, on its runs.

    Attributes
    ----------
    families : the constraints on the scores, the profiles and the shared loadings, or None
    is_uneven : each run has a noise level of its own
    n_init, n_iter_max, tol : as in ``pparafac2``
    is_held : the runs are new, so the common matrix and the shared loadings stay as they are
    weight_shape : that of the Gamma prior on each weight's precision
    """

    runs: Runs
    families: tuple[Family | None, ...]
    is_uneven: bool
    rng: np.random.Generator
    n_init: int | None = None
    n_iter_max: int = 10_000
    tol: float = 1e-6
    is_held: bool = False
    weight_shape: float = VAGUE

    @property
    def varying(self) -> Family | None:
        """The constraint on the profiles, if there is one."""
        family = self.families[1]
        if family is None or family.signed:
            return None
        return family

    @property
    def search(self) -> LeastSquaresSearch:
        """The least-squares search with the same constraints."""
        first, last = (family is None or family.signed for family in self.families[::2])
        return LeastSquaresSearch(
            self.runs, (first, last), self.varying, self.is_uneven, self.rng, self.is_held
        )

    def _build_model(self, variances: np.ndarray) -> Model:
        """Return the CP model of the projected runs, with priors that suit their noise."""
        families = self.families[0] or Normal(), Orthonormal(), self.families[2] or Orthonormal()
        core = GaussianCore if families[0].signed or families[2].signed else NonNegativeCore
        rates = VAGUE * variances + FLOOR * self.runs.counts / 2
        likelihood = SliceGaussian(groups=((0,),), rates=(rates,)) if self.is_uneven else Gaussian()
        model = Model(
            families,
            core(Sparse(self.weight_shape, rate=CORE_RATE * float(np.median(variances)))),
            likelihood,
        )
        return model.with_fixed((1, 2) * self.is_held)

    def _start(self, start: LeastSquaresFit) -> tuple[State, Data, Model]:
        """Return the engine's state for a least-squares fit."""
        variances = start.variances
        transform = Projections(runs=self.runs)
        assert start.frames is not None and variances is not None
        projected = transform.settle(_CERTAIN * start.frames, self.search.fill_holes(start))
        model = replace(self._build_model(variances), transform=transform)
        weights = np.linalg.norm(start.amounts, axis=0) + 1e-100
        typical = variances.mean()
        factors = start.amounts / weights, start.common, start.shared
        terms = Terms(structure_of(((1, 1, 1),) * len(weights)), weights, factors)
        noise = model.likelihood.start(projected.data, 1 / typical, [typical / variances])
        return model.start(terms, replace(noise, transformed=projected)), projected.data, model

    def _sweep(
        self, state: State, data: Data, model: Model, slack: float, observe: Observer | None
    ) -> Run:
        """Return the engine's sweeps from a state, to ``slack`` times the tolerance."""
        run = Run(state, model=model)
        run.sweep(data, self.n_iter_max, slack * self.tol * data.n_observed, observe)
        return run

    def _sweep_constrained(
        self, start: LeastSquaresFit, slack: float, observe: Observer | None
    ) -> Run:
        """Return the sweeps with the frames held where the constraint has put them.

        If the common matrix then takes the profiles far out of it, that is held too.
        """
        start, force = self.search.constrain(start, MOST_ROUNDS)
        state, data, model = self._start(start)
        pushed = replace(model, transform=Projections(runs=self.runs, force=force))
        state = pushed.update_transform(state, data)
        model = replace(model, transform=HeldProjections())
        run = self._sweep(state, data, model, slack, observe)

        scores, common, shared = run.state.terms.factors
        swept = LeastSquaresFit(scores * run.state.core.mean, common, shared, start.frames)
        breach = self.search.measure_breach(swept)
        if self.is_held or np.mean(breach / start.variances) < _MOST_BREACH:
            return run
        families = model.families[0], HeldDirections(directions=start.common), model.families[2]
        return self._sweep(state, data, replace(model, families=families), slack, observe)

    def ascend(
        self, start: LeastSquaresFit, slack: float = 1.0, observe: Observer | None = None
    ) -> Run:
        """Return how the sweeps from a least-squares fit went, to ``slack`` times the tolerance."""
        if self.varying:
            return self._sweep_constrained(start, slack, observe)
        state, data, model = self._start(start)
        del start  # its frames are as large as a sweep's
        return self._sweep(state, data, model, slack, observe)
