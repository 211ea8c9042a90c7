"""From a request to the model and the setup that the search solves."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from ...data.residuals import other_modes
from ...data.tensor import Data
from ...parts.cores.diagonal import DiagonalCore
from ...parts.cores.family import CoreFamily
from ...parts.cores.gaussian import GaussianCore
from ...parts.cores.nonnegative import NonNegativeCore
from ...parts.cores.precisions import CORE_PRIORS
from ...parts.cores.rates import RateCore
from ...parts.factors.gamma import GammaFactor
from ...parts.factors.nonnegative import NonNegative
from ...parts.factors.normal import Normal
from ...parts.factors.orthonormal import Orthonormal
from ...parts.factors.precisions import FactorPriors
from ...parts.factors.smooth import make_smooth
from ...parts.likelihoods.poisson import Poisson
from ...parts.likelihoods.registry import likelihood_class
from ...parts.likelihoods.sparse_poisson import SparsePoisson
from ...parts.model import Model
from ...parts.offsets import Offsets, SmoothOffsets
from ...parts.priors import CORE_RATE, Priors
from ...parts.squared_error import MOST_PAIRED_ELEMENTS
from ...runtime.memory import require_memory
from ...search.fitting import Setup
from ...search.given import fitted_into
from ...search.limits import StructureLimits
from ...search.residuals import Choice
from .request import CombinationError, Draft, Request


def draft_model(request: Request, choice: Choice) -> Draft:
    """Return the parts of the model with this likelihood, unless they do not combine."""
    kind = likelihood_class(choice.name, choice.groups, request.given.sigma is not None)
    noisy = {mode for group in choice.groups for mode in group}
    families = []
    for mode, family in enumerate(request.constraints):
        is_rowwise = kind.entrywise or mode in noisy or request.smooth
        usual = Normal() if is_rowwise else Orthonormal()
        families.append(family or (usual if request.spectral_mode is None else NonNegative()))
    request.check(draft := Draft(request, choice, kind, families, request.smooth or ()))
    return draft


def choose_first_likelihood(request: Request) -> Choice:
    """Return the likelihood that was asked for, or the one to try first."""
    name, groups = request.choice
    scale = request.scale
    if name == "auto":
        name = "gaussian" if request.given.exposure is None else "poisson"
    # Scaling makes even noise uneven, and the noisiest slices would pass for components.
    if scale is not None and request.limits.ranks is None and all(scale not in g for g in groups):
        with suppress(CombinationError):
            return draft_model(request, Choice(name, tuple(sorted((*groups, (scale,)))))).choice
    return Choice(name, groups)


def _choose_core(draft: Draft) -> type[CoreFamily]:
    request = draft.request
    limits = draft.request.limits
    if any(family.signed for family in draft.families):
        if request.nonnegative_core:
            return NonNegativeCore
        return GaussianCore
    wide = [[width for width in rank if width > 1] for rank in limits.ranks or ()]
    are_matrices = len(wide) > 0 and max(map(len, wide)) < 3 <= len(limits.shape)
    if not are_matrices or draft.choice.name == "bernoulli":
        adds_up = request.nonnegative_core or limits.is_cp or issubclass(draft.likelihood, Poisson)
        if adds_up:
            return NonNegativeCore
        return GaussianCore
    are_square = any(wide) and all(not widths or widths == widths[:1] * 2 for widths in wide)
    is_free = not request.fixed_modes and all(family.scalable for family in draft.families)
    if are_square and is_free and request.core_prior == "sparse":
        return DiagonalCore
    return NonNegativeCore


def _require_room_for_weights(limits: StructureLimits, reason: str) -> None:
    """Refuse weights if the products of all pairs of columns would not fit in memory."""
    rows = sum(n * width**2 for n, width in zip(limits.shape, limits.widths, strict=True))
    partial = max(limits.widths) ** 2 * math.prod(limits.shape) / max(limits.shape)
    require_memory(8 * (8 * rows + partial), f"A fit with {reason}", "Lower the rank.")


def _adapt_to_sparse(model: Model, request: Request) -> Model:
    limits = request.limits
    if not model.likelihood.has_scale:
        gammas = (GammaFactor(),) * len(limits.shape)
        return Model(gammas, RateCore(model.core.prior), SparsePoisson(additive=True))
    if request.given.array.fill == 0:
        return model
    rows = sum(n * width**2 for n, width in zip(limits.shape, limits.widths, strict=True))
    require_memory(8 * 8 * rows, "A sparse fit with missing entries", "Lower the rank.")
    # An orthonormal factor counts each hole as an entry, which would swamp the few that are listed.
    return replace(model, families=tuple(Normal() if f.orthonormal else f for f in model.families))


def build_model(draft: Draft) -> Model:
    """Return the model with its default rates."""
    request = draft.request
    families = list(draft.families)
    core = _choose_core(draft)
    priors = request.priors
    size = sum(map(math.prod, request.limits.ranks or ()))
    for mode, axis in request.axes.items():
        families[mode] = make_smooth(families[mode], axis)
    for mode, matrix in enumerate(priors.concentration or ()):
        if matrix is not None and matrix.any():
            families[mode] = replace(families[mode], concentration=matrix)  # type: ignore[call-arg]
    is_sampled = request.inference == "sampling" and not all(f.orthonormal for f in families)
    if core is NonNegativeCore or is_sampled:
        what = f"A {'sampled' if is_sampled else 'non-negative'} core of {size:,} elements"
        require_memory(8 * (len(families) + 3) * size**2, what, "Lower the rank.")
    additive = not any(family.signed for family in families)
    model = Model(
        tuple(families),
        core(CORE_PRIORS[request.core_prior](priors.core_shape)),
        draft.likelihood(priors.noise_shape, groups=draft.choice.groups, additive=additive),
        FactorPriors(priors.factor_shape, priors.factor_rate),
    )
    if request.given.is_sparse:
        return _adapt_to_sparse(model, request)
    if model.likelihood.entrywise:
        _require_room_for_weights(request.limits, "a weight for each entry")
    return model


def _limit_for(limits: StructureLimits, model: Model) -> StructureLimits:
    """Return limits with a small core under weights, and no orthogonal factor wider than tall."""
    if model.likelihood.entrywise:
        limits = replace(limits, max_elements=MOST_PAIRED_ELEMENTS)
    widths = list(limits.widths)
    for mode, (family, length) in enumerate(zip(model.families, limits.shape, strict=True)):
        if family.orthogonal and widths[mode] > length:
            if limits.ranks is not None:
                raise ValueError(
                    f"'orthogonal' factors cannot have {widths[mode]} columns in mode {mode}, "
                    f"whose length is {length}. Lower the rank, or use another constraint there."
                )
            widths[mode] = length
    return replace(limits, widths=tuple(widths), max_blocks=min(limits.max_blocks, *widths))


def _convert_rates(model: Model, priors: Priors, data: Data) -> Model:
    """Return the model with its priors' rates in the engine's units for these data."""
    prior = model.core.prior
    noise = model.likelihood.for_data(data)
    # Where a precision is a product of several variables, they share its units equally.
    root = 1 / len(model.families) if prior.name == "ard" else 1
    if priors.core_rate is None:
        core_rate = CORE_RATE * data.noise_level**root
    else:
        core_rate = priors.core_rate / data.scale ** (2 * root)
    if priors.noise_rate is not None:
        noise = replace(
            noise, rate=priors.noise_rate / data.scale ** (2 / (len(noise.groups) or 1))
        )
    core = replace(model.core, prior=replace(prior, rate=core_rate))
    return replace(model, core=core, likelihood=noise)


def find_mode_of_smooth_offsets(request: Request) -> int | None:
    """Return the longest smooth mode that is not centred across, if there are holes to bridge."""
    modes = [mode for mode in request.axes if request.center and mode not in request.center]
    if not modes or request.data.complete:
        return None
    return max(modes, key=request.limits.shape.__getitem__)


def _choose_offsets(request: Request, model: Model) -> Offsets | None:
    """Return the offsets to fit, or None if there are none or the plain means are exact."""
    center = request.center
    data = request.data
    is_plain = model.is_homoscedastic and request.choice.name != "auto"
    if not center or (len(center) == 1 and is_plain and data.complete):
        return None
    group = other_modes(center, len(data.shape))
    if (mode := find_mode_of_smooth_offsets(request)) is None:
        return Offsets(group).for_data(data)
    return SmoothOffsets(group, mode=mode, axis=request.axes[mode]).for_data(data)


def set_up_model(request: Request, model: Model) -> Setup:
    """Return the setup of fitting this model to the request's data."""
    limits = _limit_for(request.limits, model)
    fixed = request.fixed_modes
    if not isinstance(request.init, str):  # refuses one that does not fit, before any pass
        fitted_into(request.init, limits, model.with_fixed(fixed), reorient=False)
    data = model.likelihood.prepared(request.data)
    if model.smooth_modes and not data.complete:  # the holes must be integrated out
        _require_room_for_weights(limits, "smooth with missing entries")
        limits = replace(limits, max_elements=MOST_PAIRED_ELEMENTS)
    model = _convert_rates(model, request.priors, data)
    model = replace(model, transform=_choose_offsets(request, model))
    start = request.init, request.warm, request.n_init
    return Setup(data, model, limits, request.rng, *start, fixed)


def set_up_fit(request: Request, choice: Choice) -> Setup:
    """Return the setup under this likelihood, or raise ``CombinationError``."""
    draft = draft_model(request, choice)
    setup = set_up_model(request, build_model(draft))
    request.check(draft._replace(has_holes=not setup.data.complete))
    return setup


def set_up_if_possible(request: Request, choice: Choice) -> Setup | None:
    with suppress(CombinationError):
        return set_up_fit(request, choice)
    return None
