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
    """A prepared fit is a setup with all its choices made, and a state to sweep from.

    Attributes
    ----------
    setup : the data, the model and the limits on its structure
    state : the start
    steps : the centring and scaling that ``setup.data`` have been through, or None
    has_smooth_offsets : whether the offsets have a smooth prior along some mode
    """

    setup: Setup
    state: State
    steps: Preprocessing | None = None
    has_smooth_offsets: bool = False


def _choose_and_start(request: Request) -> tuple[Setup, State]:
    """Return a setup and its start, having chosen the likelihood and then the smooth modes."""
    best = choose_likelihood(request)
    if request.smooth is None:
        smooth_modes = find_smooth_modes(request, best.choice, best.state)
        if smooth_modes:
            setup = set_up_fit(request.changed(smooth=smooth_modes), best.choice)
            return setup, find_start(setup)
    return best.setup, best.state


def preprocess(request: Request) -> tuple[Request, Preprocessing | None]:
    """Return the request for the centred and scaled tensor, and those steps if there are any."""
    if not request.center and request.scale is None:
        return request, None
    smooth_mode = find_mode_of_smooth_offsets(request)
    steps = first_steps(request.given, request.center, request.scale, smooth_mode)
    return request.changed(given=steps.applied(request.given)), steps


def prepare_fit(request: Request) -> Prepared:
    """Return the setup and the start for a request, with all that was left open chosen.

    The setup's data are centred and scaled, or in an unmixed scene divided by any shade.
    """
    if request.spectral_mode is not None:
        setup, shade = set_up_unmixing(request, request.spectral_mode)
        return Prepared(setup, find_start(setup), shade)

    preprocessed, steps = preprocess(request)
    setup, state = _choose_and_start(preprocessed)
    if steps is None:
        return Prepared(setup, state)

    has_smooth_offsets = find_mode_of_smooth_offsets(request) is not None
    model = setup.model.with_fixed(setup.fixed_modes)
    if model.transform and model.smooth_modes and request.smooth is None:
        # The smooth modes were found after the centring. If they change it, begin again.
        with_smooth_modes = request.changed(smooth=model.smooth_modes)
        if find_mode_of_smooth_offsets(with_smooth_modes) is not None:
            return prepare_fit(with_smooth_modes)

    if model.transform and not has_smooth_offsets and len(request.center) == 1:
        centred_mode = request.center[0]
        if model.families[centred_mode].uncertain:
            state = centre_scores(state, centred_mode, model)
    return Prepared(setup, state, steps, has_smooth_offsets)
