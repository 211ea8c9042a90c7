"""The sums that avoid cancellation equal the expanded ones, where those are accurate."""

from dataclasses import replace

import numpy as np
import pytest

from tensorly_pbtd.data.tensor import Data
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.parts.cores.precisions import CorePrior, Sparse
from tensorly_pbtd.structure.algebra import multi_mode_dot
from tensorly_pbtd.structure.layout import structure_of
from tests.support import any_terms, model_of, small_problem

RANKS = [(2, 2, 1), (1, 1, 1)]


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("noise", [(), (0, 2)])
def test_direct_sums_give_the_same_elbo(missing, noise, rng, monkeypatch):
    model = model_of("normal", noise=noise, rate=1e-3)
    _, data, state = small_problem(model, (6, 5, 4), RANKS, missing, rng)
    state = sweep(state, data, model)
    expanded = sweep(state, data, model).elbo
    monkeypatch.setattr(Data, "cancels", lambda *_: True)
    assert sweep(state, replace(data), model).elbo == pytest.approx(expanded, abs=1e-9)


def test_the_residual_of_a_compressed_tensor_counts_what_leaves_its_bases(rng):
    bases = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (6, 5, 4)]
    core, terms = rng.normal(size=(3, 3, 3)), any_terms((6, 5, 4), RANKS, rng)
    expected = 7 + np.sum((multi_mode_dot(core, bases) - terms.to_tensor()) ** 2)
    assert Data.compressed(core, bases, 120, 7.0, 1e-22).residual(terms) == pytest.approx(expected)


@pytest.mark.parametrize("rate", [1e-2, 1e-12])
def test_the_sparse_priors_fixed_point_is_that_of_plain_updates(rate):
    structure, prior = structure_of(((1, 1, 1),) * 3), Sparse(rate=rate)
    unshrunk, evidence, slow = np.array([3.0, 10.0, 300.0]), np.ones(3), ()
    for _ in range(30):
        slow = CorePrior.settle(prior, structure, unshrunk, evidence, slow)
    quick = prior.settle(structure, unshrunk, evidence)
    np.testing.assert_allclose(quick[0].value, slow[0].value, rtol=1e-6)
