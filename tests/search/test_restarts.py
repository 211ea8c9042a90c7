"""Data on which all starts from one compression go wrong together."""

import warnings
from itertools import islice

import numpy as np
import pytest

from tensorly_pbtd import pbtd, pcp, ptucker
from tensorly_pbtd.inference.steps import Objective, StepFailure
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.search.competition import Competition
from tensorly_pbtd.search.limits import StructureLimits
from tensorly_pbtd.search.restarts import Restarts
from tensorly_pbtd.search.start_comparison import StartComparison
from tensorly_pbtd.search.tally import Tally
from tensorly_pbtd.structure.terms import Block, Terms
from tests.support import error, host, model_of, root_mean_square, slow, uniform_cp, with_holes


@pytest.mark.parametrize("seed", [0, 9, *map(slow, range(1, 9))])
@pytest.mark.parametrize(
    ("function", "options"),
    [(pcp, {}), slow(pcp, {"constraints": "nonneg"}), slow(pcp, {"noise": 0}), slow(ptucker, {})],
)
def test_batches_that_share_some_variables(seed, function, options):
    tensor, signal, _ = uniform_cp(seed)
    tensor[:6, 6:] = tensor[6:, :4] = np.nan
    fit = function(1e-5 * tensor, 2, random_state=seed, **options)
    assert root_mean_square((1e5 * host(fit) - signal)[np.isnan(tensor)]) < 0.02


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 6))])
def test_a_chain_of_shuffled_batches_with_loadings_of_either_sign(seed):
    rng = np.random.default_rng(seed)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 3)) for n in (8, 18, 18)))
    seen = np.zeros((18, 18), bool)
    seen[:6, :8] = seen[6:12, 5:14] = seen[12:, 10:] = True
    seen = rng.permutation(rng.permutation(seen), axis=1)
    fit = pcp(signal + 0.02 * rng.normal(size=signal.shape), 3, mask=seen, random_state=seed)
    assert error(fit, signal) < 0.03


def test_a_fit_grows_outwards_from_one_batch(rng):
    signal = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (12, 10, 8)))
    seen = np.ones((12, 10, 1), bool)
    seen[:6, 6:] = seen[6:, :4] = False
    data, ranks = read(signal, seen).measure(), ((1, 1, 1),) * 2
    competition = Competition(data, model_of(), StructureLimits.fixed(data.shape, ranks), rng)
    starts = Restarts(competition, Tally(), None)._starts(ranks, data, reweighs=False)
    for terms in islice(starts, 2):
        assert error(data.scale * terms.to_tensor(), signal) < 1e-3


def test_starts_from_whitened_data_are_in_the_units_of_the_data(rng, monkeypatch):
    signal = uniform_cp(0)[1] * 10 ** rng.uniform(-2, 2, (12, 1, 1))
    seen, winner = [], StartComparison.winner

    def watched(finals, incumbent, rivals, starts, *others):
        scale = finals.competition.data.scale
        seen.extend(scale * Terms.from_blocks(start.blocks).to_tensor() for start in starts)
        return winner(finals, incumbent, rivals, starts, *others)

    monkeypatch.setattr(StartComparison, "winner", watched)
    pcp(signal * (1 + 0.01 * rng.normal(size=signal.shape)), 2, noise=[0], random_state=0)
    assert error(seen[0], signal) < 0.02


def test_starts_from_one_filling_count_as_one(engine_only):
    tensor = with_holes(uniform_cp(0)[0], 0.2)
    assert pcp(tensor, 2, init="random", n_init=5, random_state=0).search.n_starts == 1
    search = pcp(tensor, 2, n_init=5, random_state=0).search
    assert search.n_starts == 6 and search.n_agreed > 3


@pytest.mark.parametrize("rank", [3, "auto"])
def test_an_exact_tensor_too_small_to_show_its_noise(rank):
    factors = (
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 1, 0], [2, 0, 0], [1, 0, 2], [0, 1, 1]],
        [[3, 0, 1], [0, 1, 1], [0, 2, 0], [1, 0, 0]],
    )
    tensor = np.einsum("ir,jr,kr->ijk", *map(np.array, factors)) * 1.0
    assert error(pcp(tensor, rank, constraints="nonneg", random_state=0), tensor) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("function", [pcp, pbtd])
def test_more_components_than_any_mode_has_slices(function):
    rng = np.random.default_rng(3)
    signal = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 5)) for n in (6, 6, 3)))
    assert (
        error(function(signal + 0.01 * rng.normal(size=signal.shape), random_state=0), signal)
        < 0.02
    )


def cancelling_start(rng):
    tensor = with_holes(uniform_cp(0)[0], 0.3)
    data, model = read(tensor).measure(), model_of("normal")
    columns = [rng.normal(size=(n, 1)) for n in tensor.shape]
    other = [u + 1e-9 * rng.normal(size=u.shape) for u in columns]
    blocks = [Block(np.full((1, 1, 1), 1e9), columns), Block(np.full((1, 1, 1), -1e9), other)]
    return data, model, blocks


def test_a_diverged_start_has_no_bound_and_is_replaced(rng):
    data, model, blocks = cancelling_start(rng)
    noise = model.likelihood.start(data, 1e3)
    with pytest.raises(StepFailure):
        Objective(data, model).swept(model.start(Terms.from_blocks(blocks), noise), -np.inf, True)
    limits = StructureLimits.fixed(data.shape, ((1, 1, 1),) * 2)
    state = Competition(data, model, limits, rng).trial(blocks, noise)
    assert np.isfinite(state.elbo) and np.abs(state.core.mean).max() < 100


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_data_sets_in_one_padded_array(data_folder, seed):
    study, padded = np.load(data_folder / "studies" / "hiv.npz"), np.full((181, 23, 64), np.nan)
    padded[:, :22, :39], padded[:, 22, 39:] = study["X"], study["glycans"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = pcp(padded, 6, sigma=np.r_[np.ones(22), 0.5][:, None], random_state=seed)
    assert ["2 groups" in str(warning.message) for warning in caught] == [True]
    assert fit.converged and np.diff(fit.elbo_history).min() > -1e-6 and fit.relative_error < 0.62
