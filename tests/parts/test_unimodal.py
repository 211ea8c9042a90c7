"""Columns with one peak."""

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp
from tensorly_pbtd.structure.shapes import fit_one_peak
from tests.support import error, host, slow, with_holes


def count_turns(column):
    steps = np.diff(column)
    return int(np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 1e-8 * column.max()]))))


def test_the_regression_against_every_split(rng):
    values = np.exp(-(np.linspace(-3, 3, 40) ** 2)) + 0.1 * rng.normal(size=(30, 40))
    values *= np.geomspace(1e-9, 1e9, 30)[:, None]
    weights = rng.uniform(1, 5, values.shape)
    for row, w, found in zip(values, weights, fit_one_peak(values, weights), strict=True):
        splits = (
            np.r_[
                isotonic_regression(row[:n], weights=w[:n]).x,
                isotonic_regression(row[n:], weights=w[n:], increasing=False).x,
            ]
            for n in range(1, 40)
        )
        assert w @ (found - row) ** 2 < 1.05 * min(w @ (fit - row) ** 2 for fit in splits)
        assert count_turns(found) <= 1


@pytest.mark.parametrize(
    ("function", "rank", "holes", "options"),
    [
        (pcp, "auto", 0, {}),
        (pcp, 2, 0.3, {}),
        slow(pcp, 2, 0, {"likelihood": "student"}),
        slow(pbtd, [(1, 1, 1)] * 2, 0, {"noise": [1]}),
    ],
)
def test_fitted_columns_have_one_peak(function, rank, holes, options, rng, tmp_path):
    peaks = np.exp(-(((np.arange(40)[:, None] - [14, 24]) / 5) ** 2))
    signal = 1e4 * np.einsum("ir,jr,kr->ijk", rng.random((12, 2)), peaks, rng.random((10, 2)))
    tensor = with_holes(signal + 1500 * rng.normal(size=signal.shape), holes)
    plain, fit = (
        function(tensor, rank, constraints=["nonneg", own, "nonneg"], random_state=0, **options)
        for own in ("nonneg", "unimodal")
    )
    assert (
        max(map(count_turns, host(fit.factors[1]).T))
        == 1
        < max(map(count_turns, host(plain.factors[1]).T))
    )
    assert error(fit, signal) < error(plain, signal) and np.all(np.diff(fit.elbo_history) > -1e-6)
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    scores = host(mb.load_decomposition(tmp_path / "fit.mat").transform(tensor[:, [14, 0, 14]], 1))
    assert fit.converged and scores[0].sum() > 3 * scores[1].sum() < scores[2].sum()
