"""Offsets that stand between the data and the multilinear model, and are fitted with it.

With holes or weights, or across several modes, the mean of the data is not their offset: it holds
part of the model. The offsets' variance counts in the squared error, or a slice could take all the
weight, pull the offsets onto itself, and seem to have no noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..data.entries import Group, Shift
from ..data.residuals import other_modes, residual_sums
from ..data.tensor import Data
from ..data.tiles import Weights
from ..distributions import tridiagonal
from ..distributions.autoregression import Axis, Neighbours
from ..structure.terms import Terms
from .likelihoods.likelihood import Likelihood
from .state import State, Transformed
from .transform import LatentTransform

# Turns between smooth offsets and their prior. They need no pass over the data, and are slow to
# settle where there is little to follow.
_TURNS = 3
_FIRST_UPDATES = 8
_LEAST_IN_A_FIBRE = 3  # observed values, without which its mean is most of them
_FIRST_LENGTH = 1.0  # in spans of the axis: rough starts would take the components for offsets


@dataclass(frozen=True, eq=False)
class Offsets(LatentTransform):
    """One offset for each combination of the indices of ``group``, under a flat prior."""

    group: Group

    def for_data(self, data: Data) -> Offsets:
        """Return these offsets, ready for data whose plain means have been taken out.

        Means across several modes leave a spurious component, and those across one do not.
        """
        across = [mode for mode in data.modes if mode not in self.group]
        fibres = Offsets(other_modes((across[0],), len(data.shape)))
        if len(across) == 1 or data.evenness * data.shape[across[0]] < _LEAST_IN_A_FIBRE:
            return self
        even = 1.0, [None] * len(data.shape)
        first = fibres._fit(data, data, None, even, None)
        return replace(self, first=first, flattened_mode=across[0])

    def _solve(
        self, data: Data, linear: np.ndarray, precision: np.ndarray, old: Transformed | None
    ) -> Transformed:
        seen = precision > 0
        variance = seen / np.where(seen, precision, 1)
        entropy = float(np.log(2 * np.pi * np.e * variance[seen]).sum() / 2)
        shift = Shift(self.group, linear * variance, variance)
        return Transformed(data.shifted(shift), entropy)

    def update(self, data: Data, state: State, likelihood: Likelihood) -> Transformed:
        noise = state.noise
        precisions = likelihood.precision(noise), likelihood.weights(noise, len(data.shape))
        working = likelihood.working_data(data, noise)
        return self._fit(data, working, state.terms, precisions, noise.transformed)

    def _fit(
        self,
        data: Data,
        working: Data,
        terms: Terms | None,
        noise: tuple[float, Weights],
        old: Transformed | None,
    ) -> Transformed:
        """Return the best offsets for these terms, under this precision and these slice weights.

        ``working`` is the likelihood's weighted form of ``data``, less any earlier offsets.
        """
        pull, total = residual_sums(working, self.group, terms, noise[1])
        if working.shift is not None:
            pull = pull + total * working.shift.mean
        return self._solve(data, noise[0] * pull, noise[0] * total, old or self.first)


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothOffsets(Offsets):
    """Offsets that change slowly along ``mode``, with a size and a length for each curve."""

    mode: int
    axis: Axis

    def for_data(self, data: Data) -> Offsets:
        """Return these offsets, starting from their fit to the data with no components."""
        fitted = None
        precision = 1.0
        for _ in range(_FIRST_UPDATES):
            fitted = self._fit(data, data, None, (precision, [None] * len(data.shape)), fitted)
            errors = fitted.data.sum_squares + fitted.data.shift_errors((), 0).sum()
            precision = 1 / (errors / data.n_observed + data.floor)
        return replace(self, first=fitted)

    def _solve(
        self, data: Data, linear: np.ndarray, precision: np.ndarray, old: Transformed | None
    ) -> Transformed:
        axis = self.axis
        along = self.group.index(self.mode)
        shape = np.moveaxis(linear, along, 0).shape
        linear, precision = (
            np.moveaxis(values, along, 0).reshape(shape[0], -1)[axis.order]
            for values in (linear, precision)
        )
        if old is None or old.own is None:
            width = linear.shape[1]
            links = axis.links_at(_FIRST_LENGTH * axis.positions[-1], width)
            prior = np.ones(width)
        else:
            links, prior = old.own
        for _ in range(_TURNS):
            diagonal = precision + prior * (1 + links.diagonal)
            q = tridiagonal.column_moments(diagonal, prior * links.pull, linear)
            links = axis.posterior(Neighbours.of(q.mean, q.covariance, q.cross), prior)
            squares = q.mean**2 + q.covariance
            prior = len(linear) / (squares.sum(0) + links.energy)
            # With the best prior precision, its energy cancels the constant of the entropy.
            bound = (len(linear) * np.log(prior).sum() - q.log_determinant) / 2 + links.bound
            # Scaling a curve with its prior keeps that bound, and saves hundreds of turns.
            stretch = np.sum(linear * q.mean, 0) / (np.sum(precision * squares, 0) + 1e-300)
            stretch = np.clip(stretch, np.sqrt(np.minimum(prior * data.floor, 1)), None)
            prior = prior / stretch**2
        mean, variance = (
            np.moveaxis(axis.restored(values).reshape(shape), 0, along)
            for values in (stretch * q.mean, stretch**2 * q.covariance)
        )
        shifted = data.shifted(Shift(self.group, mean, variance))
        return Transformed(shifted, float(bound), (links, prior))
