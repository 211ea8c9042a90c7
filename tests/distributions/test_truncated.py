import mpmath
import numpy as np
import pytest

from tensorly_pbtd.distributions import truncated

CASES = [
    (0.0, 1.0),
    (3.0, 2.0),
    (80.0, 100.0),
    (-11.9, 1.0),
    (-12.1, 1.0),
    (-1e7, 1.0),
    (-2.0, 0.0),
    (4e5, 1e6),
    (5e3, 10.0),
]


def by_quadrature(shift, precision, upper):
    peak = min(max(shift / precision, 0), upper) if precision else 0.0
    width = 1 / (abs(shift - precision * peak) + np.sqrt(precision) + 1e-3)
    knots = sorted({min(max(peak + k * width, 0), upper) for k in (-80, -8, 0, 8, 80)})

    def depth(x):
        return (x - peak) * (precision * (x + peak) / 2 - shift)

    def integral(f):
        return mpmath.quad(lambda x: f(x) * mpmath.exp(-depth(x)), knots)

    with mpmath.workdps(30):
        total = integral(lambda x: 1)
        mean = integral(lambda x: x) / total
        return [
            float(v)
            for v in (
                mean,
                integral(lambda x: (x - mean) ** 2) / total,
                mpmath.log(total) + integral(depth) / total,
            )
        ]


@pytest.mark.parametrize(
    ("shift", "precision", "upper"),
    [(*c, u) for c in CASES for u in (1.0, np.inf)] + [(0.0, 0.0, 1.0)],
)
def test_moments_and_draws_far_into_the_tails(shift, precision, upper, rng):
    mean, variance, entropy = by_quadrature(shift, precision, upper)
    ours = truncated.moments(np.array([shift]), np.array([precision]), upper)
    np.testing.assert_allclose(
        np.ravel(ours), [mean, variance, entropy], rtol=1e-8, atol=1e-14 * (entropy == 0)
    )
    draws = truncated.draw(np.full(20_000, shift), np.full(20_000, precision), upper, rng)
    assert 0 <= draws.min() <= draws.max() <= upper
    assert draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(draws)))
    assert draws.var() == pytest.approx(variance, rel=0.08, abs=0)
