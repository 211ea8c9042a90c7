"""The search for block terms where it is hard, and what it reports."""

import numpy as np
import pytest
import tensorly as tl
from scipy.io import loadmat

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.search import competition, start_comparison
from tensorly_pbtd.search.algebraic import joined
from tensorly_pbtd.search.competition import Competition
from tensorly_pbtd.search.cp.coverage import pose_search
from tensorly_pbtd.search.cp.search import KernelSearch
from tensorly_pbtd.search.demixing import demixing
from tensorly_pbtd.search.ranks import read_limits
from tensorly_pbtd.search.regrouping import Regrouping
from tensorly_pbtd.search.starts import Start, Starts, StartSet
from tensorly_pbtd.structure.terms import Block, Terms
from tests.support import host, model_of, slow


def test_demixing_finds_the_slices_of_low_rank(rng):
    maps = np.array([rng.normal(size=(14, r)) @ rng.normal(size=(r, 16)) for r in (6, 5, 3)])
    mixing = rng.normal(size=(3, 3))
    slices = np.tensordot(mixing, maps, 1) + 0.01 * rng.normal(size=maps.shape)
    product = np.abs(demixing(slices, 1e-4, [np.eye(3)]) @ mixing)
    assert (np.sort(product, axis=1)[:, 1] < 0.01 * product.max(1)).all()


def noisy(blocks, snr_db, rng):
    signal = Terms.from_blocks(blocks).to_tensor()
    return signal + 10 ** (-snr_db / 20) * signal.std() * rng.normal(size=signal.shape)


def frame(length, width, rng):
    return np.linalg.qr(rng.normal(size=(length, width)))[0]


def test_large_terms_over_a_short_mode(rng):
    blocks = [
        Block(
            np.diag(np.linspace(1, 4, n))[..., None],
            [frame(*s, rng) for s in ((18, n), (18, n), (10, 1))],
        )
        for n in (8, 6, 4)
    ]
    fit = pbtd(noisy(blocks, 15, rng), random_state=0)
    assert sorted(fit.block_ranks) == [(4, 4, 1), (6, 6, 1), (8, 8, 1)]


@pytest.mark.parametrize("apart", [slow(0.3), 30.0])
def test_blocks_with_nearly_the_same_subspaces_are_regrouped(apart, rng, monkeypatch):
    shared = [frame(24, 3, rng) for _ in range(3)]
    blocks = [
        Block(
            rng.normal(size=(3, 3, 3)),
            [np.linalg.qr(u + apart * frame(24, 3, rng))[0] for u in shared],
        )
        for _ in range(3)
    ]
    calls, regrouped = [], Regrouping.make_starts
    monkeypatch.setattr(Regrouping, "make_starts", lambda *a: calls.append(1) or regrouped(*a))
    # The moves are off and the one start joins two blocks, so only regrouping can part them.
    monkeypatch.setattr(Competition, "improve", lambda _, state: state)
    tensor = noisy(blocks, 40, rng)
    scaled = [Block(core / np.sqrt(np.mean(tensor**2)), factors) for core, factors in blocks]
    nothing = Block(np.zeros((1, 1, 1)), [np.zeros((24, 1))] * 3)
    start = Start([joined(scaled[:2], nothing)[0], scaled[2]])
    monkeypatch.setattr(Starts, "_structures", lambda *_: StartSet([start], 1))
    fit = pbtd(tensor, random_state=0)
    assert (fit.block_ranks == ((3, 3, 3),) * 3) if apart < 1 else not calls


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:These data do not settle")
def test_alike_blocks_are_parted_where_their_algebra_is_lost_in_the_noise():
    rng = np.random.default_rng(1)
    shared = [frame(40, 3, rng) for _ in range(3)]
    blocks = [
        Block(
            rng.normal(size=(3, 3, 3)),
            [np.linalg.qr(u + 0.18 * frame(40, 3, rng))[0] for u in shared],
        )
        for _ in range(3)
    ]
    assert pbtd(noisy(blocks, 15, rng), random_state=0).block_ranks == ((3, 3, 3),) * 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["load_IL2data", "load_covid19_serology"])
def test_block_terms_are_no_worse_than_cp_or_tucker(name):
    tensor = host(getattr(tl.datasets, name)().tensor)
    ours, *others = (f(tensor, max_rank=10, random_state=1).elbo for f in (pbtd, pcp, ptucker))
    assert ours > max(others) - 10


