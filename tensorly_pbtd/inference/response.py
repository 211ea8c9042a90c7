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
#: With more numbers than this, one mode's R x R matrices for its rows would outgrow most data.
MOST_ROW_ENTRIES = 2**26
# Rows are worked on in pieces whose R x R matrices hold about this many numbers.
_PIECE = 2**16
# The relative rounding error of a sum of products, with a margin.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class ModeResponse:
    """This is what linear response needs of one mode's factor, for the R components in use.

    Attributes
    ----------
    mean : ndarray of shape (I, R)
        The factor's mean.
    weights : ndarray of shape (I,) or (1,)
        The slices' weights. Their product over the modes stands in for each entry's precision.
    gram : ndarray of shape (R, R)
        E[U' W U], where W has those weights on its diagonal.
    prior : ndarray of shape (I or 1, R)
        The precision that the prior and the constraint give each entry.
    """

    mean: np.ndarray
    weights: np.ndarray
    gram: np.ndarray
    prior: np.ndarray

    @cached_property
    def weighted(self) -> np.ndarray:
        """The mean with each row times its weight, W U."""
        return self.mean * self.weights[:, None]

    def pieces(self, covariance: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield the rows a few at a time, so that their R x R matrices take little memory.

        Each piece has the rows' slice, the outer products of those rows of ``weighted``, flattened
        to (rows, R^2), and their part of ``covariance``, (rows, R, R).
        """
        covariance = np.broadcast_to(covariance, (len(self.mean), *self.gram.shape))
        step = 1 + _PIECE // self.gram.size
        for start in range(0, len(self.mean), step):
            at = slice(start, start + step)
            products = self.weighted[at, :, None] * self.weighted[at, None]
            yield at, products.reshape(len(products), -1), covariance[at]

    @cached_property
    def dual(self) -> np.ndarray:
        """Each column over its squared length.

        Its inner product with a change of that column is the relative change of the length.
        """
        return self.mean / np.sum(self.mean**2, axis=0)

    def covariances(self, information: np.ndarray) -> np.ndarray:
        """Return each row's covariance with the other modes held, which is a block of inv(D).

        ``information`` is the precision that the data give each row, (I or 1, R, R).
        """
        # In precise data the prior is lost in the rounding of components that repeat each other.
        least = _ROUNDING * information.diagonal(axis1=-2, axis2=-1)
        prior = np.maximum(self.prior, least)
        return np.linalg.inv(information + prior[..., None] * np.eye(len(self.gram)))


def _multiply_grams(
    modes: Sequence[ModeResponse], weights: np.ndarray, *skipped: int
) -> np.ndarray:
    """Return the components' inner products over all but the ``skipped`` modes, (R, R).

    They include the components' ``weights``.
    """
    grams = [mode.gram for n, mode in enumerate(modes) if n not in skipped]
    return np.prod([np.outer(weights, weights), *grams], axis=0)


def _find_row_information(modes: Sequence[ModeResponse], weights: np.ndarray, n: int) -> np.ndarray:
    """Return the precision that the data give each row of mode ``n``, (I or 1, R, R)."""
    return modes[n].weights[:, None, None] * _multiply_grams(modes, weights, n)


def _coupling_matters(modes: Sequence[ModeResponse]) -> bool:
    """Return whether coupling the modes could add more than a negligible share to any variance.

    Two columns at the cosine c trade c^2 / (1 - c^2) of their variance along each other. Each pair
    is judged by its largest cosine in any mode.
    """
    lengths = [np.sqrt(mode.gram.diagonal()) for mode in modes]
    cosines = [mode.gram / np.outer(d, d) for mode, d in zip(modes, lengths, strict=True)]
    squares = np.max(np.square(cosines), axis=0) * (1 - np.eye(len(lengths[0])))
    traded = squares / np.maximum(1 - squares, 1e-12)
    shares = (mode.weighted * mode.mean / mode.gram.diagonal() for mode in modes)
    return max(np.max(share @ traded) for share in shares) > NEGLIGIBLE


def _build_coupling(
    modes: Sequence[ModeResponse], weights: np.ndarray, free: Sequence[int]
) -> np.ndarray:
    """Return K, with the axes (free mode, fitted column, changed column) twice."""
    rank = len(weights)
    coupling = np.zeros((len(free), rank, rank) * 2)
    r, s = np.indices((rank, rank))
    # The modes n and m stand at the places a and b among the free ones.
    for (a, n), (b, m) in permutations(enumerate(free), 2):
        coupling[a, s, r, b, r, s] = _multiply_grams(modes, weights, n, m)
    # Length can pass freely between a component's columns, so all but one are held.
    r = np.arange(rank)
    for a, n in enumerate(free[1:], start=1):
        coupling[a, r, r, a, r, r] = _multiply_grams(modes, weights, n)[r, r] / modes[n].gram[r, r]
    return coupling


def _solve_woodbury(
    coupling: np.ndarray, modes: Sequence[ModeResponse], rows: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the matrix M with which the covariance is inv(D) - inv(D) Z M Z' inv(D).

    It solves (I + K Z' inv(D) Z) M = K, and has the axes of K. ``modes`` are the free ones, and
    ``rows`` are their blocks of inv(D).
    """
    count, rank = coupling.shape[:2]
    size = count * rank**2
    matrix = coupling.reshape(size, count, rank**2).copy()
    for place, (mode, covariance) in enumerate(zip(modes, rows, strict=True)):
        # Z' inv(D) Z has one block for each mode.
        parts = (
            products.T @ part.reshape(len(part), -1)
            for _, products, part in mode.pieces(covariance)
        )
        inner = np.reshape(sum(parts), (rank,) * 4)
        matrix[:, place] = matrix[:, place] @ inner.swapaxes(1, 2).reshape(rank**2, -1)
    system = matrix.reshape(size, size) + np.eye(size)
    return np.linalg.solve(system, coupling.reshape(size, size)).reshape(coupling.shape)


def _project_lengths(mode: ModeResponse, covariance: np.ndarray) -> np.ndarray:
    """Return Z' inv(D) times the gradient of each column's relative length, (R, R, R)."""
    parts = (
        np.tensordot(mode.weighted[at], part * mode.dual[at, None], (0, 0))
        for at, _, part in mode.pieces(covariance)
    )
    return np.asarray(sum(parts))


def _subtract_coupling(
    mode: ModeResponse,
    covariance: np.ndarray,
    block: np.ndarray,
    lengths: np.ndarray,
    of_entries: np.ndarray,
    with_length: np.ndarray,
) -> None:
    """Take inv(D) Z M Z' inv(D) out of one mode's ``of_entries`` and ``with_length``, in place.

    ``block`` is the mode's diagonal block of M, and ``lengths`` comes from ``_project_lengths``.
    """
    by_pairs = block.swapaxes(1, 2).reshape(len(block) ** 2, -1)
    pull = np.tensordot(block, lengths, 2)
    for at, products, part in mode.pieces(covariance):
        of_entries[at] -= ((products @ by_pairs).reshape(part.shape) @ part * part).sum(1)
        with_length[at] -= (np.tensordot(mode.weighted[at], pull, 1) * part).sum(1)


def marginal_variances(
    modes: Sequence[ModeResponse], weights: np.ndarray, free: Sequence[int]
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Return the variances of the free modes' entries, and those of the components' weights.

    The first are by mode, each (I, R), and are for columns whose lengths are held. Any change of a
    length counts towards the weight instead.
    """
    rank = len(weights)
    moving = [modes[n] for n in free]
    rows = [modes[n].covariances(_find_row_information(modes, weights, n)) for n in free]

    # First with the modes independent: the variance of each entry, its covariance with its column's
    # relative length, and the relative variance of each weight.
    of_entries = []
    with_length = []
    of_weights = np.zeros(rank)
    for mode, covariance in zip(moving, rows, strict=True):
        diagonal = covariance.diagonal(axis1=1, axis2=2)
        of_entries.append(np.broadcast_to(diagonal, mode.mean.shape))
        with_length.append(diagonal * mode.dual)
        of_weights += (with_length[-1] * mode.dual).sum(0)

    # Two modes alone can be rotated against each other, which no error bar can express.
    can_couple = len(modes) > 2 and len(free) * rank**2 <= MOST_COUPLED
    if can_couple and _coupling_matters(modes):
        middle = _solve_woodbury(_build_coupling(modes, weights, free), moving, rows)
        lengths = np.array(list(map(_project_lengths, moving, rows)))
        of_weights -= np.sum(lengths * np.tensordot(middle, lengths, 3), axis=(0, 1, 2))
        for place, mode in enumerate(moving):
            block = middle[place, :, :, place]
            of_entries[place] = of_entries[place].copy()
            _subtract_coupling(
                mode, rows[place], block, lengths[place], of_entries[place], with_length[place]
            )

    variances = {}
    for n, mode, of_entry, cross in zip(free, moving, of_entries, with_length, strict=True):
        # This is the variance of u - mean * l, where l is the relative change of the length.
        of_length = (cross * mode.dual).sum(0)
        variances[n] = of_entry - 2 * mode.mean * cross + mode.mean**2 * of_length
    return variances, of_weights * weights**2


def _find_slice_weights(state: State, data: Data, model: Model, trust: float) -> list[np.ndarray]:
    """Return weights for each mode's slices, whose product stands in for an entry's precision.

    Holes count as a thinning of each slice. The first mode takes the part that all entries share,
    times ``trust``, which is one over the likelihood's overconfidence.
    """
    likelihood = model.likelihood
    order = len(data.shape)
    weights = [np.ones(1) if w is None else w for w in model.slice_weights(state.noise, order)]
    if not (data.complete or likelihood.entrywise):
        observed_share = data.n_observed / data.size
        for n, length in enumerate(data.shape):
            weights[n] = weights[n] * data.counts(n) * length / data.n_observed
        trust *= observed_share
    return [weights[0] * trust * likelihood.precision(state.noise), *weights[1:]]


def _find_neighbours_precision(state: State, data: Data, model: Model, mode: int) -> np.ndarray:
    """Return the precision that each entry of a smooth factor has beyond that of its own slice."""
    factor = state.factors[mode]
    precision = model.likelihood.precision(state.noise)
    statistics = model.row_statistics(model.squared_error(data, state), state.core, precision, mode)
    if factor.rows is not None and factor.rows.ndim == 3:
        total = np.linalg.inv(factor.rows).diagonal(axis1=1, axis2=2)
    else:
        total = 1 / model.families[mode].variances(factor, model.context(state, mode))
    return np.maximum(total - statistics.quadratic.diagonal(axis1=-2, axis2=-1), 0)


def _describe_mode(
    state: State, data: Data, model: Model, n: int, weights: np.ndarray, on: np.ndarray
) -> ModeResponse:
    """Collect what linear response needs of mode ``n``, for the components that ``on`` marks."""
    family = model.families[n]
    factor = state.factors[n]
    length = len(factor.mean)
    spread = factor.weighted_spread(np.broadcast_to(weights, length))
    if factor.rows is None:  # the spread is not known row by row, so it has not been weighted
        spread = spread * weights.mean()
    gram = factor.mean.T @ (factor.mean * weights[:, None]) + spread

    # Whatever the family, an entry is taken to have the mean square of its column.
    prior = length / np.maximum(factor.gram.diagonal(), 1e-300)[None]
    concentration = family.prior_directions()
    if concentration is not None:
        prior = prior + np.linalg.norm(concentration, axis=0)
    if family.uncertain and not family.signed:  # an entry that is pressed against zero cannot move
        prior = prior + np.maximum(1 / factor.variance - factor.own.natural[1], 0)
    if family.smooth:  # what the neighbours say of an entry counts as its prior
        prior = prior + _find_neighbours_precision(state, data, model, n)
    return ModeResponse(factor.mean[:, on], weights, gram[np.ix_(on, on)], prior[:, on])


def _correct_uneven_rows(
    state: State,
    data: Data,
    model: Model,
    modes: Sequence[ModeResponse],
    on: np.ndarray,
    trust: float,
) -> dict[int, np.ndarray]:
    """Return, by mode, what each row's own holes and weights change in its variances.

    The rest of the response takes an entry's precision for a product over the modes. This is the
    difference that the true precisions make, with the other modes held.
    """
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
        weight = weights[n]
        precision = likelihood.precision(state.noise) if weight is None else weight
        actual = error.rows(n, state.core.mean, None).weighted(trust * precision).quadratic
        assumed = _find_row_information(modes, state.core.mean[on], n)
        change = mode.covariances(actual[:, on][:, :, on]) - mode.covariances(assumed)
        changes[n] = change.diagonal(axis1=1, axis2=2)
    return changes


@dataclass(frozen=True, eq=False)
class Response:
    """This holds all that the linear response of a CP fit needs, so the data can be let go.

    Attributes
    ----------
    modes : sequence of ModeResponse
        Each mode's columns of the R components in use.
    weights : ndarray of shape (R,)
        Those components' weights.
    on : ndarray
        Booleans that mark them among all components of the fit.
    free : sequence of int
        The modes whose factors are uncertain.
    changes : dict
        By mode, what each row's own holes and weights change in its variances, (I, R).
    """

    modes: Sequence[ModeResponse]
    weights: np.ndarray
    on: np.ndarray
    free: Sequence[int]
    changes: dict[int, np.ndarray]

    def find_variances(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the variances of each factor's entries, and of the weights, for all components.

        They are zero for components that are not in use, and for modes that are not free.
        """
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
    weights = _find_slice_weights(state, data, model, trust)
    modes = [_describe_mode(state, data, model, n, w, on) for n, w in enumerate(weights)]
    changes = _correct_uneven_rows(state, data, model, modes, on, trust)
    return Response(modes, state.core.mean[on], on, free, changes)
