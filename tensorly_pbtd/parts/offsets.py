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
from ..distributions.autoregression import Axis, Links, Neighbours
from ..structure.terms import Terms
from .likelihoods.likelihood import Likelihood
from .state import State, Transformed
from .transform import LatentTransform

# How often one update alternates between smooth offsets and their prior. A turn needs no pass over
# the data, and the two are slow to settle where there is little to follow.
_TURNS = 3
# How often smooth offsets are updated before the first start. They and the noise level depend on
# each other, and at first neither is known.
_FIRST_UPDATES = 8
# The observed values that a typical fibre needs before its mean is taken out. With fewer, the mean
# would be most of what the fibre holds.
_LEAST_IN_A_FIBRE = 3
# The first correlation length of smooth offsets, in spans of the axis. Rough curves would take the
# components for offsets.
_FIRST_LENGTH = 1.0


@dataclass(frozen=True, eq=False)
class Offsets(LatentTransform):
    """Offsets are unknown constants that are added to the model, under a flat prior.

    Attributes
    ----------
    group : tuple of int
        The modes along which the offsets vary. Each combination of their indices has one offset,
        which is constant across the other modes.
    """

    group: Group

    def for_data(self, data: Data) -> Offsets:
        """Return these offsets, ready for data whose plain means have been taken out.

        Means across several modes leave a spurious component, and those across one do not. So
        with several, the first starts are to come from data that are centred across only one.
        """
        order = len(data.shape)
        across = [mode for mode in data.modes if mode not in self.group]
        longest = across[0]
        if len(across) == 1 or data.evenness * data.shape[longest] < _LEAST_IN_A_FIBRE:
            return self
        fibre_offsets = Offsets(other_modes((longest,), order))
        even_noise = (1.0, [None] * order)
        first = fibre_offsets._fit(data, data, None, even_noise, None)
        return replace(self, first=first, flattened_mode=longest)

    def _solve(
        self, data: Data, linear: np.ndarray, precision: np.ndarray, old: Transformed | None
    ) -> Transformed:
        """Return the offsets' Gaussian posterior, from its natural parameters.

        ``linear`` is the mean times ``precision``, and both have an axis for each mode of
        ``group``. An offset with no observed entry is zero, and has no variance.
        """
        is_observed = precision > 0
        variance = is_observed / np.where(is_observed, precision, 1)
        entropy = float(np.log(2 * np.pi * np.e * variance[is_observed]).sum() / 2)
        shift = Shift(self.group, linear * variance, variance)
        return Transformed(data.shifted(shift), entropy)

    def update(self, data: Data, state: State, likelihood: Likelihood) -> Transformed:
        noise = state.noise
        precision = likelihood.precision(noise)
        weights = likelihood.weights(noise, len(data.shape))
        working = likelihood.working_data(data, noise)
        return self._fit(data, working, state.terms, (precision, weights), noise.transformed)

    def _fit(
        self,
        data: Data,
        working: Data,
        terms: Terms | None,
        noise: tuple[float, Weights],
        old: Transformed | None,
    ) -> Transformed:
        """Return the best offsets for these terms, or for a model of zero if there are none.

        ``working`` is the likelihood's weighted form of ``data``, less any earlier offsets.
        ``noise`` is a pair: the precision that all entries share, and the slices' weights.
        """
        precision, weights = noise
        residuals, total_weights = residual_sums(working, self.group, terms, weights)
        if working.shift is not None:  # put the earlier offsets back
            residuals = residuals + total_weights * working.shift.mean
        linear = precision * residuals
        return self._solve(data, linear, precision * total_weights, old or self.first)


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothOffsets(Offsets):
    """Smooth offsets are curves that change slowly along one mode of their ``group``.

    Each combination of the group's other indices has a curve, with its own size and its own
    correlation length. ``Transformed.own`` keeps those two, as ``Links`` and prior precisions.

    Attributes
    ----------
    mode : int
        The mode along which the curves run.
    axis : Axis
        The order and the positions of that mode's slices.
    """

    mode: int
    axis: Axis

    def for_data(self, data: Data) -> Offsets:
        """Return these offsets, starting from their fit to the data with no components."""
        no_weights = [None] * len(data.shape)
        fitted = None
        precision = 1.0
        for _ in range(_FIRST_UPDATES):
            fitted = self._fit(data, data, None, (precision, no_weights), fitted)
            squared_error = fitted.data.sum_squares + fitted.data.shift_errors((), 0).sum()
            precision = 1 / (squared_error / data.n_observed + data.floor)
        return replace(self, first=fitted)

    def _recall_prior(self, old: Transformed | None, n_curves: int) -> tuple[Links, np.ndarray]:
        """Return the curves' links and prior precisions from the last update, or first ones."""
        if old is not None and old.own is not None:
            return old.own
        span = self.axis.positions[-1]
        return self.axis.links_at(_FIRST_LENGTH * span, n_curves), np.ones(n_curves)

    def _solve(
        self, data: Data, linear: np.ndarray, precision: np.ndarray, old: Transformed | None
    ) -> Transformed:
        """Return the curves' posterior, updated in turns with their lengths and their sizes."""
        axis = self.axis
        along = self.group.index(self.mode)
        shape = np.moveaxis(linear, along, 0).shape
        length = shape[0]

        def to_curves(values: np.ndarray) -> np.ndarray:
            """Return a matrix with a column for each curve, and rows in the axis's order."""
            return np.moveaxis(values, along, 0).reshape(length, -1)[axis.order]

        def from_curves(curves: np.ndarray) -> np.ndarray:
            return np.moveaxis(axis.restored(curves).reshape(shape), 0, along)

        linear = to_curves(linear)
        precision = to_curves(precision)
        links, prior_precision = self._recall_prior(old, linear.shape[1])
        for _ in range(_TURNS):
            diagonal = precision + prior_precision * (1 + links.diagonal)
            q = tridiagonal.column_moments(diagonal, prior_precision * links.pull, linear)
            links = axis.posterior(Neighbours.of(q.mean, q.covariance, q.cross), prior_precision)
            squares = q.mean**2 + q.covariance
            prior_precision = length / (squares.sum(0) + links.energy)

            # With the best prior precision, its energy cancels the constant of the entropy.
            bound = (length * np.log(prior_precision).sum() - q.log_determinant) / 2 + links.bound

            # Scaling a curve with its prior keeps that bound, and saves hundreds of turns.
            stretch = np.sum(linear * q.mean, 0) / (np.sum(precision * squares, 0) + 1e-300)
            least_stretch = np.sqrt(np.minimum(prior_precision * data.floor, 1))
            stretch = np.clip(stretch, least_stretch, None)
            prior_precision = prior_precision / stretch**2

        mean = from_curves(stretch * q.mean)
        variance = from_curves(stretch**2 * q.covariance)
        shifted = data.shifted(Shift(self.group, mean, variance))
        return Transformed(shifted, float(bound), (links, prior_precision))
