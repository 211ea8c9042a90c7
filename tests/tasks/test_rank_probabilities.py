"""The probability of each rank, and the evidence that it rests on."""

import itertools
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcoupled, pcp, pparafac2, random_btd, select_rank
from tensorly_pbtd.models.blocks import kernel_problem, problem
from tensorly_pbtd.results.likeness import Likeness
from tensorly_pbtd.results.probabilities import describe_probabilities, find_plausible
from tensorly_pbtd.results.selection import Evidence
from tensorly_pbtd.tasks.rank import ladder, rule
from tensorly_pbtd.tasks.rank.coefficients import COEFFICIENTS
from tensorly_pbtd.tasks.rank.evidence import Findings
from tests.models.parafac2.test_parafac2 import runs
from tests.support import host, nonnegative_cp, slow

QUICKLY = {"inference": "variational", "random_state": 0}


def fading(seed=0):
    """Components that fade without a gap, so that no rank is right."""
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(n, 10)) for n in (30, 16, 12)]
    signal = np.einsum("r,ir,jr,kr->ijk", 0.75 ** np.arange(10), *factors)
    return signal + 0.4 * rng.normal(size=signal.shape)


@given(st.lists(st.floats(1e-3, 1), min_size=1, max_size=9))
def test_the_plausible_ranks_are_the_shortest_run_that_holds_the_best_and_80_percent(odds):
    chances = np.array(odds) / sum(odds)
    found = find_plausible(dict(enumerate(chances)))
    assert chances.argmax() in found and sum(chances[found]) >= 0.8
    for low, high in itertools.combinations(range(len(chances) + 1), 2):
        if low <= chances.argmax() < high and high - low < len(found):
            assert sum(chances[low:high]) < 0.8


@pytest.mark.parametrize(("top", "is_sure"), [(0.799, False), (0.801, True)])
def test_only_80_percent_stands_out(top, is_sure):
    words = describe_probabilities({0: 0.0, 1: 1 - top, 2: top})
    assert ("stands out" in words) == is_sure and ("80%" in words) == is_sure


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, slow({"constraints": "nonneg"})])
@pytest.mark.parametrize("rank", [1, slow(2), slow(3), slow(4), slow(5), 6, slow(11)])
def test_clean_data_are_exact_and_sure(rank, options, kernel):
    tensor = 1e-9 * nonnegative_cp((26, 18, 14), rank, 0.05, seed=rank)[0]
    found = select_rank(tensor, **QUICKLY, **options)
    chances = found.probabilities
    assert list(chances) == [0, *(row.rank for row in found)]
    assert sum(chances.values()) == pytest.approx(1) and chances[rank] > 0.8
    assert (found.rank, list(found.plausible)) == (rank, [rank]) and "stands out" in found.reason
    assert found.best.rank_probabilities == chances


def test_doubt_is_stated_shown_and_saved(tmp_path):
    with pytest.warns(UserWarning, match="rank is in doubt"):
        found = select_rank(fading(), max_rank=8, **QUICKLY)
    assert len(found.plausible) > 1 and "stands out" not in str(found)
    assert "probabilities of the rank, which is in doubt" in str(found.best)
    bars = [bar.get_height() for bar in found.plot().axes[0].containers[0]]
    assert bars[0] in found.probabilities.values()

    mb.save_decomposition(tmp_path / "fit.mat", found.best)
    for copy in (
        mb.load_decomposition(tmp_path / "fit.mat"),
        pickle.loads(pickle.dumps(found)).best,
    ):
        assert copy.rank_probabilities == found.probabilities
    assert pcp(fading(), 2, random_state=0).rank_probabilities is None


@pytest.mark.filterwarnings("ignore:Nothing that varies", "ignore:The rank is in doubt")
@pytest.mark.parametrize("options", [{}, {"constraints": "nonneg"}])
@pytest.mark.parametrize("is_uneven", [False, True])
def test_noise_gives_nothing(is_uneven, options, rng):
    noise = 1e7 * rng.normal(size=(20, 14, 10))
    if is_uneven:  # the loudest slices then support components, which no halves repeat
        noise *= np.exp(0.5 * rng.normal(size=(20, 1, 1)) + 0.5 * rng.normal(size=10))
    found = select_rank(noise, max_rank=6, random_state=0, **options)
    assert found.rank == 0 and found.best.effective_ranks == ()
    assert np.abs(host(found.best.predict())).max() < 1e-3 * noise.std()
    assert found.best.noise_std == pytest.approx(noise.std(), rel=0.02)