def without_an_end(seed):
    """Components that fade evenly into the noise, so that no structure is the right one."""
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(length, 40)) for length in (16, 14, 12)]
    signal = np.einsum("r,ir,jr,kr->ijk", 0.8 ** np.arange(40), *factors)
    return 1e7 * (signal + 0.05 * rng.normal(size=signal.shape))


def test_blocks_that_the_data_do_not_settle_are_said_to_be_so(tmp_path):
    with pytest.warns(UserWarning) as caught:
        fit = pbtd(without_an_end(0), max_rank=6, random_state=0)
    assert any("not to be interpreted" in str(warning.message) for warning in caught)
    assert not fit.search.is_settled and "different structures" in fit.summary()
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    assert mb.load_decomposition(tmp_path / "fit.mat").search == fit.search
    assert loadmat(tmp_path / "fit.mat", simplify_cells=True)["pbtd"]["format_version"] == 4


@pytest.mark.filterwarnings("error")
def test_clear_blocks_are_settled():
    tensor = random_btd((16, 14, 12), [(3, 3, 3), (2, 2, 1)], snr_db=20, random_state=0)[0]
    fit = pbtd(tensor, random_state=0)
    assert fit.search.is_settled and "different structures" not in fit.summary()


def test_a_near_tie_between_structures_is_not_settled(monkeypatch):
    tensor = random_btd((16, 14, 12), [(3, 3, 3), (2, 2, 1)], snr_db=20, random_state=0)[0]
    gap = pbtd(tensor, random_state=0).search.gap
    monkeypatch.setattr(start_comparison, "_DECISIVE_GAP", gap + 1)
    with pytest.warns(UserWarning, match="do not settle"):
        assert not pbtd(tensor, random_state=0).search.is_settled


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_cp_rival_comes_from_the_kernel(kernel, monkeypatch):
    searched, run = [], KernelSearch.run
    monkeypatch.setattr(KernelSearch, "run", lambda s: searched.append(s.limits) or run(s))
    pbtd(without_an_end(0), max_rank=4, random_state=0)
    assert [limits.is_cp for limits in searched] == [True]


def test_the_runner_up_is_another_structure_at_its_own_gap():
    tensor = random_btd((15, 14, 13), 1, n_blocks=3, snr_db=5, random_state=0)[0]
    fit = pcp(tensor, random_state=0)
    assert fit.search.runner_up == ((1, 1, 1),) * 2
    assert fit.search.gap == pytest.approx(fit.elbo - pcp(tensor, 2, random_state=0).elbo, abs=2)
    assert "runner-up" in fit.summary() and "2 x (1, 1, 1)" in fit.summary()
    assert pcp(tensor, 3, init=fit).search is None


def test_starts_agree_on_clean_data_and_not_on_noise(rng):
    tensor = random_btd((15, 14, 13), 1, n_blocks=3, snr_db=20, random_state=0)[0]
    clean = pcp(tensor, 3, n_init=6, random_state=0)
    assert clean.search.n_starts >= 6 and clean.search.n_agreed >= 5
    assert f"{clean.search.n_agreed} of {clean.search.n_starts} starts" in clean.summary()
    rugged = host(random_btd((14, 14, 14), 1, n_blocks=14, snr_db=40, random_state=0)[0])
    search = pbtd(rugged, 2, n_blocks=3, n_init=6, random_state=0).search
    assert search.n_agreed <= search.n_starts / 2


def test_an_open_rank_leaves_costly_holes_to_the_engine(kernel, rng):
    tensor = rng.standard_normal((50, 50, 50))
    data = read(np.where(rng.random(tensor.shape) < 0.4, np.nan, tensor)).measure()
    given, free = (
        read_limits(*r, data.shape, "cp") for r in ((10, None, None), ("auto", None, 10))
    )
    assert pose_search(data, model_of("normal"), given) is not None
    assert pose_search(data, model_of("normal"), free) is None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blocks_that_use_up_their_columns_get_few_moves(monkeypatch):
    budgets = []

    def note_budget(self, state, most_moves):
        if self.limits.seeks_blocks:  # without the kernel, the CP rival takes moves too
            budgets.append(most_moves)
        return state

    monkeypatch.setattr(Competition, "_take_moves", note_budget)
    pbtd(tl.datasets.load_covid19_serology().tensor[:60], max_rank=4, n_iter_max=2, random_state=0)
    assert budgets[0] == competition._MOVES_AT_THE_LIMIT
    budgets.clear()
    pbtd(random_btd((9, 8, 7), 2, n_blocks=2, snr_db=30, random_state=0)[0], random_state=0)
    assert min(budgets) > competition.LEAST_MOVES
