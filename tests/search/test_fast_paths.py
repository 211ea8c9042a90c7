"""Each fast path gives what the plain one does."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.stats import ortho_group

from tensorly_pbtd import pcp
from tensorly_pbtd.data.tensor import Data
from tensorly_pbtd.data.tree import ComponentTree, Tree
from tensorly_pbtd.inference import rotation
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.parts.factors.family import FactorContext
from tensorly_pbtd.parts.factors.orthonormal import Orthonormal
from tensorly_pbtd.parts.model import Model
from tensorly_pbtd.search import least_squares
from tensorly_pbtd.search.starts import random_terms
from tensorly_pbtd.structure.algebra import multi_mode_dot
from tensorly_pbtd.structure.layout import structure_of
from tests.support import any_terms, error, model_of, uniform_cp, with_holes


@given(st.lists(st.integers(1, 5), min_size=2, max_size=5), st.booleans(), st.integers(0, 99))
def test_the_tree_of_components(shape, of_mask, seed):
    rng = np.random.default_rng(seed)
    axes = rng.permutation(len(shape))
    tensor = with_holes(1e7 * rng.normal(size=shape), 0.2, seed).transpose(axes)
    tensor.flat[0] = 1e7
    data, terms = read(tensor).measure(), any_terms(tensor.shape, [(1,) * len(shape)] * 3, rng)
    parts = terms.structure, terms.factors, of_mask
    trees = ComponentTree(data, next(iter(data.source.in_memory())), *parts[1:]), Tree(data, *parts)
    for mode in (*data.modes, *rng.permutation(len(shape))):
        assert_allclose(*(tree.rows(mode, terms.core) for tree in trees), atol=1e-10)
        factor = rng.normal(size=terms.factors[mode].shape)
        for tree in trees:
            tree.set_factor(mode, factor)
        assert_allclose(*(tree.core() for tree in trees), atol=1e-10)


def test_unit_vectors(rng):
    field, unscaled = rng.normal(size=(2, 9, 4)) * [0, 0.3, 20, 1e9]
    context = FactorContext(structure_of(((1, 1),) * 4), 0)
    families = Orthonormal(), Orthonormal(np.zeros((9, 4)))  # a prior takes the plain path
    (fast, ours), (plain, theirs) = (f.posterior(field, context, unscaled) for f in families)
    for name in ("mean", "gram", "spread", "entropy"):
        assert_allclose(getattr(fast, name), getattr(plain, name), atol=1e-9)
    assert_allclose(fast.own.ridge, plain.own.ridge)
    assert_allclose(ours, theirs)


@pytest.mark.parametrize("constraint", [None, "nonneg"])
def test_polished_starts_are_fixed_points_of_the_engine(rng, constraint):
    bases = [np.linalg.qr(rng.random((n, d)))[0] for n, d in ((9, 5), (8, 4), (7, 3))]
    core = multi_mode_dot(uniform_cp(0, (9, 8, 7))[0], [basis.T for basis in bases])
    data = Data.compressed(core, bases, 504, 0.3, 1e-22)
    model = model_of(constraint, nonnegative=bool(constraint)).as_least_squares()
    starts = [random_terms(data.shape, ((1, 1, 1),) * 2, rng, True) for _ in range(3)]
    with patch.object(least_squares, "_find_tolerance", lambda data: 1e-12):
        states = least_squares.polish_all(starts, data, model, 400)
    for start, state in zip(starts, states, strict=True):
        assert state.residual == pytest.approx(data.residual(state.terms), rel=1e-8)
        assert state.residual < 0.05 * data.residual(start)
        assert error(sweep(state, data, model).terms, state.terms) < 1e-5


def test_polished_starts_fit_exact_data_to_rounding(rng):
    data = Data.compressed(uniform_cp(1, (4, 4, 3), noise=0)[0], None, 48, 0.0, 1e-22)
    starts = [random_terms(data.shape, ((1, 1, 1),) * 2, rng) for _ in range(4)]
    with patch.object(least_squares, "_find_tolerance", lambda data: 1e-5):
        states = least_squares.polish_all(starts, data, Model.least_squares(3), 300)
    assert min(data.residual(state.terms) for state in states) < 1e-20


@pytest.mark.parametrize("floor", [1e-6, 0.02, 0.5])
def test_the_cost_of_an_element_is_that_at_its_best_precision(floor):
    for score in (0.0, 0.7, 1.1, 3.0, 50.0):

        def cost(log_ratio, score=score):
            ratio = np.exp(log_ratio)
            return (score**2 * ratio / (1 + ratio) + np.log1p(1 / ratio) + floor * ratio) / 2

        best = minimize_scalar(cost, bounds=(-20, 20), method="bounded").fun
        found = rotation._Descent(floor, {}, 1.0, (1,)).assess(np.array([score]))[0]
        assert found == pytest.approx(best, abs=2e-3)


def test_a_hidden_diagonal_core_is_found_without_the_data():
    core = np.zeros((6, 6, 6))
    core[np.diag_indices(6, 3)] = np.arange(100, 700, 100)
    core = multi_mode_dot(core, ortho_group.rvs(6, 3, random_state=0))
    rotations, gain = rotation.sparsify(
        core[None], 0.01, dict.fromkeys(range(3), np.ones((1, 6), bool)), 0.1
    )
    assert gain > 500
    assert np.sum(abs(multi_mode_dot(core, [turn[0] for turn in rotations.values()])) > 1) == 6


def test_the_search_shows_its_progress(capsys):
    pcp(uniform_cp(0)[0], 2, verbose=True, random_state=0)
    search = [line for line in capsys.readouterr().err.split("\r") if "finding a start" in line]
    assert "trying 2 terms" in search[-1] and "10000" not in "".join(search)
