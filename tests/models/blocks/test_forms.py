"""Blocks of a given form: their number, their sizes, their matrices, and when they are in doubt."""

import warnings

import numpy as np
import pytest
import xarray as xr

import matlab_bridge as mb
from tensorly_pbtd import DegeneracyWarning, pbtd, random_btd, select_rank
from tensorly_pbtd.cli.command import main
from tests.support import error, host, root_mean_square, slow, with_holes

FORM = (1, "auto", "auto")


def sources(sizes=(1, 2, 3), seed=0, draw="standard_normal", shared=False):
    """The data at 25 dB, the profiles along mode 0, and the matrices."""
    rng = np.random.default_rng(seed)
    draw = getattr(rng, draw)
    profiles, rights = draw((14, len(sizes))), [draw((size, 15)) for size in sizes]
    if shared:
        rights[1][0] = rights[0][0]
    matrices = 1e6 * np.array([draw((16, len(right))) @ right for right in rights])
    signal = np.tensordot(profiles, matrices, 1)
    return signal + 0.056 * signal.std() * rng.normal(size=signal.shape), profiles, matrices


@pytest.mark.parametrize(
    ("mode", "draw", "holes", "options"),
    [
        (1, "standard_normal", 0, {}),
        slow(0, "standard_exponential", 0, {"constraints": "nonneg"}),
        slow(2, "standard_normal", 0.2, {"noise": [0, 1]}),
        slow(0, "standard_normal", 0, {"center": 0, "scale": 2}),
    ],
)
def test_the_number_and_the_sizes_are_found(mode, draw, holes, options):
    tensor = np.moveaxis(with_holes(sources(draw=draw)[0], holes), 0, mode)
    fit = pbtd(tensor, tuple(np.roll(np.array(FORM, object), mode)), random_state=0, **options)
    assert sorted(fit.effective_ranks) == [tuple(np.roll([1, n, n], mode)) for n in (1, 2, 3)]


def oscillations(seed):
    """Damped sources of ranks 4, 2 and 1 in four channels at 20 dB, each cut into 14x14."""
    rng = np.random.default_rng(seed)
    time = np.arange(196)
    waves = np.cos(np.outer([0.5, 1.01, 1.53, 0], time)) * np.exp(-0.006 * time)
    signal = np.stack([waves[0] + waves[1], waves[2], waves[3]], axis=1) @ rng.normal(size=(3, 4))
    return 1e-9 * (signal + 0.1 * signal.std() * rng.normal(size=signal.shape)).reshape(14, 14, 4)


@pytest.mark.parametrize("seed", [0, 1, slow(2), slow(3), slow(4)])
def test_a_true_form_does_as_well_as_none_on_a_tiny_tensor(seed):
    tensor = oscillations(seed)
    fit = pbtd(tensor, ("auto", "auto", 1), random_state=seed)
    assert sorted(fit.block_ranks) == [(1, 1, 1), (2, 2, 1), (4, 4, 1)]
    assert fit.effective_ranks == fit.block_ranks
    assert fit.elbo > pbtd(tensor, random_state=seed).elbo - 1
    assert fit.search.runner_up is not None and fit.search.is_settled


@pytest.mark.parametrize("options", [{}, slow({"noise": [2]})])
def test_there_may_be_more_blocks_than_the_short_mode_has_slices(options):
    ranks = [(2, 2, 1), (2, 2, 1), (3, 3, 1), (3, 3, 1)]
    tensor = random_btd((30, 30, 3), ranks[::-1], snr_db=25, random_state=1002)[0]
    fit = pbtd(tensor, ("auto", "auto", 1), random_state=1002, **options)
    assert sorted(fit.block_ranks) == ranks


@pytest.mark.slow
def test_non_negative_components_that_share_a_vector_are_joined():
    rng = np.random.default_rng(3)
    signal = 0
    for size in (2, 2, 2, 1):
        image = rng.random((24, size)) ** 3 @ rng.random((size, 20)) ** 3
        signal = signal + image[..., None] * rng.random(3) ** 3
    tensor = signal + 0.056 * signal.std() * rng.normal(size=signal.shape)
    fit = pbtd(tensor, ("auto", "auto", 1), constraints="nonneg", random_state=3)
    assert sorted(fit.effective_ranks) == [(1, 1, 1), *[(2, 2, 1)] * 3]


def test_n_blocks_is_a_limit_and_other_forms_are_kept():
    assert len(pbtd(sources()[0], FORM, n_blocks=2, max_rank=8, random_state=0).block_ranks) == 2
    tensor = random_btd((12, 12, 12), [(2, 3, 3), (2, 2, 2)], snr_db=30, random_state=0)[0]
    assert {rank[0] for rank in pbtd(tensor, (2, "auto", "auto"), random_state=0).block_ranks} == {
        2
    }


