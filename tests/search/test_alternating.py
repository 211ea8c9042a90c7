"""The bare least-squares sweep, against dense solutions."""

from typing import NamedTuple

import numpy as np

from tensorly_pbtd.search.alternating import AlternatingProblem, converge
from tests.support import uniform_cp


def test_each_update_is_the_least_squares_one_with_ties_weights_and_bases(rng):
    shape, owners = (7, 6, 5), np.array([1, 0, 1])
    bases = [np.linalg.qr(rng.normal(size=(n, n - 1)))[0] for n in shape]
    core = 1e8 * rng.normal(size=(6, 5, 4))
    tensor = np.einsum("abc,ia,jb,kc->ijk", core, *bases)
    weights = rng.uniform(0.1, 3, 7)
    start = rng.normal(size=(7, 2)), rng.normal(size=(6, 3)), rng.normal(size=(5, 3))
    problem = AlternatingProblem(core, [True] * 3, bases, weights)
    (first, second, third), explained = problem.sweep(start, owners)

    weighted = tensor * np.sqrt(weights)[:, None, None]
    scores = start[0][:, owners] * np.sqrt(weights)[:, None]
    design = np.einsum("ir,kr->ikr", scores, start[2]).reshape(-1, 3)
    best = np.linalg.lstsq(design, weighted.transpose(0, 2, 1).reshape(-1, 6))[0].T
    np.testing.assert_allclose(second, best / np.linalg.norm(best, axis=0))
    design = np.einsum("ir,jr->ijr", scores, second).reshape(-1, 3)
    np.testing.assert_allclose(third, np.linalg.lstsq(design, weighted.reshape(-1, 5))[0].T)
    design = np.einsum("jr,kr->jkr", second, third).reshape(-1, 3) @ np.eye(2)[owners]
    best, residuals, *_ = np.linalg.lstsq(design, tensor.reshape(7, -1).T)
    np.testing.assert_allclose(first, best.T)
    np.testing.assert_allclose(np.sum(tensor**2, (1, 2)) - explained, residuals)


class Factors(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    third: np.ndarray
    elbo: float = -np.inf


def test_momentum_gets_further_than_plain_sweeps(rng):
    tensor = uniform_cp(0, rank=4, noise=0)[0]
    problem = AlternatingProblem(tensor, [True] * 3)

    def sweep(fit):
        factors, explained = problem.sweep(fit[:3])
        return Factors(*factors, -np.log(max(np.sum(tensor**2) - explained.sum(), 1e-12)))

    plain = start = Factors(*(rng.random((n, 4)) for n in tensor.shape))
    for _ in range(120):
        plain = sweep(plain)
    assert converge(start, sweep, 100, 0.0).elbo > plain.elbo + 3
