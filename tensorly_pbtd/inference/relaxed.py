"""A detour through a smooth prior on the cores, for block terms whose sweeps crawl.

The sparse prior rewards each core element that is exactly zero, and rotation makes a few in every
block. A long step loses them all at once, so only short ones raise the ELBO.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..data.tensor import Data
from ..parts.cores.precisions import Scale, Sparse
from ..parts.model import Model
from ..parts.state import State
from . import gauss_newton
from .ascent import Stopping, ascend
from .gauge import evidence_of


def can_relax(model: Model, state: State) -> bool:
    """Return whether the detour can help: the prior is sparse, and long steps are possible."""
    sparse = model.core.shrinks and isinstance(model.core.prior, Sparse)
    return sparse and not state.structure.is_cp and gauss_newton.applies(model, state)


def _change_prior(state: State, old: Model, new: Model) -> State:
    """Start the cores under a new prior, from what the data said of them under the old one."""
    unshrunk, evidence = evidence_of(state, old)
    core = new.core.start(state.structure, unshrunk, evidence)
    return replace(state, core=core, elbo=-np.inf)


def relaxed(state: State, data: Data, model: Model, stopping: Stopping) -> State:
    """Return a state to sweep from, near the optimum under one precision for each block."""
    prior = Scale(model.core.prior.shape, model.core.prior.rate)
    smooth = replace(model, core=replace(model.core, prior=prior))
    start = _change_prior(state, old=model, new=smooth)
    optimum = ascend(start, data, smooth, stopping).state
    return _change_prior(optimum, old=smooth, new=model)
