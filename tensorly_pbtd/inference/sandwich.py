"""A quick check of the error bars: do the samples pull on the loadings as noise alone would?

Under the model, the variance of a sample's gradient is its Gauss-Newton curvature. Errors that
persist within a sample add up instead, and the sandwich estimate then exceeds the model's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data.listed import ListedTile
from ..data.tensor import Data
from ..data.tiles import Tile, WeightedTile, Weights
from ..parts.model import Model
from ..parts.state import State
from ..runtime.backends import to_host
from ..structure.gram import GramForm
from ..structure.terms import Terms

# This many samples are enough to tell the ratio to about a fifth.
_MOST_SAMPLES = 32
# Only this many rows of each factor are looked at, so that the check takes little of a fit's time.
_MOST_ROWS = 8
# The other modes are thinned until a row has at most this many entries in one slice of a sample.
_MOST_ENTRIES = 2**13
# The design is formed about this many entries at a time, so that it takes little memory.
_AT_ONCE = 2**16


def _space_evenly(length: int, most: int) -> np.ndarray:
    """Return up to ``most`` indices below ``length``, at the middles of equal parts."""
    count = min(length, most)
    return (2 * np.arange(count) + 1) * length // (2 * count)


@dataclass(frozen=True, eq=False)
class _Probe:
    """A probe measures how some samples pull on some rows of one factor.

    Attributes
    ----------
    terms : Terms
        The model, in the engine's units.
    weights : Weights
        The precisions of each mode's slices.
    scale : float
        The tiles' values are divided by this.
    sample_mode : int
        The mode whose slices belong to samples.
    mode : int
        The mode whose rows are probed.
    indices : list of ndarray
        For each mode, the indices that are looked at.
    owners : ndarray
        For each slice of ``sample_mode``, its sample's place among those looked at, or -1.
    inverse : ndarray of shape (R, R)
        The inverse of a row's normal matrix, which takes a gradient to a change of its loadings.
    """

    terms: Terms
    weights: Weights
    scale: float
    sample_mode: int
    mode: int
    indices: list[np.ndarray]
    owners: np.ndarray
    inverse: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the sums: (gradient and curvature, samples, rows, columns)."""
        return 2, int(self.owners.max()) + 1, len(self.indices[self.mode]), len(self.inverse)

    def _sum_block(self, tile: Tile, indices: list[np.ndarray]) -> np.ndarray:
        """Return each slice's gradient and curvature for each row: (2, slices, rows, columns).

        ``indices`` are each mode's, and lie within the tile. Both results are carried through
        ``inverse``, so they are a change of the loadings and the variance that the model expects
        of it.
        """
        rest = [n for n in tile.others(self.mode) if n != self.sample_mode]
        order = [self.sample_mode, self.mode, *rest]
        # Indexing the tile by this key gives its axes in that order.
        grid = np.ix_(*(indices[n] - tile.window[n].start for n in order))
        key = tuple(grid[order.index(n)] for n in tile.axes)
        values = to_host(tile.values[key]) / self.scale
        if isinstance(tile, WeightedTile):
            weights = tile.weights[key]
        elif tile.observed is not None:
            weights = 1.0 * np.broadcast_to(to_host(tile.observed), tile.shape)[key]
        else:
            weights = np.ones(values.shape)

        terms = self.terms.with_factors(
            factor[at] for factor, at in zip(self.terms.factors, indices, strict=True)
        )
        design = terms.design(self.mode, [self.sample_mode, *rest])
        # The axes become (slices, columns, entries).
        design = design.reshape(len(self.inverse), len(values), -1).transpose(1, 0, 2)
        of_slices = Tile(values, None, tuple(order), tuple(indices)).weight(self.weights)
        flat = (*values.shape[:2], -1)
        weights = (weights * of_slices).reshape(flat)
        pull = (values * of_slices).reshape(flat)
        pull -= weights * (terms.factors[self.mode] @ design)
        response = (self.inverse @ design).swapaxes(1, 2)
        return np.array([pull @ response, weights @ response**2])

    def sum_tile(self, tile: Tile) -> np.ndarray:
        """Return one tile's part of each sample's gradients and curvatures, in ``shape``."""
        sums = np.zeros(self.shape)
        indices = [
            own[(at.start <= own) & (own < at.stop)]
            for own, at in zip(self.indices, tile.window, strict=True)
        ]
        if not all(map(len, indices)):
            return sums
        slices = indices[self.sample_mode]
        rows = np.searchsorted(self.indices[self.mode], indices[self.mode])
        entries_per_row = math.prod(map(len, indices)) // len(rows)
        size = entries_per_row * max(len(self.inverse), len(rows))
        n_parts = min(1 + size // _AT_ONCE, len(slices))
        n_samples = self.shape[1]
        for part in np.array_split(slices, n_parts):
            indices[self.sample_mode] = part
            by_slice = self._sum_block(tile, indices)
            membership = self.owners[part] == np.arange(n_samples)[:, None]
            by_sample = membership @ by_slice.reshape(2, len(part), -1)
            sums[:, :, rows] += by_sample.reshape(2, -1, *by_slice.shape[2:])
        return sums


def _choose_indices(
    terms: Terms, sample_mode: int, mode: int, slices: np.ndarray
) -> list[np.ndarray]:
    """Return, for each mode, the indices that a probe of ``mode`` looks at.

    They are ``slices`` in the samples' mode, a few rows of ``mode`` that are spread over where the
    loadings are large, and evenly spaced indices of the other modes.
    """
    lengths = [len(u) for u in terms.factors]
    lengths[sample_mode] = lengths[mode] = 1
    while math.prod(lengths) > _MOST_ENTRIES:
        lengths[int(np.argmax(lengths))] //= 2
    indices = [_space_evenly(len(u), most) for u, most in zip(terms.factors, lengths, strict=True)]
    sizes = np.cumsum(np.linalg.norm(terms.factors[mode], axis=1))
    marks = sizes[-1] * (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
    indices[sample_mode] = slices
    indices[mode] = np.unique(np.searchsorted(sizes, marks))
    return indices


def measure_narrowness(
    state: State, data: Data, model: Model, sample_mode: int, owners: np.ndarray
) -> float:
    """Return the sandwich's standard deviation of a loading over the model's, in the worst mode.

    ``owners`` has the number of the sample that each slice of ``sample_mode`` belongs to. A mode is
    judged by the median over its probed loadings. An empty model or a sparse tensor gives one.
    """
    likelihood = model.likelihood
    columns = [np.flatnonzero(on) for on in state.supported_columns()]
    if not (len(columns[0]) and data.can_fill):
        return 1.0
    layout, elements = state.structure.selection(columns)
    factors = tuple(u[:, kept] for u, kept in zip(state.terms.factors, columns, strict=True))
    terms = Terms(layout, state.core.mean[elements], factors)
    working = likelihood.working_data(data, state.noise)
    weights = likelihood.weights(state.noise, layout.order)
    gram_form = GramForm(layout, [u.T @ u for u in factors])

    chosen = _space_evenly(int(owners.max()) + 1, _MOST_SAMPLES)
    places = np.where(np.isin(owners, chosen), np.searchsorted(chosen, owners), -1)
    slices = np.flatnonzero(places >= 0)
    probes = []
    for mode, family in enumerate(model.families):
        if mode != sample_mode and family.learnt:
            indices = _choose_indices(terms, sample_mode, mode, slices)
            inverse = np.linalg.pinv(gram_form.rows(mode, terms.core), hermitian=True)
            probe = _Probe(
                terms, weights, working.scale, sample_mode, mode, indices, places, inverse
            )
            probes.append(probe)
    if not probes:
        return 0.0

    precision = likelihood.precision(state.noise) / likelihood.overconfidence(state.noise)
    worst = 0.0
    for gradients, curvatures in working.look(partial(_sum_probes, probes)):
        ratios = precision * np.sum(gradients**2, axis=0) / (curvatures.sum(0) + 1e-300)
        worst = max(worst, float(np.median(ratios)))
    return math.sqrt(worst)


def _sum_probes(probes: list[_Probe], tile: Tile) -> list[np.ndarray]:
    """Return each probe's sums over one tile, so that one pass serves them all."""
    if isinstance(tile, ListedTile):
        tile = tile.dense()
    return [probe.sum_tile(tile) for probe in probes]
