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

# Enough to tell the ratio to about a fifth, in a small share of the fit's time.
_MOST_SAMPLES = 32
_MOST_ROWS = 8
_MOST_ENTRIES = 2**13
_AT_ONCE = 2**16  # entries of the design, so that it takes little memory


def _space_evenly(length: int, most: int) -> np.ndarray:
    count = min(length, most)
    return (2 * np.arange(count) + 1) * length // (2 * count)


@dataclass(frozen=True, eq=False)
class _Probe:
    """Some rows of the factor of ``mode``, and the entries that are looked at for them.

    Attributes
    ----------
    terms, weights : the model and its slices' precisions, for tiles divided by ``scale``
    indices : for each mode, those that are looked at
    owners : for each slice of ``sample_mode``, its place among the samples that are
    inverse : takes a row's gradient to its loadings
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
        return 2, int(self.owners.max()) + 1, len(self.indices[self.mode]), len(self.inverse)

    def _sum_block(self, tile: Tile, indices: list[np.ndarray]) -> np.ndarray:
        """Return each slice's gradient and curvature for each row: (2, slices, rows, columns)."""
        first = self.sample_mode
        rest = [n for n in tile.others(self.mode) if n != self.sample_mode]
        order = [first, self.mode, *rest]
        key = np.ix_(*(indices[n] - tile.window[n].start for n in order))
        key = tuple(key[order.index(n)] for n in tile.axes)
        values = to_host(tile.values[key]) / self.scale
        weights = np.ones(values.shape)
        if tile.observed is not None:
            weights = 1.0 * np.broadcast_to(to_host(tile.observed), tile.shape)[key]
        if isinstance(tile, WeightedTile):
            weights = tile.weights[key]
        terms = self.terms.with_factors(
            u[at] for u, at in zip(self.terms.factors, indices, strict=True)
        )
        design = terms.design(self.mode, [first, *rest]).reshape(len(self.inverse), len(values), -1)
        design = design.transpose(1, 0, 2)
        of_slices = Tile(values, None, tuple(order), tuple(indices)).weight(self.weights)
        flat = (*values.shape[:2], -1)
        weights = (weights * of_slices).reshape(flat)
        pull = (values * of_slices).reshape(flat)
        pull -= weights * (terms.factors[self.mode] @ design)
        response = (self.inverse @ design).swapaxes(1, 2)
        return np.array([pull @ response, weights @ response**2])

    def sum_tile(self, tile: Tile) -> np.ndarray:
        sums = np.zeros(self.shape)
        pairs = zip(self.indices, tile.window, strict=True)
        indices = [own[(at.start <= own) & (own < at.stop)] for own, at in pairs]
        if not all(map(len, indices)):
            return sums
        slices = indices[self.sample_mode]
        rows = np.searchsorted(self.indices[self.mode], indices[self.mode])
        size = math.prod(map(len, indices)) // len(rows) * max(len(self.inverse), len(rows))
        for part in np.array_split(slices, min(1 + size // _AT_ONCE, len(slices))):
            indices[self.sample_mode] = part
            membership = self.owners[part] == np.arange(self.shape[1])[:, None]
            block = self._sum_block(tile, indices)
            sums[:, :, rows] += (membership @ block.reshape(2, len(part), -1)).reshape(
                2, -1, *block.shape[2:]
            )
        return sums


def _choose_indices(
    terms: Terms, sample_mode: int, mode: int, slices: np.ndarray
) -> list[np.ndarray]:
    """Return rows that are spread over where the loadings are large, and most of their entries."""
    lengths = [len(u) for u in terms.factors]
    lengths[sample_mode] = lengths[mode] = 1
    while math.prod(lengths) > _MOST_ENTRIES:
        lengths[int(np.argmax(lengths))] //= 2
    indices = [_space_evenly(len(u), most) for u, most in zip(terms.factors, lengths, strict=True)]
    sizes = np.cumsum(np.linalg.norm(terms.factors[mode], axis=1))
    marks = sizes[-1] * (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
    indices[sample_mode], indices[mode] = slices, np.unique(np.searchsorted(sizes, marks))
    return indices


def measure_narrowness(
    state: State, data: Data, model: Model, sample_mode: int, owners: np.ndarray
) -> float:
    """Return the sandwich's standard deviation of a loading over the model's, in the worst mode."""
    likelihood = model.likelihood
    columns = [np.flatnonzero(on) for on in state.supported_columns()]
    if not (len(columns[0]) and data.can_fill):
        return 1.0
    layout, elements = state.structure.selection(columns)
    factors = tuple(u[:, kept] for u, kept in zip(state.terms.factors, columns, strict=True))
    terms = Terms(layout, state.core.mean[elements], factors)
    working = likelihood.working_data(data, state.noise)
    chosen = _space_evenly(int(owners.max()) + 1, _MOST_SAMPLES)
    places = np.where(np.isin(owners, chosen), np.searchsorted(chosen, owners), -1)
    gram_form = GramForm(layout, [u.T @ u for u in factors])
    probes = []
    common = terms, likelihood.weights(state.noise, layout.order), working.scale, sample_mode
    for mode, family in enumerate(model.families):
        if mode != sample_mode and family.learnt:
            indices = _choose_indices(terms, sample_mode, mode, np.flatnonzero(places >= 0))
            inverse = np.linalg.pinv(gram_form.rows(mode, terms.core), hermitian=True)
            probes.append(_Probe(*common, mode, indices, places, inverse))
    precision = likelihood.precision(state.noise) / likelihood.overconfidence(state.noise)
    worst = 0.0
    for gradients, curvatures in working.look(partial(_sum_probes, probes)) if probes else ():
        ratios = precision * np.sum(gradients**2, axis=0) / (curvatures.sum(0) + 1e-300)
        worst = max(worst, float(np.median(ratios)))
    return math.sqrt(worst)


def _sum_probes(probes: list[_Probe], tile: Tile) -> list[np.ndarray]:
    tile = tile.dense() if isinstance(tile, ListedTile) else tile
    return [probe.sum_tile(tile) for probe in probes]