@pytest.mark.slow
def test_stable_blocks_leave_out_structure_of_another_form():
    tensor = sources()[0]
    other = host(random_btd(tensor.shape, 5, random_state=1)[0])
    tensor = tensor + 0.08 * tensor.std() * other / other.std()
    selection = select_rank(tensor, block_rank=FORM, n_draws=8, random_state=0)
    assert sorted(selection.best.block_ranks) == [(1, 1, 1), (1, 2, 2), (1, 3, 3)]
    assert "bootstrap" in str(selection.best) and selection.rows[2].split_half > 0.9
    with warnings.catch_warnings(action="ignore"):
        assert len(pbtd(tensor, FORM, random_state=0).block_ranks) > 3


@pytest.mark.slow
def test_the_command_takes_a_form(tmp_path, capsys):
    np.save(tmp_path / "x.npy", sources((2, 2))[0])
    line = (
        f"fit {tmp_path}/x.npy --rank 1,auto,auto --blocks stable --inference variational --seed 0"
    )
    assert main([*line.split(), "--loadings", f"{tmp_path}/l.xlsx"]) == 0
    assert mb.load_decomposition(tmp_path / "x_fit.mat").block_ranks == ((1, 2, 2),) * 2
    assert "Rank 2 stands out" in capsys.readouterr().out


def test_a_stable_number_of_equal_blocks():
    options = {"inference": "variational", "random_state": 0, "max_rank": 3}
    assert len(pbtd(sources((2, 2))[0], (1, 2, 2), n_blocks="stable", **options).block_ranks) == 2


@pytest.mark.parametrize("options", [{}, slow({"inference": "bootstrap"})])
def test_each_block_is_a_profile_times_a_matrix_with_bars(options):
    tensor, profiles, matrices = sources((2, 3))
    cube = xr.DataArray(
        tensor, {"nm": 300 + np.arange(16), "t": list("abcdefghijklmno")}, ["s", "nm", "t"]
    )
    fit = pbtd(cube, [(1, 2, 2), (1, 3, 3)], random_state=0, **options)
    mean, std = map(host, fit.matrices(return_std=True))
    assert error(np.tensordot(host(fit.factors[0]), mean, 1), fit) < 1e-12
    truth = matrices * np.sum(profiles * host(fit.factors[0]), axis=0)[:, None, None]
    assert 0.5 < root_mean_square((mean - truth) / std) < 1.4
    table = fit.to_pandas(matrices=True)[3].set_index("t", append=True)
    assert table["block 1 std"][303, "c"] == std[1, 3, 2]
    assert fit.to_xarray().matrices.sel(nm=303, t="c")[1] == mean[1, 3, 2]
    with pytest.raises(ValueError, match="mode of rank one"):
        fit.matrices("nm")


def test_blocks_that_share_a_direction_are_named():
    with pytest.warns(DegeneracyWarning, match=r"0 and 1 share a direction along mode 2.*nonneg"):
        fit = pbtd(sources((2, 2), shared=True)[0], (1, 2, 2), n_blocks=2, random_state=0)
    assert "share a direction" in str(fit)
    with warnings.catch_warnings(action="error"):
        pbtd(sources((2, 2))[0], (1, 2, 2), n_blocks=2, random_state=0)
    with pytest.warns(DegeneracyWarning, match="same profile along mode 0"):
        pbtd(sources((4,))[0], (1, 2, 2), n_blocks=2, random_state=0)


def test_one_large_block_points_to_the_forms():
    tensor = random_btd((14, 14, 14), 5, snr_db=30, random_state=0)[0]
    assert "n_blocks='stable'" in str(pbtd(tensor, random_state=0))
    assert "stable" not in str(pbtd(tensor, 5, random_state=0))


@pytest.mark.parametrize(
    ("rank", "options", "message"),
    [
        ((1, "auto"), {}, "for each mode"),
        ((99, "auto", "auto"), {}, "up to the mode's length"),
        ((1, "many", "auto"), {}, "'auto' or a number"),
        ("auto", {"n_blocks": "stable"}, "their form"),
        (FORM, {"n_blocks": "auto"}, "n_blocks"),
        (FORM, {"fixed_modes": 0}, "does not combine"),
    ],
)
def test_refusals(rank, options, message):
    with pytest.raises(ValueError, match=message):
        pbtd(sources()[0], rank, **options)
