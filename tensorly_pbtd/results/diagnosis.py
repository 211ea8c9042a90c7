"""How well a fit describes its data, and which slices it does not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from ..data.entries import Entries, spread_over
from ..data.reading import Input, require_observed
from ..data.tensor import Data
from ..inference.scoring import weighted_data
from ..structure.terms import Terms
from . import degeneracy, outliers
from .consistency import core_consistency
from .containers import plotting
from .fit import Fit
from .held import held_model, measured_for
from .posterior import mean_terms, noise_groups
from .summary import Table

#: Below these, Bro and Kiers call a model doubtful, and invalid.
CONSISTENT, INCONSISTENT = 85.0, 50.0
_MOST_NAMED = 10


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
        In percent, with the fit's weights. None for a single Tucker block.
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
    _fit: Fit = field(kw_only=True)

    def _name(self, index: int) -> str:
        labels = self._fit.labels
        values = None if labels is None or labels.is_counted(0) else labels.coordinates[0]
        return str(index) if values is None else f"{index} ({values[index]})"

    def _advice(self) -> list[str]:
        lines, consistency = (
            [f"explained variance {self.explained_variance:.2%}"],
            self.core_consistency,
        )
        if consistency is not None:
            verdict = "the data agree with this structure"
            if consistency < CONSISTENT:
                doubt = "doubtful" if consistency >= INCONSISTENT else "not valid"
                verdict = f"this structure is {doubt}; select_rank looks for one that is"
            lines.append(f"core consistency {consistency:.1f}%: {verdict}")
        if self.degenerate:
            lines.append(degeneracy.describe(self.degenerate, self._fit))
        if not self.outliers:
            return [*lines, "no slice of the first mode stands out"]
        names = ", ".join(map(self._name, self.outliers[:_MOST_NAMED]))
        names += ", ..." if len(self.outliers) > _MOST_NAMED else ""
        is_weighted = (0,) in noise_groups(self._fit.posterior.noise)
        remedy = "then leave them out or try noise=[0]"
        remedy = "though noisy ones already count for less" if is_weighted else remedy
        return [*lines, f"outlying slices: {names}. Inspect them, {remedy}"]

    def _table(self) -> Table:
        parts = zip(self.components, self.percentage_variation, strict=True)
        header = ["component" if self._fit.model == "cp" else "block", "variation"]
        return Table("Diagnosis", self._advice(), header, [[str(t), f"{v:.3g}%"] for t, v in parts])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self, **options: Any) -> Any:
        """The figure of :func:`tensorly_pbtd.plotting.plot_diagnosis`; it needs Matplotlib."""
        return plotting().plot_diagnosis(self, **options)


def measured(fit: Fit, given: Input) -> Data:
    """The tensor as the model sees it, in its own units."""
    steps = fit.preprocessing
    data = measured_for(fit, given if steps is None else steps.applied(given))
    require_observed(data)
    return replace(data, scale=1.0, sum_squares=data.sum_squares * data.scale**2)


def _squared_residuals(fit: Fit, entries: Entries) -> np.ndarray:
    return (
        entries.values - fit.likelihood.family.inverse_link(entries.mean)
    ) ** 2 * entries.observed


def _standardised(fit: Fit, entries: Entries) -> np.ndarray:
    """Over the variance that the likelihood expects, but for the slice's own noise level."""
    noise, fitted = fit.posterior.noise, fit.likelihood
    groups = [
        (g, p) for g, p in zip(noise_groups(noise), noise.precision, strict=False) if 0 not in g
    ]
    precision = spread_over(entries, [g for g, _ in groups], [p for _, p in groups])
    expected = fitted.family.inverse_link(entries.mean)
    variance = fitted.family.variance_function(expected, fitted.parameters)
    return _squared_residuals(fit, entries) * entries.precision * precision / variance


def slice_sums(fit: Fit, data: Data, function: Callable[[Fit, Entries], np.ndarray]) -> np.ndarray:
    return data.mapped(data.moments(mean_terms(fit.posterior))).sums(partial(function, fit), (0,))


def squared_residuals(fit: Fit, data: Data) -> np.ndarray:
    """For each first-mode slice."""
    if fit.likelihood.link == "identity":
        return data.squares(mean_terms(fit.posterior), [None] * len(fit.shape), 0)
    return slice_sums(fit, data, _squared_residuals)


def consistency_of(fit: Fit, data: Data) -> float | None:
    if not fit.supported[0].any():
        return None
    held = held_model(fit, 0)
    return core_consistency(
        weighted_data(held, data), mean_terms(fit.pruned().posterior), held.weights
    )


def _flagged(fit: Fit, data: Data, terms: Terms) -> list[int]:
    squares, counts = slice_sums(fit, data, _standardised), data.counts(0)
    floor = data.floor * data.sum_squares / data.n_observed + 1e-300
    scores = terms.factors[0][:, fit.supported[0]]
    flags = outliers.badly_fitted(squares, counts, floor) | outliers.influential(scores)
    return np.flatnonzero(flags).tolist()


def _percentages(fit: Fit, data: Data, terms: Terms) -> np.ndarray:
    """Over the observed entries, since a component may be large where nothing was measured."""
    products = degeneracy.block_products(fit)
    if fit.likelihood.link != "identity":  # the components are not on the data's scale
        return 100 * products.diagonal() / products.sum()
    energies, scores = products.diagonal(), terms.factors[0]
    if not data.complete:
        pairs = np.einsum("ir,irs,is->rs", scores, data.row_grams(terms, 0), scores)
        columns = [terms.structure.columns[0][t] for t in degeneracy.blocks_in_use(fit)]
        energies = np.array([pairs[own, own].sum() for own in columns])
    return 100 * energies / (data.sum_squares or 1.0)


def diagnose(fit: Fit, data: Data) -> Diagnosis:
    terms, squares = mean_terms(fit.posterior), squared_residuals(fit, data)
    total = data.sum_squares or 1.0
    return Diagnosis(
        explained_variance=float(1 - squares.sum() / total),
        components=tuple(degeneracy.blocks_in_use(fit).tolist()),
        percentage_variation=_percentages(fit, data, terms),
        core_consistency=consistency_of(fit, data),
        degenerate=degeneracy.degenerate_pairs(fit),
        leverage=outliers.leverage(terms.factors[0][:, fit.supported[0]]),
        residuals=squares / (squares.sum() or 1.0),
        outliers=_flagged(fit, data, terms),
        _fit=fit,
    )
