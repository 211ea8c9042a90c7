"""The corners of a cloud of mixtures. ``pixels`` has a row for each, in as many dimensions."""

from __future__ import annotations

import numpy as np
from scipy import special

#: Pixels darker than this many standard deviations of the noise have no direction.
LEAST_BRIGHTNESS = 5.0
#: The share of the pixels that are averaged to a spectrum, at least. Rare materials need it
#: small. Pixels within this many standard deviations of being among them count too.
_PURE_SHARE = 0.01
_PURE_DEVIATIONS = 2.0
_PURITY_TURNS = 6
#: The noise in a share with which the search for an enclosing simplex begins.
_FIRST_BLUR = 0.03
#: Exchanges for each material that find a pixel's shares. More only cycle on rounding errors.
_PIVOTS = 3
#: The share at which a pixel counts as typical of a material, and the turns of averaging them.
#: These and the next were set on two scenes, where any share from 0.8 to 0.9 helps.
TYPICAL_SHARE = 0.85
_TYPICAL_TURNS = 25
#: The least share of the pixels that are averaged, which frees a start at a few odd ones.
_LEAST_TYPICAL = 0.025


def successive_projection(pixels: np.ndarray) -> np.ndarray:
    """Return the row furthest from the span of those before it, again and again."""
    chosen = []
    for _ in range(pixels.shape[1]):
        chosen.append(int(np.argmax(np.sum(pixels**2, axis=1))))
        direction = pixels[chosen[-1]] / (np.linalg.norm(pixels[chosen[-1]]) + 1e-300)
        pixels = pixels - np.outer(pixels @ direction, direction)
    return np.array(chosen)


def shares(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the non-negative least-squares weights of the corners in each pixel."""
    gram = corners @ corners.T
    linear = pixels @ corners.T
    count = len(corners)
    gram = gram + (1e-13 * gram.trace() + 1e-300) * np.eye(count)
    weights = np.zeros_like(linear)
    is_free = np.ones(linear.shape, bool)
    rows = np.arange(len(pixels))
    for turn in range(_PIVOTS * count):  # principal pivoting, in blocks and then singly
        free = is_free[rows]
        systems = np.where(free[:, :, None] & free[:, None], gram, np.eye(count))
        weights[rows] = np.linalg.solve(systems, (linear[rows] * free)[..., None])[..., 0]
        wrong = np.where(free, weights[rows] < 0, linear[rows] > weights[rows] @ gram)
        is_free[rows] ^= wrong if turn < count else wrong & (wrong.cumsum(1) == 1)
        if not len(rows := rows[wrong.any(1)]):
            break
    return np.maximum(weights, 0)


def find_typical(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return, for each material, equal weights on the pixels that are nearly pure in two senses.

    Shares that sum to one go by brightness, and shares of unit-length spectra by shape alone.
    """
    for _ in range(_TYPICAL_TURNS):
        by_shape = shares(pixels, corners / np.linalg.norm(corners, axis=1, keepdims=True))
        by_shape /= by_shape.sum(1, keepdims=True) + 1e-300
        purity = np.minimum(by_shape, _share_out_one(pixels, corners))
        least = np.quantile(purity, 1 - _LEAST_TYPICAL, axis=0)
        is_typical = purity >= np.minimum(TYPICAL_SHARE, least)
        corners = (weights := is_typical / is_typical.sum(0)).T @ pixels
    return weights


def _share_out_one(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the least-squares shares that are not negative and sum to one."""
    heavy = 1e3 * np.abs(corners).max()  # a further band that no mixture may miss
    return shares(
        *(np.column_stack([rows, np.full(len(rows), heavy)]) for rows in (pixels, corners))
    )


def _purest(directions: np.ndarray, corners: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return, for each corner, equal weights on the pixels that lie furthest towards it.

    They are a small share of all, and those that only noise keeps from being among them.
    """
    for _ in range(_PURITY_TURNS):
        dual = np.linalg.pinv(corners)
        purity = directions @ dual
        blur = noise[:, None] * np.linalg.norm(dual, axis=0)
        least = np.quantile(purity - blur, 1 - _PURE_SHARE, axis=0, method="lower")
        chosen = purity + _PURE_DEVIATIONS * np.minimum(blur, np.median(blur, axis=0)) >= least
        weights = chosen / chosen.sum(0)
        corners = weights.T @ directions
    return weights


def pure_pixels(pixels: np.ndarray, std: float) -> np.ndarray:
    """Return, for each material, the weights that average its purest pixels.

    Only the pixels' directions count, since slope and shade change their brightness.
    """
    lengths = np.linalg.norm(pixels, axis=1) + 1e-9 * std
    lit = lengths >= min(LEAST_BRIGHTNESS * std, np.median(lengths))
    directions = pixels[lit] / lengths[lit, None]
    outcomes = []
    # Among the directions, dark pixels look extreme by their noise; among the pixels, never.
    for cloud in (pixels[lit], directions):
        weights = _purest(directions, directions[successive_projection(cloud)], std / lengths[lit])
        corners = weights.T @ directions
        outcomes.append(
            (np.sum((directions - shares(directions, corners) @ corners) ** 2), weights)
        )
    weights = np.zeros(pixels.shape)
    weights[lit] = min(outcomes, key=lambda outcome: outcome[0])[1] / lengths[lit, None]
    return weights


def enclosing(pixels: np.ndarray, corners: np.ndarray, std: float) -> np.ndarray:
    """Return the likeliest corners, were the pixels spread evenly and then blurred by noise.

    Each pixel's shares of ``corners`` must already sum to about one.
    """
    from scipy.optimize import linear_sum_assignment, minimize

    count = len(corners)
    dual = np.linalg.pinv(corners)
    given = pixels @ dual

    def whole(free: np.ndarray) -> np.ndarray:
        columns = free.reshape(count, -1)
        return np.column_stack([columns, 1 - columns.sum(1)])

    def cost(free: np.ndarray, std: float) -> tuple[float, np.ndarray]:
        mixing = whole(free)
        blur = std * np.linalg.norm(dual @ mixing, axis=0)
        scores = given @ mixing / blur
        inside = special.log_ndtr(scores)
        pull = np.sqrt(2 / np.pi) / special.erfcx(-scores / np.sqrt(2)) / len(given)
        slope = np.linalg.pinv(mixing).T + given.T @ pull / blur
        slope -= std**2 * dual.T @ dual @ mixing * np.sum(pull * scores, axis=0) / blur**2
        value = np.linalg.slogdet(mixing)[1] + inside.sum() / len(given)
        return -value, (slope[:, -1:] - slope[:, :-1]).ravel()

    free = np.eye(count)[:, :-1].ravel()
    widest = _FIRST_BLUR / np.linalg.norm(dual, 2)
    for level in np.geomspace(max(widest, std), std, 3):
        free = minimize(cost, free, (level,), "L-BFGS-B", jac=True).x
    mixing = whole(free)
    return np.linalg.pinv(mixing[:, linear_sum_assignment(mixing, maximize=True)[1]]) @ corners
