"""Each fast contraction against the Kronecker form."""

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

from tensorly_pbtd import pbtd, random_btd
from tensorly_pbtd.data import measuring, products, sources, tree
from tensorly_pbtd.data.tree import Tree
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.runtime import backends
from tensorly_pbtd.runtime.threads import single_thread
from tensorly_pbtd.structure import gram as gram_form
from tensorly_pbtd.structure.gram import GramForm
from tensorly_pbtd.structure.terms import Terms
from tests.support import any_terms, kronecker_design, with_holes


@st.composite
def problems(draw):
    order = draw(st.integers(2, 5))
    shape = draw(st.tuples(*[st.integers(1, 5)] * order))
    kinds = draw(st.lists(st.tuples(*[st.integers(1, 3)] * order), min_size=1, max_size=2))
    ranks = draw(st.lists(st.sampled_from([*kinds, (1,) * order]), min_size=1, max_size=4))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    return rng.normal(size=shape), any_terms(shape, ranks, rng), rng.permutation(order)


def naive_design(terms, mode):
    """What each column of the mode multiplies, with the other modes flattened."""
    factors = list(terms.factors)
    factors[mode] = np.eye(terms.structure.widths[mode])
    full = kronecker_design(terms.with_factors(factors)) @ terms.core
    return np.moveaxis(full.reshape([len(u) for u in factors]), mode, 0).reshape(
        len(factors[mode]), -1
    )


def check_tree(data, tensor, terms):
    contractions = Tree(data, terms.structure, terms.factors)
    for mode in data.modes:
        unfolded = np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)
        np.testing.assert_allclose(
            contractions.rows(mode, terms.core) * data.scale,
            unfolded @ naive_design(terms, mode).T,
            atol=1e-9,
        )
        terms = terms.with_factors(u + (n == mode) for n, u in enumerate(terms.factors))
        contractions.set_factor(mode, terms.factors[mode])
    np.testing.assert_allclose(
        contractions.core() * data.scale, tensor.ravel() @ kronecker_design(terms), atol=1e-9
    )


@given(problems(), st.booleans())
def test_tree_in_any_storage_order_whole_or_in_tiles(problem, tiled):
    tensor, terms, axes = problem
    stored = np.ascontiguousarray(tensor.transpose(axes)).transpose(np.argsort(axes))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measuring, "SMALL", 0)
        patch.setattr(tree, "SMALL", 0)
        patch.setattr(sources, "TILE_ENTRIES", 12 if tiled else 2**19)
        check_tree(read(stored).measure(), tensor, terms)


def test_tree_on_the_active_backend(rng, monkeypatch):
    monkeypatch.setattr(measuring, "SMALL", 0)
    monkeypatch.setattr(backends, "shared_with_host", lambda array: array)  # as on an accelerator
    for shape in [(9, 4, 5), (4, 9, 5), (4, 5, 9)]:
        tensor = rng.normal(size=shape)
        data = read(tl.tensor(tensor)).measure()
        assert tl.is_tensor(data.source.array)
        check_tree(data, tensor, any_terms(shape, [(2, 2, 1), (1, 1, 1), (2, 2, 1)], rng))


@pytest.mark.parametrize(("shape", "order"), [((16, 1100, 16), "C"), ((70, 70, 70), "F")])
def test_tree_on_the_paths_for_large_arrays(shape, order, rng):
    tensor = np.asarray(rng.normal(size=shape), order=order)
    with single_thread():
        check_tree(read(tensor).measure(), tensor, any_terms(shape, [(2, 2, 1), (1, 1, 1)], rng))


