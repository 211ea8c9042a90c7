"""From a request to the model and the setup that the search solves.

There are three stages, which ``set_up_fit`` runs in turn. ``draft_model`` chooses the factor
families and the class of the likelihood. ``build_model`` adds the core and the priors.
``set_up_model`` joins that model to the data, and is the first stage to read them.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from ...data.residuals import other_modes
from ...data.tensor import Data
from ...io.axes import read_positions
from ...parts.cores.diagonal import DiagonalCore
from ...parts.cores.family import CoreFamily
from ...parts.cores.gaussian import GaussianCore
from ...parts.cores.nonnegative import NonNegativeCore
from ...parts.cores.precisions import CORE_PRIORS
from ...parts.cores.rates import RateCore
from ...parts.factors.family import Family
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
from .visits import adapt_to_visits


def draft_model(request: Request, choice: Choice) -> Draft:
    """Return the factor families and the class of likelihood that this choice leads to.

    A mode with no constraint gets a default family. ``CombinationError`` is raised if the parts
    cannot be fitted together.
    """
    has_sigma = request.given.sigma is not None
    likelihood = likelihood_class(choice.name, choice.groups, has_sigma)
    noisy_modes = {mode for group in choice.groups for mode in group}

    families: list[Family] = []
    for mode, constraint in enumerate(request.constraints):
        if constraint is not None:
            families.append(constraint)
        elif request.spectral_mode is not None:
            families.append(NonNegative())
        elif likelihood.entrywise or mode in noisy_modes or request.smooth:
            # Each row needs a posterior of its own, which an orthonormal factor does not give.
            families.append(Normal())
        else:
            families.append(Orthonormal())

    draft = Draft(request, choice, likelihood, families, request.smooth or ())
    request.check(draft)
    return draft


def choose_first_likelihood(request: Request) -> Choice:
    """Return the likelihood that was asked for, or with ``"auto"`` the one to try first.

    If a mode is scaled and the rank is left open, each slice of that mode also gets a noise level
    of its own, where the other arguments allow it.
    """
    name, groups = request.choice
    if name == "auto":
        name = "gaussian" if request.given.exposure is None else "poisson"

    # Scaling makes even noise uneven, and the noisiest slices would pass for components.
    scaled_mode = request.scale
    is_rank_open = request.limits.ranks is None
    if scaled_mode is not None and is_rank_open and all(scaled_mode not in g for g in groups):
        with_scaled_mode = tuple(sorted((*groups, (scaled_mode,))))
        with suppress(CombinationError):
            return draft_model(request, Choice(name, with_scaled_mode)).choice
    return Choice(name, groups)


def _choose_core(draft: Draft) -> type[CoreFamily]:
    """Return the family of the cores: Gaussian, non-negative, or non-negative and diagonal."""
    request = draft.request
    limits = request.limits
    if any(family.signed for family in draft.families):
        if request.nonnegative_core:
            return NonNegativeCore
        return GaussianCore

    # From here on no factor is signed. A core is a matrix if at most two of its widths exceed one.
    wide_ranks = [[width for width in rank if width > 1] for rank in limits.ranks or ()]
    are_matrices = len(wide_ranks) > 0 and max(map(len, wide_ranks)) < 3 <= len(limits.shape)
    if not are_matrices or draft.choice.name == "bernoulli":
        if request.nonnegative_core or limits.is_cp or issubclass(draft.likelihood, Poisson):
            return NonNegativeCore
        return GaussianCore

    wide_blocks = [widths for widths in wide_ranks if widths]
    are_square = bool(wide_blocks) and all(widths == [widths[0]] * 2 for widths in wide_blocks)
    are_scales_free = not request.fixed_modes and all(family.scalable for family in draft.families)
    if are_square and are_scales_free and request.core_prior == "sparse":
        return DiagonalCore
    return NonNegativeCore


def _count_column_pairs(limits: StructureLimits) -> int:
    """Return how many products of two columns there are in all rows of all factors."""
    return sum(length * width**2 for length, width in zip(limits.shape, limits.widths, strict=True))


def _require_room_for_weights(limits: StructureLimits, reason: str) -> None:
    """Refuse weights if the products of all pairs of columns would not fit in memory.

    ``reason`` completes the words "A fit with" in the error message.
    """
    n_pairs = _count_column_pairs(limits)
    # A partial contraction has each pair of columns for each fibre along the longest mode.
    partial_size = max(limits.widths) ** 2 * math.prod(limits.shape) / max(limits.shape)
    require_memory(8 * (8 * n_pairs + partial_size), f"A fit with {reason}", "Lower the rank.")


def _adapt_to_sparse(model: Model, request: Request) -> Model:
    """Return the model to fit to a tensor that is kept as a list of its entries.

    Counts get Gamma factors and the sparse Poisson likelihood. Where the entries that are not
    listed are missing, normal factors take the place of orthonormal ones.
    """
    limits = request.limits
    if not model.likelihood.has_scale:
        gammas = (GammaFactor(),) * len(limits.shape)
        return Model(gammas, RateCore(model.core.prior), SparsePoisson(additive=True))
    if request.given.array.fill == 0:
        return model

    n_pairs = _count_column_pairs(limits)
    require_memory(8 * 8 * n_pairs, "A sparse fit with missing entries", "Lower the rank.")
    # An orthonormal factor counts each hole as an entry, which would swamp the few that are listed.
    families = tuple(Normal() if family.orthonormal else family for family in model.families)
    return replace(model, families=families)


def _add_factor_priors(draft: Draft) -> list[Family]:
    """Return the draft's families with their rows' places, any smoothness and any concentration."""
    request = draft.request
    families = list(draft.families)
    for mode, family in enumerate(families):
        if family.ordered:
            families[mode] = family.placed_at(read_positions(request.given.get_coordinates(mode)))
    for mode, axis in request.axes.items():
        families[mode] = make_smooth(families[mode], axis)
    for mode, matrix in enumerate(request.priors.concentration or ()):
        if matrix is not None and matrix.any():
            families[mode] = replace(families[mode], concentration=matrix)  # type: ignore[call-arg]
    return families


def _require_room_for_core(limits: StructureLimits, is_sampled: bool) -> None:
    """Refuse a sampled or non-negative core if the pairs of its elements would not fit."""
    size = sum(map(math.prod, limits.ranks or ()))
    kind = "sampled" if is_sampled else "non-negative"
    n_bytes = 8 * (len(limits.shape) + 3) * size**2
    require_memory(n_bytes, f"A {kind} core of {size:,} elements", "Lower the rank.")


def build_model(draft: Draft) -> Model:
    """Return the whole model for a draft, unless it would not fit in memory.

    The priors on the cores and the noise still have their default rates, since the true ones
    depend on the data. ``set_up_model`` sets them.
    """
    request = draft.request
    priors = request.priors
    core_family = _choose_core(draft)
    families = _add_factor_priors(draft)

    is_sampled = request.inference == "sampling" and not all(f.orthonormal for f in families)
    if core_family is NonNegativeCore or is_sampled:
        _require_room_for_core(request.limits, is_sampled)

    core = core_family(CORE_PRIORS[request.core_prior](priors.core_shape))
    additive = not any(family.signed for family in families)
    likelihood = draft.likelihood(priors.noise_shape, groups=draft.choice.groups, additive=additive)
    factor_priors = FactorPriors(priors.factor_shape, priors.factor_rate)
    model = Model(tuple(families), core, likelihood, factor_priors)

    if request.given.is_sparse:
        return _adapt_to_sparse(model, request)
    if model.likelihood.entrywise:
        _require_room_for_weights(request.limits, "a weight for each entry")
    return model


def _narrow_limits(limits: StructureLimits, model: Model) -> StructureLimits:
    """Return the limits on the structure, narrowed to what this model can fit.

    A weight for each entry needs a small core. An orthogonal factor can have no more columns than
    rows: a rank that was left open is cut to that, and one that was given is refused.
    """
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
    """Return the model with its priors' rates in the engine's units for these data.

    The user's rates are in the data's own units, and the engine divides the data by
    ``data.scale``. The default rate for the cores follows the data's rough noise level.
    """
    prior = model.core.prior
    likelihood = model.likelihood.for_data(data)

    # Where a precision is a product of several variables, they share its units equally.
    root = 1 / len(model.families) if prior.name == "ard" else 1
    if priors.core_rate is None:
        core_rate = CORE_RATE * data.noise_level**root
    else:
        core_rate = priors.core_rate / data.scale ** (2 * root)

    if priors.noise_rate is not None:
        n_variables = len(likelihood.groups) or 1
        noise_rate = priors.noise_rate / data.scale ** (2 / n_variables)
        likelihood = replace(likelihood, rate=noise_rate)

    core = replace(model.core, prior=replace(prior, rate=core_rate))
    return replace(model, core=core, likelihood=likelihood)


def find_mode_of_smooth_offsets(request: Request) -> int | None:
    """Return the mode along which the offsets get a smooth prior, or None if they get none.

    It is the longest smooth mode that is not centred across. Only centred data with holes to
    bridge have one.
    """
    modes = [mode for mode in request.axes if request.center and mode not in request.center]
    if not modes or request.data.complete:
        return None
    return max(modes, key=request.limits.shape.__getitem__)


def _choose_offsets(request: Request, model: Model) -> Offsets | None:
    """Return the offsets to fit, or None if there are none or the plain means are exact.

    The plain means are exact for complete data with one noise level, centred across one mode.
    """
    center = request.center
    data = request.data
    has_one_noise_level = model.is_homoscedastic and request.choice.name != "auto"
    if not center or (len(center) == 1 and has_one_noise_level and data.complete):
        return None

    group = other_modes(center, len(data.shape))
    mode = find_mode_of_smooth_offsets(request)
    if mode is None:
        return Offsets(group).for_data(data)
    return SmoothOffsets(group, mode=mode, axis=request.axes[mode]).for_data(data)


def set_up_model(request: Request, model: Model) -> Setup:
    """Return the setup for fitting this model to the request's data.

    The model gains the rates of its priors and any offsets, which depend on those data.
    """
    limits = _narrow_limits(request.limits, model)
    fixed_modes = request.fixed_modes
    if not isinstance(request.init, str):
        # This refuses an init that does not suit the structure, before any pass over the data.
        fitted_into(request.init, limits, model.with_fixed(fixed_modes), reorient=False)

    data = model.likelihood.prepared(request.data)
    if model.smooth_modes and not data.complete:  # the holes must be integrated out
        _require_room_for_weights(limits, "smooth with missing entries")
        limits = replace(limits, max_elements=MOST_PAIRED_ELEMENTS)

    model = _convert_rates(model, request.priors, data)
    model = replace(model, transform=_choose_offsets(request, model))
    setup = Setup(
        data,
        model,
        limits,
        request.rng,
        init=request.init,
        warm=request.warm,
        n_init=request.n_init,
        fixed_modes=fixed_modes,
    )
    return adapt_to_visits(setup, request)


def set_up_fit(request: Request, choice: Choice) -> Setup:
    """Return the setup under this likelihood, or raise ``CombinationError``."""
    draft = draft_model(request, choice)
    setup = set_up_model(request, build_model(draft))
    # Whether there are holes is known only once the data have been read.
    request.check(draft._replace(has_holes=not setup.data.complete))
    return setup


def set_up_if_possible(request: Request, choice: Choice) -> Setup | None:
    """Return the setup under this likelihood, or None if the other arguments rule it out."""
    with suppress(CombinationError):
        return set_up_fit(request, choice)
    return None
