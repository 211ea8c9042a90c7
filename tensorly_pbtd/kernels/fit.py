"""The start and the end of a fit of the kernel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A component counts as in use if its weight is this many standard deviations from zero.
_DEVIATIONS_IN_USE = 2


class CPFit(NamedTuple):
    """The start or the end of a fit, in the stored form of its ``CPProblem``.

    Attributes
    ----------
    columns : (rank, the rows of all modes), the factors' means, of unit length after a fit
    weights : (rank,), the components' sizes
    weight_variances : (rank,), zero under least squares
    offsets : their means, if the problem fits any
    squared_error : its expectation, over the observed entries
    elbo : under least squares, the profile likelihood; minus infinity if no sweep succeeded
    """

    columns: np.ndarray
    weights: np.ndarray
    noise_precision: float = 1.0
    weight_variances: np.ndarray | None = None
    offsets: np.ndarray | None = None
    squared_error: float = np.inf
    elbo: float = -np.inf
    n_sweeps: int = 0
    has_converged: bool = False

    @property
    def rank(self) -> int:
        """The number of components, whether they are in use or not."""
        return len(self.weights)

    @property
    def in_use(self) -> np.ndarray:
        """For each component of a variational fit, whether the data support it."""
        assert self.weight_variances is not None
        return self.weights**2 > _DEVIATIONS_IN_USE**2 * self.weight_variances

    @property
    def n_in_use(self) -> int:
        """The number of components that the data support."""
        return int(self.in_use.sum())

    def select(self, components: np.ndarray) -> CPFit:
        """Return a start that has only these components."""
        return CPFit(self.columns[components], self.weights[components], self.noise_precision)
