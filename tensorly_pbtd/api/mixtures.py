"""The ``sum_to_one`` argument: what it needs of the others."""

from __future__ import annotations

import math

import numpy as np

from ..search.limits import StructureLimits
from ..structure.checks import as_mode
from ..structure.terms import Terms
from .options import Options


def spectral_mode(options: Options, limits: StructureLimits, names: tuple[str, ...]) -> int | None:
    if options.sum_to_one is None:
        return None
    shape, ranks = limits.shape, limits.ranks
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
    others = {
        "center": options.center is not None,
        "scale": options.scale is not None,
        "smooth": options.smooth is not None and np.size(options.smooth) > 0,
        "fixed_modes": options.fixed_modes is not None and np.size(options.fixed_modes) > 0,
        f"likelihood={options.likelihood!r}": options.likelihood not in ("gaussian", "student"),
    }
    for name in (name for name, is_given in others.items() if is_given):
        hint = " The spectra of init are held without it." if name == "fixed_modes" else ""
        raise ValueError(f"sum_to_one does not combine with {name}. Leave that out.{hint}")
    return mode


def spectra_of(init: Terms, limits: StructureLimits, mode: int) -> np.ndarray:
    spectra, wanted = init.factors[mode], (limits.shape[mode], limits.widths[mode])
    if spectra.shape != wanted or np.linalg.matrix_rank(spectra) < wanted[1]:
        raise ValueError(
            f"With sum_to_one, init gives the spectra, so its factor in mode {mode} must have "
            f"independent columns and the shape {wanted}. It has the shape {spectra.shape}."
        )
    return spectra * np.where(spectra.sum(0) < 0, -1, 1)
