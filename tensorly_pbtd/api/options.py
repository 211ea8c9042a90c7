"""The keyword arguments of the fitting functions: their checks, and the model they describe."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..data.backends import to_host
from ..data.memory import require_memory
from ..data.tensor import Data
from ..model.cores.gaussian import GaussianCore, NonNegativeCore
from ..model.cores.precisions import CORE_PRIORS
from ..model.factors.family import Family
from ..model.factors.orthonormal import Orthogonal, Orthonormal
from ..model.factors.precisions import FactorPriors
from ..model.factors.registry import parse_constraint
from ..model.factors.rowwise import Normal
from ..model.likelihoods.gaussian import Noise, SliceNoise
from ..model.model import Model
from ..model.priors import CORE_RATE, Priors
from ..search.blocks import Goal
from ..structure.checks import as_choice, as_count, as_mode, as_modes


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments after ``tensor`` and ``rank``, as the functions document them."""

    n_iter_max: int
    tol: float
    init: Any
    n_init: int | None
    mask: Any
    fixed_modes: Any
    random_state: Any
    verbose: bool | int
    callback: Callable[[Any, float], Any] | None
    return_errors: bool
    n_blocks: int | None = None
    max_rank: Any = None
    core_prior: str = "sparse"
    priors: Priors | None = None
    constraints: Any = None
    nonnegative_core: bool = False
    noise: Any = "homoscedastic"
    inference: str = "variational"
    n_draws: int = 300
    n_chains: int = 4

    def __post_init__(self) -> None:
        as_count(self.n_iter_max, "n_iter_max")
        as_count(self.n_draws, "n_draws", least=8)
        as_count(self.n_chains, "n_chains", least=2)
        as_choice(self.core_prior, CORE_PRIORS, "core_prior")
        as_choice(self.inference, ("variational", "sampling"), "inference")
        if self.n_init is not None:
            as_count(self.n_init, "n_init")
        if isinstance(self.init, str):
            as_choice(self.init, ("auto", "svd", "random"), "init, unless it is a decomposition,")
        if self.tol is not None and not (isinstance(self.tol, Real) and 0 <= self.tol < math.inf):
            raise ValueError(f"tol must be a number that is not negative, but is {self.tol!r}.")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function, but is {self.callback!r}.")
        if not isinstance(self.priors, Priors | None):
            raise TypeError(f"priors must be a Priors record, but is {self.priors!r}.")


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


def _with_concentration(families: list[Family], given: Any, goal: Goal) -> list[Family]:
    if given is None:
        return families
    if goal.ranks is None:
        raise ValueError("Priors.concentration fixes the columns: give a rank, not 'auto'.")
    if not isinstance(given, list | tuple) or len(given) != len(families):
        raise ValueError(
            f"Priors.concentration needs a matrix or None for each of {len(families)} modes."
        )
    families = list(families)
    for mode, (family, matrix) in enumerate(zip(families, given, strict=True)):
        if matrix is None:
            continue
        matrix, wanted = to_host(matrix), (goal.shape[mode], goal.widths[mode])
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


def within_orthogonal_limits(goal: Goal, model: Model) -> Goal:
    """An orthogonal factor has no more columns than rows."""
    widths = list(goal.widths)
    for mode, (family, length) in enumerate(zip(model.families, goal.shape, strict=True)):
        if isinstance(family, Orthogonal) and widths[mode] > length:
            if goal.ranks is not None:
                raise ValueError(
                    f"'orthogonal' factors cannot have {widths[mode]} columns in mode {mode}, "
                    f"whose length is {length}. Lower the rank, or use another constraint there."
                )
            widths[mode] = length
    return replace(goal, widths=tuple(widths), max_blocks=min(goal.max_blocks, *widths))


def build_model(options: Options, goal: Goal, names: tuple[str, ...]) -> Model:
    """The model, with its default rates; ``in_units`` puts the user's in."""
    order, priors = len(goal.shape), options.priors or Priors()
    noisy = _noisy_modes(options.noise, order, names)
    families = _with_concentration(
        _families(options.constraints, order, names, noisy), priors.concentration, goal
    )
    prior = CORE_PRIORS[options.core_prior](priors.core_shape)
    nonnegative = options.nonnegative_core or (goal.is_cp and not any(f.signed for f in families))
    size = sum(map(math.prod, goal.ranks or ()))
    if nonnegative or (
        options.inference == "sampling" and not all(f.orthonormal for f in families)
    ):
        what = f"A {'non-negative' if nonnegative else 'sampled'} core of {size:,} elements"
        require_memory(8 * (order + 3) * size**2, what, "Lower the rank.")
    return Model(
        tuple(families),
        NonNegativeCore(prior) if nonnegative else GaussianCore(prior),
        (SliceNoise if noisy else Noise)(priors.noise_shape, modes=noisy),
        FactorPriors(priors.factor_shape, priors.factor_rate),
    )


def in_units(model: Model, priors: Priors, data: Data) -> Model:
    """The model with its rates, given or default, in the units that the engine has for the data."""
    prior, noise = model.core.prior, model.noise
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
    return replace(model, core=core, noise=noise)
