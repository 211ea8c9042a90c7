"""The offsets' posterior and bound, against dense Gaussian algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from tensorly_pbtd.distributions.autoregression import LENGTHS, Axis
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.parts.likelihoods.registry import likelihood_class
from tensorly_pbtd.parts.offsets import Offsets, SmoothOffsets
from tests.support import model_of, small_problem, with_holes

POSITIONS = np.array([3.0, 0, 1, 9, 5, 4])
SHAPE, RANKS = (5, 4, 6), [(1, 1, 1)] * 2
SMOOTH = SmoothOffsets((1, 2), mode=2, axis=Axis.at(POSITIONS))


@pytest.mark.parametrize("offsets", [Offsets((1, 2)), Offsets((1,)), Offsets(()), SMOOTH])
@pytest.mark.parametrize(
    ("name", "groups"), [("gaussian", ()), ("gaussian", ((0,),)), ("student", ((0, 1),))]
)
def test_plain_sweeps_never_lower_the_bound(offsets, name, groups, rng):
    likelihood = likelihood_class(name, groups, False)(2.0, 0.5, groups=groups)
    model = replace(model_of("normal"), likelihood=likelihood, transform=offsets)
    _, data, state = small_problem(model, SHAPE, RANKS, 0.3, rng)
    elbos = [(state := sweep(state, data, model)).elbo for _ in range(12)]
    assert np.diff(elbos).min() > -1e-8 and elbos[-1] > elbos[0] + 0.1


def test_free_offsets_integrate_the_likelihood(rng):
    tensor = with_holes(1e6 * rng.normal(size=SHAPE), 0.3)
    data, weights = read(tensor).measure(), rng.uniform(0.5, 2, SHAPE[0])
    q = Offsets((1, 2))._fit(data, data, None, (3.0, [weights, None, None]), None)
    errors = q.data.squares(None, [weights, None, None], 1) + q.data.shift_errors(
        [weights, None, None], 1
    )
    grid = np.linspace(-8, 8, 4001)[:, None, None, None]
    logs = -np.nansum(3.0 * weights[:, None, None] * (tensor / data.scale - grid) ** 2, 1) / 2
    wanted = np.sum(special.logsumexp(logs, axis=0) + np.log(16 / 4000))
    assert q.bound - 3.0 * errors.sum() / 2 == pytest.approx(wanted)


def test_the_bound_of_smooth_offsets(rng):
    tensor = with_holes(np.cos(POSITIONS / 4) * rng.normal(size=(4, 1)) + np.zeros(SHAPE), 0.6)
    data, q = read(tensor + 0.1 * rng.normal(size=SHAPE)).measure(), None
    for _ in range(300):
        q = SMOOTH._fit(data, data, None, (50.0, [None] * 3), q)
    gaps, wanted = np.abs(POSITIONS - POSITIONS[:, None]), 0.0
    prior = np.where(LENGTHS == 0, 0.5, 0.5 / (len(LENGTHS) - 1))
    kernels = [np.exp(-gaps / max(length, 1e-9)) for length in LENGTHS]
    links, precisions = q.own
    for curve, precision in enumerate(precisions):
        tied = np.diag(1 + links.diagonal[:, curve]) - np.diag(links.pull[:, curve], 1)
        tied = SMOOTH.axis.restored(SMOOTH.axis.restored(tied + np.triu(tied, 1).T).T)
        counts = np.sum(~np.isnan(tensor[:, curve]), axis=0)
        covariance = np.linalg.inv(precision * tied + np.diag(50.0 * counts))
        mean = q.data.shift.mean[curve]
        assert q.data.shift.variance[curve] == pytest.approx(covariance.diagonal(), rel=1e-3)
        expected = [
            stats.multivariate_normal(cov=kernel / precision).logpdf(mean)
            - precision * np.trace(np.linalg.solve(kernel, covariance)) / 2
            for kernel in kernels
        ]
        wanted += special.logsumexp(expected, b=prior)
        wanted += stats.multivariate_normal(cov=covariance).entropy()
    assert q.bound == pytest.approx(wanted, abs=0.05)
