"""Sums over a list of entries, against the same sums over the full tensor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array

from tensorly_pbtd.data import coordinates
from tensorly_pbtd.data.sparse import SparseTree
from tensorly_pbtd.io.sparse_input import SparseArray, as_sparse
from tensorly_pbtd.search.starts import random_terms


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(2, 4), st.booleans(), st.booleans())
def test_contractions(seed, order, is_cp, has_holes):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(3, 9, order).tolist())
    ranks = tuple(map(tuple, rng.integers(1, 2 if is_cp else 4, (3, order)).tolist()))
    terms, listed = random_terms(shape, ranks, rng, nonnegative=True), rng.random(shape) < 0.4
    listed[1] = False
    X = 3 * rng.standard_normal(shape) * listed
    data = SparseArray.of_full(X, listed if has_holes else None).measure()
    with pytest.MonkeyPatch.context() as patch:  # so that slices span pieces, and tasks are many
        patch.setattr(coordinates, "_PIECE", 1)
        patch.setattr(coordinates, "_LEAST_TASK", 70)
        residuals = (X / data.scale - terms.to_tensor()) * (listed if has_holes else 1)
        for of_mask, full in ((False, X / data.scale), (True, listed)):
            tree = SparseTree(data, terms.structure, terms.factors, of_mask)
            for mode in range(order):
                others = [n for n in range(order) if n != mode]
                design = terms.design(mode, others)
                expected = np.tensordot(full, design, (others, range(1, order)))
                np.testing.assert_allclose(tree.rows(mode, terms.core), expected, atol=1e-10)
                squares = data.squares(terms, [None] * order, mode)
                np.testing.assert_allclose(squares, np.sum(residuals**2, tuple(others)), atol=1e-9)
                assert tree.core() @ terms.core == pytest.approx(np.sum(full * terms.to_tensor()))


def test_repeats_add_up_and_the_users_array_is_kept():
    indices = np.array([[9, 0, 9, 5], [0, 1, 0, 5], [3, 3, 3, 5], [7, 1, 7, 5]]) * 10**5
    X = coo_array(([1.0, 2, 4, 0], tuple(indices)), (10**6,) * 4)
    data = as_sparse(X).measure()
    assert data.values.tolist() == [2, 5] and data.n_observed == 10**24
    assert np.transpose(data.coordinates.indices).tolist() == indices.T[1::-1].tolist()
    assert X.data.tolist() == [1, 2, 4, 0]
