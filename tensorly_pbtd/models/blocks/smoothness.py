"""``smooth="auto"``: which modes' loadings, fitted with no regard to their order, are smooth."""

from __future__ import annotations

from ...io.axes import axis_of
from ...parts.state import State
from ...search.residuals import Choice
from .building import set_up_if_possible
from .request import Request

#: Observed slices below which no order can be told from chance.
_LEAST_SMOOTH_SLICES = 4
#: The log Bayes factor that a shuffled mode reaches less than once in a hundred times.
_SMOOTH_EVIDENCE = 5.0


def _is_smooth(request: Request, state: State, mode: int) -> bool:
    """Return whether the loadings of this mode's observed slices favour the smooth prior."""
    is_observed = request.data.counts(mode) > 0
    axis = axis_of(request.given, mode).part(is_observed)
    if len(axis.order) < _LEAST_SMOOTH_SLICES:
        return False
    loadings = state.factors[mode].mean[:, state.supported_columns()[mode]]
    return axis.evidence(loadings) > _SMOOTH_EVIDENCE


def find_smooth_modes(request: Request, choice: Choice, state: State) -> tuple[int, ...]:
    """Return the modes whose loadings are smooth, and that the request allows to be smooth.

    ``state`` is a fit under the likelihood ``choice``, made with no smooth mode.
    """
    modes = []
    for mode, length in enumerate(request.given.shape):
        if length <= 1 or mode in request.fixed_modes or not _is_smooth(request, state, mode):
            continue
        if set_up_if_possible(request.changed(smooth=(mode,)), choice) is not None:
            modes.append(mode)
    return tuple(modes)
