"""A sweep for sparse counts, which shares each count out among the parts of its rate.

The bound has E[log of a sum] >= log of the sum of exp E[log part]. With Gamma factors every update
is then exact, and visits only the listed entries.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.sparse import SparseData
from ..model.cores.rates import RateCore
from ..model.factors.gamma import geometric_mean, posterior
from ..model.likelihoods.sparse_poisson import TINY, allocated, exposure, rates_of
from ..model.model import Model
from ..model.state import Factor, State
from ..model.statistics import RowStatistics
from ..structure.terms import Terms

_MOST_UPDATES = 500
_SETTLED = 1e-6  # a loading's squared change over its variance


def _with_factor(terms: Terms, mode: int, factor: np.ndarray) -> Terms:
    return terms.with_factors(factor if n == mode else u for n, u in enumerate(terms.factors))


def allocation_sweep(state: State, data: SparseData, model: Model) -> State:
    structure, factors, means = state.structure, list(state.factors), state.terms
    logs = means.with_factors(map(geometric_mean, factors))
    for mode in (mode for mode in data.modes if model.families[mode].learnt):
        counts = allocated(logs, data, mode, rates_of(logs, data))
        statistics = RowStatistics(counts, exposure(means, data, mode))
        factors[mode] = model.families[mode].update(
            factors[mode], statistics, model.context(state, mode)
        )
        means = _with_factor(means, mode, factors[mode].mean)
        logs = _with_factor(logs, mode, geometric_mean(factors[mode]))
    rates, total = rates_of(logs, data), exposure(means, data, None)
    if not (structure.is_cp and model.learnt):  # otherwise the factors have taken up the scale
        logs = replace(logs, core=allocated(logs, data, None, rates) / (total + TINY))
        rates = rates_of(logs, data)
    assert isinstance(model.core, RateCore)
    core = model.core.of_counts(structure, logs.core, logs.core * total)
    elbo = data.values @ np.log(rates) - core.mean @ total + state.noise.constant
    elbo += sum(factor.entropy for factor in factors) + model.core.bound(structure, core)
    return replace(state, factors=tuple(factors), core=core, elbo=float(elbo))


def new_rows(
    means: Terms, logs: Terms, data: SparseData, mode: int, prior: tuple[np.ndarray, np.ndarray]
) -> Factor:
    """The loadings of new slices, under the fitted prior and with all else held."""
    rows = np.broadcast_to(prior[0] / prior[1], (data.shape[mode], len(prior[0])))
    exposed, factor = exposure(_with_factor(means, mode, rows), data, mode), Factor.point(rows)
    # As in a fit, plain means come first. Geometric ones hold on to the first allocation.
    for summary in (lambda q: q.mean, geometric_mean):
        for _ in range(_MOST_UPDATES):
            logs, before = _with_factor(logs, mode, summary(factor)), factor.mean
            factor = posterior(allocated(logs, data, mode, rates_of(logs, data)), exposed, *prior)
            if np.all((factor.mean - before) ** 2 <= _SETTLED * factor.variance):
                break
    return factor
