"""The number of materials in a scene, with a probability for each, as for a stable rank."""

from __future__ import annotations

import math

import numpy as np

from ...models.blocks import simplex
from ...models.blocks.request import Request
from ...models.blocks.unmixing import Scene, require_signal
from ...results.likeness import Likeness
from ...results.selection import Evidence
from ...runtime.notices import warn
from ...search.limits import StructureLimits
from .features import FIRST_DISCOUNT, Clues
from .rule import Verdict, choose

#: The most materials that are counted.
_MOST_MATERIALS = 12
#: How many times the edge of pure noise a direction must have, since that edge is only estimated.
_ABOVE_NOISE = 1.3
#: A pixel is dark below this share of a bright one's length, where its noise would count tenfold.
_DARK = 0.3
#: The quantile of the lengths that is bright, however much of the scene lies in shadow.
_BRIGHT_QUANTILE = 0.7
#: Dark pixels hold a material of their own if they have this many times the bright ones' share
#: along some direction. A shadow may fall more on one material than on another.
_ABOVE_SHADOW = 5.0


def _find_spectra(pixels: np.ndarray, std: float) -> np.ndarray:
    """Return the directions of the purest pixels, a row for each material."""
    spectra = simplex.pure_pixels(pixels, std).T @ pixels
    return spectra / (np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-300)


def _compare_halves(pixels: np.ndarray, std: float) -> tuple[tuple[float, ...], Likeness]:
    """Return each material's cosine between the even and the odd pixels, and the nearest twins."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    even = _find_spectra(pixels[::2], std)
    odd = _find_spectra(pixels[1::2], std)
    cosines = even @ odd.T
    repeats = cosines[linear_sum_assignment(cosines, maximize=True)]
    twins = float(np.triu(even @ even.T, 1).max())
    return tuple(repeats.tolist()), Likeness(twins=min(twins, 1.0))


def _find_edge(n_pixels: int, n_bands: int) -> float:
    """Return the energy of the strongest direction in noise, over that of an average one."""
    return (1 + math.sqrt(n_bands / n_pixels)) ** 2


def _find_lit_pixels(pixels: np.ndarray, variance: float, n_bands: int) -> np.ndarray:
    """Return a mask of the pixels that have a say in the count.

    All count alike there, which magnifies the noise of dark ones. That is the price of seeing a
    dark material. It is not paid for pixels that are mostly noise, nor for mere shadow, which
    holds nothing that the bright pixels lack.
    """
    squares = np.sum(pixels**2, axis=1)
    is_dark = squares < _DARK**2 * np.quantile(squares, _BRIGHT_QUANTILE)
    if not is_dark.any():
        return ~is_dark

    dark = pixels[is_dark]
    directions = pixels[~is_dark] / np.sqrt(squares[~is_dark, None])
    as_shadow = squares[is_dark].sum() * directions.T @ directions / len(directions)
    beyond_shadow = np.linalg.eigvalsh(dark.T @ dark - _ABOVE_SHADOW * as_shadow)[-1]
    if beyond_shadow < _ABOVE_NOISE * _find_edge(len(dark), n_bands) * len(dark) * variance:
        return ~is_dark
    return ~is_dark | (squares > (n_bands + pixels.shape[1]) * variance)


def gather_clues(request: Request, mode: int) -> list[Clues]:
    """Return what speaks for each number of materials, in a scene with its spectra in ``mode``.

    A material gains what its direction of the spectra explains. All lit pixels count alike in that,
    so that dark materials are seen.
    """
    shape = request.given.shape
    data = require_signal(request.data)
    n_bands = shape[mode]
    n_pixels = math.prod(shape) // n_bands
    most = min(_MOST_MATERIALS, n_bands - 2, n_pixels // 4)
    if most < 2:
        raise ValueError(
            f"A scene of shape {shape} is too small to count its materials. Give n_blocks."
        )
    scene = Scene(data, StructureLimits.fixed(shape, ((1, 1, 1),) * (most + 1)), mode, request.rng)
    is_lit = _find_lit_pixels(scene.pixels, scene.variance, n_bands)
    pixels = scene.pixels[is_lit]
    n_pixels = len(pixels)
    lengths = np.sqrt(np.sum(pixels**2, axis=1) + n_bands * scene.variance)
    energies = np.linalg.svd(pixels / lengths[:, None], compute_uv=False) ** 2
    noise = scene.variance * np.sum(lengths**-2)  # in each direction
    in_use = int(np.sum(energies > _ABOVE_NOISE * _find_edge(n_pixels, n_bands) * noise))

    # What is left after each number of directions, from none up
    left = np.append(np.cumsum(energies[::-1])[::-1], 0) + (n_bands - most - 1) * noise
    gains = -data.n_observed * is_lit.mean() / 2 * np.diff(np.log(left))
    gains[0] /= FIRST_DISCOUNT
    gains[in_use:] = 0
    noise_gain = (math.sqrt(n_pixels) + math.sqrt(n_bands)) ** 2 / 2

    clues = []
    for count in range(1, min(most, in_use + 1) + 1):
        repeats: tuple[float, ...] = (0.0,)
        likeness = Likeness()
        if count <= in_use:
            repeats, likeness = _compare_halves(pixels[:, :count], math.sqrt(scene.variance))
        error = math.sqrt(left[count] / left[0])
        evidence = Evidence(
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
        )
        likeness = likeness._replace(weakest=float(energies[count - 1] / energies[:count].sum()))
        gain, next_gain = gains[count - 1 : count + 1].tolist()
        clues.append(Clues.of(evidence, likeness, gain, next_gain, noise_gain))
    return clues


def count_materials(request: Request, mode: int) -> Verdict:
    """Return the probable number of materials, and warn if that is in doubt."""
    verdict = choose(gather_clues(request, mode), "materials", least_rank=1)
    if not verdict.is_clear:
        warn(f"The number of materials is in doubt. {verdict.reason}")
    return verdict
