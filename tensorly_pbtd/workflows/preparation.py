"""All that comes before a fit's last sweeps: the open choices, and the start."""

from __future__ import annotations

from typing import NamedTuple

from ..io.preprocessing import Preprocessing, first_steps
from ..model.state import State
from ..search.fitting import Problem, find_start
from .centring import centre_scores
from .likelihood import choose_likelihood
from .models import find_mode_of_smooth_offsets, pose_problem
from .request import Request
from .smoothness import find_smooth_modes
from .unmixing import pose_unmixing


class Prepared(NamedTuple):
    """A problem and a state to fit it from. Its data have been through ``steps``."""

    problem: Problem
    state: State
    steps: Preprocessing | None = None
    has_smooth_offsets: bool = False


def _choose_and_start(request: Request) -> tuple[Problem, State]:
    best = choose_likelihood(request)
    if request.smooth is None and (modes := find_smooth_modes(request, best.choice, best.state)):
        problem = pose_problem(request.changed(smooth=modes), best.choice)
        return problem, find_start(problem)
    return best.problem, best.state


def preprocess(request: Request) -> tuple[Request, Preprocessing | None]:
    """Return the request for the centred and scaled tensor, and those steps if there are any."""
    if not request.center and request.scale is None:
        return request, None
    along = find_mode_of_smooth_offsets(request)
    steps = first_steps(request.given, request.center, request.scale, along)
    return request.changed(given=steps.applied(request.given)), steps


def prepare_fit(request: Request) -> Prepared:
    """Return the problem for the centred and scaled tensor, with all that was left open chosen."""
    if request.spectral_mode is not None:
        problem, shade = pose_unmixing(request, request.spectral_mode)
        return Prepared(problem, find_start(problem), shade)
    preprocessed, steps = preprocess(request)
    problem, state = _choose_and_start(preprocessed)
    if steps is None:
        return Prepared(problem, state)
    center, along = request.center, find_mode_of_smooth_offsets(request)
    model = problem.model.with_fixed(problem.fixed_modes)
    if model.transform and model.smooth_modes and request.smooth is None:
        named = request.changed(smooth=model.smooth_modes)
        if find_mode_of_smooth_offsets(named) is not None:
            return prepare_fit(named)
    if (
        model.transform
        and along is None
        and len(center) == 1
        and model.families[center[0]].uncertain
    ):
        state = centre_scores(state, center[0], model)
    return Prepared(problem, state, steps, along is not None)
