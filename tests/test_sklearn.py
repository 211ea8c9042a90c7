import pickle

import numpy as np
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from tensorly_pbtd.sklearn import TensorTransformer
from tests.support import slow, with_holes

rng = np.random.default_rng(0)
LABELS = np.arange(40) % 2
SCORES = rng.random((40, 2)) + np.outer(LABELS, [1.5, 0])
SIGNAL = np.einsum("ir,jr,kr->ijk", SCORES, rng.random((7, 2)), rng.random((6, 2)) ** 3)
X = SIGNAL + 0.02 * rng.standard_normal(SIGNAL.shape)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{"rank": 1}, slow({}), slow({"model": "tucker"})])
def test_the_estimator_checks(options):
    results = check_estimator(TensorTransformer(**options), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert len(results) > 40


def test_a_classifier_on_labelled_data_with_holes():
    labelled = xr.DataArray(with_holes(X, 0.2), dims=["subject", "gene", "time"])
    scores = TensorTransformer(rank=2, constraints={"gene": "nonneg"}, random_state=0)
    pipeline = make_pipeline(scores, LogisticRegression())
    assert cross_val_score(pipeline, labelled, LABELS, cv=2).min() > 0.9


@pytest.mark.slow
def test_the_score_is_held_out():
    search = GridSearchCV(TensorTransformer(random_state=0), {"rank": [1, 2]}, cv=2).fit(X)
    assert search.best_params_ == {"rank": 2}
    # Twelve scores explain much of any 42 values, but predict none that they have not seen.
    noise = rng.standard_normal((300, 7, 6))
    rich = np.einsum("ir,jkr->ijk", rng.standard_normal((300, 12)), rng.standard_normal((7, 6, 12)))
    fitted = TensorTransformer("tucker", (12, 7, 6), init="svd").fit(rich + 0.1 * noise)
    explained = np.mean(fitted.inverse_transform(fitted.transform(noise)) ** 2)
    assert explained > 0.2 and fitted.score(noise) < 0 and fitted.score(rich) > 0.99


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"model": "tucker"},
        {"model": "btd", "rank": 1, "n_blocks": 2},
        {"rank": 2, "center": 0, "scale": 2, "noise": 2},
    ],
)
def test_new_samples_come_back_denoised(options):
    fitted = clone(TensorTransformer(random_state=0, **options)).fit(X[:30])
    rebuilt = fitted.inverse_transform(fitted.transform(X[30:]))
    assert np.std(rebuilt - SIGNAL[30:]) < 0.01
    assert fitted.score(X[30:]) == pytest.approx(1 - 0.02**2 / np.mean(X[30:] ** 2), abs=2e-3)


def test_scores_have_names_and_the_datas_units():
    fitted = TensorTransformer(random_state=0).set_output(transform="pandas")
    with pytest.raises(NotFittedError):
        fitted.transform(X)
    table = fitted.fit_transform(X)
    assert list(table) == ["tensortransformer0", "tensortransformer1"]
    np.testing.assert_allclose(np.linalg.norm(table, axis=0), fitted.decomposition_.weights, 1e-2)
    masked = np.ma.masked_array(X + 100 * (hidden := rng.random(X.shape) < 0.1), hidden)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(fitted)).transform(masked), table, atol=0.1
    )


def test_refusals():
    fitted = TensorTransformer(rank=1, center=1, random_state=0).fit(X)
    for call, message in [
        (
            lambda: fitted.transform(X[:, :, :5]),
            r"shape \(7, 5\), but the fitted ones have \(7, 6\)",
        ),
        (lambda: fitted.inverse_transform(np.ones((2, 1))), "offset or a spread of its own"),
        (lambda: fitted.inverse_transform(np.ones((2, 3))), "3 scores a sample, not 1"),
        (lambda: TensorTransformer("pca").fit(X), "model"),
        (lambda: TensorTransformer(n_blocks=2).fit(X), "n_blocks does not apply"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
