from dataclasses import replace

import numpy as np
import pytest

from tensorly_pbtd import ConvergenceWarning, btd, pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.inference import ascent, momentum, steps
from tensorly_pbtd.inference import gauss_newton as newton
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.structure.algebra import multi_mode_dot
from tensorly_pbtd.structure.terms import Block, Terms
from tests.support import model_of


def singular(state):
    raise np.linalg.LinAlgError("Singular matrix")


FAULTS = {
    "could not be solved": singular,
    "NaN": lambda state: replace(state, elbo=np.nan),
    "ELBO fell": lambda state: replace(state, elbo=state.elbo - 1e4),
}


@pytest.fixture(scope="module")
def tensor():
    return random_btd((12, 11, 10), 1, n_blocks=2, snr_db=20, random_state=0)[0]


def spoiling(monkeypatch, fault):
    """A callback after whose first call every sweep has the fault."""
    sweep = steps.sweep
    return lambda *_: monkeypatch.setattr(steps, "sweep", lambda *a, **k: fault(sweep(*a, **k)))


@pytest.mark.parametrize("function", [pcp, btd])
@pytest.mark.parametrize("cause", FAULTS)
def test_failing_sweeps_are_not_convergence(function, cause, tensor, monkeypatch):
    with pytest.warns(ConvergenceWarning, match=cause):
        fit = function(tensor, 2, callback=spoiling(monkeypatch, FAULTS[cause]), random_state=0)
    assert (fit.converged, fit.n_iter) == (False, 1) and fit.relative_error < 0.11


def test_a_loss_within_rounding_is_an_optimum(tensor, monkeypatch):
    first = []

    def slightly_lower(state):
        first.append(first[-1] - 1e-11 if first else state.elbo)
        return replace(state, elbo=first[-1])

    assert pcp(tensor, 2, callback=spoiling(monkeypatch, slightly_lower), random_state=0).converged


def test_no_good_sweep_at_all_is_an_error(tensor, monkeypatch):
    start = pcp(tensor, 2, random_state=0)
    spoiling(monkeypatch, FAULTS["NaN"])()
    with pytest.raises(FloatingPointError, match="NaN"):
        pcp(tensor, 2, init=start)


def test_a_block_is_turned_to_its_sparsest_core(rng):
    """A core with three elements in use, whose start is in another basis."""
    factors = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (14, 13, 12)]
    core = np.zeros((3, 3, 3))
    core[np.diag_indices(3, 3)] = 3, 2, 1
    tensor = multi_mode_dot(core, factors) + 0.002 * rng.normal(size=(14, 13, 12))
    data, model = read(tensor).measure(), model_of(rate=1e-6)
    turns = [np.linalg.qr(np.eye(3) + 0.05 * rng.normal(size=(3, 3)))[0] for _ in factors]
    turned = Block(
        multi_mode_dot(core / data.scale, [turn.T for turn in turns]),
        [factor @ turn for factor, turn in zip(factors, turns, strict=True)],
    )
    state = model.start(Terms.from_blocks([turned]), model.likelihood.start(data, 1e3))
    state = ascent.ascend(state, data, model, ascent.Stopping(20)).state
    assert np.sum(np.abs(state.core.mean) * data.scale > 0.02) == 3


@pytest.mark.parametrize(
    ("function", "rank"), [(pbtd, "auto"), (ptucker, "auto"), (ptucker, 2), (pcp, "auto")]
)
def test_n_init_counts_the_random_starts(function, rank, tensor, monkeypatch, engine_only):
    from tensorly_pbtd.search import starts

    made, random_terms = [], starts.random_terms
    monkeypatch.setattr(starts, "random_terms", lambda *a: made.append(1) or random_terms(*a))
    function(tensor, rank, n_init=5, random_state=0)
    assert len(made) == 5


@pytest.mark.parametrize("aid", ["extrapolation", "Gauss-Newton"])
def test_each_aid_speeds_up_correlated_components(aid, rng, monkeypatch):
    mixing = np.linalg.cholesky(0.1 * np.eye(3) + 0.9).T
    factors = [np.linalg.qr(rng.normal(size=(12, 3)))[0] @ mixing for _ in range(3)]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 1e-4 * rng.normal(size=(12, 12, 12))
    init = (None, [factor + 0.05 * rng.normal(size=factor.shape) for factor in factors])
    counts = [btd(tensor, 1, n_blocks=3, init=init).n_iter]
    monkeypatch.setattr(newton, "applies", lambda *_: False)
    counts.append(btd(tensor, 1, n_blocks=3, init=init).n_iter)
    monkeypatch.setattr(momentum, "extrapolate_means", lambda state, *_: state)
    counts.append(btd(tensor, 1, n_blocks=3, init=init).n_iter)
    quick, slow = counts[:2] if aid == "Gauss-Newton" else counts[1:]
    assert 2 * quick < slow
