"""One data set predicts another: through faint shared components, or correlated scores."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import matlab_bridge as mb
from tensorly_pbtd import pcoupled
from tensorly_pbtd.models.coupled.covariance import ScorePrior, learn_prior
from tests.support import error, host, slow


def correlated_tensors(seed, correlation=0.95):
    """Return two tensors of 200 samples, the second's signal, and 60 samples' correlations."""
    draw = np.random.default_rng(seed).standard_normal
    first = draw((200, 2))
    second = correlation * first + np.sqrt(1 - correlation**2) * draw((200, 2))
    signals = [np.einsum("ir,jr,kr->ijk", u, draw((12, 2)), draw((9, 2))) for u in (first, second)]
    one, other = (signal + 0.1 * draw(signal.shape) for signal in signals)
    drawn = np.corrcoef(first[:60].T, second[:60].T).diagonal(2)
    return one, 1e6 * other, 1e6 * signals[1], drawn


@pytest.mark.parametrize("seed", [3, slow(0), slow(1)])
def test_correlated_scores_predict_each_other(seed, tmp_path):
    one, other, signal, drawn = correlated_tensors(seed)
    fit = pcoupled([one[:60], other[:60]], random_state=0)
    assert fit.rank == 4 and not (fit.explained > 0).all(1).any()
    strongest = np.sort(np.abs(fit.correlations))[:, -2]
    assert_allclose(np.sort(strongest), np.repeat(np.sort(drawn), 2), atol=0.02)

    mb.save_decomposition(tmp_path / "fit.mat", fit)
    loaded = mb.load_decomposition(tmp_path / "fit.mat")
    assert_allclose(loaded.correlations, fit.correlations)
    mean, std = map(host, loaded.predict([one[60:], None], return_std=True)[1])
    assert 1 - error(mean, signal[60:]) ** 2 > 0.85
    assert 0.88 < np.mean(np.abs(mean - signal[60:]) < 1.96 * std) < 0.99


def test_scores_that_nearly_agree_are_not_mimicked_by_copies():
    one, other, *_ = correlated_tensors(0, correlation=0.99)
    fit = pcoupled([one[:60], other[:60]], random_state=0)
    assert (fit.explained > 0).sum(0).tolist() == [2, 2]
    assert np.sort(np.abs(fit.correlations))[:, -2].min() > 0.97


def test_fitted_samples_that_lack_a_data_set_are_predicted_too():
    one, other, signal, _ = correlated_tensors(3)
    other[60:] = np.nan
    fit = pcoupled([one[:90], other[:90]], random_state=0)
    assert 1 - error(host(fit.predict()[1])[60:], signal[60:90]) ** 2 > 0.8


def test_independent_scores_get_no_correlation(rng):
    active = np.repeat(np.eye(2, dtype=bool), 4, axis=0)
    priors = [
        learn_prior(rng.normal(size=(30, 8)), np.zeros((30, 8)), np.ones((30, 8), bool), active)
        for _ in range(200)
    ]
    assert np.mean([prior.covariance[:4, 4:].any() for prior in priors]) < 0.04


def test_matrices_that_share_nothing_predict_nothing():
    draw = np.random.default_rng(139).standard_normal
    matrices = [draw((130, rank)) @ draw((rank, 60)) + 0.3 * draw((130, 60)) for rank in (3, 5)]
    fit = pcoupled([matrix[:30] for matrix in matrices], center=0, random_state=0)
    assert fit.rank == 8 and not (fit.explained > 0).all(1).any()
    assert not host(fit.predict([matrices[0][30:], None])[1]).std(0).round(9).any()


def test_unseen_scores_against_monte_carlo(rng):
    root = rng.normal(size=(3, 3))
    prior = ScorePrior(np.array([5.0, -2, 1]), root @ root.T)
    truth = rng.multivariate_normal(*prior, 40_000)
    seen = np.broadcast_to([False, True, False], truth.shape)
    mean, covariances = prior.complete(truth * seen, np.zeros((3, 3)), seen)
    misses = truth - mean
    assert_allclose(misses.T @ misses / len(truth), covariances[0], atol=0.03 * covariances.max())


def test_genes_predict_lipids(data_folder):
    mice = np.load(data_folder / "studies" / "nutrimouse.npz")
    genes, lipids = ((mice[k] - mice[k].mean(0)) / mice[k].std(0) for k in ("gene", "lipid"))
    guess = np.zeros(lipids.shape)
    for fold in range(4):
        kept = np.arange(40) % 4 != fold
        fit = pcoupled([genes[kept], lipids[kept]], center=0, random_state=0)
        guess[~kept] = host(fit.predict([genes[~kept], None])[1])
    assert 1 - error(guess, lipids) ** 2 > 0.25  # the separate starts alone give under 0.2
