"""Each compiled routine for block terms gives what its counterpart in NumPy does."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_pbtd import extension
from tensorly_pbtd.inference.rotation import sparsify
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.parts.cores.precisions import _find_precision_ratio
from tensorly_pbtd.parts.factors.orthonormal import find_moments, fit_frames_in_turn
from tensorly_pbtd.search.alternating import solve_columns
from tensorly_pbtd.structure.gram import GramForm
from tensorly_pbtd.structure.layout import structure_of
from tests.support import any_terms, model_of, small_problem


def assert_same_both_ways(compute, tolerance=1e-10):
    """``compute`` returns arrays, each of which must agree to this share of its largest entry."""
    compiled = compute()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(extension.SWITCH, "0")
        reference = compute()
    for ours, theirs in zip(compiled, reference, strict=True):
        assert np.isfinite(theirs).all()
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())


@st.composite
def structures(draw):
    """A shape, and the ranks of blocks that fit in it."""
    shape = draw(st.lists(st.integers(1, 7), min_size=2, max_size=4))
    rank = st.tuples(*(st.integers(1, min(length, 4)) for length in shape))
    return tuple(shape), tuple(draw(st.lists(rank, min_size=1, max_size=4)))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(structures(), st.sampled_from([1e-30, 1.0, 1e30]))
def test_the_products_of_cores_and_factors(sizes, scale):
    shape, ranks = sizes
    rng = np.random.default_rng(0)
    terms = any_terms(shape, ranks, rng)
    structure = terms.structure
    core = scale * terms.core
    other_core = rng.normal(size=structure.size)
    matrices = [rng.normal(size=(width, width)) for width in structure.widths]

    def compute():
        form = GramForm(structure, [factor.T @ factor for factor in terms.factors])
        results = [form.apply(core)]
        for mode, matrix in enumerate(matrices):
            others = [n for n in reversed(range(len(shape))) if n != mode]
            results += [
                form.rows(mode, core),
                terms.design(mode, others),
                structure.transform_core(core, matrix, mode),
                structure.multiply_slices(core, other_core, mode),
                *structure.split_polar(scale * terms.factors[mode], mode),
            ]
        return results

    assert_same_both_ways(compute)


@pytest.mark.parametrize("strength", [1e-7, 0.3, 5.0, 60.0, 1e4, 1e12])
@pytest.mark.parametrize(
    ("length", "widths"),
    [(1, (1, 1)), (2, (2, 1)), (5, (5, 3, 1)), (12, (12, 7, 2)), (90, (4, 1)), (400, (6, 3))],
)
def test_the_moments_of_orthonormal_blocks(length, widths, strength, rng):
    structure = structure_of(tuple((width, 2) for width in widths))
    concentration, unscaled = rng.normal(size=(2, length, sum(widths)))
    concentration *= strength * np.geomspace(1, 0.05, sum(widths))

    def compute():
        *arrays, divergence = find_moments(structure, 0, concentration, unscaled)
        return *arrays, 1 + divergence  # it is in nats, however small

    assert_same_both_ways(compute, 1e-8)


def test_blocks_that_are_fitted_in_turn(rng):
    structure = structure_of(((3, 1), (1, 1), (2, 1)))
    start = rng.normal(size=(2, 9, 6))
    coupling = rng.normal(size=(6, 6)) * ~structure.same_block[0]

    def compute():
        concentration, mean = 10 * start[0], start[1].copy()
        fit_frames_in_turn(structure, 0, concentration, mean, coupling)
        return concentration, mean

    assert_same_both_ways(compute)


def test_a_concentration_that_is_not_finite_is_an_error():
    with pytest.raises(np.linalg.LinAlgError):
        find_moments(structure_of(((2, 2),)), 0, np.full((5, 2), np.nan), None)


def test_the_precisions_of_the_sparse_prior():
    rates, signals = np.meshgrid(np.geomspace(1e-9, 1e3, 13), np.geomspace(1e-3, 1e9, 25))

    def compute():
        return [np.log(_find_precision_ratio(1e-3, rates.ravel(), signals.ravel()))]

    assert_same_both_ways(compute, 1e-5)


@pytest.mark.parametrize(("shape", "modes"), [((3, 3, 3), (0, 1, 2)), ((4, 1, 5), (0, 2))])
def test_the_rotations_towards_sparse_cores(shape, modes, rng):
    scores = 30 * rng.normal(size=(2, *shape))
    alive = {mode: np.ones((2, shape[mode]), bool) for mode in modes}
    alive[0][1, 0] = False

    def compute():
        rotations, gain = sparsify(scores, 0.01, alive, 0.1)
        assert gain > 10
        return *rotations.values(), gain

    assert_same_both_ways(compute, 1e-6)


def test_non_negative_columns(rng):
    design = rng.random((9, 4))
    linear = 1e8 * rng.normal(size=(12, 9)) @ design
    start = 1e8 * rng.random((12, 4))
    assert_same_both_ways(lambda: [solve_columns(linear, design.T @ design, start, False)], 1e-12)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize(
    ("shape", "ranks", "constraints"),
    [
        ((7, 9, 6), ((3, 2, 2), (1, 1, 1), (2, 2, 1)), None),
        ((9, 6, 7), ((2, 2, 2), (1, 2, 2)), "normal"),
        ((4, 6, 5, 3), ((2, 3, 2, 3), (1, 2, 2, 1)), None),
    ],
)
def test_whole_sweeps(shape, ranks, constraints, missing, joint, rng):
    model = model_of(constraints, order=len(shape))
    _, data, start = small_problem(model, shape, ranks, missing, rng)

    def compute():
        state = start
        for _ in range(3):
            state = sweep(state, data, model, joint)
        return state.elbo, state.core.mean, *(factor.mean for factor in state.factors)

    assert_same_both_ways(compute, 1e-5)
