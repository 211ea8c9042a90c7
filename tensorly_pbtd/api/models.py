"""From the options of a fit to the model that they describe."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.backends import to_host
from ..data.memory import require_memory
from ..data.tensor import Data
from ..model.cores.gaussian import GaussianCore
from ..model.cores.nonnegative import NonNegativeCore
from ..model.cores.precisions import CORE_PRIORS
from ..model.factors.family import Family
from ..model.factors.normal import Normal
from ..model.factors.orthonormal import Orthogonal, Orthonormal
from ..model.factors.precisions import FactorPriors
from ..model.factors.registry import parse_constraint
from ..model.likelihoods.gaussian import Gaussian
from ..model.likelihoods.slices import SliceGaussian
from ..model.model import Model
from ..model.priors import CORE_RATE, Priors
from ..search.limits import StructureLimits
from ..structure.checks import as_choice, as_mode, as_modes
from .options import Options


def _noisy_modes(noise: Any, order: int, names: tuple[str, ...]) -> tuple[int, ...]:
    if noise is None or (isinstance(noise, str) and noise not in names):
        as_choice(noise or "homoscedastic", ("homoscedastic",), "noise, unless it lists modes,")
        return ()
    return as_modes(noise, order, "noise", names)


def _families(
    constraints: Any, order: int, names: tuple[str, ...], noisy: tuple[int, ...]
) -> list[Family]:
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
    families = [parse_constraint(text) for text in constraints]
    for mode in noisy:
        if constraints[mode] is None:
            families[mode] = Normal()
        elif families[mode].orthonormal:
            raise ValueError(
                f"noise in mode {mode} does not combine with {families[mode].name!r} factors in "
                "that mode. Use 'normal' or 'nonneg' there."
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
            raise ValueError(
                f"Priors.concentration does not combine with {family.name!r} factors (mode {mode})."
            )
        if matrix.any():
            families[mode] = replace(family, concentration=matrix.astype(float))
    return families


def within_orthogonal_limits(limits: StructureLimits, model: Model) -> StructureLimits:
    """An orthogonal factor has no more columns than rows."""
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


def build_model(options: Options, limits: StructureLimits, names: tuple[str, ...]) -> Model:
    """The model, with its default rates; ``in_units`` puts the user's in."""
    order, priors = len(limits.shape), options.priors or Priors()
    noisy = _noisy_modes(options.noise, order, names)
    families = _with_concentration(
        _families(options.constraints, order, names, noisy), priors.concentration, limits
    )
    prior = CORE_PRIORS[options.core_prior](priors.core_shape)
    nonnegative = options.nonnegative_core or (limits.is_cp and not any(f.signed for f in families))
    size = sum(map(math.prod, limits.ranks or ()))
    if nonnegative or (
        options.inference == "sampling" and not all(f.orthonormal for f in families)
    ):
        what = f"A {'non-negative' if nonnegative else 'sampled'} core of {size:,} elements"
        require_memory(8 * (order + 3) * size**2, what, "Lower the rank.")
    return Model(
        tuple(families),
        NonNegativeCore(prior) if nonnegative else GaussianCore(prior),
        (SliceGaussian if noisy else Gaussian)(priors.noise_shape, modes=noisy),
        FactorPriors(priors.factor_shape, priors.factor_rate),
    )


def in_units(model: Model, priors: Priors, data: Data) -> Model:
    """The model with its rates, given or default, in the units that the engine has for the data."""
    prior, noise = model.core.prior, model.likelihood
    # Where a precision is a product of several variables, they share its units equally.
    root = 1 / len(model.families) if prior.name == "ard" else 1
    if priors.core_rate is None:
        core_rate = CORE_RATE * data.noise_level**root
    else:
        core_rate = priors.core_rate / data.scale ** (2 * root)
    if priors.noise_rate is None:
        noise = noise.for_data(data)
    else:
        noise = replace(noise, rate=priors.noise_rate / data.scale ** (2 / (len(noise.modes) or 1)))
    core = replace(model.core, prior=replace(prior, rate=core_rate))
    return replace(model, core=core, likelihood=noise)
