"""One default call finds the answer, and the structure."""

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from tensorly_pbtd import pbtd, pcp, ptucker, random_btd
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.results.containers import terms_of
from tensorly_pbtd.search import splitting
from tensorly_pbtd.search.competition import Competition
from tensorly_pbtd.search.compression import compress
from tensorly_pbtd.structure.terms import Terms
from tests.support import error, host, slow, with_holes

STUDY = (40, 40, 40)


@pytest.mark.parametrize("dense", [0, 400])
def test_splitting_is_exact_without_noise(dense, rng, monkeypatch):
    monkeypatch.setattr(splitting, "_DENSE_COMMUTANT", dense)
    truth = terms_of(
        random_btd((9, 9, 9), [(4, 4, 4), (3, 3, 3), (1, 1, 1), (1, 1, 1)], random_state=0)[1]
    )
    space = splitting.commutant(truth.to_tensor(), 0, 1, 8, rng)
    assert space.likely_counts(8)[0][1] == 4
    blocks = splitting.split(space, 4, rng)
    assert error(Terms.from_blocks(blocks), truth) < 1e-8
    for block in truth.blocks():
        alike = [b.factors[0] for b in blocks if b.core.shape[0] == block.core.shape[0]]
        assert min(subspace_angles(span, block.factors[0]).max() for span in alike) < 1e-3


def test_compression_counts_the_signal(rng):
    tensor, truth = random_btd((30, 200, 25), (4, 6, 3), snr_db=5, random_state=0)
    data = read(tensor).measure()
    compression = compress(data, (10, 10, 10), (1, 1, 1), rng)
    assert compression.supported == (4, 6, 3)
    assert compression.variance * data.scale**2 == pytest.approx(
        np.var(host(tensor) - host(truth)), rel=0.01
    )


@pytest.mark.parametrize(
    ("n_blocks", "rank", "snr"),
    [
        (12, 1, 10),
        (6, 2, 10),
        (4, 3, 10),
        (3, 4, 10),
        (2, 6, 10),
        slow(1, 12, 10),
        (4, 3, 0),
        (4, 3, 30),
    ],
)
def test_as_good_as_a_start_at_the_truth(n_blocks, rank, snr):
    tensor, truth = random_btd(STUDY, rank, n_blocks=n_blocks, snr_db=snr, random_state=7)
    fit, ideal = (
        pbtd(tensor, rank, n_blocks=n_blocks, init=i, random_state=0) for i in ("auto", truth)
    )
    assert fit.converged and error(fit, truth) < 1.03 * error(ideal, truth)


@pytest.mark.parametrize(
    ("snr", "missing", "most"), [slow(-10, 0, 0.53), (-20, 0, 1.02), (10, 0.5, 0.075)]
)
def test_hard_cases_of_the_study(snr, missing, most):
    tensor, truth = random_btd(STUDY, 3, n_blocks=4, snr_db=snr, random_state=7)
    assert error(pbtd(with_holes(tensor, missing), 3, n_blocks=4, random_state=0), truth) < most


@pytest.mark.parametrize(
    ("shape", "ranks", "missing"),
    [
        (STUDY, [(3, 3, 3)] * 4, 0),
        (STUDY, [(1, 1, 1), (1, 1, 1), (3, 3, 3), (5, 5, 5)], 0),
        (STUDY, [(2, 2, 1), (3, 3, 1), (4, 4, 1)], 0),
        ((12,) * 4, [(2, 2, 1, 1), (2, 2, 2, 2)], 0),
        ((20,) * 3, [(1, 1, 1), (3, 3, 3)], 0.4),
    ],
)
def test_finds_the_structure(shape, ranks, missing):
    tensor, _ = random_btd(shape, ranks, snr_db=15, random_state=9)
    assert sorted(pbtd(with_holes(tensor, missing), random_state=0).block_ranks) == ranks


@pytest.mark.parametrize(
    ("function", "ranks", "too_large"),
    [
        (pcp, [(1, 1, 1)] * 5, 10),
        (ptucker, [(4, 5, 3)], (8, 10, 6)),
        (pbtd, [(3, 3, 3)] * 4, [(6, 6, 6)] * 4),
    ],
)
def test_too_large_a_structure_is_pruned(function, ranks, too_large):
    tensor, _ = random_btd(STUDY, ranks, snr_db=10, random_state=9)
    for rank in (too_large, "auto"):
        assert list(function(tensor, rank, random_state=0).effective_ranks) == ranks


@pytest.mark.parametrize("init", ["random", "svd"])
def test_simple_starts_prune_too(init):
    tensor, _ = random_btd((20, 20, 20), 1, n_blocks=3, snr_db=10, random_state=0)
    assert len(pcp(tensor, 6, init=init, random_state=0).effective_ranks) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rank='auto' reached")
def test_every_move_raises_the_score(monkeypatch):
    """On these data, moves that were judged by different measures went round in a circle."""
    rng, ranks = np.random.default_rng(1), [(2, 3, 3, 1, 1), (3, 3, 1, 1, 3)]
    rng.integers(1, 4, 11)
    tensor = with_holes(random_btd((4, 4, 4, 5, 5), ranks, snr_db=25, random_state=rng)[0], 0.2, 2)
    gains, moved = [], Competition._moved

    def watched(self, state, *others):
        if (better := moved(self, state, *others)) is not None:
            gains.append(self.score(better[0]) - self.score(state))
        return better

    monkeypatch.setattr(Competition, "_moved", watched)
    pbtd(tensor, max_rank=6, random_state=1)
    assert 0 < len(gains) < 25 and min(gains) > 0


def test_holes_do_not_prune_a_weak_component():
    rng = np.random.default_rng(0)
    factors = [np.linalg.qr(rng.normal(size=(24, 2)))[0] for _ in range(3)]
    tensor = np.einsum("r,ir,jr,kr->ijk", [200, 43], *factors) + rng.normal(size=(24,) * 3)
    tensor[rng.random(tensor.shape) < 0.85] = np.nan
    assert len(pcp(tensor, random_state=0).effective_ranks) == 2


def test_a_matrix_gets_its_singular_vectors():
    matrix = host(random_btd((30, 20), (3, 3), snr_db=30, random_state=1)[0])
    fit = pcp(matrix, random_state=0)
    np.testing.assert_allclose(
        np.abs(host(fit.factors[0]).T @ np.linalg.svd(matrix)[0][:, :3]), np.eye(3), atol=0.02
    )


@pytest.mark.parametrize("function", [pbtd, pcp, ptucker])
def test_reaching_max_rank_warns(function):
    tensor, _ = random_btd((20, 20, 20), 1, n_blocks=6, snr_db=20, random_state=0)
    with pytest.warns(UserWarning, match="reached max_rank"):
        assert (
            max(
                map(
                    sum, zip(*function(tensor, max_rank=4, random_state=0).block_ranks, strict=True)
                )
            )
            == 4
        )
