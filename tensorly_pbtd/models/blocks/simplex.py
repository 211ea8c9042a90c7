"""The geometry of unmixing: pixels are mixtures, so they fill a simplex with pure corners.

Everything here works in a subspace with one dimension for each material. ``pixels`` has the shape
(n_pixels, n_materials), and ``corners`` has a row for each material. A pixel's *shares* are the
weights of the corners in it. ``std`` is the standard deviation of the noise in a coordinate.
"""

from __future__ import annotations

import numpy as np
from scipy import special

#: Pixels darker than this many standard deviations of the noise have no direction.
LEAST_BRIGHTNESS = 5.0
#: At least this share of the pixels is averaged to a spectrum. Rare materials need it small.
_PURE_SHARE = 0.01
#: Pixels within this many standard deviations of being among the purest are averaged too.
_PURE_DEVIATIONS = 2.0
#: Turns between choosing the purest pixels and averaging them to new corners.
_PURITY_TURNS = 6
#: The noise in a share with which the search for an enclosing simplex begins.
_FIRST_BLUR = 0.03
#: Exchanges for each material that find a pixel's shares. More only cycle on rounding errors.
_PIVOTS = 3
#: The share at which a pixel counts as typical of a material. It was set on two scenes, where any
#: share from 0.8 to 0.9 helps.
TYPICAL_SHARE = 0.85
#: Turns between choosing the typical pixels and averaging them, set on two scenes.
_TYPICAL_TURNS = 25
#: At least this share of the pixels counts as typical, which frees a start at a few odd ones. It
#: was set on two scenes.
_LEAST_TYPICAL = 0.025


def successive_projection(pixels: np.ndarray) -> np.ndarray:
    """Return the indices of the most extreme pixels, one for each dimension.

    Each is the pixel that lies furthest from the span of those that were chosen before it.
    """
    chosen = []
    for _ in range(pixels.shape[1]):
        furthest = int(np.argmax(np.sum(pixels**2, axis=1)))
        chosen.append(furthest)
        direction = pixels[furthest] / (np.linalg.norm(pixels[furthest]) + 1e-300)
        pixels = pixels - np.outer(pixels @ direction, direction)
    return np.array(chosen)


