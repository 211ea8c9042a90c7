"""``smooth="auto"``: which modes' loadings, fitted with no regard to their order, are smooth."""

from __future__ import annotations

from ..data.tensor import Data
from ..distributions.autoregression import Axis
from ..model.state import State
from .settings import CHOICES


def is_smooth(state: State, data: Data, mode: int, axis: Axis) -> bool:
    part = axis.part(data.counts(mode) > 0)
    if len(part.order) < CHOICES.least_smooth_slices:
        return False
    loadings = state.factors[mode].mean[:, state.supported_columns()[mode]]
    return part.evidence(loadings) > CHOICES.smooth_evidence
