"""From runs to their PARAFAC2 posterior, by the engine's sweeps from a least-squares start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...data.tensor import Data
from ...inference.ascent import Stopping, ascend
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

#: The same share, beyond which the sweeps must hold the common matrix as well as the frames.
_MOST_BREACH = 0.1

_CERTAIN = 1e30  # a concentration at which a frame is its mode


@dataclass(frozen=True, eq=False)
class ShiftProblem:
    """``families`` are the constraints that were asked for."""

    runs: Runs
    families: tuple[Family | None, ...]
    is_uneven: bool
    rng: np.random.Generator
    n_init: int | None = None
    n_iter_max: int = 10_000
    tol: float = 1e-6
    is_held: bool = False

    @property
    def varying(self) -> Family | None:
        """The constraint on the profiles, if there is one."""
        family = self.families[1]
        if family is None or family.signed:
            return None
        return family

    @property
    def search(self) -> LeastSquaresSearch:
        first, last = (family is None or family.signed for family in self.families[::2])
        return LeastSquaresSearch(
            self.runs, (first, last), self.varying, self.is_uneven, self.rng, self.is_held
        )

    def _build_model(self, variances: np.ndarray) -> Model:
        families = self.families[0] or Normal(), Orthonormal(), self.families[2] or Orthonormal()
        core = GaussianCore if families[0].signed or families[2].signed else NonNegativeCore
        rates = VAGUE * variances + FLOOR * self.runs.counts / 2
        likelihood = SliceGaussian(groups=((0,),), rates=(rates,)) if self.is_uneven else Gaussian()
        model = Model(
            families, core(Sparse(rate=CORE_RATE * float(np.median(variances)))), likelihood
        )
        return model.with_fixed((1, 2) * self.is_held)

    def _start(self, guess: LeastSquaresFit) -> tuple[State, Data, Model]:
        """Return the engine's state for a least-squares fit."""
        variances = guess.variances
        transform = Projections(runs=self.runs)
        assert guess.frames is not None and variances is not None
        first = transform.settle(_CERTAIN * guess.frames, self.search.fill_holes(guess))
        model = replace(self._build_model(variances), transform=transform)
        weights = np.linalg.norm(guess.amounts, axis=0) + 1e-100
        typical = variances.mean()
        factors = guess.amounts / weights, guess.common, guess.shared
        terms = Terms(structure_of(((1, 1, 1),) * len(weights)), weights, factors)
        noise = model.likelihood.start(first.data, 1 / typical, [typical / variances])
        return model.start(terms, replace(noise, transformed=first)), first.data, model

    def _sweep(
        self, start: tuple[State, Data, Model], slack: float, tick: Callable[[], object]
    ) -> Run:
        run = Run(start[0], start[2])

        def record(state: State) -> bool:
            run.state = state
            run.elbos.append(state.elbo)
            tick()
            return False

        stopping = Stopping(self.n_iter_max, slack * self.tol * start[1].n_observed)
        _, run.converged, run.failure, _ = ascend(*start, stopping, record)
        if not run.elbos:
            raise FloatingPointError(f"No sweep succeeded: {run.failure}. Try another rank.")
        return run

    def _sweep_constrained(
        self, guess: LeastSquaresFit, slack: float, tick: Callable[[], object]
    ) -> Run:
        """Return the sweeps with the frames held where the constraint has put them.

        If the common matrix then takes the profiles far out of it, that is held too.
        """
        guess, force = self.search.constrain(guess, MOST_ROUNDS)
        state, data, model = self._start(guess)
        pushed = replace(model, transform=Projections(runs=self.runs, force=force))
        state = pushed.update_transform(state, data)
        model = replace(model, transform=HeldProjections())
        run = self._sweep((state, data, model), slack, tick)
        scores, common, shared = run.state.terms.factors
        weights = run.state.core.mean
        breach = self.search.measure_breach(
            LeastSquaresFit(scores * weights, common, shared, guess.frames)
        )
        if self.is_held or np.mean(breach / guess.variances) < _MOST_BREACH:
            return run
        families = model.families[0], HeldDirections(directions=guess.common), model.families[2]
        return self._sweep((state, data, replace(model, families=families)), slack, tick)

    def ascend(
        self, guess: LeastSquaresFit, slack: float = 1.0, tick: Callable[[], object] = lambda: None
    ) -> Run:
        """Return how the sweeps from a least-squares fit went, to ``slack`` times the tolerance."""
        if self.varying:
            return self._sweep_constrained(guess, slack, tick)
        start = self._start(guess)
        del guess  # its frames are as large as a sweep's
        return self._sweep(start, slack, tick)
