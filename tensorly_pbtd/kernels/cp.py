"""A whole CP fit in one compiled call, by least squares or variationally."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..extension import get_extension
from ..runtime.threads import raise_if_stopped, side_by_side
from .fit import CPFit
from .problem import CPProblem

# Multiplications between two looks at Ctrl-C, which take a few hundredths of a second.
_WORK_AT_ONCE = 2**25
# What the calls of a sweep cost on the smallest tensor, in the same unit.
_LEAST_COST = 2**12


def fit_cp(
    problem: CPProblem,
    start: CPFit,
    *,
    is_variational: bool,
    max_sweeps: int,
    tolerance: float,
    is_accelerated: bool = True,
) -> CPFit:
    """Return the fit that sweeps reach from ``start``. The ELBO never falls on the way.

    It ends when two sweeps running each gain less than ``tolerance`` nats. Other threads can run
    meanwhile, and Ctrl-C stops it. Without ``is_accelerated``, each sweep is a plain one of the
    engine.
    """
    ascent = get_extension().Ascent(
        problem.compiled,
        np.ascontiguousarray(start.columns, dtype=float),
        np.ascontiguousarray(start.weights, dtype=float),
        start.noise_precision,
        is_variational,
        tolerance,
        is_accelerated,
    )
    sweeps_at_once = 1 + _WORK_AT_ONCE // (problem.estimate_cost(start.rank) + _LEAST_COST)
    while ascent.n_sweeps < max_sweeps and not ascent.has_converged:
        raise_if_stopped()
        ascent.advance(min(sweeps_at_once, max_sweeps - ascent.n_sweeps))
    return CPFit(**ascent.describe())


def fit_all(
    problem: CPProblem,
    starts: Sequence[CPFit],
    is_variational: bool,
    max_sweeps: int,
    tolerance: float,
) -> list[CPFit]:
    """Return a fit from each start. They share the cores."""
    fit = partial(
        fit_cp, problem, is_variational=is_variational, max_sweeps=max_sweeps, tolerance=tolerance
    )
    return side_by_side([partial(fit, start) for start in starts])
