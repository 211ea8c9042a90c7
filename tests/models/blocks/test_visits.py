"""Time courses from visits on any day."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import matlab_bridge as mb
from tensorly_pbtd import compare_groups, pcp, to_tensor
from tensorly_pbtd.distributions.autoregression import Axis
from tensorly_pbtd.distributions.curves import CurveBasis
from tensorly_pbtd.parts.factors.curves import Curves
from tensorly_pbtd.parts.factors.family import FactorContext
from tensorly_pbtd.parts.statistics import RowStatistics
from tensorly_pbtd.structure.layout import structure_of
from tests.support import host, slow


def trace_curves(days):
    return np.c_[np.sin(days / 70), np.exp(-days / 150)]


def list_visits(rng, wobble):
    """Return a long table. Each visit departs from its subject's curves by ``wobble``."""
    subjects = rng.permutation(np.repeat(range(30), 10))
    days = rng.integers(0, 400, 300)
    sizes = rng.normal(size=(30, 2))[subjects] * trace_curves(days)
    values = rng.normal(rng.normal(sizes, wobble) @ rng.normal(size=(2, 20)), 0.3)
    return pd.DataFrame(1e4 * values).add_prefix("v").assign(subject=subjects, day=days)


@pytest.mark.parametrize("wobble", [0, 0.3])
def test_the_curves_are_smooth_and_can_be_read_on_any_day(wobble, rng, tmp_path):
    tensor = to_tensor(list_visits(rng, wobble), ["subject", "day"], "v*", duplicates="mean")
    fit = pcp(tensor, 2, smooth="day", random_state=0)
    assert np.all(np.diff(fit.elbo_history) > -1e-6)
    mb.save_decomposition(tmp_path / "fit.mat", fit)

    days = np.arange(5.5, 395)
    loaded = mb.load_decomposition(tmp_path / "fit.mat")
    curves, stds = map(host, loaded.loadings_at("day", days, return_std=True))
    assert np.all(np.abs(np.diff(curves, axis=0)).sum(0) < 2.5 * np.ptp(curves, axis=0))
    truth = trace_curves(days)
    truth = truth[:, np.abs(curves.T @ (truth / np.linalg.norm(truth, axis=0))).argmax(1)]
    truth = truth * np.sum(truth * curves, 0) / np.sum(truth**2, 0)
    assert np.linalg.norm(curves - truth) < 0.15 * np.linalg.norm(truth)
    assert np.mean(np.abs(curves - truth) < 1.96 * stds) > 0.8
    assert_allclose(host(fit.loadings_at(1, tensor.day)), host(fit.factors[1]), atol=1e-9)
    with pytest.raises(ValueError, match="subject was not fitted as smooth"):
        fit.loadings_at("subject", [1])


def test_one_curve_is_a_gaussian_process(rng):
    """Its posterior is the textbook's, and its bound is the evidence itself."""
    positions = rng.permutation(np.cumsum(rng.uniform(0.2, 2, 50)))
    basis = CurveBasis(Axis.at(positions))
    family = Curves(basis=basis, dispersion=1.0)
    precisions = rng.uniform(200, 900, 50)
    values = rng.normal(0.2 * np.sin(positions / 6), precisions**-0.5)
    statistics = RowStatistics((precisions * values)[:, None], precisions[:, None, None])
    context = FactorContext(structure_of(((1, 1),)), 0)
    factor = family.update(family.start(values[:, None], context), statistics, context)

    kernels = [basis.cosines * own @ basis.cosines.T for own in basis.variances]
    noise = np.diag(1 / precisions)
    evidence = [stats.multivariate_normal(cov=k + noise).logpdf(values) for k in kernels]
    kernel = kernels[np.argmax(evidence)]
    gain = kernel @ np.linalg.inv(kernel + noise)
    assert_allclose(factor.mean[:, 0], gain @ values, atol=1e-8)
    assert_allclose(factor.variance[:, 0], np.diag(kernel - gain @ kernel), rtol=1e-6)
    expected = stats.norm.logpdf(values, factor.mean[:, 0], precisions**-0.5).sum()
    expected -= precisions @ factor.variance[:, 0] / 2
    assert expected + factor.entropy == pytest.approx(max(evidence))


@pytest.mark.parametrize(("how", "expected"), [("mean", [2, 5]), ("sum", [4, 5])])
def test_two_samples_on_one_day_are_joined(how, expected):
    rows = [("b", 7, 1, 5), ("a", 3, 9, np.nan), ("b", 7, 3, np.nan), ("a", 7, 0, 0)]
    table = pd.DataFrame(rows, columns=["who", "day", "x", "y"])
    tensor = to_tensor(table, ["who", "day"], ["x", "y"], duplicates=how)
    assert tensor.sel(who="b", day=7).values.tolist() == expected
    assert_allclose(tensor.sel(who="a", day=3), [9, np.nan])
    with pytest.raises(ValueError, match="duplicates='mean'"):
        to_tensor(table, ["who", "day"], ["x", "y"])


@pytest.mark.parametrize("rank", [slow(3)])
def test_infants_differ_by_delivery(data_folder, rank):
    study = np.load(data_folder / "studies" / "ecam.npz")
    logs = np.log(study["counts"] + 0.5)
    table = pd.DataFrame(logs - logs.mean(1, keepdims=True), columns=study["otu"])
    table = table.assign(**{name: study[name] for name in ("infant", "day", "delivery")})
    tensor = to_tensor(table, ["infant", "day"], "OTU*", duplicates="mean")
    fit = pcp(tensor, rank, center="infant", smooth="day", random_state=0)
    assert compare_groups(fit, table.groupby("infant").delivery.first()).p_adjusted.min() < 0.01
