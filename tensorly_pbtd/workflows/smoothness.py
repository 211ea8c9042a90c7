"""``smooth="auto"``: which modes' loadings, fitted with no regard to their order, are smooth."""

from __future__ import annotations

from ..io.axes import axis_of
from ..model.state import State
from ..search.residuals import Choice
from ..search.settings import CHOICES
from .models import pose_if_possible
from .request import Request


def _is_smooth(request: Request, state: State, mode: int) -> bool:
    part = axis_of(request.given, mode).part(request.data.counts(mode) > 0)
    if len(part.order) < CHOICES.least_smooth_slices:
        return False
    loadings = state.factors[mode].mean[:, state.supported_columns()[mode]]
    return part.evidence(loadings) > CHOICES.smooth_evidence


def find_smooth_modes(request: Request, choice: Choice, state: State) -> tuple[int, ...]:
    """Return the modes along which this fit, which has none, is smooth and is allowed to be."""
    return tuple(
        mode
        for mode, length in enumerate(request.given.shape)
        if length > 1
        and mode not in request.fixed_modes
        and _is_smooth(request, state, mode)
        and pose_if_possible(request.changed(smooth=(mode,)), choice)
    )
