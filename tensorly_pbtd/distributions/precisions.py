"""Gamma and Wishart distributions, for precisions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

#: Shapes from which it pays to check whether they are all equal.
_MANY_SHAPES = 200


class Gamma(NamedTuple):
    """Independent Gamma variables. Under Gibbs sampling, ``value`` is the draw, not the mean."""

    shape: np.ndarray
    rate: np.ndarray
    value: np.ndarray

    @classmethod
    def of(
        cls, shape: float | np.ndarray, rate: float | np.ndarray, rng: np.random.Generator | None
    ) -> Gamma:
        shape = np.asarray(shape, dtype=float)
        rate = np.asarray(rate, dtype=float)
        if rng is None:
            return cls(shape, rate, shape / rate)
        # A vague prior with no data behind it draws exact zeros.
        return cls(shape, rate, np.maximum(rng.gamma(shape, 1 / rate), 1e-100))

    @property
    def _distinct_shape(self) -> np.ndarray:
        """The shape, as one number if all the variables share it. Its functions are slow."""
        is_long = self.shape.size > _MANY_SHAPES and self.shape.shape == self.rate.shape
        if is_long and not np.ptp(self.shape):
            return np.asarray(self.shape.flat[0])
        return self.shape

    @property
    def mean_log(self) -> np.ndarray:
        return special.digamma(self._distinct_shape) - np.log(self.rate)

    def divergence(self, shape: float, rate: float | np.ndarray) -> float:
        """Total KL from independent Gamma(shape, rate) priors."""
        own_shape = self._distinct_shape
        own = (own_shape - shape) * special.digamma(own_shape) - special.gammaln(own_shape)
        terms = own + shape * np.log(self.rate / rate) + self.shape * (rate / self.rate - 1)
        return float(terms.sum() + terms.size * special.gammaln(shape))


class Wishart(NamedTuple):
    """A precision matrix with mean ``degrees * inv(scatter)``; ``value`` as for Gamma."""

    degrees: float
    scatter: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, degrees: float, scatter: np.ndarray, rng: np.random.Generator | None) -> Wishart:
        scale = np.linalg.inv(scatter)
        if rng is None:
            return cls(degrees, scatter, degrees * scale)
        from scipy.stats import wishart  # slow to import

        return cls(degrees, scatter, np.atleast_2d(wishart.rvs(degrees, scale, random_state=rng)))

    @property
    def mean_log_determinant(self) -> float:
        halves = (self.degrees - np.arange(len(self.scatter))) / 2
        return float(special.digamma(halves).sum() - np.linalg.slogdet(self.scatter / 2)[1])

    def divergence(self, degrees: float, scatter: np.ndarray) -> float:
        """KL from the Wishart with these parameters."""
        width = len(scatter)

        def log_normaliser(n: float, matrix: np.ndarray) -> float:
            log_determinant = np.linalg.slogdet(matrix / 2)[1]
            return float(special.multigammaln(n / 2, width) - n / 2 * log_determinant)

        return float(
            (self.degrees - degrees) / 2 * self.mean_log_determinant
            + (np.sum(scatter * self.value) - self.degrees * width) / 2
            + log_normaliser(degrees, scatter)
            - log_normaliser(self.degrees, self.scatter)
        )
