"""``sum_to_one``: find the materials' spectra, and the model and start that hold them.

The likelihood cannot choose among spectra that span the same space, except by the maps' low rank.
On real scenes that is never exact, and would draw the spectra far from any material. So they come
from the geometry of the pixels, and the fit is of the maps.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.tensor import Data
from ...data.tree import Tree
from ...io.preprocessing import Preprocessing
from ...parts.closure import Closure
from ...parts.factors.known_spectra import KnownSpectra
from ...runtime.notices import warn
from ...search.blocks import conformed, nonnegative_pair
from ...search.filling import Compressor
from ...search.fitting import Setup
from ...search.limits import StructureLimits, padded
from ...structure.algebra import principal_axes
from ...structure.layout import structure_of
from ...structure.terms import Block, Terms
from . import simplex
from .building import set_up_fit
from .request import Request
from .simplex import LEAST_BRIGHTNESS, TYPICAL_SHARE

#: A material has no pure pixels if its purest hold this many standard deviations of another.
_IMPURE_DEVIATIONS = 5.0
#: Pixels are exact mixtures if their shares' sum varies by less than this many times the noise.
_INEXACT_SUMS = 2.0
#: Turns between filling a scene's holes and projecting it.
_FILLING_TURNS = 10
#: A material is as bright as this quantile of its pixels, so that darker ones can be mixtures.
_BRIGHT_QUANTILE = 0.99
#: How many times more surely the shares sum to one than the data alone would say. More
#: would make a misfit of all shade.
_SUM_WEIGHT = 30.0
#: Multiplies the user's tolerance. A map settles long before its factors, which are not unique.
_UNMIXING_TOLERANCE = 10.0
#: Materials vary if the first direction beyond theirs has this many times the noise's energy.
#: Real scenes have fifty and more, and exact mixtures little over one.
_VARIATION = 5.0
#: A band varies by at most this share of its value. More would be cut off at zero, which
#: would lift the dark bands of a material such as water.
_MOST_VARIATION = 0.5
#: A scene has shade if its shares' sums vary by this much beyond noise.
_LEAST_SHADE = 0.03


@dataclass(frozen=True, eq=False)
class Scene:
    """``mode`` holds the bands. Pixels are listed row by row."""

    data: Data
    limits: StructureLimits
    mode: int
    rng: np.random.Generator

    @cached_property
    def _spatial(self) -> list[int]:
        return [n for n in range(3) if n != self.mode]

    @cached_property
    def _size(self) -> tuple[int, ...]:
        return tuple(self.data.shape[n] for n in self._spatial)

    @cached_property
    def _map_ranks(self) -> list[int]:
        assert self.limits.ranks is not None
        return [min(rank[n] for n in self._spatial) for rank in self.limits.ranks]

    def _block(self, core: np.ndarray, spatial: Iterable[np.ndarray], spectra: np.ndarray) -> Block:
        factors = list(spatial)
        factors.insert(self.mode, spectra)
        return Block(np.moveaxis(core, 2, self.mode), factors)

    def _terms(self, pixels: np.ndarray, spectra: np.ndarray) -> Terms:
        maps = pixels.reshape(*self._size, -1)
        return Terms.from_blocks([self._block(maps, map(np.eye, self._size), spectra)])

    def _projected(self, data: Data, basis: np.ndarray) -> np.ndarray:
        block = self._block(
            np.zeros((1, 1, basis.shape[1])), (np.zeros((n, 1)) for n in self._size), basis
        )
        tree = Tree(data, structure_of((block.core.shape,)), block.factors)
        maps = np.moveaxis(tree.keeping(None, self._spatial)[0][0], self.mode, 2)
        return maps.reshape(-1, basis.shape[1]).astype(float) / data.scale

    @cached_property
    def _subspace(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels' coordinates, and their basis, with one more direction than materials."""
        data = self.data
        count = len(self._map_ranks) + 1
        compression = Compressor(data, [None] * 3, self.limits, self.rng).first()[0]
        basis = compression.bases[self.mode][:, :count]
        whole = data
        if not data.complete:
            whole = data.filled(Terms.from_blocks([compression.signal(self.limits.widths)]))
        pixels = self._projected(whole, basis)
        for _ in range(0 if data.complete else _FILLING_TURNS):
            whole = data.filled(self._terms(pixels[:, : count - 1], basis[:, : count - 1]))
            pixels = self._projected(whole, basis)
        turn = principal_axes(pixels.T)[0]
        return pixels @ turn, basis @ turn

    @cached_property
    def pixels(self) -> np.ndarray:
        return self._subspace[0][:, : len(self._map_ranks)]

    @cached_property
    def basis(self) -> np.ndarray:
        return self._subspace[1][:, : len(self._map_ranks)]

    @cached_property
    def variance(self) -> float:
        """Of the noise in an entry."""
        residual = self.data.residual(self._terms(self.pixels, self.basis))
        spare = self.data.n_observed - self.pixels.size - self.basis.size
        return residual / max(spare, 1) + self.data.floor

    @cached_property
    def _std(self) -> float:
        """Of a pixel's coordinates. Materials vary in these directions as they do in the next."""
        beyond = self._subspace[0][:, self.pixels.shape[1] :]
        return float(
            np.sqrt(max(np.sum(beyond**2) / len(beyond), self.variance / self.data.evenness))
        )

    @cached_property
    def _varies(self) -> bool:
        """Whether the materials' spectra change from pixel to pixel, as in any real scene."""
        return self._std**2 > _VARIATION * self.variance / self.data.evenness

    def _to_unit_sum(self, corners: np.ndarray) -> np.ndarray:
        """Return the corners at the lengths at which the shares come nearest to summing to one."""
        shares = self.pixels @ np.linalg.pinv(corners)
        weights = np.linalg.lstsq(shares, np.ones(len(shares)))[0]
        # No material is brighter than twice the brightest pixel, or has a negative length.
        least = np.linalg.norm(corners, axis=1) / (2 * np.linalg.norm(self.pixels, axis=1).max())
        return corners / np.maximum(weights, least)[:, None]

    def _measure_shade(self, corners: np.ndarray, std: float) -> tuple[float, float]:
        """Return how much the sums of the shares vary, and how much this noise would give."""
        total = np.linalg.pinv(corners).sum(1)
        return float(np.std(self.pixels @ total)), std * float(np.linalg.norm(total))

    def _without_pure_pixels(self, corners: np.ndarray) -> np.ndarray:
        """Return the corners, moved out for materials that are nowhere pure in exact mixtures."""
        spread, by_chance = self._measure_shade(corners, std := self._std)
        if self._varies or spread > _INEXACT_SUMS * by_chance or len(corners) < 2:
            return corners
        wider = simplex.enclosing(self.pixels, corners, std)
        dual = np.linalg.pinv(wider)
        foreign = corners @ dual / (std * np.linalg.norm(dual, axis=0)) * (1 - np.eye(len(wider)))
        is_mixed = foreign.max(1) > _IMPURE_DEVIATIONS
        if (purity := (corners @ dual).diagonal()[is_mixed].min(initial=1)) < TYPICAL_SHARE:
            warn(
                f"The scene has no pure pixels of some material: its purest hold {purity:.0%} of "
                "it. That spectrum is extrapolated from the mixtures. If you know the spectra, "
                "pass them in init."
            )
        return np.where(is_mixed[:, None], wider, corners)

    def _average_typical(self, spectra: np.ndarray) -> np.ndarray:
        """Return the mean spectra of each material's typical pixels, in all bands."""
        weights = simplex.find_typical(self.pixels, spectra.T @ self.basis)
        data = (
            self.data
            if self.data.complete
            else self.data.filled(self._terms(self.pixels, self.basis))
        )
        terms = self._terms(weights, spectra)
        means = Tree(data, terms.structure, terms.factors).rows(self.mode, terms.core)
        return np.maximum(means, 0)

    def find_brightness(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return spectra of equal peaks and each pixel's brightness, if there is shade."""
        spread, by_chance = self._measure_shade(
            spectra.T @ self.basis, math.sqrt(self.variance / self.data.evenness)
        )
        if spread < max(_INEXACT_SUMS * by_chance, _LEAST_SHADE):
            return None
        spectra = spectra / (spectra.max(0) + 1e-300)
        sums = simplex.shares(self.pixels, spectra.T @ self.basis).sum(1)
        sums = np.maximum(sums, LEAST_BRIGHTNESS * math.sqrt(self.variance / len(spectra)))
        typical = np.median(sums)
        return typical * spectra, np.expand_dims(sums.reshape(self._size) / typical, self.mode)

    def spectra(self, given: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """A column for each material, and the standard deviation of each entry."""
        if given is None:
            weights = simplex.pure_pixels(self.pixels, self._std)
            corners = self._without_pure_pixels(self._to_unit_sum(weights.T @ self.pixels))
            spectra = self.basis @ corners.T
            counts = np.count_nonzero(weights, axis=0)
        else:
            corners = self._to_unit_sum(given.T @ self.basis)
            counts = len(self.pixels)
            spectra = (
                given
                * np.linalg.norm(corners, axis=1)
                / np.linalg.norm(given.T @ self.basis, axis=1)
            )
        shares = self.pixels @ np.linalg.pinv(corners)
        blur = _IMPURE_DEVIATIONS * self._std * np.linalg.norm(np.linalg.pinv(corners), axis=0)
        brightest = np.maximum(np.quantile(shares, _BRIGHT_QUANTILE, axis=0) - blur, 1)
        spectra = spectra * brightest
        # The purest pixels of a material that varies are its most extreme ones.
        if given is None and len(corners) > 1 and self._varies:
            spectra = self._average_typical(spectra)
        # Averaging removes the noise, but not a material's own variation.
        excess = max(self._std**2 - self.variance, 0) * (given is None)
        varied = math.sqrt(excess * len(corners) / len(spectra)) * brightest
        varied = np.minimum(varied, _MOST_VARIATION * np.abs(spectra))
        return spectra, np.hypot(np.sqrt(self.variance / counts) * brightest, varied)

    def blocks(self, spectra: np.ndarray, precision: float) -> list[Block]:
        """Return low-rank maps for these spectra, whose sum has this precision."""
        band = np.full((1, spectra.shape[1]), np.sqrt(precision * self.variance))
        corners = np.vstack([self.basis.T @ spectra, band]).T
        pixels = np.column_stack([self.pixels, np.full(len(self.pixels), band[0, 0])])
        maps = simplex.shares(pixels, corners).T.reshape(-1, *self._size)
        return [
            self._block(np.eye(rank)[..., None], nonnegative_pair(image, rank), spectrum[:, None])
            for image, rank, spectrum in zip(maps, self._map_ranks, spectra.T, strict=True)
        ]


def _read_spectra(init: Terms, limits: StructureLimits, mode: int) -> np.ndarray:
    spectra = init.factors[mode]
    wanted = (limits.shape[mode], limits.widths[mode])
    if spectra.shape != wanted or np.linalg.matrix_rank(spectra) < wanted[1]:
        raise ValueError(
            f"With sum_to_one, init gives the spectra, so its factor in mode {mode} must have "
            f"independent columns and the shape {wanted}. It has the shape {spectra.shape}."
        )
    return spectra * np.where(spectra.sum(0) < 0, -1, 1)


def require_signal(data: Data) -> Data:
    if not data.sum_squares:
        raise ValueError("sum_to_one needs spectra to find, but every observed entry is zero.")
    return data


def set_up_unmixing(request: Request, mode: int) -> tuple[Setup, Preprocessing | None]:
    """Return the setup with its spectra held, and the division by any pixel's brightness."""
    given = (
        None if isinstance(request.init, str) else _read_spectra(request.init, request.limits, mode)
    )
    setup = set_up_fit(request := request.changed(init="auto"), request.choice)
    scene = Scene(require_signal(setup.data), request.limits, mode, setup.rng)
    spectra, std = scene.spectra(given)
    if request.given.sigma is not None or (shade := scene.find_brightness(spectra)) is None:
        return _hold_spectra(setup, scene, spectra, std), None
    steps = replace(Preprocessing.neutral((), None, 3), spread=shade[1])
    even = set_up_fit(request.changed(given=steps.applied(request.given)), request.choice)
    unit = setup.data.scale / even.data.scale
    stretch = shade[0].max(0) / (spectra.max(0) + 1e-300)
    return _hold_spectra(
        even, replace(scene, data=even.data), unit * shade[0], unit * stretch * std
    ), steps


def _hold_spectra(setup: Setup, scene: Scene, spectra: np.ndarray, std: np.ndarray) -> Setup:
    """Return the setup with these spectra, its maps' sum drawn to one, and a start."""
    data = setup.data
    model = setup.model
    mode = scene.mode
    held = KnownSpectra(centre=spectra, std=np.broadcast_to(std, spectra.shape))
    of_sums = scene.variance * np.sum(np.linalg.pinv(spectra).sum(0) ** 2)
    closure = Closure(data.shape, mode, _SUM_WEIGHT / of_sums)
    blocks = [
        conformed(block, model.with_fixed((mode,)))
        for block in scene.blocks(spectra, closure.precision)
    ]
    terms = Terms.from_blocks(
        [padded(*pair) for pair in zip(blocks, scene.limits.ranks or (), strict=True)]
    )
    families = tuple(held if n == mode else family for n, family in enumerate(model.families))
    model = replace(model, families=families, observations=(closure,))
    variance = data.residual(terms) / data.n_observed + data.floor
    state = model.start(terms, model.likelihood.start(data, 1 / variance))
    return replace(setup, model=model, init=state, slack=_UNMIXING_TOLERANCE)
