"""What visits on any day change in a setup: the smooth family, and the start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...distributions.curves import CurveBasis
from ...parts.factors.curves import Curves
from ...parts.factors.smooth import SmoothNormal
from ...search.fitting import Setup
from ...search.visits import Visits
from .request import Request

#: The components along which the visits' dispersion is measured. It must not follow the rank that
#: is fitted, or the ELBOs of different ranks would not compare.
_PROBED_COMPONENTS = 3
#: How many times the usual tolerance is enough. Offsets on hundreds of days creep for hundreds of
#: sweeps more, which predict no better.
_SLACK = 25.0


def _may_start_from_visits(setup: Setup, visits: Visits) -> bool:
    """Return whether this is plain CP of a given rank, whose start was left to the search."""
    is_automatic = isinstance(setup.init, str) and setup.init == "auto" and setup.n_init is None
    is_free = all(family.signed and not family.pinned for family in setup.model.families)
    limits = setup.limits
    is_given = limits.is_cp and limits.ranks is not None and not setup.fixed_modes
    has_room = limits.max_blocks <= min(visits.values.shape)
    return is_automatic and is_free and is_given and has_room and setup.model.likelihood.has_scale


def adapt_to_visits(setup: Setup, request: Request) -> Setup:
    """Return the setup with curves in a smooth mode that holds irregular visits, if there is one.

    Gibbs chains and non-negative columns have only the usual smooth prior.
    """
    model = setup.model
    if len(model.smooth_modes) != 1 or request.inference == "sampling":
        return setup
    (mode,) = model.smooth_modes
    family = model.families[mode]
    if not isinstance(family, SmoothNormal) or family.prior != "constant":
        return setup
    visits = Visits.find(setup.data, mode)
    if visits is None:
        return setup

    basis = CurveBasis(family.axis)
    is_centred = bool(request.center)
    dispersion = 1.0
    if model.likelihood.has_scale:
        n_probed = min(_PROBED_COMPONENTS, *visits.values.shape)
        dispersion = visits.fit(n_probed, basis, is_centred, np.random.default_rng(0)).dispersion
    families = list(model.families)
    families[mode] = Curves(basis=basis, dispersion=dispersion)
    model = replace(model, families=tuple(families))
    setup = replace(setup, model=model, slack=max(setup.slack, _SLACK))
    if not _may_start_from_visits(setup, visits):
        return setup
    start = visits.fit(setup.limits.max_blocks, basis, is_centred, setup.rng)
    return replace(setup, init=visits.as_terms(start, setup.data.scale), warm=True)
