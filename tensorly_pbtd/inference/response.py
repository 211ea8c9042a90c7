"""Error bars of CP loadings and weights that allow for the trade-offs between components.

The variational posterior takes components and modes as independent. Linear response restores their
covariance as the inverse of the Gauss-Newton matrix, which is D + Z K Z'. D has a block for each
row. Z' takes a change of a factor to its R x R inner products with that factor, and K couples those
between modes. So Woodbury's identity needs no system larger than N R^2.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations

import numpy as np

from ..data.tensor import Data
from ..parts.model import Model
from ..parts.squared_error import MaskedError, can_contract_mask
from ..parts.state import Factor, State

#: Beyond this N R^2 the solve outweighs the fit, and only trade-offs within a mode are allowed for.
MOST_COUPLED = 1500
#: The solve is also skipped where it would add less than this share to any variance.
NEGLIGIBLE = 0.1
#: Numbers in the rows' R x R matrices, beyond which they would outgrow most data.
MOST_ROW_ENTRIES = 2**26
_PIECE = 2**16  # numbers in the matrices of the rows that are worked on at once
_ROUNDING = 1e-13  # of a sum of products, with a margin


@dataclass(frozen=True, eq=False)
class ModeResponse:
    """One mode's columns in use.

    Attributes
    ----------
    weights : (I or 1,); their product over the modes stands in for each entry's precision
    gram : E[U' W U]
    prior : (I or 1, R), the precision that the prior and the constraint give each entry
    """

    mean: np.ndarray
    weights: np.ndarray
    gram: np.ndarray
    prior: np.ndarray

    @cached_property
    def weighted(self) -> np.ndarray:
        return self.mean * self.weights[:, None]

    def pieces(self, covariance: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield some rows, the products of their weighted columns, and their covariance."""
        covariance = np.broadcast_to(covariance, (len(self.mean), *self.gram.shape))
        step = 1 + _PIECE // self.gram.size
        for at in (slice(start, start + step) for start in range(0, len(self.mean), step)):
            products = self.weighted[at, :, None] * self.weighted[at, None]
            yield at, products.reshape(len(products), -1), covariance[at]

    @cached_property
    def dual(self) -> np.ndarray:
        """Its inner product with a column's change is the relative change of that one's length."""
        return self.mean / np.sum(self.mean**2, axis=0)

    def covariances(self, information: np.ndarray) -> np.ndarray:
        """Of each row, with the other modes held."""
        # In precise data the prior is lost in the rounding of components that repeat each other.
        least = _ROUNDING * information.diagonal(axis1=-2, axis2=-1)
        prior = np.maximum(self.prior, least)
        return np.linalg.inv(information + prior[..., None] * np.eye(len(self.gram)))


def _others(modes: Sequence[ModeResponse], weights: np.ndarray, *skipped: int) -> np.ndarray:
    grams = [mode.gram for n, mode in enumerate(modes) if n not in skipped]
    return np.prod([np.outer(weights, weights), *grams], axis=0)


def _coupling_matters(modes: Sequence[ModeResponse]) -> bool:
    """Two columns at the cosine c trade c^2 / (1 - c^2) of their variance along each other."""
    lengths = [np.sqrt(mode.gram.diagonal()) for mode in modes]
    cosines = [mode.gram / np.outer(d, d) for mode, d in zip(modes, lengths, strict=True)]
    squares = np.max(np.square(cosines), axis=0) * (1 - np.eye(len(lengths[0])))
    traded = squares / np.maximum(1 - squares, 1e-12)
    shares = (mode.weighted * mode.mean / mode.gram.diagonal() for mode in modes)
    return max(np.max(share @ traded) for share in shares) > NEGLIGIBLE


def _coupling(
    modes: Sequence[ModeResponse], weights: np.ndarray, free: Sequence[int]
) -> np.ndarray:
    """K, with the axes (mode, fitted column, changed column) twice."""
    rank = len(weights)
    coupling = np.zeros((len(free), rank, rank) * 2)
    r, s = np.indices((rank, rank))
    for (a, n), (b, m) in permutations(enumerate(free), 2):
        coupling[a, s, r, b, r, s] = _others(modes, weights, n, m)
    # Length can pass freely between a component's columns, so all but one are held.
    r = np.arange(rank)
    for a, n in list(enumerate(free))[1:]:
        coupling[a, r, r, a, r, r] = _others(modes, weights, n)[r, r] / modes[n].gram[r, r]
    return coupling


def _woodbury(
    coupling: np.ndarray, modes: Sequence[ModeResponse], rows: Sequence[np.ndarray]
) -> np.ndarray:
    """M, with which the covariance is inv(D) - inv(D) Z M Z' inv(D)."""
    count, rank = coupling.shape[:2]
    size = count * rank**2
    matrix = coupling.reshape(size, count, rank**2).copy()
    for a, (mode, covariance) in enumerate(zip(modes, rows, strict=True)):
        parts = (p.T @ own.reshape(len(own), -1) for _, p, own in mode.pieces(covariance))
        inner = np.reshape(sum(parts), (rank,) * 4)
        matrix[:, a] = matrix[:, a] @ inner.swapaxes(1, 2).reshape(rank**2, -1)
    system = matrix.reshape(size, size) + np.eye(size)
    return np.linalg.solve(system, coupling.reshape(size, size)).reshape(coupling.shape)


def marginal_variances(
    modes: Sequence[ModeResponse], weights: np.ndarray, free: Sequence[int]
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Of the free modes' entries, with each column's length held, and of the weights."""
    rank = len(weights)
    moving = [modes[n] for n in free]
    rows = [
        modes[n].covariances(modes[n].weights[:, None, None] * _others(modes, weights, n))
        for n in free
    ]
    own = [covariance.diagonal(axis1=1, axis2=2) for covariance in rows]
    # The variance of each entry, and its covariance with its column's length.
    entries = [np.broadcast_to(v, mode.mean.shape) for v, mode in zip(own, moving, strict=True)]
    with_length = [v * mode.dual for v, mode in zip(own, moving, strict=True)]
    of_weights = sum((c * mode.dual).sum(0) for c, mode in zip(with_length, moving, strict=True))
    # Two modes alone can be rotated against each other, which no error bar can express.
    if len(modes) > 2 and len(free) * rank**2 <= MOST_COUPLED and _coupling_matters(modes):
        middle = _woodbury(_coupling(modes, weights, free), moving, rows)
        lengths = np.array(
            [
                sum(
                    np.tensordot(mode.weighted[at], own * mode.dual[at, None], (0, 0))
                    for at, _, own in mode.pieces(covariance)
                )
                for mode, covariance in zip(moving, rows, strict=True)
            ]
        )
        of_weights = of_weights - np.sum(lengths * np.tensordot(middle, lengths, 3), axis=(0, 1, 2))
        for a, (mode, covariance) in enumerate(zip(moving, rows, strict=True)):
            block = middle[a, :, :, a]
            by_pairs = block.swapaxes(1, 2).reshape(rank**2, -1)
            entries[a] = entries[a].copy()
            pull = np.tensordot(block, lengths[a], 2)
            for at, products, part in mode.pieces(covariance):
                entries[a][at] -= ((products @ by_pairs).reshape(part.shape) @ part * part).sum(1)
                with_length[a][at] -= (np.tensordot(mode.weighted[at], pull, 1) * part).sum(1)
    variances = {
        n: entry - 2 * mode.mean * both + mode.mean**2 * (both * mode.dual).sum(0)
        for n, mode, entry, both in zip(free, moving, entries, with_length, strict=True)
    }
    return variances, of_weights * weights**2


def _slice_weights(state: State, data: Data, model: Model, trust: float) -> list[np.ndarray]:
    likelihood = model.likelihood
    order = len(data.shape)
    weights = [np.ones(1) if w is None else w for w in model.slice_weights(state.noise, order)]
    if not (data.complete or likelihood.entrywise):
        share = data.n_observed / data.size
        for n, length in enumerate(data.shape):
            weights[n] = weights[n] * data.counts(n) * length / data.n_observed
        trust *= share
    return [weights[0] * trust * likelihood.precision(state.noise), *weights[1:]]


def _from_neighbours(state: State, data: Data, model: Model, mode: int) -> np.ndarray:
    """Return the precision that each entry of a smooth factor has beyond that of its own slice."""
    factor = state.factors[mode]
    precision = model.likelihood.precision(state.noise)
    statistics = model.row_statistics(model.squared_error(data, state), state.core, precision, mode)
    if factor.rows is not None and factor.rows.ndim == 3:
        total = np.linalg.inv(factor.rows).diagonal(axis1=1, axis2=2)
    else:
        total = 1 / model.families[mode].variances(factor, model.context(state, mode))
    return np.maximum(total - statistics.quadratic.diagonal(axis1=-2, axis2=-1), 0)


def _mode(
    state: State, data: Data, model: Model, n: int, weights: np.ndarray, on: np.ndarray
) -> ModeResponse:
    family = model.families[n]
    factor = state.factors[n]
    length = len(factor.mean)
    spread = factor.weighted_spread(np.broadcast_to(weights, length))
    if factor.rows is None:
        spread = spread * weights.mean()
    gram = factor.mean.T @ (factor.mean * weights[:, None]) + spread
    prior = length / np.maximum(factor.gram.diagonal(), 1e-300)[None]
    if (concentration := family.prior_directions()) is not None:
        prior = prior + np.linalg.norm(concentration, axis=0)
    if family.uncertain and not family.signed:  # an entry that is pressed against zero cannot move
        prior = prior + np.maximum(1 / factor.variance - factor.own.natural[1], 0)
    if family.smooth:  # what the neighbours say of an entry counts as its prior
        prior = prior + _from_neighbours(state, data, model, n)
    return ModeResponse(factor.mean[:, on], weights, gram[np.ix_(on, on)], prior[:, on])


def _for_uneven_rows(
    state: State,
    data: Data,
    model: Model,
    modes: Sequence[ModeResponse],
    on: np.ndarray,
    trust: float,
) -> dict[int, np.ndarray]:
    """Return what each row's own holes and weights change in its variances."""
    likelihood = model.likelihood
    structure = state.structure
    working = likelihood.working_data(data, state.noise)
    if working.complete or not can_contract_mask(working, structure, exact=True):
        return {}
    weights = likelihood.weights(state.noise, structure.order)
    changes = {}
    points = [Factor.point(factor.mean) for factor in state.factors]
    error = MaskedError(working, structure, points, weights, exact=True)
    for n, mode in enumerate(modes):
        own = likelihood.precision(state.noise) if (weight := weights[n]) is None else weight
        actual = error.rows(n, state.core.mean, None).weighted(trust * own).quadratic
        assumed = mode.weights[:, None, None] * _others(modes, state.core.mean[on], n)
        change = mode.covariances(actual[:, on][:, :, on]) - mode.covariances(assumed)
        changes[n] = change.diagonal(axis1=1, axis2=2)
    return changes


@dataclass(frozen=True, eq=False)
class Response:
    """All that the linear response of a CP fit needs, which is no longer the data.

    Attributes
    ----------
    modes, weights : of the components in use, which ``on`` marks
    free : the modes whose factors are uncertain
    changes : by mode, what each row's own holes and weights change in its variances
    """

    modes: Sequence[ModeResponse]
    weights: np.ndarray
    on: np.ndarray
    free: Sequence[int]
    changes: dict[int, np.ndarray]

    def find_variances(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return those of each factor and of the weights, or zero where there is nothing to add."""
        variances, of_weights = marginal_variances(self.modes, self.weights, self.free)
        factors = [np.zeros((len(mode.mean), len(self.on))) for mode in self.modes]
        for n in self.free:
            factors[n][:, self.on] = variances[n] + self.changes.get(n, 0)
        core = np.zeros(len(self.on))
        core[self.on] = of_weights
        return factors, core


def prepare_response(state: State, data: Data, model: Model) -> Response | None:
    """Return the linear response of a fit, or None if it has no CP components that trade off.

    An orthogonal factor leaves components nothing to trade. Gamma factors are left as they are.
    """
    on = state.supported_columns()[0]
    free = [n for n, family in enumerate(model.families) if family.uncertain]
    if not state.structure.is_cp or on.sum() < 2 or not free:
        return None
    if not all(family.responds for family in model.families):
        return None
    if max(data.shape) * on.sum() ** 2 > MOST_ROW_ENTRIES:
        return None
    trust = 1 / model.likelihood.overconfidence(state.noise)
    weights = _slice_weights(state, data, model, trust)
    modes = [_mode(state, data, model, n, w, on) for n, w in enumerate(weights)]
    changes = _for_uneven_rows(state, data, model, modes, on, trust)
    return Response(modes, state.core.mean[on], on, free, changes)