def shares(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the non-negative least-squares weights of the corners, with a row for each pixel.

    The method is principal pivoting, for all pixels at once. Each weight is either free or held at
    zero. A turn solves for the free ones, and exchanges those that are on the wrong side.
    """
    n_corners = len(corners)
    gram = corners @ corners.T
    linear = pixels @ corners.T
    ridge = 1e-13 * gram.trace() + 1e-300  # so that dependent corners can still be solved for
    gram = gram + ridge * np.eye(n_corners)

    weights = np.zeros_like(linear)
    is_free = np.ones(linear.shape, bool)
    unsolved = np.arange(len(pixels))
    for turn in range(_PIVOTS * n_corners):
        free = is_free[unsolved]
        systems = np.where(free[:, :, None] & free[:, None], gram, np.eye(n_corners))
        targets = linear[unsolved] * free
        weights[unsolved] = np.linalg.solve(systems, targets[..., None])[..., 0]

        is_negative = weights[unsolved] < 0
        would_grow = linear[unsolved] > weights[unsolved] @ gram
        is_wrong = np.where(free, is_negative, would_grow)
        if turn < n_corners:
            is_free[unsolved] ^= is_wrong
        else:  # exchanges in blocks can cycle, so later turns exchange only the first
            is_free[unsolved] ^= is_wrong & (is_wrong.cumsum(1) == 1)

        unsolved = unsolved[is_wrong.any(1)]
        if not len(unsolved):
            break
    return np.maximum(weights, 0)


def find_typical(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the weights that average each material's typical pixels, in a column for each.

    A typical pixel is nearly pure in two senses. Shares that sum to one go by brightness, and
    shares of unit-length spectra by shape alone. The corners move to these averages in turns.
    """
    for _ in range(_TYPICAL_TURNS):
        unit_corners = corners / np.linalg.norm(corners, axis=1, keepdims=True)
        by_shape = shares(pixels, unit_corners)
        by_shape /= by_shape.sum(1, keepdims=True) + 1e-300
        by_brightness = _find_shares_of_one(pixels, corners)
        purity = np.minimum(by_shape, by_brightness)

        top_purity = np.quantile(purity, 1 - _LEAST_TYPICAL, axis=0)
        is_typical = purity >= np.minimum(TYPICAL_SHARE, top_purity)
        weights = is_typical / is_typical.sum(0)
        corners = weights.T @ pixels
    return weights


def _find_shares_of_one(pixels: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the least-squares shares that are not negative and sum to one."""
    # All rows get a further band of one large value, which only shares that sum to one can fit.
    heavy = 1e3 * np.abs(corners).max()
    pixels = np.column_stack([pixels, np.full(len(pixels), heavy)])
    corners = np.column_stack([corners, np.full(len(corners), heavy)])
    return shares(pixels, corners)


def _weigh_purest(directions: np.ndarray, corners: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return, in a column for each corner, equal weights on the pixels furthest towards it.

    They are a small share of all, and those that only noise keeps from being among them.
    ``directions`` are the pixels at unit length, and ``noise`` has a standard deviation for each.
    """
    for _ in range(_PURITY_TURNS):
        to_shares = np.linalg.pinv(corners)
        purity = directions @ to_shares
        blur = noise[:, None] * np.linalg.norm(to_shares, axis=0)  # the noise in each share

        threshold = np.quantile(purity - blur, 1 - _PURE_SHARE, axis=0, method="lower")
        allowance = _PURE_DEVIATIONS * np.minimum(blur, np.median(blur, axis=0))
        is_chosen = purity + allowance >= threshold
        weights = is_chosen / is_chosen.sum(0)
        corners = weights.T @ directions
    return weights


def pure_pixels(pixels: np.ndarray, std: float) -> np.ndarray:
    """Return the weights that average each material's purest pixels, in a column for each.

    Only the pixels' directions count, since slope and shade change their brightness. So
    ``weights.T @ pixels`` are means of pixels at unit length.
    """
    lengths = np.linalg.norm(pixels, axis=1) + 1e-9 * std
    is_lit = lengths >= min(LEAST_BRIGHTNESS * std, np.median(lengths))
    directions = pixels[is_lit] / lengths[is_lit, None]
    noise = std / lengths[is_lit]

    # Among the directions, dark pixels look extreme by their noise; among the pixels, never. So
    # there is a start from each, and the corners that fit the directions better are kept.
    outcomes = []
    for cloud in (pixels[is_lit], directions):
        extremes = directions[successive_projection(cloud)]
        lit_weights = _weigh_purest(directions, extremes, noise)
        corners = lit_weights.T @ directions
        misfit = np.sum((directions - shares(directions, corners) @ corners) ** 2)
        outcomes.append((misfit, lit_weights))
    _, best_weights = min(outcomes, key=lambda outcome: outcome[0])

    weights = np.zeros(pixels.shape)
    weights[is_lit] = best_weights / lengths[is_lit, None]
    return weights


def enclosing(pixels: np.ndarray, corners: np.ndarray, std: float) -> np.ndarray:
    """Return the likeliest corners, were the pixels spread evenly and then blurred by noise.

    Each pixel's shares of ``corners`` must already sum to about one. The unknown is a mixing
    matrix, which takes those shares to the new ones. The log likelihood of a pixel is the
    matrix's log determinant, which favours a small simplex, plus the log probability that each
    share is positive but for noise. The new corners come in the order of the old.
    """
    from scipy.optimize import linear_sum_assignment, minimize

    n_corners = len(corners)
    to_shares = np.linalg.pinv(corners)
    old_shares = pixels @ to_shares
    n_pixels = len(old_shares)

    def build_mixing(free: np.ndarray) -> np.ndarray:
        """Return the matrix, with the last column that keeps the sum of the shares."""
        columns = free.reshape(n_corners, -1)
        return np.column_stack([columns, 1 - columns.sum(1)])

    def cost(free: np.ndarray, std: float) -> tuple[float, np.ndarray]:
        """Return minus the mean log likelihood, and its gradient in the free entries."""
        mixing = build_mixing(free)
        blur = std * np.linalg.norm(to_shares @ mixing, axis=0)
        scores = old_shares @ mixing / blur
        log_inside = special.log_ndtr(scores)
        value = np.linalg.slogdet(mixing)[1] + log_inside.sum() / n_pixels

        # The derivative of log_ndtr, in a form that is stable far outside the simplex.
        pull = np.sqrt(2 / np.pi) / special.erfcx(-scores / np.sqrt(2)) / n_pixels
        slope = np.linalg.pinv(mixing).T + old_shares.T @ pull / blur
        slope -= std**2 * to_shares.T @ to_shares @ mixing * np.sum(pull * scores, axis=0) / blur**2
        return -value, (slope[:, -1:] - slope[:, :-1]).ravel()

    # The search begins with soft faces, and sharpens them in steps to the true noise.
    free = np.eye(n_corners)[:, :-1].ravel()
    first_std = max(_FIRST_BLUR / np.linalg.norm(to_shares, 2), std)
    for level in np.geomspace(first_std, std, 3):
        free = minimize(cost, free, (level,), "L-BFGS-B", jac=True).x

    mixing = build_mixing(free)
    _, order = linear_sum_assignment(mixing, maximize=True)
    return np.linalg.pinv(mixing[:, order]) @ corners
