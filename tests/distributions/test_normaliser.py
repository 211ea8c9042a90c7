import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tensorly_pbtd.distributions.normaliser import sphere, stiefel


def log_normaliser(length, s):
    return s.sum(-1) - stiefel(length, s)[0]


@pytest.mark.parametrize("length", [1, 2, 3, 12, 40, 82, 500, 4392])
def test_one_column_is_exact(length):
    s = np.array([0, 1e-3, 0.9, 1.1, 5, 39, 41, 300] + [1e9, 1e16] * (length > 1))
    half = mpmath.mpf(length) / 2
    with mpmath.workdps(300):
        for value, deficit, gap in zip(map(mpmath.mpf, s), *sphere(length, s), strict=True):
            total = mpmath.hyp0f1(half, value**2 / 4)
            mean = value / length * mpmath.hyp0f1(half + 1, value**2 / 4) / total
            assert deficit == pytest.approx(float(value - mpmath.log(total)), rel=1e-12, abs=1e-10)
            assert gap == pytest.approx(float(1 - mean), rel=1e-9, abs=0)


def importance_sampled(length, s, rng, count=1500):
    """An unbiased estimate: draw each column given those before, and weigh by its normaliser."""
    log_weights, frames = np.zeros(count), np.zeros((count, length, 0))
    for k, value in enumerate(sorted(s, reverse=True)):
        noise = np.stack(
            [np.tile(np.eye(length)[k], (count, 1)), rng.normal(size=(count, length))], -1
        )
        basis, triangle = np.linalg.qr(np.concatenate([frames, noise[..., : length - k]], axis=2))
        kappa, order = value * np.abs(triangle[:, k, k]), (length - k) / 2 - 1
        log_weights += (
            np.log(special.ive(order, kappa))
            + kappa
            + special.gammaln(order + 1)
            - order * np.log(kappa / 2)
        )
        if k < len(s) - 1:
            angles = (
                np.linspace(0, 1, 600)[1:-1]
                * np.minimum(np.pi, 4 * np.sqrt((length + 9) / kappa))[:, None]
            )
            density = kappa[:, None] * np.cos(angles) + (length - k - 2) * np.log(np.sin(angles))
            pick = (special.softmax(density, 1).cumsum(1) > rng.random((count, 1))).argmax(1)
            angle = angles[np.arange(count), pick][:, None]
            column = np.cos(angle) * basis[..., k] * np.sign(triangle[:, k, k])[:, None]
            column += (
                np.sin(angle) * basis[..., k + 1] * np.sign(triangle[:, k + 1, k + 1])[:, None]
            )
            frames = np.concatenate([frames, column[..., None]], axis=2)
    return special.logsumexp(log_weights) - np.log(count)


@pytest.mark.parametrize(("length", "width"), [(4, 2), (12, 6), (40, 3), (24, 12)])
def test_error_is_small_between_the_limits(length, width, rng):
    for s in (
        np.full(width, 0.5),
        np.ones(width),
        np.full(width, 3.0),
        np.geomspace(0.1, 100, width),
    ):
        reference = importance_sampled(length, length * s, rng, 600)
        assert log_normaliser(length, length * s) == pytest.approx(reference, abs=0.5)


@pytest.mark.parametrize(("length", "width"), [(3, 3), (6, 3), (12, 12)])
def test_low_concentration_against_uniform_frames(length, width, rng):
    s = np.linspace(0.3, 1.5, width)
    traces = (
        stats.ortho_group.rvs(length, 4000, random_state=rng).diagonal(axis1=1, axis2=2)[:, :width]
        @ s
    )
    assert log_normaliser(length, s) == pytest.approx(np.log(np.exp(traces).mean()), abs=0.07)


@pytest.mark.parametrize("length", [2, 6, 12])
def test_square_frames_of_equal_concentration_against_determinants(length):
    """The integrals over the two halves of the orthogonal group are Toeplitz plus Hankel."""
    for s in (0.5, 2, 4.5, 9, 12, 20, 40, 1000):
        with mpmath.workdps(200):
            b, half = [mpmath.besseli(k, 2 * s) for k in range(length + 1)], range(length // 2)
            rotations = [[b[abs(j - k)] + b[j + k] for k in half] for j in half]
            others = [[b[abs(j - k)] - b[j + k + 2] for k in half[:-1]] for j in half[:-1]]
            total = mpmath.det(rotations) / 4 + (mpmath.det(others) if others else 1) / 2
            exact = float(mpmath.log(total))
        assert log_normaliser(length, np.full(length, float(s))) == pytest.approx(exact, abs=1)


@pytest.mark.parametrize("last", [0.5, 3.0, 10.0, 50.0])
def test_the_last_column_of_a_square_frame_has_only_a_sign(last):
    found, without = (stiefel(12, np.r_[np.full(11, 1e9), s])[0] for s in (last, 0.0))
    assert last - (found - without) == pytest.approx(np.log(np.cosh(last)), abs=0.2)


@pytest.mark.parametrize(
    ("length", "width"), [(4, 2), (24, 12), (500, 40), (3, 3), (16, 12), (12, 12), (40, 40)]
)
def test_high_concentration_limit(length, width):
    s = np.geomspace(1e11, 1e14, width)
    volume = (
        width * np.log(2)
        + length * width / 2 * np.log(np.pi)
        - special.multigammaln(length / 2, width)
    )
    pairs = np.log(s[:, None] + s)[np.triu_indices(width, 1)].sum()
    free = length * width - width * (width + 1) / 2
    limit = (
        free / 2 * np.log(2 * np.pi) - (length - width) / 2 * np.log(s).sum() - pairs / 2 - volume
    )
    assert limit + stiefel(length, s)[0] == pytest.approx(0, abs=1e-4)


@given(st.integers(1, 12), st.integers(0, 30), st.integers(0, 10**6))
def test_gradient_is_exact_and_the_function_convex(width, spare, seed):
    length = width + spare
    s = length * np.exp(np.random.default_rng(seed).uniform(-3, 6, width))
    steps = 1e-5 * np.diag(s)
    (above, gap_above), (below, gap_below) = stiefel(length, s + steps), stiefel(length, s - steps)
    np.testing.assert_allclose(
        (above - below) / 2e-5, stiefel(length, s)[1] * s, atol=1e-6, rtol=1e-6
    )
    hessian = (gap_below - gap_above) / 2e-5 * s
    assert np.linalg.eigvalsh(hessian + hessian.T).min() > -1e-7


def test_a_switched_off_column_drops_out():
    s = np.array([300.0, 20.0])
    assert stiefel(9, np.append(s, 0.0))[0] == pytest.approx(stiefel(9, s)[0], abs=1e-12)
