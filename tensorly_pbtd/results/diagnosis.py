"""How well a fit describes its data, and which slices it does not."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..data.batches import find_separate_batches
from ..data.entries import Entries
from ..data.tensor import Data
from ..inference.scoring import weighted_data
from ..inference.uncertainty import observed_grams
from ..io.labels import name_slice
from ..parts.factors.fixed import Fixed
from ..runtime.notices import warn
from ..structure.terms import Terms
from . import degeneracy, outliers
from .batches import describe_separate_batches
from .consistency import Consistency, core_consistency
from .containers import plotting
from .fit import Fit
from .identifiability import describe_overlap
from .posterior import mean_terms, noise_groups
from .residuals import (
    predict_entries,
    squared_residuals,
    standardise_squares,
    sum_weighted_squares,
    with_moments,
)
from .scoring_model import held_model
from .summary import Table

#: Above this core consistency, Bro and Kiers call a model clearly trilinear.
CONSISTENT = 85.0
#: The advice names at most this many outlying slices.
_MOST_NAMED = 10
#: Noise with this correlation between neighbours makes a smooth loading's error a third larger.
_CORRELATED = 0.3
#: Correlations are skipped for a tensor of more entries than this, if so few of them have values
#: that hardly any are neighbours.
_MOST_VISITED = 2**24
#: The fewest pairs of neighbours for a correlation. With fewer, chance comes near ``_CORRELATED``.
_LEAST_PAIRS = 200
#: The note that explains the table's column "variation".
_VARIATION = (
    "variation is each one's sum of squares over the data's; where they overlap, these need not "
    "add up, and differ from the summary's shares, which do"
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """A diagnosis says how well a fit describes its data, and which slices stand out.

    ``diagnose`` returns it, and it prints as advice. Switched-off components are left out.

    Attributes
    ----------
    explained_variance : float
        One less the residuals' sum of squares over the data's, after any centring and scaling.
    components : tuple of int
        The numbers of the components or blocks in use.
    percentage_variation : array
        The sum of squares of each of those, in percent of the data's; under a link, of the model's.
    core_consistency : float or None
        In percent, with the fit's weights, as TLViz has it. None for a single Tucker block, and for
        blocks whose subspaces overlap so far that a true model would fail too.
    nway_consistency : float or None
        The same as the N-way toolbox has it, from which the usual thresholds come.
    degenerate : list of pairs
        Components that cancel each other.
    leverage, residuals : array
        For each first-mode slice: its leverage, and its share of the squared residuals.
    outliers : list of int
        The first-mode slices, counted from 0, that are fitted badly or have extreme leverage.
    """

    explained_variance: float
    components: tuple[int, ...]
    percentage_variation: np.ndarray
    core_consistency: float | None
    degenerate: list[tuple[int, int]]
    leverage: np.ndarray
    residuals: np.ndarray
    outliers: list[int]
    nway_consistency: float | None = None
    # The fit that was diagnosed.
    _fit: Fit = field(kw_only=True)
    # For each mode, the correlation between neighbouring residuals.
    _correlations: np.ndarray = field(kw_only=True)
    # The warning about batches that no observed entry links, if there are any.
    _unlinked: str | None = field(default=None, kw_only=True)

    def _name(self, index: int) -> str:
        """Return what messages and plots call this slice of the first mode."""
        return name_slice(self._fit.labels, 0, index)

    def _describe_structure(self) -> Iterator[str]:
        """Yield the lines of advice on whether the components can be interpreted."""
        yield f"explained variance {self.explained_variance:.2%}"
        if self.core_consistency is not None and len(self.components) > 1:
            yield self._describe_consistency(self.core_consistency)
        if self._unlinked:
            yield self._unlinked
        if self.degenerate:
            yield degeneracy.describe(self.degenerate, self._fit)
        overlap = describe_overlap(self._fit)
        if overlap:
            yield overlap

    def _describe_consistency(self, tlviz: float) -> str:
        """Return the line on core consistency. The verdict rests on N-way's form, if known."""
        figures = f"{tlviz:.1f}% as in TLViz"
        judged = tlviz
        if self.nway_consistency is not None:
            judged = self.nway_consistency
            figures += f", {judged:.1f}% as in N-way"
        if judged < CONSISTENT:
            verdict = "the components interact, or are much alike; select_rank tells more"
        else:
            verdict = "the data agree with this structure"
        return f"core consistency {figures}: {verdict}"

    def _describe_residuals(self) -> Iterator[str]:
        """Yield the lines of advice on correlated residuals and on outlying slices."""
        modes = self._fit.mode_names
        mode = int(np.argmax(self._correlations))
        if self._correlations[mode] > _CORRELATED:
            yield (
                f"neighbouring residuals along {modes[mode]} correlate at "
                f"{self._correlations[mode]:.2f}: error bars assume independent noise, so they are "
                "too narrow"
            )
        if not self.outliers:
            yield f"no slice along {modes[0]} stands out"
            return
        names = ", ".join(map(self._name, self.outliers[:_MOST_NAMED]))
        if len(self.outliers) > _MOST_NAMED:
            names += ", ..."
        has_own_noise = (0,) in noise_groups(self._fit.posterior.noise)
        if has_own_noise:
            remedy = "noisy ones already count for less"
        else:
            remedy = "if they are bad samples, leave them out or try noise=[0]"
        yield f"outlying slices along {modes[0]}, counted from 0: {names}. Inspect them: {remedy}"

    def _table(self) -> Table:
        """Return the advice, above a row for each component or block in use."""
        advice = [*self._describe_structure(), *self._describe_residuals()]
        if self._fit.likelihood.is_direct and len(self.components) > 1:
            advice.append(_VARIATION)
        noun = "component" if self._fit.model == "cp" else "block"
        rows = [
            [str(block), f"{percentage:.3g}%"]
            for block, percentage in zip(self.components, self.percentage_variation, strict=True)
        ]
        return Table("Diagnosis", advice, [noun, "variation"], rows)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, **options: Any) -> Any:
        """Draw the figure of :func:`tensorly_pbtd.plotting.plot_diagnosis`. It needs Matplotlib."""
        return plotting().plot_diagnosis(self, **options)


