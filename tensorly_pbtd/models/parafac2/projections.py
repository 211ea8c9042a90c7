"""PARAFAC2's projections: each run is an orthonormal frame times its slice of a CP model.

The frames' posterior is von Mises-Fisher (Jørgensen and co-workers, 2018). Given that, the CP
model fits each run times its mean frame. Holes are latent, and filled with the model's mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...data.tensor import Data
from ...distributions.stiefel import frames
from ...parts.likelihoods.likelihood import Likelihood
from ...parts.state import State, Transformed
from ...parts.transform import LatentTransform
from .runs import ProjectedData, Runs


class RunFrames(NamedTuple):
    """The frames' concentrations and means, (K, J, R), with zeros beyond each run's length.

    The means are kept only where they are needed to fill holes.
    """

    concentration: np.ndarray
    mean: np.ndarray | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Projections(LatentTransform):
    """The latent transform that updates each run's frame, and projects the run onto it.

    Attributes
    ----------
    force : (K, J, R), what pushes each profile into its constraint, if there is one
    """

    runs: Runs
    force: np.ndarray | None = None

    def settle(self, concentration: np.ndarray, filling: np.ndarray) -> Transformed:
        """Return the posterior with this concentration, and the data that it leaves."""
        q = frames(concentration, self.runs.lengths)
        runs = self.runs
        mean = q.mean
        data = ProjectedData.of(runs, runs.project(mean, filling), runs.sum_squares(filling))
        return Transformed(
            data,
            -float(q.divergence.sum()),
            RunFrames(concentration, mean if len(filling) else None),
        )

    def update(self, data: Data, state: State, likelihood: Likelihood) -> Transformed:
        scores, common, shared = state.terms.factors
        noise = state.noise
        amounts = (scores * state.core.mean)[:, None]
        weights = likelihood.weights(noise, 3)[0]
        assert noise.transformed is not None
        filling = np.zeros(0)
        if len(self.runs.holes[0]):
            filling = self.runs.fill_holes(noise.transformed.own.mean @ common * amounts, shared)
        pull = self.runs.times(shared, filling) * amounts
        pull *= likelihood.precision(noise) if weights is None else weights[:, None, None]
        pull = (pull if self.force is None else pull + self.force) @ common.T
        return self.settle(pull, filling)


@dataclass(frozen=True, eq=False, kw_only=True)
class HeldProjections(LatentTransform):
    """Frames that stay where a constraint on the profiles has put them."""

    def update(self, data: Data, state: State, likelihood: Likelihood) -> Transformed:
        assert state.noise.transformed is not None
        return state.noise.transformed
