"""Lists of arrays, pyttb's objects, and what is wrong with a bad list or start."""

import collections

import dask.array as da
import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
from tensorly_pbtd import compare_models, pcp, ptucker
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.results.containers import terms_of
from tests.io.inputs import seen
from tests.support import host, nonnegative_cp, with_holes

X, _, FACTORS = nonnegative_cp((6, 5, 4), 2, 0.01)
HOLED = with_holes(X, 0.2)
HIDDEN = np.isnan(HOLED)
MASKED = np.ma.array(np.where(HIDDEN, -9999.0, X), mask=HIDDEN)


@pytest.fixture(scope="module")
def fit():
    return pcp(HOLED, 2, random_state=0)


@pytest.mark.parametrize(
    "tensor",
    [
        list(MASKED),
        tuple(MASKED),
        collections.deque(MASKED),
        [list(matrix) for matrix in MASKED],
        [[list(row) for row in matrix] for matrix in MASKED],
        [HOLED[0].tolist(), HOLED[1], *MASKED[2:]],
        [da.from_array(matrix, asarray=False) for matrix in MASKED],
    ],
    ids=["list", "tuple", "deque", "rows", "entries", "mixed", "dask"],
)
def test_lists_keep_their_masks(tensor, tmp_path):
    np.testing.assert_array_equal(seen(tensor), HOLED)
    mb.save_tensor(tmp_path / "X.mat", tensor)
    np.testing.assert_allclose(host(mb.load_tensor(tmp_path / "X.mat")), HOLED, rtol=1e-6)


def test_every_entry_point_takes_a_list(fit):
    from matplotlib.figure import Figure

    from tensorly_pbtd.plotting import plot_predictions

    assert pcp(list(MASKED), 2, random_state=0).elbo == pytest.approx(fit.elbo)
    best = compare_models(list(MASKED), [2], model="cp", random_state=0)[0]
    assert best.elbo == pytest.approx(fit.elbo)
    np.testing.assert_allclose(host(fit.transform(list(MASKED))), host(fit.transform(HOLED)))
    ax = Figure().subplots()
    plot_predictions(fit, list(MASKED), ax=ax)
    assert f"of {(~HIDDEN).sum()} entries" in " ".join(ax.get_title().split())


@pytest.mark.parametrize("form", [lambda m: m, list, lambda m: da.from_array(m, asarray=False)])
def test_a_masked_entry_of_a_mask_is_not_observed(form):
    mask = np.ma.array(np.ones(X.shape, bool), mask=HIDDEN)
    np.testing.assert_array_equal(seen(X, form(mask)), HOLED)
    assert mask.data.all()


def test_lists_of_the_backends_arrays():
    slices = [tl.tensor(matrix, dtype=tl.float32) for matrix in X]
    if tl.get_backend() == "pytorch":
        slices = [matrix.requires_grad_() for matrix in slices]
    assert tl.is_tensor(read(slices).array)
    assert read(slices).context.dtype == "float32"
    masks = [tl.tensor(~matrix) for matrix in HIDDEN]
    np.testing.assert_allclose(seen(slices, masks), HOLED, rtol=1e-6)
    np.testing.assert_allclose(seen([slices[0], *MASKED[1:]])[1:], HOLED[1:])


def test_a_bad_list_names_its_item():
    with pytest.raises(ValueError, match=r"ragged: tensor\[1\] has shape \(4, 4\), but .*\(5, 4\)"):
        pcp([X[0], X[1, :4]], 1)
    with pytest.raises(ValueError, match=r"tensor\[1\] is ragged: tensor\[1\]\[1\]"):
        pcp([[[1, 2], [3, 4]], [[5, 6], [7]]], 1)
    with pytest.raises(ValueError, match="mask is ragged"):
        pcp(X, 1, mask=[[True], [True, False]])
    with pytest.raises(TypeError, match=r"tensor\[0\]\[1\] is None"):
        pcp([[1.0, None], [3.0, 4.0]], 1)
    loop = []
    loop.append(loop)
    with pytest.raises(ValueError, match="nested more than"):
        pcp(loop, 1)
    with pytest.raises(ValueError, match="too large"):
        pcp([da.zeros((10**6, 10**7), chunks=-1)] * 2, 1)


@pytest.mark.parametrize(
    ("init", "cause"),
    [
        ((None, [FACTORS[0], None, FACTORS[2]]), "Factor 1 is None"),
        ([FACTORS[0], None, FACTORS[2]], "Item 1 is None"),
        ((np.ones(2), None), "factors are None"),
        (([1.0, None], FACTORS), r"core\[1\] is None"),
        ((None, [*FACTORS[:2], [[1, 2], [3]]]), r"factors\[2\] is ragged"),
        ((None, [np.ma.masked_less(FACTORS[0], 0.1), *FACTORS[1:]]), "missing entries"),
    ],
)
def test_a_bad_start_names_its_cause(init, cause):
    with pytest.raises((TypeError, ValueError), match=f"init must .*{cause}"):
        pcp(X, 2, init=init)


def test_pyttb(rng, tmp_path):
    ttb = pytest.importorskip("pyttb")
    np.testing.assert_array_equal(seen(ttb.tensor(X), ttb.tensor(1.0 * ~HIDDEN)), HOLED)
    cp = ttb.ktensor(FACTORS, np.array([2.0, 3.0]))
    tucker = ttb.ttensor(ttb.tensor(rng.random((2, 2, 2))), FACTORS)
    for function, start in ((pcp, cp), (ptucker, tucker)):
        np.testing.assert_allclose(terms_of(start).to_tensor(), start.full().data)
        assert function(ttb.tensor(X), 2, init=start, random_state=0).relative_error < 0.02
        with pytest.raises(TypeError, match="decomposition"):
            function(start, 2)
    np.testing.assert_array_equal(read(ttb.tensor(X).to_sptensor()).array, X)
    with pytest.raises(TypeError, match=r"sptensor.*full\(\)"):
        pcp([ttb.tensor(X).to_sptensor()], 2)
    mb.save_tensor(tmp_path / "X.mat", ttb.tensor(X))
    np.testing.assert_allclose(host(mb.load_tensor(tmp_path / "X.mat")), X, rtol=1e-6)
