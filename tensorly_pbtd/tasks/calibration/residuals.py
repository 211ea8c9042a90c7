"""What a fit leaves of the samples: an interferent that it lacks, or peaks that shift."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...io.reading import Input
from ...results.amounts import unscale_terms
from ...results.fit import Fit
from ...results.likeness import infer_variance
from ...results.patterns import measure_pattern
from ...results.residuals import read_values
from ...search.compression import noise_edge
from ..rank.causes import find_shifted_twins

#: The most entries whose residuals are formed, in 130 MB.
_MOST_ENTRIES = 2**24
#: An unknown holds something foreign if it leaves this many times what any standard does.
_BEYOND_THE_STANDARDS = 2.0
#: A direction is the standards' own if it has this many times the energy of the strongest noise.
_ABOVE_NOISE = 2.0
#: Peaks shift if moving each sample's model along one mode would remove this share of the residual.
_SHIFTED_SHARE = 0.3
#: They also do if profiles of each sample's own would leave only this share of it.
_LEFT_BY_OWN_PROFILES = 0.05
#: A mode with fewer slices than this has no slope to speak of.
_LEAST_LENGTH = 8


def read_whole(given: Input) -> np.ndarray | None:
    """Return the tensor with NaN at its holes, or None if it is sparse or too large."""
    if given.is_sparse or math.prod(given.shape) > _MOST_ENTRIES:
        return None
    return read_values(given)


def is_matrix(shape: tuple[int, ...]) -> bool:
    """Return whether each sample is a single spectrum."""
    return sum(length > 1 for length in shape[1:]) < 2


@dataclass(frozen=True, eq=False)
class Residuals:
    """These are the residuals of a fit of standards and unknowns, in the data's own units.

    Attributes
    ----------
    values : the tensor with NaN at its holes, or None if that is not at hand
    is_standard : (I,)
    """

    fit: Fit
    values: np.ndarray | None
    is_standard: np.ndarray

    @cached_property
    def _model(self) -> np.ndarray:
        model = unscale_terms(self.fit).to_tensor()
        steps = self.fit.preprocessing
        if steps is None:
            return model
        return model + steps.offset * steps.spread

    @cached_property
    def _residuals(self) -> np.ndarray | None:
        if self.values is None or not self.fit.likelihood.is_direct:
            return None
        return self.values - self._model

    def _measure_beyond_standards(self) -> np.ndarray:
        """Return each spectrum's sum of squares outside the standards' span, less the noise's.

        A matrix's components can turn freely, so even a fitted interferent is not told apart.
        """
        rows = self._model.reshape(len(self._model), -1)
        variance = infer_variance(self.fit, self.fit.n_observed)
        if self._residuals is not None:
            residuals = np.nan_to_num(self._residuals).reshape(rows.shape)
            rows = rows + residuals
            variance = np.mean(residuals[self.is_standard] ** 2)

        standards = rows[self.is_standard]
        _, sizes, axes = np.linalg.svd(standards, full_matrices=False)
        is_seen = sizes**2 > _ABOVE_NOISE * variance * noise_edge(*standards.shape)
        within = rows @ axes[is_seen].T
        outside = np.sum((rows - within @ axes[is_seen]) ** 2, axis=1)
        # The span has the standards' noise in it, and more so for a sample that is far from them.
        leverage = np.sum((within / sizes[is_seen]) ** 2, axis=1)
        of_noise = variance * (math.sqrt(rows.shape[1]) + 2) ** 2 * (1 + leverage)
        return np.maximum(outside - _BEYOND_THE_STANDARDS * of_noise, 0)

    def _measure_patterns(self, residuals: np.ndarray) -> np.ndarray:
        """Return the sum of squares of each sample's pattern, beyond what the standards leave."""
        patterns = np.array([measure_pattern(residual) for residual in residuals])
        energies = np.sum(self._model.reshape(len(patterns), -1) ** 2, axis=1)
        # A model's own faults grow with the signal.
        growth = np.maximum(energies / (energies[self.is_standard].max() or 1), 1)
        usual = patterns[self.is_standard].max() * growth
        return np.maximum(patterns - _BEYOND_THE_STANDARDS * usual, 0)

    def measure_foreign(self) -> np.ndarray:
        """Return the sum of squares, (I,), of what each unknown holds and the fit cannot separate.

        It does not average out as noise does, and as much again may have gone into the scores.
        """
        shape = self.fit.shape
        if is_matrix(shape) and self.fit.likelihood.is_direct and math.prod(shape) <= _MOST_ENTRIES:
            return self._measure_beyond_standards() * ~self.is_standard
        if self._residuals is None:
            return np.zeros(len(self.is_standard))
        return self._measure_patterns(self._residuals)

    def _measure_shifted_share(self, residuals: np.ndarray, mode: int) -> float:
        """Return the share of the residual that lies along each sample's own slope in this mode."""
        slopes = np.gradient(self._model, axis=mode) * ~np.isnan(residuals)
        slopes = slopes / (np.linalg.norm(slopes, axis=(1, 2), keepdims=True) + 1e-300)
        along = np.nansum(slopes * residuals, axis=(1, 2))
        return float(along @ along / (np.nansum(residuals**2) or 1))

    def _measure_unshared(self, residuals: np.ndarray, mode: int) -> float:
        """Return the share of the residual that profiles of each sample's own would leave.

        They lie along this mode, and keep the loadings of the other. Noise leaves a share of one.
        """
        spectra = unscale_terms(self.fit).factors[3 - mode][:, self.fit.supported[3 - mode]]
        length, rank = spectra.shape
        if length < 2 * rank:
            return 1.0
        rows = np.moveaxis(np.nan_to_num(residuals), 3 - mode, -1).reshape(-1, length)
        within = np.sum((rows @ np.linalg.qr(spectra)[0]) ** 2) / (np.sum(rows**2) or 1)
        return float((1 - within) * length / (length - rank))

    def _shows_shift(self, residuals: np.ndarray, mode: int) -> bool:
        """Return whether the residual is of small shifts along a mode, or else of large ones."""
        if self.fit.shape[mode] < _LEAST_LENGTH:
            return False
        are_small = self._measure_shifted_share(residuals, mode) > _SHIFTED_SHARE
        return are_small or self._measure_unshared(residuals, mode) < _LEFT_BY_OWN_PROFILES

    def find_shifted_mode(self, blocks: Sequence[int]) -> int | None:
        """Return the mode along which peaks shift, in a tensor that PARAFAC2 could fit.

        A fit leaves a shift in its residual, or else spends a twin of one of ``blocks`` on it.
        """
        shape = self.fit.shape
        if len(shape) != 3 or is_matrix(shape):
            return None
        for mode in (1, 2):
            if self._residuals is not None and self._shows_shift(self._residuals, mode):
                return mode
        return find_shifted_twins(self.fit, blocks)