def test_coupled_noise_gives_nothing():
    rng = np.random.default_rng(0)  # one component of this tensor stands above the noise by chance
    found = pcoupled([rng.normal(size=(14, 10, 8)), rng.normal(size=(14, 6))], "stable", **QUICKLY)
    assert found.effective_ranks == [(), ()] and found.rank_probabilities[0] > 0.8


@pytest.mark.parametrize("rank", ["auto", "stable", 2])
def test_constrained_parafac2_finds_nothing_in_noise(rank, rng):
    found = pparafac2(rng.normal(size=(10, 40, 20)), rank, constraints="nonneg", random_state=0)
    assert found.effective_ranks == ()
    assert rank != "stable" or found.rank_probabilities[0] > 0.8


@pytest.mark.parametrize("model", [slow("form"), slow("parafac2"), "coupled", "materials"])
def test_every_model_has_probabilities(model, rng, tmp_path):
    if model == "form":
        tensor = random_btd(
            (14, 15, 16), [(1, 2, 2), (1, 3, 3), (1, 1, 1)], snr_db=25, random_state=1
        )
        fit = pbtd(tensor[0], (1, "auto", "auto"), n_blocks="stable", **QUICKLY)
    elif model == "parafac2":
        fit = pparafac2(runs()[0], "stable", **QUICKLY)
    elif model == "coupled":
        tensor, _, (scores, *_) = nonnegative_cp((26, 12, 10), 3, 0.05)
        table = scores[:, :2] @ rng.normal(size=(2, 9)) + 0.01 * rng.normal(size=(26, 9))
        fit = pcoupled([tensor, table], "stable", **QUICKLY)
    else:
        scene = rng.dirichlet([0.3] * 3, (20, 18)) @ rng.random((3, 30))
        fit = pbtd(scene + 0.005 * rng.normal(size=scene.shape), (4, 4, 1), sum_to_one=2)
    assert fit.rank_probabilities[3] > 0.8 and "probabilities of the rank: 3" in fit.summary()
    mb.save_decomposition(tmp_path / "fit.mat", fit)
    assert mb.load_decomposition(tmp_path / "fit.mat").rank_probabilities == fit.rank_probabilities


def test_all_kinds_of_model_weigh_the_same_features():
    assert len({frozenset(weights) for weights in COEFFICIENTS.values()}) == 1


def test_the_tensors_doubts_add_up_in_a_coupled_fit():
    verdicts = [
        rule.Verdict(2, range(2, 4), "", {0: 0.0, 1: 0.0, 2: 0.7, 3: 0.3}),
        rule.Verdict(2, range(1, 3), "", {0: 0.0, 1: 0.4, 2: 0.6}),
    ]
    expected = {0: 0, 1: 0, 2: 0.7 * 0.4, 3: 0.7 * 0.6 + 0.3 * 0.4, 4: 0.3 * 0.6}
    assert rule.combine_verdicts(verdicts, 3) == pytest.approx(expected)


@pytest.mark.parametrize("on_kernel", [True, False])
def test_a_half_owes_nothing_to_the_other_slices(on_kernel, monkeypatch, request, rng):
    """Other values outside one half change the whole fit, and leave that half's as it was."""
    request.getfixturevalue("kernel" if on_kernel else "engine_only")
    kind = kernel_problem.KernelProblem if on_kernel else problem.EngineProblem
    seen, fit_draws = [], kind.fit_draws

    def fit_and_keep(self, rank, draws):
        fits = fit_draws(self, rank, draws)
        seen.append((draws.slices[0], fits[0].terms.to_tensor()))
        return fits

    monkeypatch.setattr(kind, "fit_draws", fit_and_keep)
    tensor = fading()
    select_rank(tensor, [4], **QUICKLY)
    outside = np.setdiff1d(np.arange(len(tensor)), seen[0][0])
    tensor[outside] = tensor[outside][:, rng.permutation(16)]  # their sizes stay
    select_rank(tensor, [4], **QUICKLY)
    np.testing.assert_allclose(seen[-1][1], seen[0][1], atol=1e-6)


