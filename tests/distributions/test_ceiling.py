"""The log rate under a ceiling, against quadrature."""

import numpy as np
import pytest
from scipy import stats

from tensorly_pbtd.distributions import ceiling

TOP = 9.0


@pytest.mark.parametrize(
    ("mean", "variance"), [(2, 0.5), (8.5, 1), (10, 0.01), (0, 25), (14, 1.5), (42, 40)]
)
def test_moments_and_quantiles(mean, variance):
    grid = np.linspace(-40, 20, 600_001)
    logs = stats.norm.logpdf(grid, mean, variance**0.5) - np.maximum(grid - TOP, 0) ** 2 / 0.6
    density = np.exp(logs - logs.max())
    density /= density.sum()
    moments = np.array([mean], float), np.array([variance], float), TOP
    wanted = [np.log(density @ np.exp(power * grid)) for power in (1, 2)]
    assert np.ravel(ceiling.log_moments(*moments)) == pytest.approx(wanted, abs=1e-4)
    for probability in (0.025, 0.5, 0.975):
        quantile = grid[np.searchsorted(density.cumsum(), probability)]
        assert ceiling.quantile(*moments, probability) == pytest.approx(quantile, abs=1e-3)


@pytest.mark.parametrize("variance", [0, 1e-3, 1, 1e4])
def test_no_rate_is_far_beyond_reach(variance):
    moments = np.array([1e5]), np.array([variance], float), TOP
    assert TOP < ceiling.log_moments(*moments)[0] < TOP + np.log(6)
