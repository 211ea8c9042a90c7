"""How much of each source every sample holds, in a fit of any model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...io.internal_standards import InternalStandard
from ...models.parafac2.record import Parafac2Fit
from ...models.parafac2.twins import group_twins
from ...results.amounts import measure_blocks
from ...results.degeneracy import blocks_in_use
from ...results.fit import Fit
from ...results.likeness import infer_variance
from ...runtime.notices import warn
from .backgrounds import Backgrounds

#: A component is foreign if the standards' scores are within this many standard deviations of
#: zero, in root mean square. Noise gives one, and a little more under a constraint.
_WITHIN_NOISE = 2.5
#: A spectrum has mixed signs if the lesser one has this share of its squares. Noise gives less.
_MIXED_SIGNS = 0.05
#: Such a spectrum is worth a warning if it may have taken this share of the largest area.
_NOTICEABLE = 0.03

Record = Fit | Parafac2Fit


@dataclass(frozen=True, eq=False)
class Responses:
    """The responses are the size of each source in each sample, with the model's doubt about it.

    Attributes
    ----------
    blocks : (T,), the number of each source's component or block in the fit
    values, variances : (I, T)
    blank_variances : (I, T), for a sample that has none of the source, but is otherwise the same
    is_centred : whether a blank's response was moved away from zero
    """

    blocks: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    blank_variances: np.ndarray
    is_centred: bool

    def widened(self, variances: np.ndarray) -> Responses:
        """Return the responses with this further variance, (I,), in all those of each sample."""
        more = variances[:, None]
        return replace(
            self, variances=self.variances + more, blank_variances=self.blank_variances + more
        )

    def divided_by(self, internal: InternalStandard) -> Responses:
        """Return the responses over each sample's internal standard."""
        if self.is_centred:
            raise ValueError(
                "internal_standard divides each sample's signal, which center has moved away from "
                "zero. Fit without center."
            )
        divisors = internal.values[:, None]
        values = self.values / divisors
        of_divisors = (values * internal.stds[:, None] / divisors) ** 2
        return replace(
            self,
            values=values,
            variances=self.variances / divisors**2 + of_divisors,
            blank_variances=self.blank_variances / divisors**2,
        )


def _is_centred(fit: Fit) -> bool:
    return fit.preprocessing is not None and bool(fit.preprocessing.centred_modes)


def _measure_borrowing(found: Parafac2Fit, blocks: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return the area, (K, T), that each source may have lent to a spectrum of mixed signs.

    Beside spectra of one sign, such a one is a background less some of theirs. Only the profiles'
    cross products decide how much, and a background does not keep to those.
    """
    spectra = found.shared[:, blocks]
    positive_share = np.sum(np.maximum(spectra, 0) ** 2, axis=0) / np.sum(spectra**2, axis=0)
    is_mixed = np.minimum(positive_share, 1 - positive_share) > _MIXED_SIGNS
    amounts = np.abs(found.amounts[:, blocks])
    borrowed = np.hypot.reduce(amounts * is_mixed, axis=1)
    borrowing = np.outer(borrowed, np.abs(areas).sum(0) / amounts.sum(0) * ~is_mixed)

    strongest = np.argmax(amounts.max(0))
    if borrowing[:, strongest].max() > _NOTICEABLE * np.abs(areas[:, strongest]).max():
        warn(
            f"Component {blocks[is_mixed][0]} has a spectrum of mixed signs, so it may have taken "
            "area from the others, and their intervals are widened. If the data are peaks, fit "
            "them with constraints='nonneg'."
        )
    return borrowing


def _measure_runs(found: Parafac2Fit) -> Responses:
    """Return the areas, summed over the components that are one analyte."""
    groups = group_twins(found)
    areas, stds = found.measure_areas()
    # Twins trade area with each other, so their sum is as sure as the surer of them.
    values = np.column_stack([areas[:, group].sum(1) for group in groups])
    variances = np.column_stack([stds[:, group].min(1) ** 2 for group in groups])
    energies = np.sum(found.amounts**2, axis=0)
    blocks = np.array([group[np.argmax(energies[group])] for group in groups])
    variances = variances + _measure_borrowing(found, blocks, values) ** 2
    return Responses(blocks, values, variances, variances, _is_centred(found.projected))


def _allow_for_backgrounds(own: Responses, fit: Fit, is_standard: np.ndarray) -> Responses:
    """Return a CP fit's responses with what the interferents do to them, if it has any."""
    scores, *loadings = (factor[:, own.blocks] for factor in fit.terms.factors)
    lengths = [np.linalg.norm(factor, axis=0) for factor in loadings]
    scores = scores * fit.terms.core[own.blocks] * np.prod(lengths, axis=0)
    loadings = [factor / length for factor, length in zip(loadings, lengths, strict=True)]
    noise_variance = infer_variance(fit, fit.n_observed)

    overlaps = np.prod([factor.T @ factor for factor in loadings], axis=0)
    by_noise = noise_variance * np.linalg.pinv(overlaps).diagonal()
    is_foreign = np.mean(scores[is_standard] ** 2, axis=0) < _WITHIN_NOISE**2 * by_noise
    backgrounds = Backgrounds(scores, loadings, is_standard, is_foreign)
    if not is_foreign.any() or is_foreign.all() or not backgrounds.is_affordable:
        return own

    # A response is a score in the data's own units, which differ if they were scaled.
    units = np.divide(own.values, scores, out=np.ones_like(scores), where=scores != 0)
    variances, blank_variances = (
        np.maximum(own.variances, units**2 * noise_variance * backgrounds.measure_variances(blank))
        for blank in (False, True)
    )
    values = units * np.where(is_foreign, scores, backgrounds.cleared_scores)
    return replace(own, values=values, variances=variances, blank_variances=blank_variances)


def measure_responses(record: Record, is_standard: np.ndarray | None = None) -> Responses:
    """Return the responses of the sources in use. The standards tell which are interferents."""
    if isinstance(record, Parafac2Fit):
        return _measure_runs(record)
    blocks = blocks_in_use(record)
    # A bootstrap's shifts of all scores together cancel in the line.
    values, stds = (own[:, blocks] for own in measure_blocks(replace(record, bootstrap=None), 0))
    own = Responses(blocks, values, stds**2, stds**2, _is_centred(record))
    is_multilinear = record.terms.structure.is_cp and len(record.shape) > 2
    has_plain_noise = record.likelihood.is_direct and record.likelihood.family.has_scale
    if is_standard is None or own.is_centred or not (is_multilinear and has_plain_noise):
        return own
    return _allow_for_backgrounds(own, record, is_standard)
