"""The Gauss-Newton step against a Jacobian by finite differences, and its effect on fits."""

from dataclasses import replace

import numpy as np
import pytest

from tensorly_pbtd import pcp
from tensorly_pbtd.inference.ascent import Stopping, ascend
from tensorly_pbtd.inference.gauss_newton import Linearised
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.search.blocks import conformed
from tensorly_pbtd.structure import newton
from tensorly_pbtd.structure.terms import Block, Terms
from tests.support import any_terms, error, model_of, slow, with_holes


def flat(terms):
    return np.concatenate([*(u.ravel() for u in terms.factors), terms.core])


def unflat(vector, like):
    *parts, core = np.split(vector, np.cumsum([u.size for u in like.factors]))
    shaped = (part.reshape(u.shape) for part, u in zip(parts, like.factors, strict=True))
    return Terms(like.structure, core, tuple(shaped))


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    ("shape", "ranks"),
    [
        ((7, 5, 6), [(1, 1, 1)] * 3),
        ((7, 3, 6), [(2, 2, 2), (2, 2, 1), (1, 1, 1), (2, 2, 2)]),
        ((4, 3, 5, 2), [(2, 2, 2, 1), (1, 1, 1, 1)]),
    ],
)
def test_the_step_solves_the_damped_normal_equations(shape, ranks, dense, rng, monkeypatch):
    monkeypatch.setattr(newton, "MOST_DENSE", 10**6 * dense)
    monkeypatch.setattr(newton, "_ITERATIONS", 500)
    monkeypatch.setattr(newton, "_TOLERANCE", 1e-10)
    terms, damping = any_terms(shape, ranks, rng), 0.1
    start, structure = flat(terms), terms.structure
    # The model is linear in each unknown alone, so a difference of any size is exact.
    moved = [unflat(start + unit, terms).to_tensor() for unit in np.eye(len(start))]
    jacobian = np.reshape(moved - terms.to_tensor(), (len(start), -1))
    matrix, normals, offset = jacobian @ jacobian.T, [], 0
    for factor, same in zip(terms.factors, structure.same_block, strict=True):
        width, at = factor.shape[1], slice(offset, offset := offset + factor.size)
        normals.append(normal := matrix[at, at][:width, :width] + np.diag(rng.random(width)))
        matrix[at, at] = np.kron(np.eye(len(factor)), normal * (1 + damping * same))
    ridge = rng.random(structure.size)
    matrix[offset:, offset:] += np.diag(ridge + damping * matrix.diagonal()[offset:])
    free = np.r_[:offset, offset + newton.free_elements(terms)]
    slope, wanted = rng.normal(size=len(start)), np.zeros(len(start))
    wanted[free] = np.linalg.solve(matrix[np.ix_(free, free)], slope[free])

    slopes = unflat(slope, terms)
    found = newton.GaussNewton(terms, normals, ridge, damping).step(slopes.factors, slopes.core)
    np.testing.assert_allclose(flat(found), wanted, atol=1e-6)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("constraints", [None, "normal"])
def test_the_step_is_zero_at_an_optimum_and_keeps_its_promise_beside_it(constraints, missing, rng):
    model = model_of(constraints, prior="scale", rate=1e-6)
    terms = any_terms((9, 8, 7), [(2, 2, 2), (1, 1, 1)], rng)
    tensor = with_holes(terms.to_tensor() + 0.01 * rng.normal(size=(9, 8, 7)), missing)
    data = read(tensor).measure()
    blocks = [conformed(Block(core / data.scale, u), model) for core, u in terms.blocks()]
    state = model.start(Terms.from_blocks(blocks), model.likelihood.start(data, 1e4))
    state = ascend(state, data, model, Stopping(100, 1e-7)).state
    assert abs(Linearised(state, data, model).step(1e-3)[1]) < 0.02

    moved = tuple(q.moved(q.mean + 2e-3 * rng.normal(size=q.mean.shape)) for q in state.factors)
    spoilt = replace(state, factors=moved)
    restored, promise = Linearised(spoilt, data, model).step(1e-4)
    tau = model.likelihood.precision(state.noise)
    lost, left = (
        tau * (data.residual(s.terms) - data.residual(state.terms)) / 2 for s in (spoilt, restored)
    )
    assert lost > 100 and left < 0.1 * lost and promise == pytest.approx(lost, rel=0.2)


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_components_at_a_cosine_of_095_are_found_with_a_rising_bound(seed):
    rng = np.random.default_rng(seed)
    mixing = np.linalg.cholesky(0.05 * np.eye(5) + 0.95).T
    factors = [np.linalg.qr(rng.normal(size=(30, 5)))[0] @ mixing for _ in range(3)]
    signal = np.einsum("ir,jr,kr->ijk", *factors)
    tensor = signal + 0.02 * signal.std() * rng.normal(size=signal.shape)
    fit, ideal = (pcp(tensor, 5, init=init, random_state=0) for init in ("auto", (None, factors)))
    assert error(fit, signal) < 1.03 * error(ideal, signal)
    assert np.diff(ideal.elbo_history).min() > -1e-6