def _sum_over_neighbours(fit: Fit, entries: Entries) -> np.ndarray:
    """Return one tile's sums over the pairs of adjacent standardised residuals.

    Each mode has three: the pairs' products, their mean squares, and their number. The result is
    flat, as ``Data.totals`` needs it.
    """
    signs = np.sign(entries.values - predict_entries(fit, entries))
    errors = signs * np.sqrt(standardise_squares(fit, entries))
    sums = np.zeros((errors.ndim, 3))
    for axis, mode in enumerate(entries.axes):
        along = np.moveaxis(errors, axis, 0)
        products = along[1:] * along[:-1]
        are_observed = products != 0  # the residual of a missing entry is zero
        squares = np.sum(along[1:] ** 2 + along[:-1] ** 2, where=are_observed) / 2
        sums[mode] = products.sum(), squares, are_observed.sum()
    return sums.ravel()


def _correlate_neighbours(fit: Fit, data: Data) -> np.ndarray:
    """Return the correlation between adjacent residuals along each mode.

    It is zero where there are too few pairs, or where the residuals are only rounding error.
    """
    if data.size > max(_MOST_VISITED, _LEAST_PAIRS * data.n_values):
        return np.zeros(len(data.shape))
    sums = with_moments(fit, data).totals(partial(_sum_over_neighbours, fit))
    products, squares, n_pairs = sums.reshape(-1, 3).T
    exceeds_rounding = fit.relative_error**2 > data.floor
    is_known = (n_pairs >= _LEAST_PAIRS) & exceeds_rounding
    return np.divide(products, squares, out=np.zeros(len(n_pairs)), where=is_known)


def consistency_of(fit: Fit, data: Data) -> Consistency:
    """Return the core consistency of the fit's supported columns, under its own noise weights."""
    if not fit.supported[0].any():
        return Consistency()
    held = held_model(fit, 0)
    terms = mean_terms(fit.pruned().posterior)
    if fit.likelihood.is_direct:
        variance = fit.relative_error**2 * data.sum_squares / data.n_observed
    else:
        # The terms are not on the data's scale, so the noise is the same share of their own size.
        variance = fit.relative_error**2 * degeneracy.block_products(fit).sum() / data.size
    return core_consistency(weighted_data(held, data), terms, held.weights, variance)


def _find_outliers(fit: Fit, data: Data, terms: Terms) -> list[int]:
    """Return the first-mode slices that are fitted badly, or that have too much influence."""
    squares, counts = sum_weighted_squares(fit, data, 0)
    rounding_variance = data.floor * data.sum_squares / data.n_observed + 1e-300
    is_outlier = outliers.badly_fitted(squares, counts, rounding_variance)
    is_observed = counts > 0
    scores = terms.factors[0][np.ix_(is_observed, fit.supported[0])]
    is_outlier[is_observed] |= outliers.influential(scores)
    return np.flatnonzero(is_outlier).tolist()


def measure_percentages(fit: Fit, data: Data, terms: Terms) -> np.ndarray:
    """Return the sum of squares of each block in use, in percent of the data's.

    Only the observed entries count, since a component may be large where nothing was measured.
    With a link or an exposure, the percentages are of the whole model's sum of squares instead.
    """
    products = degeneracy.block_products(fit)
    if not fit.likelihood.is_direct:  # the components are not on the data's scale
        return 100 * products.diagonal() / products.sum()
    energies = products.diagonal()
    scores = terms.factors[0]
    if not data.complete:
        # The inner products, over the observed entries, between the first-mode columns' terms.
        pairs = np.einsum("ir,irs,is->rs", scores, observed_grams(data, terms, 0), scores)
        columns = [terms.structure.columns[0][t] for t in degeneracy.blocks_in_use(fit)]
        energies = np.array([pairs[own, own].sum() for own in columns])
    return 100 * energies / (data.sum_squares or 1.0)


def diagnose(fit: Fit, data: Data) -> Diagnosis:
    """Return the diagnosis of a fit, and warn of batches that no observed entry links.

    ``data`` is the fitted tensor as ``residuals.measured`` returns it.
    """
    terms = mean_terms(fit.posterior)
    squares = squared_residuals(fit, data)
    total = data.sum_squares or 1.0

    # A smooth or fixed mode ties its slices together even where no observed entry does.
    fixed_modes = [mode for mode, q in enumerate(fit.posterior.factors) if q.family == Fixed.name]
    batches = find_separate_batches(data, skipped=(*fit.smooth_modes, *fixed_modes))
    unlinked = None
    if batches:
        unlinked = describe_separate_batches(batches, fit.labels)
        warn(unlinked)

    consistency = consistency_of(fit, data)
    return Diagnosis(
        explained_variance=float(1 - squares.sum() / total),
        components=tuple(degeneracy.blocks_in_use(fit).tolist()),
        percentage_variation=measure_percentages(fit, data, terms),
        core_consistency=consistency.tlviz,
        nway_consistency=consistency.nway,
        degenerate=degeneracy.degenerate_pairs(fit),
        leverage=outliers.leverage(terms.factors[0][:, fit.supported[0]]),
        residuals=squares / (squares.sum() or 1.0),
        outliers=_find_outliers(fit, data, terms),
        _fit=fit,
        _correlations=_correlate_neighbours(fit, data),
        _unlinked=unlinked,
    )
