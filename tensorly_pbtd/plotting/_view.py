"""The part of a decomposition that is worth drawing, with its credible intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from ..io.labels import Labels
from ..models.blocks.result import BlockResult
from ..parts.factors.gamma import GammaFactor
from ..results.containers import terms_of
from ..results.fit import Fit
from ..results.posterior import CorePosterior, FactorPosterior, gamma_parameters, mean_terms
from ..runtime.notices import warn
from ..structure.checks import as_level, is_whole
from ..structure.terms import Terms


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def _interval(q: FactorPosterior | CorePosterior, level: float, std: np.ndarray) -> np.ndarray:
    """Return the ends of each entry's central interval, stacked, and widened to ``std``."""
    tails = np.array([1 - level, 1 + level]) / 2
    if q.draws is not None:
        return np.quantile(q.draws, tails, axis=0)
    tails = tails.reshape(2, *(1,) * q.mean.ndim)
    if isinstance(q, FactorPosterior) and q.family == GammaFactor.name:
        shape, scale = gamma_parameters(replace(q, std=std))
        return special.gammaincinv(shape, tails) * scale
    ends = q.mean + special.ndtri(tails) * std
    widening = std / np.where(q.std > 0, q.std, np.inf)
    if q.shift is None:
        if getattr(q, "concentration", None) is None:
            return ends
        return np.clip(ends, -1, 1)
    # The floor turns the exponential and uniform limits into truncated normals just like them.
    upper = 1.0 if q.family == "uniform" else np.inf
    spread = q.std > 0
    precision = np.maximum(q.precision[spread], 1e-8 / q.std[spread] ** 2)
    centre = q.shift[spread] / precision
    scale = precision**-0.5
    ends[:, spread] = stats.truncnorm.ppf(
        tails.reshape(2, 1), -centre / scale, (upper - centre) / scale, centre, scale
    )
    return np.clip(q.mean + widening * (ends - q.mean), 0, upper)


@dataclass(frozen=True, eq=False)
class View:
    """``columns[t][n]`` lists the columns in use of block ``t`` in mode ``n``.

    Blocks that are switched off have no entry, and the others keep the summary's numbers.
    """

    terms: Terms
    columns: dict[int, list[np.ndarray]]
    fit: Fit | None
    level: float | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.terms.factors)

    @property
    def labels(self) -> Labels | None:
        if self.fit:
            return self.fit.labels
        return None

    @property
    def is_cp(self) -> bool:
        return self.terms.structure.is_cp

    def name(self, block: int) -> str:
        return f"{'component' if self.is_cp else 'block'} {block}"

    def core(self, block: int) -> np.ndarray:
        """The block's core, cut down to the columns in use."""
        layout = self.terms.structure
        local = [at - layout.columns[n][block].start for n, at in enumerate(self.columns[block])]
        return layout.cores(self.terms.core)[block][np.ix_(*local)]

    def shares(self, mode: int) -> np.ndarray:
        """Each column's part of the core elements' summed energy."""
        layout = self.terms.structure
        lengths = layout.element_products([np.sum(u**2, axis=0) for u in self.terms.factors])
        energy = (self.terms.core / (np.abs(self.terms.core).max() or 1)) ** 2 * lengths
        return layout.column_sums(energy, mode) / (energy.sum() or 1)

    def core_interval(self) -> np.ndarray | None:
        if self.fit is None or self.level is None:
            return None
        return _interval(self.fit.posterior.core, self.level, self.fit.marginals.core.std)

    def factor_interval(self, mode: int) -> np.ndarray | None:
        if self.fit is None or self.level is None:
            return None
        std = self.fit.marginals.factors[mode].std
        return _interval(self.fit.posterior.factors[mode], self.level, std)

    @property
    def caption(self) -> str | None:
        """The level and the kind of the intervals, if any are drawn."""
        if self.fit is None or self.level is None or not self.columns:
            return None
        kind = "bootstrap intervals" if self.fit.bootstrap else "credible intervals of the model"
        return f"{percent(self.level)} {kind}"

    def chosen(self, blocks: Any) -> list[int]:
        """The blocks that the caller asked for; by default all in use."""
        if blocks is None:
            return list(self.columns)
        numbers = list(blocks) if np.iterable(blocks) else [blocks]
        if not numbers or not all(is_whole(t) and t in self.columns for t in numbers):
            raise ValueError(
                f"blocks must be among those in use, {list(self.columns)}, but is {blocks!r}."
            )
        return list(dict.fromkeys(map(int, numbers)))


def view_of(decomposition: Any, level: float | None) -> View:
    fit = None
    if isinstance(decomposition, BlockResult):
        if decomposition._is_intact():
            fit = decomposition._fit
        elif level is not None:
            warn("This result was changed after the fit, so it is drawn without its intervals.")
    if fit:
        return view_of_fit(fit, level)
    return _make_view(terms_of(decomposition), None, level)


def view_of_fit(fit: Fit, level: float | None) -> View:
    return _make_view(mean_terms(fit.posterior), fit, level)


def _make_view(terms: Terms, fit: Fit | None, level: float | None) -> View:
    level = None if level is None else as_level(level)
    layout = terms.structure
    if fit:
        supported = list(fit.supported)
    else:
        nonzero = [np.count_nonzero(u, axis=0) for u in terms.factors]
        alive = layout.element_products(nonzero) * (terms.core != 0)
        supported = [layout.column_sums(alive, n) > 0 for n in range(layout.order)]
    columns = {}
    for t in range(len(layout.ranks)):
        owners = zip(supported, layout.column_blocks, strict=True)
        in_use = [np.flatnonzero(on & (owner == t)) for on, owner in owners]
        if all(map(len, in_use)):
            columns[t] = in_use
    return View(terms, columns, fit, level)
