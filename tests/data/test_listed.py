"""A list of the observed entries gives what the dense tensor gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tensorly_pbtd import pcp, random_btd
from tensorly_pbtd.data import listed, measuring, tree
from tensorly_pbtd.io.reading import read
from tests.data.test_contractions import check_tree, naive_design, problems
from tests.support import error, with_holes


@given(problems(), st.booleans(), st.sampled_from([0, 1]))
def test_every_pass(problem, tiled, whole_model):
    tensor, terms, axes = problem
    rng = np.random.default_rng(0)
    observed = rng.random(tensor.shape) < 0.5
    observed.flat[0] = True
    stored = np.ascontiguousarray(tensor.transpose(axes)).transpose(np.argsort(axes))
    weights = [rng.random(n) if n % 2 else None for n in tensor.shape]
    weight = np.ones(())
    for own, length in zip(weights[1:], tensor.shape[1:], strict=True):
        weight = np.multiply.outer(weight, np.ones(length) if own is None else own)

    def by_slice(values):
        return values.reshape(len(values), -1).sum(1)

    with pytest.MonkeyPatch.context() as patch:
        for module in (measuring, tree):
            patch.setattr(module, "SMALL", 0)
        patch.setattr(listed, "MOST_LISTED", 1)
        patch.setattr(listed, "_WHOLE_MODEL", whole_model)
        patch.setattr(listed, "TILE_ENTRIES", 12 if tiled else 2**19)
        data = read(stored, observed).measure()
        if observed.all():
            return
        assert isinstance(data.source, listed.ListedSource)
        check_tree(data, tensor * observed, terms)
        values, model = tensor / data.scale, terms.to_tensor()
        np.testing.assert_array_equal(data.counts(0), by_slice(observed))
        wanted = by_slice(observed * weight * (values - model) ** 2)
        np.testing.assert_allclose(data.squares(terms, weights, 0), wanted)
        design = naive_design(terms, 0)
        wanted = np.einsum("ij,aj,bj->iab", observed.reshape(len(tensor), -1), design, design)
        np.testing.assert_allclose(data.row_grams(terms, 0), wanted, atol=1e-9)

        filled, whole = data.filled(terms, boost=3), model + 3 * observed * (values - model)
        check_tree(filled, whole * data.scale, terms)
        for fit, left in ((None, whole), (terms, whole - model)):
            wanted = by_slice(weight * left**2)
            np.testing.assert_allclose(filled.squares(fit, weights, 0), wanted, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"constraints": "normal", "noise": 0}])
def test_a_fit_is_the_same(options, monkeypatch):
    tensor, truth = random_btd((60, 50, 45), 1, n_blocks=2, snr_db=10, random_state=0)
    tensor = with_holes(tensor, 0.9)
    sparse = pcp(tensor, 2, random_state=0, **options)
    monkeypatch.setattr(listed, "MOST_LISTED", 0)
    dense = pcp(tensor, 2, random_state=0, **options)
    assert error(sparse, dense) < 1e-6 and error(sparse, truth) < 0.06
