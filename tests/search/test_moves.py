"""Each kind of move mends a start that needs it, and the score is what its page says."""

import numpy as np
import pytest

from tensorly_pbtd import random_btd
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.results.containers import terms_of
from tensorly_pbtd.search import starts as starts_module
from tensorly_pbtd.search.blocks import truncated
from tensorly_pbtd.search.competition import Competition
from tensorly_pbtd.search.filling import Compressor
from tensorly_pbtd.search.least_squares import Fitted
from tensorly_pbtd.search.ranks import read_limits
from tensorly_pbtd.search.score import _UNUSED_CREDIT
from tensorly_pbtd.search.starts import Starts
from tensorly_pbtd.structure.terms import Block, Terms
from tests.support import host, model_of, with_holes

SHAPE = (20, 19, 18)


def competition_on(ranks, rank, rng):
    """A competition, its noise, and the true blocks in the engine's units."""
    tensor, truth = random_btd(SHAPE, ranks, snr_db=25, random_state=3)
    data, limits = read(host(tensor)).measure(), read_limits(rank, None, None, SHAPE, "btd")
    compression, model = Compressor(data, [None] * 3, limits, rng).first()[0], model_of(rate=1e-5)
    blocks = [Block(core / data.scale, factors) for core, factors in terms_of(truth).blocks()]
    noise = model.likelihood.start(data, 1 / compression.variance)
    return Competition(data, model, limits, rng, compression, [None] * 3), noise, blocks


def improved(competition, blocks, noise):
    state = competition.settle(competition.state_of(blocks, noise))
    return sorted(competition.improve(state).structure.ranks)


def test_a_block_that_starts_as_its_slices_is_merged(rng):
    competition, noise, [(core, (a, b, c))] = competition_on([(3, 3, 3)], "auto", rng)
    slices = [Block(core[..., [k]], [a, b, c[:, [k]]]) for k in range(3)]
    assert improved(competition, slices, noise) == [(3, 3, 3)]


def test_blocks_that_hold_pieces_of_each_other_are_split_afresh(rng, monkeypatch):
    competition, _, (one, other) = competition_on([(3, 3, 3)] * 2, [(3, 3, 3)] * 2, rng)
    starts = Starts(competition.compression, competition.limits, rng)
    mixed = [
        Block(
            own.core,
            [
                np.hstack([u[:, :2], v[:, 2:]])
                for u, v in zip(own.factors, their.factors, strict=True)
            ],
        )
        for own, their in ((one, other), (other, one))
    ]
    lowered = competition.compression.lowered(Terms.from_blocks(mixed))
    stalled = starts._polished([Block(c, [u[:6] for u in f]) for c, f in lowered.blocks()], 1)
    assert not starts._leaves_only_noise(stalled)
    monkeypatch.setattr(Starts, "_field", lambda *_: iter([stalled]))
    monkeypatch.setattr(Starts, "_finished", lambda _, fits, made: fits)
    monkeypatch.setattr(starts_module, "race", lambda states, *_: [Fitted(states[0])])
    assert starts._leaves_only_noise(starts.automatic(None)[0].state)


def test_the_score_credits_each_switched_off_element(rng):
    competition, noise, blocks = competition_on([(2, 2, 2)], [(3, 3, 3)], rng)
    state = competition.settle(competition.state_of([truncated(blocks[0])], noise))
    assert competition.score(state) - state.elbo == pytest.approx(19 * _UNUSED_CREDIT)
    assert _UNUSED_CREDIT > 0


def test_a_filled_tensor_estimates_the_whole_one(rng):
    tensor = host(random_btd(SHAPE, 1, random_state=0)[0])
    data, limits = read(with_holes(tensor, 0.5)).measure(), read_limits(1, None, None, SHAPE, "cp")
    core = Compressor(data, [None] * 3, limits, rng).around(Terms.zero(SHAPE)).core
    assert abs(core[0, 0, 0]) * data.scale == pytest.approx(np.linalg.norm(tensor), rel=0.15)
