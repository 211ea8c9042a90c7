"""``diagnose`` and the warning on components that cancel."""

import re

import numpy as np
import pytest
import tensorly as tl
import xarray as xr

from tensorly_pbtd import DegeneracyWarning, pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.results.outliers import badly_fitted
from tests.api.test_noise import CASES, drawn, fitted
from tests.support import host, nonnegative_cp, slow, with_holes


def interacting(rng, shape=(9, 8, 7)):
    """Three components, with some interactions."""
    core = 0.15 * rng.normal(size=(3, 3, 3)) + np.einsum(
        "i,ij,ik->ijk", [3, 2, 1], *[np.eye(3)] * 2
    )
    signal = np.einsum("abc,ia,jb,kc->ijk", core, *(rng.normal(size=(n, 3)) for n in shape))
    return signal + 0.3 * rng.normal(size=shape)


def test_values_equal_tlvizs(rng):
    tlviz, tensor = pytest.importorskip("tlviz"), interacting(rng)
    fit = pcp(tensor, 7, random_state=0)
    found, pruned = fit.diagnose(tensor), fit.prune()
    assert len(found.components) == pruned.rank < 7
    plain = host(pruned.weights), list(map(host, pruned.factors))
    assert found.core_consistency == pytest.approx(
        tlviz.model_evaluation.core_consistency(plain, tensor)
    )
    assert found.explained_variance == pytest.approx(tlviz.model_evaluation.fit(plain, tensor))
    assert found.percentage_variation == pytest.approx(
        tlviz.factor_tools.percentage_variation(plain, tensor, "data")
    )
    assert found.leverage == pytest.approx(tlviz.outliers.compute_leverage(plain[1][0]))
    assert found.residuals == pytest.approx(tlviz.outliers.compute_slabwise_sse(host(fit), tensor))


@pytest.mark.parametrize("options", [{}, {"noise": [1]}, {"noise": [0, (1, 2)]}])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_core_consistency_is_weighted_least_squares(options, missing, rng):
    tensor = with_holes(interacting(rng), missing)
    fit, seen = pcp(tensor, 3, random_state=0, **options).prune(), ~np.isnan(tensor)
    first, second, third = map(host, fit.factors)
    std = np.asarray(host(fit.noise_std) if options else 1.0)
    std = np.broadcast_to(std[:, None] if std.ndim == 1 else std, tensor.shape)[seen]
    design = np.kron(np.kron(first * host(fit.weights), second), third)[seen.ravel()]
    core = np.linalg.lstsq(design / std[:, None], tensor[seen] / std)[0]
    own = design[:, :: 1 + fit.rank + fit.rank**2]
    expected = 100 * np.sum(own**2, axis=0) / np.nansum(tensor**2)
    assert fit.diagnose(tensor).percentage_variation == pytest.approx(expected)
    core[:: 1 + fit.rank + fit.rank**2] -= 1
    assert fit.diagnose(tensor).core_consistency == pytest.approx(
        100 - 100 * core @ core / fit.rank
    )


@pytest.mark.parametrize("kind", ["clean", "noisy", "foreign", "large"])
def test_corrupted_samples_are_flagged(kind, rng):
    tensor, signal, _ = nonnegative_cp((40, 15, 12), 3, 0.05)
    tensor[[7, 30]] += {
        "clean": 0,
        "noisy": 0.15 * signal.std() * rng.normal(size=(2, 15, 12)),
        "foreign": 3 * signal.std() * np.outer(rng.normal(size=15), rng.normal(size=12)),
        "large": 20 * tensor.mean(0),
    }[kind]
    labelled = xr.DataArray(tensor, {"id": [f"<s{i}>" for i in range(40)]}, ("id", "j", "k"))
    found = pcp(labelled, 4 if kind == "foreign" else 3, random_state=0).diagnose(labelled)
    assert found.outliers == ([] if kind == "clean" else [7, 30])
    assert ("30 (<s30>)" in str(found)) == (kind != "clean") and "<s30>" not in found._repr_html_()


def test_an_outlier_among_slices_that_are_fitted_unevenly():
    squares = np.append(np.linspace(0.1, 1, 29) ** 2 + 0.05, 8)
    assert np.flatnonzero(badly_fitted(squares, np.full(30, 500), 0)).tolist() == [29]


@pytest.mark.parametrize("case", [case if case == "rates" else slow(case) for case in CASES])
def test_with_each_likelihood(case):
    found = fitted(case).diagnose(with_holes(drawn(case)[0], 0.2))
    assert found.core_consistency > 90 and found.residuals.sum() == pytest.approx(1)
    assert case in ("pairs", "student") or found.outliers == []  # those have uneven slices


@pytest.mark.slow
def test_blocks_and_the_empty_model():
    tensor = random_btd((12, 11, 10), 2, n_blocks=2, snr_db=30, random_state=0)[0]
    found = pbtd(tensor, 2, n_blocks=2, random_state=0).diagnose(tensor)
    assert found.core_consistency > 99 and found.leverage.sum() == pytest.approx(4)
    assert ptucker(tensor, 4, random_state=0).diagnose(tensor).core_consistency is None
    empty = pcp(np.zeros((4, 3, 2)), 2, random_state=0).diagnose(np.zeros((4, 3, 2)))
    assert (empty.components, empty.outliers, empty.core_consistency) == ((), [], None)


