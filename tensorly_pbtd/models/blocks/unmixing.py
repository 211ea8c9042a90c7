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
    """A scene is an image with a spectrum in each pixel, and the geometry of those spectra.

    Arrays over the pixels list them row by row. ``spectra`` have the shape (n_bands, n_materials).
    ``corners`` are spectra in the coordinates of ``basis``, with a row for each material. All are
    in the engine's units.

    Attributes
    ----------
    data : the tensor, with two spatial modes and one of bands
    limits : its ranks have a block for each material
    mode : the mode of the bands
    rng : for the compression of the data
    """

    data: Data
    limits: StructureLimits
    mode: int
    rng: np.random.Generator

    @cached_property
    def _spatial(self) -> list[int]:
        """The two modes of the image."""
        return [n for n in range(3) if n != self.mode]

    @cached_property
    def _size(self) -> tuple[int, ...]:
        """The image's height and width."""
        return tuple(self.data.shape[n] for n in self._spatial)

    @cached_property
    def _map_ranks(self) -> list[int]:
        """The rank of each material's map."""
        assert self.limits.ranks is not None
        return [min(rank[n] for n in self._spatial) for rank in self.limits.ranks]

    def _block(self, core: np.ndarray, spatial: Iterable[np.ndarray], spectra: np.ndarray) -> Block:
        """Return a block in the tensor's order of modes, from a core that has the bands last."""
        factors = list(spatial)
        factors.insert(self.mode, spectra)
        return Block(np.moveaxis(core, 2, self.mode), factors)

    def _terms(self, pixels: np.ndarray, spectra: np.ndarray) -> Terms:
        """Return the image ``pixels @ spectra.T`` as terms, with identities as spatial factors."""
        maps = pixels.reshape(*self._size, -1)
        return Terms.from_blocks([self._block(maps, map(np.eye, self._size), spectra)])

    def _project_pixels(self, data: Data, basis: np.ndarray) -> np.ndarray:
        """Return each pixel's coordinates in a basis of the bands, with a row for each pixel."""
        n_directions = basis.shape[1]
        # Only the bands are contracted, so the core and the spatial factors are placeholders.
        placeholders = [np.zeros((length, 1)) for length in self._size]
        block = self._block(np.zeros((1, 1, n_directions)), placeholders, basis)
        tree = Tree(data, structure_of((block.core.shape,)), block.factors)
        maps = np.moveaxis(tree.keeping(None, self._spatial)[0][0], self.mode, 2)
        return maps.reshape(-1, n_directions).astype(float) / data.scale

    @cached_property
    def _subspace(self) -> tuple[np.ndarray, np.ndarray]:
        """The pixels' coordinates and their basis, with one more direction than materials.

        The directions are principal axes. The last shows how much the materials leave unexplained.
        """
        data = self.data
        n_materials = len(self._map_ranks)
        compression = Compressor(data, [None] * 3, self.limits, self.rng).first()[0]
        basis = compression.bases[self.mode][:, : n_materials + 1]

        if data.complete:
            pixels = self._project_pixels(data, basis)
        else:
            filled = data.filled(Terms.from_blocks([compression.signal(self.limits.widths)]))
            pixels = self._project_pixels(filled, basis)
            for _ in range(_FILLING_TURNS):
                filled = data.filled(self._terms(pixels[:, :n_materials], basis[:, :n_materials]))
                pixels = self._project_pixels(filled, basis)

        rotation = principal_axes(pixels.T)[0]
        return pixels @ rotation, basis @ rotation

    @cached_property
    def pixels(self) -> np.ndarray:
        """The pixels' coordinates in ``basis``, of shape (n_pixels, n_materials)."""
        return self._subspace[0][:, : len(self._map_ranks)]

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal columns that span the spectra, of shape (n_bands, n_materials)."""
        return self._subspace[1][:, : len(self._map_ranks)]

    @cached_property
    def variance(self) -> float:
        """The variance of the noise in an entry, from what lies outside the spectra's span."""
        residual = self.data.residual(self._terms(self.pixels, self.basis))
        freedom = self.data.n_observed - self.pixels.size - self.basis.size
        return residual / max(freedom, 1) + self.data.floor

    @cached_property
    def _std(self) -> float:
        """The standard deviation of a pixel's coordinates about an exact mixture.

        Materials are taken to vary within their span as they do in the first direction beyond it.
        It is never less than the noise.
        """
        beyond = self._subspace[0][:, self.pixels.shape[1] :]
        variance_beyond = np.sum(beyond**2) / len(beyond)
        noise_variance = self.variance / self.data.evenness
        return float(np.sqrt(max(variance_beyond, noise_variance)))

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
        """Return the standard deviation of the shares' sums, and that which noise alone gives.

        ``std`` is the noise in a coordinate.
        """
        to_sum = np.linalg.pinv(corners).sum(1)
        spread = float(np.std(self.pixels @ to_sum))
        by_chance = std * float(np.linalg.norm(to_sum))
        return spread, by_chance

    def _extrapolate_corners(self, corners: np.ndarray) -> np.ndarray:
        """Return the corners, with those of materials that are nowhere pure moved outwards.

        They move to the corners of the simplex that encloses the pixels. That is sound only for
        exact mixtures, so in any other scene all stay where they are.
        """
        std = self._std
        spread, by_chance = self._measure_shade(corners, std)
        if self._varies or spread > _INEXACT_SUMS * by_chance or len(corners) < 2:
            return corners

        wider = simplex.enclosing(self.pixels, corners, std)
        to_shares = np.linalg.pinv(wider)
        shares = corners @ to_shares
        deviations = shares / (std * np.linalg.norm(to_shares, axis=0))
        of_other_materials = deviations * (1 - np.eye(len(wider)))
        is_mixed = of_other_materials.max(1) > _IMPURE_DEVIATIONS

        purity = shares.diagonal()[is_mixed].min(initial=1)
        if purity < TYPICAL_SHARE:
            warn(
                f"The scene has no pure pixels of some material: its purest hold {purity:.0%} of "
                "it. That spectrum is extrapolated from the mixtures. If you know the spectra, "
                "pass them in init."
            )
        return np.where(is_mixed[:, None], wider, corners)

    def _average_typical(self, spectra: np.ndarray) -> np.ndarray:
        """Return the mean spectra of each material's typical pixels, in all bands."""
        weights = simplex.find_typical(self.pixels, spectra.T @ self.basis)
        data = self.data
        if not data.complete:
            data = data.filled(self._terms(self.pixels, self.basis))
        terms = self._terms(weights, spectra)
        means = Tree(data, terms.structure, terms.factors).rows(self.mode, terms.core)
        return np.maximum(means, 0)

    def find_brightness(self, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return spectra of equal peaks and each pixel's brightness, or None if there is no shade.

        The brightness is the sum of a pixel's shares over the median sum. It broadcasts against
        the tensor.
        """
        corners = spectra.T @ self.basis
        noise_std = math.sqrt(self.variance / self.data.evenness)
        spread, by_chance = self._measure_shade(corners, noise_std)
        if spread < max(_INEXACT_SUMS * by_chance, _LEAST_SHADE):
            return None

        spectra = spectra / (spectra.max(0) + 1e-300)
        sums = simplex.shares(self.pixels, spectra.T @ self.basis).sum(1)
        # The data are divided by these, which would magnify the noise of the darkest pixels.
        sums = np.maximum(sums, LEAST_BRIGHTNESS * math.sqrt(self.variance / len(spectra)))
        typical = np.median(sums)
        brightness = np.expand_dims(sums.reshape(self._size) / typical, self.mode)
        return typical * spectra, brightness

    def _measure_brightest(self, corners: np.ndarray) -> np.ndarray:
        """Return each material's share in its brightest pixels, less noise, and at least one."""
        to_shares = np.linalg.pinv(corners)
        shares = self.pixels @ to_shares
        blur = _IMPURE_DEVIATIONS * self._std * np.linalg.norm(to_shares, axis=0)
        return np.maximum(np.quantile(shares, _BRIGHT_QUANTILE, axis=0) - blur, 1)

    def spectra(self, given: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the materials' spectra, a column for each, and each entry's standard deviation.

        They come from the purest pixels, unless they are ``given``. Given ones keep their shapes,
        and only their lengths are fitted to the scene.
        """
        if given is None:
            weights = simplex.pure_pixels(self.pixels, self._std)
            corners = self._to_unit_sum(weights.T @ self.pixels)
            corners = self._extrapolate_corners(corners)
            spectra = self.basis @ corners.T
            n_averaged = np.count_nonzero(weights, axis=0)
        else:
            projected = given.T @ self.basis
            corners = self._to_unit_sum(projected)
            spectra = given * np.linalg.norm(corners, axis=1) / np.linalg.norm(projected, axis=1)
            n_averaged = len(self.pixels)

        brightest = self._measure_brightest(corners)
        spectra = spectra * brightest
        # The purest pixels of a material that varies are its most extreme ones.
        if given is None and len(corners) > 1 and self._varies:
            spectra = self._average_typical(spectra)

        # Averaging removes the noise, but not a material's own variation.
        from_noise = np.sqrt(self.variance / n_averaged) * brightest
        excess = 0.0
        if given is None:
            excess = max(self._std**2 - self.variance, 0)
        from_variation = math.sqrt(excess * len(corners) / len(spectra)) * brightest
        from_variation = np.minimum(from_variation, _MOST_VARIATION * np.abs(spectra))
        return spectra, np.hypot(from_noise, from_variation)

    def blocks(self, spectra: np.ndarray, precision: float) -> list[Block]:
        """Return a block for each material to start from: its spectrum, and a low-rank map.

        ``precision`` says how surely the shares in a pixel sum to one.
        """
        # That sum enters the least squares as a further band, of one value in pixels and corners.
        band = np.full((1, spectra.shape[1]), np.sqrt(precision * self.variance))
        corners = np.vstack([self.basis.T @ spectra, band]).T
        pixels = np.column_stack([self.pixels, np.full(len(self.pixels), band[0, 0])])
        maps = simplex.shares(pixels, corners).T.reshape(-1, *self._size)
        return [
            self._block(np.eye(rank)[..., None], nonnegative_pair(image, rank), spectrum[:, None])
            for image, rank, spectrum in zip(maps, self._map_ranks, spectra.T, strict=True)
        ]


def _read_spectra(init: Terms, limits: StructureLimits, mode: int) -> np.ndarray:
    """Return the spectra that ``init`` gives in this mode, signed so that no sum is negative."""
    spectra = init.factors[mode]
    wanted = (limits.shape[mode], limits.widths[mode])
    if spectra.shape != wanted or np.linalg.matrix_rank(spectra) < wanted[1]:
        raise ValueError(
            f"With sum_to_one, init gives the spectra, so its factor in mode {mode} must have "
            f"independent columns and the shape {wanted}. It has the shape {spectra.shape}."
        )
    return spectra * np.where(spectra.sum(0) < 0, -1, 1)


def require_signal(data: Data) -> Data:
    """Return the data, unless every observed entry is zero."""
    if not data.sum_squares:
        raise ValueError("sum_to_one needs spectra to find, but every observed entry is zero.")
    return data


def set_up_unmixing(request: Request, mode: int) -> tuple[Setup, Preprocessing | None]:
    """Return the setup that holds the spectra, and the preprocessing that removes any shade.

    ``mode`` has the bands. In a scene with shade, each pixel is divided by its brightness. In any
    other, and with ``sigma``, the preprocessing is None.
    """
    given = None
    if not isinstance(request.init, str):
        given = _read_spectra(request.init, request.limits, mode)
    request = request.changed(init="auto")
    setup = set_up_fit(request, request.choice)
    scene = Scene(require_signal(setup.data), request.limits, mode, setup.rng)
    spectra, std = scene.spectra(given)

    shade = None
    if request.given.sigma is None:
        shade = scene.find_brightness(spectra)
    if shade is None:
        return _hold_spectra(setup, scene, spectra, std), None

    even_spectra, brightness = shade
    steps = replace(Preprocessing.neutral((), None, 3), spread=brightness)
    even_setup = set_up_fit(request.changed(given=steps.applied(request.given)), request.choice)
    even_scene = replace(scene, data=even_setup.data)

    # The divided data have a scale of their own, and each spectrum has a new peak.
    unit = setup.data.scale / even_setup.data.scale
    stretch = even_spectra.max(0) / (spectra.max(0) + 1e-300)
    return _hold_spectra(even_setup, even_scene, unit * even_spectra, unit * stretch * std), steps


def _hold_spectra(setup: Setup, scene: Scene, spectra: np.ndarray, std: np.ndarray) -> Setup:
    """Return the setup with these spectra held, the sum of its maps drawn to one, and a start.

    ``std`` has the standard deviations of the spectra's entries.
    """
    data = setup.data
    model = setup.model
    mode = scene.mode
    held = KnownSpectra(centre=spectra, std=np.broadcast_to(std, spectra.shape))
    variance_of_sums = scene.variance * np.sum(np.linalg.pinv(spectra).sum(0) ** 2)
    closure = Closure(data.shape, mode, _SUM_WEIGHT / variance_of_sums)
    blocks = [
        conformed(block, model.with_fixed((mode,)))
        for block in scene.blocks(spectra, closure.precision)
    ]
    terms = Terms.from_blocks(
        [padded(*pair) for pair in zip(blocks, scene.limits.ranks or (), strict=True)]
    )
    families = tuple(held if n == mode else family for n, family in enumerate(model.families))
    model = replace(model, families=families, closure=closure)
    variance = data.residual(terms) / data.n_observed + data.floor
    state = model.start(terms, model.likelihood.start(data, 1 / variance))
    return replace(setup, model=model, init=state, slack=_UNMIXING_TOLERANCE)