def make_ladder(monkeypatch, elbos):
    """Return a ladder whose searches end at these ELBOs, a list of attempts for each rank."""
    monkeypatch.setattr(ladder, "blocks_in_use", lambda fit: range(fit.rank))

    def fit_rank(rank):
        attempts = elbos[rank - 1]
        elbo = attempts.pop(0) if len(attempts) > 1 else attempts[0]
        return SimpleNamespace(rank=rank, elbo=elbo, relative_error=0.5)

    posed = SimpleNamespace(n_loadings=10, count_informative=lambda fit: 9000, fit_rank=fit_rank)
    findings = {
        rank: Findings(Evidence(rank, rank, 0, 0.9, None, 1, 1, 0.1, False), Likeness(), None)
        for rank in range(1, len(elbos))
    }
    return ladder.Ladder(posed, None, {}, findings)


def test_a_poor_optimum_does_not_make_the_rank_below_it_stand_out(monkeypatch):
    gains = [9000, 8000, 400, 900, 10, 700, 300]  # rank 5 missed what rank 6 found
    clues = make_ladder(monkeypatch, [[elbo] for elbo in np.cumsum(gains)]).list_clues()
    leads = [own.evidence.lead for own in clues]
    assert leads[1] == pytest.approx(8000 / 650) and leads[3] == pytest.approx(900 / 355)


def test_a_rank_that_ends_below_a_lower_one_is_tried_again_and_is_no_evidence(monkeypatch):
    mended = make_ladder(monkeypatch, [[0], [900], [100, 1500], [1900]]).list_clues()
    assert [own.evidence.gain for own in mended[1:]] == [900, 600]
    failed = make_ladder(monkeypatch, [[0], [900], [100], [200]]).list_clues()
    assert failed[2].evidence.gain is None and failed[1].evidence.lead is None
    assert not failed[2].is_unsupported
    all_poor = dict.fromkeys(COEFFICIENTS["cp"], 0.0) | {"supported": -9.0, "empty": -9.0}
    chances = rule.weigh(failed, all_poor)
    assert 0 < chances[3] < chances[2]


def peaks(centres, length=40):
    return np.exp(-0.5 * ((np.linspace(0, 1, length) - np.asarray(centres)[..., None]) / 0.08) ** 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("nuisance", "words"),
    [
        ("shift", "shift along mode 1: try pparafac2"),
        ("saturation", "saturation"),
        ("background", "background"),
        ("sample", "single sample, number 7"),
        ("none", None),
    ],
)
def test_the_cause_of_an_extra_component_is_named(nuisance, words, rng):
    amounts = rng.uniform(0.1, 1, (20, 2))
    drift = 0.02 * rng.normal(size=(20, 1)) * (nuisance == "shift")
    profiles, spectra = peaks([0.3, 0.7] + drift * [1, 0]), peaks([0.35, 0.6], 25)
    tensor = np.einsum("ir,irj,rk->ijk", amounts, profiles, spectra)
    if nuisance == "saturation":
        tensor *= np.exp(-0.8 * amounts[:, :1, None] * peaks(0.3, 25))
    if nuisance == "background":
        tensor += 0.01 * np.linspace(1, 2, 25) * rng.normal(1, 0.05, (20, 1, 1))
    if nuisance == "sample":
        tensor[7] += 0.3 * np.outer(peaks(0.5), peaks(0.9, 25))
    noisy = 1e5 * (tensor + 0.001 * rng.normal(size=tensor.shape))
    found = select_rank(noisy, constraints="nonneg", **QUICKLY)
    if words is None:
        assert found.causes == ()
    else:
        assert words in found.causes[0] and found.causes[0] in str(found)


@pytest.mark.parametrize("ranks", [[2], [1, 2]])
def test_ranks_that_end_too_soon_never_stand_out(ranks, rng):
    factors = [np.linalg.qr(rng.normal(size=(n, 3)))[0] for n in (20, 12, 10)]
    tensor = np.einsum("r,ir,jr,kr->ijk", [9, 2, 1], *factors) + 1e-3 * rng.normal(
        size=(20, 12, 10)
    )
    with pytest.warns(UserWarning, match="try higher ones"):
        assert "stands out" not in select_rank(tensor, ranks, **QUICKLY).reason


@pytest.mark.filterwarnings("ignore:The rank is in doubt")
def test_data_on_which_every_rank_looks_poor_are_not_taken_for_noise():
    assert select_rank(fading(), [12], **QUICKLY).rank == 12
