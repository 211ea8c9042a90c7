"""From the options of a fit to the model that they describe."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.backends import to_host
from ..data.entries import Group
from ..data.memory import require_memory
from ..data.tensor import Data
from ..distributions.autoregression import Axis
from ..model.cores.diagonal import DiagonalCore
from ..model.cores.gaussian import GaussianCore
from ..model.cores.nonnegative import NonNegativeCore
from ..model.cores.precisions import CORE_PRIORS
from ..model.factors.family import Family
from ..model.factors.normal import Normal
from ..model.factors.orthonormal import Orthogonal, Orthonormal
from ..model.factors.precisions import FactorPriors
from ..model.factors.registry import parse_constraint
from ..model.factors.smooth import smoothed
from ..model.likelihoods.poisson import Poisson
from ..model.likelihoods.registry import likelihood_class
from ..model.model import Model
from ..model.priors import CORE_RATE, Priors
from ..model.squared_error import MOST_PAIRED_ELEMENTS
from ..search.limits import StructureLimits
from ..search.residuals import Choice
from ..structure.checks import as_choice, as_mode, as_modes
from .options import Options


class CombinationError(ValueError):
    """The likelihood does not combine with another argument."""


def noise_groups(noise: Any, order: int, names: tuple[str, ...]) -> tuple[Group, ...]:
    if noise is None or (isinstance(noise, str) and noise not in names):
        as_choice(noise or "homoscedastic", ("homoscedastic",), "noise, unless it lists modes,")
        return ()
    items = noise if isinstance(noise, list | tuple | set | range | np.ndarray) else [noise]
    groups = {as_modes(item, order, "noise", names) for item in items}
    for group in groups:
        if not 0 < len(group) < order:
            raise ValueError(
                f"noise has the tuple {group}, which must name some of the {order} modes but not "
                "all. For a variance for each entry, pass sigma or likelihood='student'."
            )
    return tuple(sorted(groups))


def _weighing(choice: Choice) -> str:
    """The argument that gives each entry a weight of its own."""
    if choice.name != "gaussian":
        return f"likelihood={choice.name!r}"
    return "noise with a tuple of modes" if any(len(g) > 1 for g in choice.groups) else "sigma"


def _families(
    constraints: Any, order: int, names: tuple[str, ...], noisy: dict[int, str], default: str | None
) -> list[Family]:
    """``noisy`` has the modes that cannot be orthonormal, each with the reason."""
    if constraints is None or isinstance(constraints, str):
        constraints = [constraints] * order
    elif isinstance(constraints, dict):
        given = {
            as_mode(mode, order, "constraints", names): text for mode, text in constraints.items()
        }
        constraints = [given.get(mode) for mode in range(order)]
    if not isinstance(constraints, list | tuple | np.ndarray) or len(constraints) != order:
        raise ValueError(
            f"constraints must be one string, or one for each of the {order} modes, but is "
            f"{constraints!r}."
        )
    families = [parse_constraint(default if text is None else text) for text in constraints]
    for mode, reason in noisy.items():
        if constraints[mode] is None:
            families[mode] = parse_constraint(default or Normal.name)
        elif families[mode].orthonormal:
            raise CombinationError(
                f"{reason} does not combine with {families[mode].name!r} factors in mode {mode}. "
                "Use 'normal' or 'nonneg' there."
            )
    return families


def _with_concentration(
    families: list[Family], given: Any, limits: StructureLimits
) -> list[Family]:
    if given is None:
        return families
    if limits.ranks is None:
        raise ValueError("Priors.concentration fixes the columns: give a rank, not 'auto'.")
    if not isinstance(given, list | tuple) or len(given) != len(families):
        raise ValueError(
            f"Priors.concentration needs a matrix or None for each of {len(families)} modes."
        )
    families = list(families)
    for mode, (family, matrix) in enumerate(zip(families, given, strict=True)):
        if matrix is None:
            continue
        matrix, wanted = to_host(matrix), (limits.shape[mode], limits.widths[mode])
        if (
            matrix.shape != wanted
            or matrix.dtype.kind not in "iuf"
            or not np.isfinite(matrix).all()
        ):
            raise ValueError(
                f"Priors.concentration[{mode}] must be finite, real and of shape {wanted}, but is "
                f"{matrix.dtype} of shape {matrix.shape}."
            )
        if not isinstance(family, Orthonormal):
            raise CombinationError(
                f"Priors.concentration does not combine with {family.name!r} factors (mode {mode})."
            )
        if matrix.any():
            families[mode] = replace(family, concentration=matrix.astype(float))
    return families


def within_model(limits: StructureLimits, model: Model) -> StructureLimits:
    """An orthogonal factor has no more columns than rows, and weights need a small core."""
    if model.likelihood.entrywise:
        limits = replace(limits, max_elements=MOST_PAIRED_ELEMENTS)
    widths = list(limits.widths)
    for mode, (family, length) in enumerate(zip(model.families, limits.shape, strict=True)):
        if isinstance(family, Orthogonal) and widths[mode] > length:
            if limits.ranks is not None:
                raise ValueError(
                    f"'orthogonal' factors cannot have {widths[mode]} columns in mode {mode}, "
                    f"whose length is {length}. Lower the rank, or use another constraint there."
                )
            widths[mode] = length
    return replace(limits, widths=tuple(widths), max_blocks=min(limits.max_blocks, *widths))


def _require_room_for_weights(limits: StructureLimits, reason: str) -> None:
    """Weights are contracted with the products of all pairs of columns and of core elements."""
    if (size := sum(map(math.prod, limits.ranks or ()))) > MOST_PAIRED_ELEMENTS:
        raise CombinationError(
            f"{reason} does not combine with more than {MOST_PAIRED_ELEMENTS:,} core elements, "
            f"and rank asks for {size:,}. Lower the rank."
        )
    rows = sum(n * width**2 for n, width in zip(limits.shape, limits.widths, strict=True))
    partial = max(limits.widths) ** 2 * math.prod(limits.shape) / max(limits.shape)
    require_memory(8 * (8 * rows + partial), f"A fit with {reason}", "Lower the rank.")


def _with_smoothness(families: list[Family], axes: Mapping[int, Axis]) -> list[Family]:
    families = list(families)
    for mode, axis in axes.items():
        if (family := smoothed(families[mode], axis)) is None:
            prior = getattr(families[mode], "prior", "constant").removeprefix("constant")
            raise CombinationError(
                f"smooth does not combine with {f'{families[mode].name} {prior}'.strip()!r} "
                f"factors in mode {mode}. Use 'normal' or 'nonneg' there, alone or with 'scale' "
                "or 'ard'."
            )
        families[mode] = family
    return families


def for_smooth_holes(limits: StructureLimits, model: Model) -> StructureLimits:
    """Filled holes would hold a smooth factor where it started, so they must be integrated out."""
    reason = "smooth with missing entries"
    for mode, family in enumerate(model.families):
        if family.orthonormal:
            raise CombinationError(
                f"{reason} does not combine with {family.name!r} factors in mode {mode}. Use "
                "'normal' or 'nonneg' there."
            )
    _require_room_for_weights(limits, reason)
    return replace(limits, max_elements=MOST_PAIRED_ELEMENTS)


def build_model(
    options: Options,
    choice: Choice,
    limits: StructureLimits,
    names: tuple[str, ...],
    axes: Mapping[int, Axis],
) -> Model:
    """The model, smooth along ``axes``, with its default rates; ``in_units`` puts the user's in."""
    order, priors = len(limits.shape), options.priors or Priors()
    kind = likelihood_class(choice.name, choice.groups, options.sigma is not None)
    if not kind.has_scale and (choice.groups or options.sigma is not None):
        raise CombinationError(
            f"likelihood={choice.name!r} has no noise level, so it does not combine with "
            f"{'noise' if choice.groups else 'sigma'}. Leave that out."
        )
    if options.exposure is not None and not issubclass(kind, Poisson):
        raise CombinationError(
            f"exposure is for counts, and does not combine with likelihood={choice.name!r}. Use "
            "'poisson', 'negative_binomial' or 'auto'."
        )
    noisy = {mode: f"noise in mode {mode}" for group in choice.groups for mode in group}
    if kind.entrywise:
        noisy = dict.fromkeys(range(order), _weighing(choice))
        _require_room_for_weights(limits, _weighing(choice))
    default = "nonneg" if options.sum_to_one is not None else "normal" if axes else None
    families = _families(options.constraints, order, names, noisy, default)
    families = _with_concentration(_with_smoothness(families, axes), priors.concentration, limits)
    prior = CORE_PRIORS[options.core_prior](priors.core_shape)
    additive = not any(family.signed for family in families)
    needs_rate = issubclass(kind, Poisson) and additive
    wide = [[width for width in rank if width > 1] for rank in limits.ranks or (limits.largest,)]
    matrices = additive and all(len(widths) < 3 for widths in wide) and order > 2
    matrices &= choice.name != "bernoulli" and limits.ranks is not None
    nonnegative = options.nonnegative_core or (limits.is_cp and additive) or needs_rate or matrices
    square = matrices and any(wide) and all(not w or w == w[:1] * 2 for w in wide)
    free = options.fixed_modes is None and all(f.scalable for f in families)
    diagonal = square and free and prior.name == "sparse"
    if choice.name == "bernoulli" and additive and nonnegative:
        raise CombinationError(
            "likelihood='bernoulli' does not combine with a wholly non-negative model, whose log "
            "odds could not be negative. Leave the constraint out in one mode."
        )
    size = sum(map(math.prod, limits.ranks or ()))
    if (nonnegative and not diagonal) or (
        options.inference == "sampling" and not all(f.orthonormal for f in families)
    ):
        what = f"A {'non-negative' if nonnegative else 'sampled'} core of {size:,} elements"
        require_memory(8 * (order + 3) * size**2, what, "Lower the rank.")
    core = DiagonalCore if diagonal else NonNegativeCore if nonnegative else GaussianCore
    return Model(
        tuple(families),
        core(prior),
        kind(priors.noise_shape, groups=choice.groups, additive=additive),
        FactorPriors(priors.factor_shape, priors.factor_rate),
    )


def check_preprocessing(
    model: Model, center: tuple[int, ...], scale: int | None, has_sigma: bool
) -> None:
    likelihood, argument = model.likelihood, "center" if center else "scale"
    if (center or scale is not None) and not likelihood.has_scale:
        raise CombinationError(
            f"likelihood={likelihood.name!r} does not combine with {argument}, which would change "
            "the values that it needs. Leave that out."
        )
    if center and likelihood.name == "power":
        raise CombinationError(
            "likelihood='power' does not combine with center, which takes away the mean that the "
            "variance follows. Leave that out."
        )
    if len(center) == 1 and not model.families[center[0]].signed:
        raise CombinationError(
            f"center does not combine with {model.families[center[0]].name!r} factors in mode "
            f"{center[0]}, whose columns must sum to zero. Constrain only the other modes."
        )
    if scale is not None and has_sigma:
        raise CombinationError(
            "scale does not combine with sigma, which already gives each entry its weight."
        )


def in_units(model: Model, priors: Priors, data: Data) -> Model:
    """The model with its rates, given or default, in the units that the engine has for the data."""
    prior, noise = model.core.prior, model.likelihood.for_data(data)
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