def test_other_data_are_noticed(rng):
    tensor, mask = interacting(rng), rng.random((9, 8, 7)) < 0.9
    fit = pcp(tensor, 3, mask=mask, random_state=0)
    with pytest.raises(ValueError, match="shape"):
        fit.diagnose(tensor[1:])
    with pytest.warns(UserWarning, match="mask"):
        fit.diagnose(tensor)
    assert fit.diagnose(tensor, mask=mask).explained_variance == pytest.approx(
        1 - fit.relative_error**2
    )


@pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning")
def test_components_that_cancel(rng):
    """This tensor has rank three, but two components that diverge come arbitrarily close."""
    core = np.zeros((2, 2, 2))
    core[0, 0, 1] = core[0, 1, 0] = core[1, 0, 0] = 1
    with tl.backend_context("numpy"):
        tensor = tl.tucker_to_tensor(
            (core, [np.linalg.qr(rng.normal(size=(10, 2)))[0] for _ in range(3)])
        )
    tensor += 1e-3 * rng.normal(size=tensor.shape)
    with pytest.warns(DegeneracyWarning, match="Components 0 and 1 .* lower rank"):
        fit = pcp(tensor, 2, n_iter_max=200, random_state=0)
    assert fit.diagnose(tensor).degenerate == [(0, 1)]


def test_blocks_that_overlap_get_no_verdict(rng):
    """Noise alone would make this true model fail."""
    shared = rng.normal(size=(12, 1))
    factors = [rng.normal(size=(10, 2)), *(shared + 0.05 * rng.normal(size=(2, 12, 4)))]
    tensor = np.einsum("ir,jr,kr->ijk", factors[0].repeat(2, 1), *factors[1:])
    tensor += 0.05 * rng.normal(size=tensor.shape)
    found = pbtd(tensor, (1, 2, 2), n_blocks=2, random_state=0).diagnose(tensor)
    assert found.explained_variance > 0.99 and len(found.components) == 2
    assert found.core_consistency is None and "consistency" not in str(found)


@pytest.mark.parametrize(("mode", "missing"), [(2, 0), (1, 0.3), (0, 0), (None, 0), (None, 0.88)])
def test_correlated_noise_is_named(mode, missing, rng):
    signal, noise = nonnegative_cp((30, 40, 50), 2, 0)[1], rng.normal(size=(30, 40, 50))
    if mode is not None:  # the sum of two neighbours correlates at a half with the next
        noise += np.roll(noise, 1, mode)
    tensor = np.asfortranarray(with_holes(signal + 0.02 * noise, missing))
    said = re.findall(
        r"along mode (.) correlate at ([.\d]+)",
        str(pcp(tensor, 2, random_state=0).diagnose(tensor)),
    )
    expected = [] if mode is None else [(mode, pytest.approx(0.5, abs=0.02))]
    assert [(int(n), float(value)) for n, value in said] == expected


@pytest.mark.parametrize("layout", [(0, 1, 2), (1, 2, 0)])
def test_correlations_are_those_of_the_standardised_residuals(layout, rng, monkeypatch):
    """Each mode has its own correlation, and the noise grows along the last."""
    monkeypatch.setattr("tensorly_pbtd.data.measuring.SMALL", 0)  # or the layout is lost in a copy
    signal, noise = nonnegative_cp((14, 20, 16), 2, 0)[1], rng.normal(size=(14, 20, 16))
    noise += np.roll(noise, 1, 0) + 0.3 * np.roll(noise, 1, 1)
    tensor = with_holes(signal + noise * np.geomspace(0.002, 0.05, 16), 0.2)
    tensor = tensor.transpose(layout).copy().transpose(np.argsort(layout))
    fit = pcp(tensor, 2, noise=[2], random_state=0)
    errors = (tensor - host(fit.predict())) * np.sqrt(fit._fit.posterior.noise.precision[0])
    expected = []
    for along in (np.moveaxis(errors, mode, 0) for mode in range(3)):
        first, second = along[1:], along[:-1]
        expected.append(2 * np.nansum(first * second) / np.nansum(first**2 + second**2))
    assert fit.diagnose(tensor)._correlations == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("shape", "missing"), [((6, 5, 5), 0), ((12, 8, 8), 0.6)])
def test_a_few_neighbours_show_no_correlation(shape, missing, rng):
    noise = rng.normal(size=shape).cumsum(2)
    tensor = with_holes(nonnegative_cp(shape, 1, 0)[1] + 0.001 * noise, missing)
    assert "correlate" not in str(pcp(tensor, 1, random_state=0).diagnose(tensor))


def test_residuals_of_an_exact_fit_show_no_correlation():
    tensor = np.einsum("i,j,k->ijk", *(np.linspace(1, 2, n) for n in (14, 20, 16)))
    assert "correlate" not in str(pcp(tensor, 1, random_state=0).diagnose(tensor))
