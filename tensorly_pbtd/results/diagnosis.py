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
from ..io.groups import name_slice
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
_MOST_NAMED = 10
#: Noise with this correlation between neighbours makes a smooth loading's error a third larger.
_CORRELATED = 0.3
_MOST_VISITED = 2**24  # entries, where so few have values that hardly any are neighbours
_LEAST_PAIRS = 200  # with fewer, chance alone comes near that
_VARIATION = (
    "variation is each one's sum of squares over the data's; where they overlap, these need not "
    "add up, and differ from the summary's shares, which do"
)


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What ``diagnose`` found. It prints as advice. Switched-off components are left out.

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
    _fit: Fit = field(kw_only=True)
    _correlations: np.ndarray = field(kw_only=True)
    _unlinked: str | None = field(default=None, kw_only=True)

    def _name(self, index: int) -> str:
        return name_slice(self._fit.labels, 0, index)

    def _on_the_structure(self) -> Iterator[str]:
        yield f"explained variance {self.explained_variance:.2%}"
        if (consistency := self.core_consistency) is not None and len(self.components) > 1:
            figures = f"{consistency:.1f}% as in TLViz"
            verdict = "the data agree with this structure"
            if self.nway_consistency is not None:
                consistency = self.nway_consistency
                figures += f", {consistency:.1f}% as in N-way"
            if consistency < CONSISTENT:
                verdict = "the components interact, or are much alike; select_rank tells more"
            yield f"core consistency {figures}: {verdict}"
        if self._unlinked:
            yield self._unlinked
        if self.degenerate:
            yield degeneracy.describe(self.degenerate, self._fit)
        if overlap := describe_overlap(self._fit):
            yield overlap

    def _on_the_residuals(self) -> Iterator[str]:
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
        names += ", ..." if len(self.outliers) > _MOST_NAMED else ""
        is_weighted = (0,) in noise_groups(self._fit.posterior.noise)
        remedy = "if they are bad samples, leave them out or try noise=[0]"
        remedy = "noisy ones already count for less" if is_weighted else remedy
        yield f"outlying slices along {modes[0]}, counted from 0: {names}. Inspect them: {remedy}"

    def _table(self) -> Table:
        parts = zip(self.components, self.percentage_variation, strict=True)
        header = ["component" if self._fit.model == "cp" else "block", "variation"]
        advice = [*self._on_the_structure(), *self._on_the_residuals()]
        if self._fit.likelihood.is_direct and len(self.components) > 1:
            advice.append(_VARIATION)
        return Table("Diagnosis", advice, header, [[str(t), f"{v:.3g}%"] for t, v in parts])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_diagnosis`; it needs Matplotlib."""
        return plotting().plot_diagnosis(self, **options)


def _neighbours(fit: Fit, entries: Entries) -> np.ndarray:
    """For each mode, over its pairs of adjacent residuals: the products, squares and number."""
    signs = np.sign(entries.values - predict_entries(fit, entries))
    errors = signs * np.sqrt(standardise_squares(fit, entries))
    sums = np.zeros((errors.ndim, 3))
    for axis, mode in enumerate(entries.axes):
        along = np.moveaxis(errors, axis, 0)
        products = along[1:] * along[:-1]
        paired = products != 0
        squares = np.sum(along[1:] ** 2 + along[:-1] ** 2, where=paired) / 2
        sums[mode] = products.sum(), squares, paired.sum()
    return sums.ravel()


def _correlations(fit: Fit, data: Data) -> np.ndarray:
    """Of adjacent residuals along each mode; zero where there are too few, or only rounding."""
    if data.size > max(_MOST_VISITED, _LEAST_PAIRS * data.n_values):
        return np.zeros(len(data.shape))
    entries = with_moments(fit, data)
    products, squares, pairs = entries.totals(partial(_neighbours, fit)).reshape(-1, 3).T
    is_known = (pairs >= _LEAST_PAIRS) & (fit.relative_error**2 > data.floor)
    return np.divide(products, squares, np.zeros(len(pairs)), where=is_known)


def consistency_of(fit: Fit, data: Data) -> Consistency:
    if not fit.supported[0].any():
        return Consistency()
    held = held_model(fit, 0)
    terms = mean_terms(fit.pruned().posterior)
    variance = fit.relative_error**2 * data.sum_squares / data.n_observed
    if not fit.likelihood.is_direct:  # the same share, on the scale of the terms
        variance = fit.relative_error**2 * degeneracy.block_products(fit).sum() / data.size
    return core_consistency(weighted_data(held, data), terms, held.weights, variance)


def _flagged(fit: Fit, data: Data, terms: Terms) -> list[int]:
    squares, counts = sum_weighted_squares(fit, data, 0)
    floor = data.floor * data.sum_squares / data.n_observed + 1e-300
    flags = outliers.badly_fitted(squares, counts, floor)
    seen = counts > 0
    flags[seen] |= outliers.influential(terms.factors[0][np.ix_(seen, fit.supported[0])])
    return np.flatnonzero(flags).tolist()


def measure_percentages(fit: Fit, data: Data, terms: Terms) -> np.ndarray:
    """Over the observed entries, since a component may be large where nothing was measured."""
    products = degeneracy.block_products(fit)
    if not fit.likelihood.is_direct:  # the components are not on the data's scale
        return 100 * products.diagonal() / products.sum()
    energies = products.diagonal()
    scores = terms.factors[0]
    if not data.complete:
        pairs = np.einsum("ir,irs,is->rs", scores, observed_grams(data, terms, 0), scores)
        columns = [terms.structure.columns[0][t] for t in degeneracy.blocks_in_use(fit)]
        energies = np.array([pairs[own, own].sum() for own in columns])
    return 100 * energies / (data.sum_squares or 1.0)


def diagnose(fit: Fit, data: Data) -> Diagnosis:
    terms = mean_terms(fit.posterior)
    squares = squared_residuals(fit, data)
    total = data.sum_squares or 1.0
    unlinked = None
    fixed = [mode for mode, q in enumerate(fit.posterior.factors) if q.family == Fixed.name]
    if batches := find_separate_batches(data, (*fit.smooth_modes, *fixed)):
        warn(unlinked := describe_separate_batches(batches, fit.labels))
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
        outliers=_flagged(fit, data, terms),
        _fit=fit,
        _correlations=_correlations(fit, data),
        _unlinked=unlinked,
    )
