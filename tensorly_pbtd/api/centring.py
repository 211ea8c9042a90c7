"""Offsets that are fitted with the model.

With holes or weights, a fibre's observed mean is not its offset: the holes hide part of the model.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data.preprocessing import Preprocessing, fibre_means, first_steps
from ..data.tensor import Data
from ..inference.ascent import Stopping, ascend
from ..model.state import State
from ..search.fitting import Problem
from .problems import Request

# The first search sees the errors of the observed means as components, so a second one follows.
_SEARCHES = 2
_MOST_TURNS, _SWEEPS_A_TURN = 200, 3
_SETTLED = 1e-4  # an offset's mean squared change, over its variance


class Start(NamedTuple):
    problem: Problem
    state: State
    steps: Preprocessing | None = None


def _residual_means(problem: Problem, state: State, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """And the precision of each, in the engine's units."""
    likelihood = problem.model.likelihood
    working = likelihood.working_data(problem.data, state.noise)
    weights = likelihood.weights(state.noise, len(working.shape))
    means, totals = fibre_means(working, mode, state.terms, weights)
    return means, totals * likelihood.precision(state.noise)


def _in_units_of(old: Data, new: Data) -> Data:
    ratio = (new.scale / old.scale) ** 2
    return replace(new, scale=old.scale, sum_squares=new.sum_squares * ratio, floor=old.floor)


def _settled(request: Request, problem: Problem, state: State, steps: Preprocessing) -> Start:
    """Sweeps in turns with the offsets, which also take the model's own mean along the mode."""
    mode, model = steps.center, problem.model.with_fixed(problem.fixed_modes)
    assert mode is not None
    for _ in range(_MOST_TURNS):
        state = ascend(state, problem.data, model, Stopping(_SWEEPS_A_TURN)).state
        shift, precision = _residual_means(problem, state, mode)
        factors = list(state.factors)
        if model.families[mode].uncertain:
            means = [
                u.mean(0, keepdims=True) if n == mode else u
                for n, u in enumerate(state.terms.factors)
            ]
            shift = shift + state.terms.with_factors(means).to_tensor() * (precision > 0)
            factors[mode] = factors[mode].moved(factors[mode].mean - means[mode])
        if np.mean(shift**2 * precision) < _SETTLED:
            break
        steps = replace(steps, offset=steps.offset + problem.data.scale * shift)
        data = _in_units_of(problem.data, steps.applied(request.given).measure())
        problem, state = replace(problem, data=data), replace(state, factors=tuple(factors))
        state = replace(state, noise=model.likelihood.moved_to(data, state), elbo=-np.inf)
    return Start(problem, state, steps)


def start(request: Request) -> Start:
    """The problem for the centred and scaled tensor, and a state to fit it from."""
    center, scale = request.preprocessed_modes
    if center is None and scale is None:
        return Start(*request.solve())
    request.check()
    steps = first_steps(request.given, center, scale)
    for _ in range(_SEARCHES):
        problem, state = request.on(steps.applied(request.given)).solve()
        if center is None or (problem.data.complete and problem.model.is_homoscedastic):
            break
        problem, state, settled = _settled(request, problem, state, steps)
        steps = settled or steps
    return Start(problem, state, steps)


def finished(problem: Problem, state: State, steps: Preprocessing) -> tuple[Preprocessing, float]:
    """With the offsets' variances; and how many times too small they have made the noise's."""
    if steps.center is None:
        return steps, 1.0
    data, precision = problem.data, _residual_means(problem, state, steps.center)[1]
    seen = precision > 0
    bias = data.n_observed / max(data.n_observed - int(seen.sum()), 1)
    variance = bias * data.scale**2 / np.where(seen, precision, 1)
    # A fibre with nothing observed is like the others.
    offset = np.where(seen, steps.offset, steps.offset[seen].mean())
    variance = np.where(seen, variance, steps.offset[seen].var())
    return replace(steps, offset=offset, offset_variance=variance), bias
