"""The number of materials in a scene, by the rule for a stable rank."""

from __future__ import annotations

import math

import numpy as np

from ...models.blocks import simplex
from ...models.blocks.request import Request
from ...models.blocks.unmixing import Scene, require_signal
from ...results.selection import Evidence
from ...runtime.notices import warn
from ...search.limits import StructureLimits
from .rule import FIRST_DISCOUNT, STANDING_OUT, choose

#: The most materials that are counted, and how far above the noise's edge each must stand.
_MOST_MATERIALS = 12
_ABOVE_NOISE = 1.3


def _measure_repeats(pixels: np.ndarray, std: float) -> tuple[float, ...]:
    """Return each material's cosine between the spectra of the even and of the odd pixels."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    halves = (simplex.pure_pixels(half, std).T @ half for half in (pixels[::2], pixels[1::2]))
    one, other = (u / (np.linalg.norm(u, axis=1, keepdims=True) + 1e-300) for u in halves)
    return tuple((cosines := one @ other.T)[linear_sum_assignment(cosines, maximize=True)].tolist())


def count_materials(request: Request, mode: int) -> int:
    """Return the number that stands out. Pixels count alike, so that dark materials are seen."""
    shape = request.given.shape
    data = require_signal(request.data)
    n_pixels = math.prod(shape) // shape[mode]
    n_bands = shape[mode]
    if (most := min(_MOST_MATERIALS, n_bands - 2, n_pixels // 4)) < 2:
        raise ValueError(
            f"A scene of shape {shape} is too small to count its materials. Give n_blocks."
        )
    scene = Scene(data, StructureLimits.fixed(shape, ((1, 1, 1),) * (most + 1)), mode, request.rng)
    lengths = np.sqrt(np.sum(scene.pixels**2, axis=1) + n_bands * scene.variance)
    energies = np.linalg.svd(scene.pixels / lengths[:, None], compute_uv=False) ** 2
    noise = scene.variance * np.sum(lengths**-2)  # in each direction
    left = np.append(np.cumsum(energies[::-1])[::-1], 0) + (n_bands - most - 1) * noise
    gains = -data.n_observed / 2 * np.diff(np.log(left))
    gains[0] /= FIRST_DISCOUNT
    in_use = int(np.sum(energies > _ABOVE_NOISE * (1 + math.sqrt(n_bands / n_pixels)) ** 2 * noise))
    rows = []
    for count in range(1, most + 1):
        repeats = (
            _measure_repeats(scene.pixels[:, :count], math.sqrt(scene.variance))
            if count <= in_use
            else (0.0,)
        )
        error = math.sqrt(left[count] / left[0])
        gain, after = gains[count - 1 : count + 1].tolist()
        lead = max(gain / (after or 1e-300), STANDING_OUT * (count == in_use))
        row = Evidence(
            rank=count,
            in_use=min(count, in_use),
            elbo=gains[:count].sum(),
            explained_variance=1 - error**2,
            core_consistency=None,
            start_agreement=1.0,
            split_half=min(repeats),
            held_out_error=error,
            degenerate=False,
            repeats=repeats,
            gain=gain,
            lead=lead,
        )
        rows.append(row)
    if not (verdict := choose(rows)).is_clear:
        warn(f"The number of materials is in doubt. {verdict.reason}")
    return verdict.rank
