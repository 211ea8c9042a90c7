"""Other solutions than the fit's: those that resamples prefer, and those that fit as well."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import tensorly as tl
from tensorly.parafac2_tensor import parafac2_to_slices

import matlab_bridge as mb
from tensorly_pbtd import DegeneracyWarning, pbtd, pcoupled, pcp, pparafac2
from tests.support import error, host, nonnegative_cp, slow, with_holes

BOOTSTRAP = {"inference": "bootstrap", "random_state": 0}
LOADINGS = [np.linalg.qr(np.random.default_rng(n).normal(size=(n, 3)))[0] for n in (14, 12)]


def two_candidates(seed=0, count=30):
    """Three orthogonal components, of which the second and the third are about equally strong."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(count, 3))
    scores *= [3, 1.03, 1] / np.linalg.norm(scores, axis=0)
    tensor = np.einsum("ir,jr,kr->ijk", scores, *LOADINGS)
    return 1e6 * (tensor + 0.002 * rng.normal(size=tensor.shape))


def weakest_cosines(decomposition):
    """Return the cosine of a decomposition's second component with each of the true ones."""
    column = host(decomposition.factors[1])[:, 1]
    return np.abs(LOADINGS[0].T @ column) / np.linalg.norm(column)


@pytest.mark.parametrize(
    ("options", "missing"), [({}, 0), ({}, 0.1), slow({"sigma": np.ones((30, 14, 12))}, 0)]
)
def test_resamples_that_prefer_another_component_are_reported(options, missing, tmp_path):
    tensor = two_candidates()
    fit = pcp(with_holes(tensor, missing), 2, **BOOTSTRAP, **options)
    (rival,) = fit.rivals
    assert 0.15 < rival.share < 0.7 and type(rival.decomposition) is tl.cp_tensor.CPTensor
    assert {weakest_cosines(own).argmax() for own in (fit, rival.decomposition)} == {1, 2}
    assert error(rival.decomposition, tensor) == pytest.approx(fit.relative_error, rel=0.1)
    assert f"{round(24 * rival.share)} of 24 resamples preferred other components" in str(fit)

    mean, std = (host(part[1])[:, 1] for part in (fit.factors, fit.posterior.factor_stds))
    assert np.mean(np.abs(host(rival.decomposition.factors[1])[:, 1] - mean) < 2.6 * std) > 0.9
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    for copy in (mb.load_decomposition(tmp_path / "fit.mat"), pickle.loads(pickle.dumps(fit))):
        assert copy.rivals[0].share == rival.share
        assert error(copy.rivals[0].decomposition, rival.decomposition) < 1e-12


@pytest.mark.parametrize(("n_rivals", "is_reached"), [(1, False), (2, True)])
def test_the_bars_reach_a_rival_that_more_than_5_percent_prefer(n_rivals, is_reached):
    fit = pcp(two_candidates(), 3, **BOOTSTRAP)._fit
    is_rival = np.arange(24) < n_rivals
    scores, loadings, last = fit.bootstrap.factors
    moved = loadings + 0.5 * is_rival[:, None, None]
    refits = replace(fit.bootstrap, factors=(scores, moved, last), is_rival=is_rival)
    std = replace(fit, bootstrap=refits).marginals.factors[1].std
    assert np.all(1.96 * std > 0.48) if is_reached else np.all(1.96 * std < 0.3)


@pytest.mark.filterwarnings("error")
def test_a_clear_fit_has_no_rivals():
    fit = pcp(two_candidates(), 3, **BOOTSTRAP)
    assert fit.rivals == () and "preferred" not in str(fit)
    assert pcp(two_candidates(), 2, random_state=0).rivals == ()


@pytest.mark.parametrize("model", [slow("btd"), "parafac2", slow("coupled")])
def test_every_model_has_rivals_that_fit_all_samples(model, tmp_path):
    tensor, options = two_candidates(), BOOTSTRAP | {"n_draws": 12}
    if model == "btd":
        fit, rebuild = pbtd(tensor, 1, n_blocks=2, **options), host
    elif model == "parafac2":
        fit = pparafac2(tensor, 2, **options)

        def rebuild(found):
            return np.array(list(map(host, parafac2_to_slices(found))))
    else:
        fit = pcoupled([tensor[:, ::2], tensor[:, 1::2]], 2, **options)

        def rebuild(found):
            return np.stack(list(map(host, found)), 2).reshape(tensor.shape)

    mb.save_decomposition(tmp_path / "fit.mat", fit)
    for own in (fit, mb.load_decomposition(tmp_path / "fit.mat")):
        other = rebuild(own.rivals[0].decomposition)
        assert error(other, tensor) == pytest.approx(error(rebuild(fit), tensor), rel=0.2)
        assert error(other, rebuild(fit)) > 0.2 and "preferred" in own.summary()


def dilution_series(seed, is_proportional=True):
    tensor, signal, (scores, *loadings) = nonnegative_cp((14, 20, 16), 3, 0.02, seed)
    if is_proportional:
        scores[:, 1] = 0.7 * scores[:, 0]
    return 1e-6 * (np.einsum("ir,jr,kr->ijk", scores, *loadings) + tensor - signal)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize(("function", "rank"), [(pcp, "stable"), (pcp, 3), (pparafac2, 3)])
def test_proportional_scores_are_not_unique(function, rank, seed):
    with pytest.warns(DegeneracyWarning, match=r"proportional along mode 0.*\(1, 2, 2\)") as caught:
        fit = function(dilution_series(seed), rank, random_state=0)
    (message,) = (str(w.message) for w in caught if w.category is DegeneracyWarning)
    first, second = map(int, message.split()[1:4:2])
    assert abs(np.corrcoef(host(fit.factors[0]).T)[first, second]) > 0.99
    assert "not unique" in fit.summary()


def test_proportional_scores_are_found_under_uneven_noise():
    units = np.geomspace(1, 1e4, 20)[:, None]
    with pytest.warns(DegeneracyWarning, match="proportional along mode 0,"):
        pcp(units * dilution_series(0), 3, noise=[1], random_state=0)


@pytest.mark.filterwarnings("error")
def test_scores_that_are_only_alike_or_have_a_fourth_mode_are_unique(rng):
    pcp(dilution_series(0, is_proportional=False), 3, random_state=0)
    factors = [rng.random((n, 2)) for n in (12, 10, 9, 8)]
    factors[0][:, 1] = factors[0][:, 0] + 0.1 * rng.random(12)  # a cosine above 0.995
    alike = np.einsum("ir,jr,kr->ijk", *factors[:3])
    pcp(alike + 1e-3 * rng.normal(size=alike.shape), 2, random_state=0)
    factors[0][:, 1] = factors[0][:, 0]
    four_way = np.einsum("ir,jr,kr,lr->ijkl", *factors)
    pcp(four_way + 1e-3 * rng.normal(size=four_way.shape), 2, random_state=0)