@pytest.mark.parametrize("shape", [(70, 65, 60), (15, 1100, 17), (2700, 10, 10), (9, 10, 3000)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_products_shared_among_threads(shape, axis, rng):
    tensor, factor = rng.normal(size=shape), rng.normal(size=(shape[axis], 4))
    with single_thread():
        design = products.project(tensor, factor, axis)
        rows = products.gather(tensor, design, axis)
        squares = products.square_slices(tensor, axis)
    slices = np.moveaxis(tensor, axis, 0)
    np.testing.assert_allclose(squares, np.sum(slices**2, axis=(1, 2)))
    np.testing.assert_allclose(design, np.einsum("ir,ijk->rjk", factor, slices), atol=1e-9)
    np.testing.assert_allclose(rows, np.einsum("ijk,rjk->ir", slices, design), atol=1e-6)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_float32_sums_of_squares_are_accurate(scale, rng):
    values = (scale * rng.normal(size=300_001)).astype("float32")
    assert backends.sum_squares(tl.tensor(values)) == pytest.approx(
        np.sum(values.astype(float) ** 2), rel=2e-8, abs=0
    )


@given(problems(), st.booleans())
def test_coupling(problem, dense):
    _, terms, _ = problem
    design, variance = kronecker_design(terms), terms.core**2
    np.testing.assert_allclose(terms.to_tensor().ravel(), design @ terms.core, atol=1e-9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gram_form, "_DENSE", 10**6 * dense)
        form = GramForm(terms.structure, [u.T @ u for u in terms.factors])
    np.testing.assert_allclose(form.apply(terms.core), design.T @ (design @ terms.core), atol=1e-7)
    np.testing.assert_allclose(form.matrix(), design.T @ design, atol=1e-8)
    for mode, factor in enumerate(terms.factors):
        rows = naive_design(terms, mode)
        np.testing.assert_allclose(form.rows(mode, terms.core), rows @ rows.T, atol=1e-8)
        expected = np.sum((design @ terms.core) ** 2) + (design**2).sum(0) @ variance
        assert np.sum(form.rows(mode, terms.core, variance) * (factor.T @ factor)) == pytest.approx(
            expected
        )


@pytest.mark.parametrize("tile", [20, 2**19])
def test_passes_over_a_tensor_with_holes(tile, rng, monkeypatch):
    monkeypatch.setattr(measuring, "SMALL", 0)
    monkeypatch.setattr(sources, "TILE_ENTRIES", tile)
    monkeypatch.setattr(backends, "shared_with_host", lambda array: array)
    monkeypatch.setattr("tensorly_pbtd.data.tensor.TILE_ENTRIES", tile)
    tensor = with_holes(rng.normal(size=(4, 6, 5)), 0.4)
    data, terms = (
        read(tl.tensor(tensor)).measure(),
        any_terms(tensor.shape, [(2, 2, 1), (1, 2, 2)], rng),
    )
    model, weight = terms.to_tensor(), rng.random(5)
    observed = ~np.isnan(tensor)
    np.testing.assert_array_equal(data.counts(1), observed.sum((0, 2)))
    squares = np.nansum((tensor / data.scale - model) ** 2 * weight, axis=(0, 2))
    np.testing.assert_allclose(data.squares(terms, [None, None, weight], 1), squares)
    design, mask = naive_design(terms, 1), np.moveaxis(observed, 1, 0).reshape(6, -1)
    np.testing.assert_allclose(
        data.row_grams(terms, 1), np.einsum("ij,aj,bj->iab", mask, design, design), atol=1e-10
    )
    check_tree(
        data.filled(terms),
        np.where(observed, tensor, model * data.scale),
        Terms(terms.structure, -terms.core, terms.factors),
    )


@pytest.mark.parametrize("shape", [(60, 50, 50), (20, 400, 20), (14, 12, 12, 10, 8)])
def test_a_sweep_makes_two_passes(shape, monkeypatch):
    passes, multiply = [], products._multiply

    def counted(plain, threaded, values, *arguments):
        passes.append(tuple(values.shape) == shape)
        return multiply(plain, threaded, values, *arguments)

    monkeypatch.setattr(products, "_multiply", counted)
    tensor, totals = random_btd(shape, 1, n_blocks=3, snr_db=10, random_state=0)[0], []
    with pytest.warns(UserWarning, match="n_iter_max"):
        pbtd(
            tensor,
            1,
            n_blocks=3,
            tol=0,
            n_iter_max=6,
            random_state=0,
            callback=lambda *_: totals.append(sum(passes)),
        )
    assert np.diff(totals).tolist() == [2] * 5
    assert totals[0] <= 12
