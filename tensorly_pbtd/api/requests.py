"""From a call's arguments to a checked request."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.entries import Group
from ..io.axes import read_smooth
from ..io.groups import find_mode_of_groups, read_groups
from ..io.reading import Input, read
from ..models.blocks.building import choose_first_likelihood, draft_model
from ..models.blocks.request import Request
from ..models.blocks.result import BlockResult
from ..models.samples import Samples
from ..parts.factors.family import Family
from ..parts.factors.registry import parse_constraint
from ..parts.priors import Priors
from ..results.containers import require_dense_core, terms_of
from ..runtime.backends import to_host
from ..runtime.notices import warn
from ..search.limits import StructureLimits
from ..search.ranks import read_limits
from ..search.residuals import Choice
from ..structure.checks import as_choice, as_generator, as_mode, as_modes
from ..structure.terms import Terms
from ..tasks.bootstrap import warn_of_few_samples
from .combinations import refuse_conflicts
from .options import DefaultCount, DefaultName, Options

#: Refits whose spread gives a standard deviation to about 15%.
_DEFAULT_REFITS = 24

#: The options that a request takes as they are.
_PASSED_ON = ["core_prior", "nonnegative_core", "n_init", "n_iter_max"]
_PASSED_ON += ["n_chains", "verbose", "callback", "return_errors"]
#: The fewest samples to halve. A half with one slice is a matrix, whose components can be rotated.
LEAST_SAMPLES = 4


def read_noise(noise: Any, order: int, names: tuple[str, ...]) -> tuple[Group, ...]:
    """Return the groups of modes whose slices each have a noise level of their own."""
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


def read_constraints(
    constraints: Any, order: int, names: tuple[str, ...]
) -> tuple[Family | None, ...]:
    """Return the family of each mode, or None where the default holds."""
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
    return tuple(None if text is None else parse_constraint(text) for text in constraints)


def _read_priors(priors: Priors | None, limits: StructureLimits) -> Priors:
    """Return the priors, with any concentrations checked and on the host."""
    if priors is None or (given := priors.concentration) is None:
        return priors or Priors()
    if not isinstance(given, list | tuple) or len(given) != len(limits.shape):
        raise ValueError(
            f"Priors.concentration needs a matrix or None for each of {len(limits.shape)} modes."
        )
    matrices = [None if matrix is None else to_host(matrix) for matrix in given]
    for mode, matrix in enumerate(matrices):
        if matrix is None or limits.ranks is None:
            continue
        wanted = limits.shape[mode], limits.widths[mode]
        if (
            matrix.shape != wanted
            or matrix.dtype.kind not in "iuf"
            or not np.isfinite(matrix).all()
        ):
            raise ValueError(
                f"Priors.concentration[{mode}] must be finite, real and of shape {wanted}, but is "
                f"{matrix.dtype} of shape {matrix.shape}."
            )
        matrices[mode] = matrix.astype(float)
    return replace(priors, concentration=matrices)


def _read_spectral_mode(
    options: Options, limits: StructureLimits, names: tuple[str, ...]
) -> int | None:
    """Return the mode that ``sum_to_one`` names, if the structure allows for an unmixing."""
    if options.sum_to_one is None:
        return None
    shape = limits.shape
    ranks = limits.ranks
    mode = as_mode(options.sum_to_one, len(shape), "sum_to_one", names)
    if len(shape) != 3:
        raise ValueError(
            f"sum_to_one needs a tensor of rows, columns and bands, but its shape is {shape}."
        )
    if ranks is None or any(rank[mode] > 1 for rank in ranks):
        example = tuple(
            1 if n == mode else min(10, *np.delete(shape, mode).tolist()) for n in range(3)
        )
        raise ValueError(
            f"sum_to_one={options.sum_to_one!r} needs blocks of rank one in that mode, one for "
            f"each material, such as rank={example} with n_blocks=3. The rank is "
            f"{ranks or 'auto'!r}."
        )
    if len(ranks) > min(shape[mode], math.prod(shape) // shape[mode]):
        raise ValueError(
            f"sum_to_one cannot tell {len(ranks)} materials apart in a tensor of shape {shape}. It "
            "needs at least as many bands, and pixels. Lower n_blocks."
        )
    return mode


def _read_start(init: Any) -> str | Terms:
    """Return the name of a method, or a decomposition as terms."""
    try:
        if isinstance(init, str):
            return init
        return terms_of(init)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"init must be 'auto', 'svd', 'random' or a decomposition. {error}"
        ) from None


def _read_modes(value: Any, name: str, given: Input) -> tuple[int, ...]:
    return as_modes(() if value is None else value, len(given.shape), name, given.names)


def read_samples(resample: Any, given: Input) -> Samples | None:
    """Return the samples that ``resample`` names: a mode, or a label for each slice of one."""
    if resample is None:
        return Samples.find(given.shape)
    if isinstance(resample, str) or not np.iterable(resample):
        mode = as_mode(resample, len(given.shape), "resample", given.names)
        samples = Samples.along(mode, given.shape)
    else:
        mode = find_mode_of_groups(resample, given.labels, usual=0)
        groups = read_groups(resample, "resample", given.labels, mode, given.shape[mode])
        samples = Samples(mode, np.unique(groups, return_inverse=True)[1])
    if samples.count < LEAST_SAMPLES:
        raise ValueError(
            f"resample gives {samples.count} samples, and needs at least {LEAST_SAMPLES}. Choose "
            "another mode, or leave it out."
        )
    return samples


def count_draws(options: Options, is_resampled: bool) -> int:
    """Return ``n_draws``, whose default is lower for refits than for Gibbs draws."""
    is_default = isinstance(options.n_draws, DefaultCount)
    if is_resampled and is_default:
        return _DEFAULT_REFITS
    return options.n_draws


def _read_structure(kind: str, rank: Any, options: Options, given: Input) -> StructureLimits:
    """Return the structure that is asked for, or the bounds on an open one."""
    limits = read_limits(rank, options.n_blocks, options.max_rank, given.shape, kind)
    is_plain = not given.is_sparse or (given.array.fill == 0 and options.likelihood == "gaussian")
    if kind == "btd" and limits.ranks is None and not is_plain:
        limits = replace(limits, largest=(1,) * len(given.shape))  # larger cores cost too much
    if kind == "btd" and limits.ranks is not None:
        require_dense_core(limits.widths)
    return limits


def read_input(tensor: Any, options: Options) -> Input:
    """Return the checked tensor with the options' mask, sigma and exposure.

    One that has been checked already comes back as it is, so a call reads its tensor only once.
    """
    if isinstance(tensor, Input):
        return tensor
    return read(tensor, options.mask, sigma=options.sigma, exposure=options.exposure)


def read_request(
    kind: str, given: Input, rank: Any, options: Options, chooses_rank: bool = False
) -> Request:
    """Return what a call asks for. What cannot work is refused, with no pass over the data."""
    limits = _read_structure(kind, rank, options, given)
    order = len(given.shape)
    names = given.names
    center = _read_modes(options.center, "center", given)
    if center and math.prod(given.shape[mode] for mode in center) == 1:
        raise ValueError(f"center is {options.center!r}, of length 1, so nothing would be left.")
    is_open = chooses_rank and isinstance(options.inference, DefaultName)
    inference = "bootstrap" if is_open else str(options.inference)
    request = Request(
        inference=inference,
        n_draws=count_draws(options, inference == "bootstrap"),
        samples=read_samples(options.resample, given),
        kind=kind,
        given=given,
        limits=limits,
        rng=as_generator(options.random_state),
        check=refuse_conflicts,
        constraints=read_constraints(options.constraints, order, names),
        choice=Choice(options.likelihood, read_noise(options.noise, order, names)),
        smooth=read_smooth(options.smooth, given),
        center=center,
        scale=None if options.scale is None else as_mode(options.scale, order, "scale", names),
        spectral_mode=_read_spectral_mode(options, limits, names),
        fixed_modes=_read_modes(options.fixed_modes, "fixed_modes", given),
        priors=_read_priors(options.priors, limits),
        init=_read_start(options.init),
        warm=isinstance(options.init, BlockResult),
        tol=options.tol or 0.0,
        chooses_rank=chooses_rank,
        **{name: getattr(options, name) for name in _PASSED_ON},
    )
    draft_model(request, choose_first_likelihood(request))
    if options.inference == "bootstrap":
        warn_of_few_samples(request.samples)
    elif options.resample is not None and not chooses_rank:
        warn("resample alone does not change the error bars. Add inference='bootstrap'.")
    if request.fixed_modes and isinstance(options.init, str):
        warn(
            f"fixed_modes holds factors at their start, which init={options.init!r} takes from the "
            "data. Give a decomposition as init to fix them at known values."
        )
    return request
