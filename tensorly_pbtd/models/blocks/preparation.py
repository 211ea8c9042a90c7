"""All that comes before a fit's last sweeps: the open choices, and the start."""

from __future__ import annotations

from typing import NamedTuple

from ...io.preprocessing import Preprocessing, first_steps
from ...parts.state import State
from ...search.fitting import Setup, find_start
from .building import find_mode_of_smooth_offsets, set_up_fit
from .centring import centre_scores
from .likelihood import choose_likelihood
from .request import Request
from .smoothness import find_smooth_modes
from .unmixing import set_up_unmixing


class Prepared(NamedTuple):
    """A setup and a state to fit it from. Its data have been through ``steps``."""

    setup: Setup
    state: State
    steps: Preprocessing | None = None
    has_smooth_offsets: bool = False


def _choose_and_start(request: Request) -> tuple[Setup, State]:
    best = choose_likelihood(request)
    if request.smooth is None and (modes := find_smooth_modes(request, best.choice, best.state)):
        setup = set_up_fit(request.changed(smooth=modes), best.choice)
        return setup, find_start(setup)
    return best.setup, best.state


def preprocess(request: Request) -> tuple[Request, Preprocessing | None]:
    """Return the request for the centred and scaled tensor, and those steps if there are any."""
    if not request.center and request.scale is None:
        return request, None
    along = find_mode_of_smooth_offsets(request)
    steps = first_steps(request.given, request.center, request.scale, along)
    return request.changed(given=steps.applied(request.given)), steps


def prepare_fit(request: Request) -> Prepared:
    """Return the setup for the centred and scaled tensor, with all that was left open chosen."""
    if request.spectral_mode is not None:
        setup, shade = set_up_unmixing(request, request.spectral_mode)
        return Prepared(setup, find_start(setup), shade)
    preprocessed, steps = preprocess(request)
    setup, state = _choose_and_start(preprocessed)
    if steps is None:
        return Prepared(setup, state)
    center = request.center
    along = find_mode_of_smooth_offsets(request)
    model = setup.model.with_fixed(setup.fixed_modes)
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
    return Prepared(setup, state, steps, along is not None)
