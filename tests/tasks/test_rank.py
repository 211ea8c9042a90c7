"""``select_rank`` and ``rank="stable"``."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import matlab_bridge as mb
from tensorly_pbtd import (
    PCP,
    calibrate,
    compare_models,
    pbtd,
    pcp,
    random_btd,
    select_rank,
    to_tensor,
)
from tensorly_pbtd.io import reading
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.models.blocks.problem import EngineProblem
from tensorly_pbtd.models.blocks.refits import continue_from
from tensorly_pbtd.results.containers import terms_of
from tensorly_pbtd.results.selection import describe_repeats
from tensorly_pbtd.tasks.rank.ladder import Ladder
from tests.support import error, nonnegative_cp, slow, with_holes


def with_a_ridge(shape, rank):
    tensor, signal, _ = nonnegative_cp(shape, rank, 0.01)
    ridge = np.eye(*shape[1:]) * np.random.default_rng(1).random((shape[0], 1, 1))
    return tensor + 0.05 * signal.std() * ridge / ridge.std(), signal


@pytest.mark.parametrize(
    ("shape", "missing", "options"),
    [
        ((20, 14, 12), 0, {}),
        slow((5, 30, 20), 0, {"constraints": "nonneg"}),
        slow((500, 10, 8), 0.2, {}),
        slow((20, 14, 12), 0, {"center": 0, "noise": [0]}),
        slow((20, 14, 12), 0, {"likelihood": "auto"}),
    ],
)
def test_structure_that_is_not_trilinear_is_left_out(shape, missing, options):
    tensor, signal = with_a_ridge(shape, 2)
    found = select_rank(with_holes(tensor, missing), range(1, 5), random_state=0, **options)
    assert found.rank == found.best.rank == 2 and found.reason in str(found)
    assert error(found.best.predict(), signal) < 0.06 and "bootstrap over" in str(found.best)
    table = pd.DataFrame(found.rows).set_index("rank")
    assert table.elbo[3] > table.elbo[2] or options  # the ELBO alone would go on
    assert table.held_out_error[2] == pytest.approx(found.best.relative_error, rel=0.4)


@pytest.mark.slow
def test_stable_stops_by_itself_and_shows_progress(capsys):
    tensor = nonnegative_cp((14, 12, 10), 3, 0.05)[0]
    found = select_rank(tensor, random_state=0, verbose=True)
    assert (found.rank, len(found)) == (3, 5) and found.plausible == range(3, 4)
    assert "ranks" in capsys.readouterr().err
    assert error(PCP("stable", random_state=0).fit_transform(tensor), found.best) < 1e-9


@pytest.mark.slow
def test_equal_blocks_of_a_lazy_tensor():
    tensor = np.asarray(
        random_btd((26, 12, 10), (2, 2, 1), n_blocks=2, snr_db=25, random_state=0)[0]
    )
    found = select_rank(
        da.from_array(tensor, 13), [1, 2, 3], block_rank=(2, 2, 1), n_draws=8, random_state=0
    )
    assert found.best.block_ranks == ((2, 2, 1),) * 2 and found.rows[1].split_half > 0.99


def test_each_component_has_its_own_evidence():
    text = describe_repeats([0.999, 0.99, 0.995, 0.8], "component")
    assert text == "components 0 to 2 repeat at 0.99; component 3 at 0.80"


@pytest.mark.parametrize("rank", [1, slow(5)])
def test_the_order_of_the_samples_changes_neither_the_rank_nor_the_halves(rank, rng):
    tensor = 1e-9 * with_a_ridge((20, 14, 12), rank)[0]
    one, other = (
        select_rank(tensor[order], [rank], inference="variational", random_state=0)
        for order in (np.arange(20), rng.permutation(20))
    )
    assert one.rank == other.rank == rank and "stands out" in one.reason
    assert one.rows[0].repeats == pytest.approx(other.rows[0].repeats, abs=1e-6)
    assert "bootstrap" not in str(one.best)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: select_rank(X, []), "empty"),
        (lambda X: select_rank(X, 3), "range"),
        (lambda X: select_rank(X, [0, 1]), "ranks"),
        (lambda X: select_rank(X[0]), "matrix"),
        (lambda X: select_rank(X, rank=2), "no option 'rank'"),
        (lambda X: select_rank(X, fixed_modes=[0]), "fix the rank"),
        (lambda X: select_rank(X, split=2), "length 3"),
        (lambda X: pbtd(X, "stable"), "n_blocks='stable'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(np.ones((5, 4, 3)))


def test_plots():
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    tensor = nonnegative_cp((14, 12, 10), 2, 0.05)[0]
    tensor[3] += 0.2 * tensor.std() * np.random.default_rng(0).normal(size=(12, 10))
    found = select_rank(tensor, [1, 2], random_state=0)
    assert list(found.plot().axes[0].lines[1].get_ydata()) == [row.elbo for row in found]
    assert [text.get_text() for text in found.best.diagnose(tensor).plot().axes[1].texts] == ["3"]
    plt.close("all")


@pytest.mark.slow
def test_the_three_amino_acids(data_folder):
    assert (
        pcp(mb.load_tensor(data_folder / "real" / "claus.mat"), "stable", random_state=0).rank == 3
    )


def test_the_held_out_fit_is_a_second_start(engine_only, monkeypatch, rng):
    tensor, fit = nonnegative_cp((14, 12, 10), 2, 0.05)[0], EngineProblem.fit

    def with_poor_starts(problem, request, rank):
        if rank == 2 and request is problem.request:
            factors = [rng.normal(size=(length, 2)) for length in tensor.shape]
            request = request.changed(init=terms_of((np.ones(2), factors)), fixed_modes=(0, 1))
        return fit(problem, request, rank)

    monkeypatch.setattr(Ladder, "_revisit", lambda *_: None)
    monkeypatch.setattr(EngineProblem, "fit", with_poor_starts)
    assert select_rank(tensor, [1, 2, 3], random_state=0).rank == 2


@pytest.mark.parametrize("block_rank", [None, (2, 2, 1)])
def test_starts_that_agree_on_a_poor_optimum_are_overruled(
    engine_only, monkeypatch, rng, block_rank
):
    """Every start of rank 2 keeps the strongest and the weakest of three terms."""
    width, fit = 1 if block_rank is None else 2, EngineProblem.fit
    left, right = (np.linalg.qr(rng.normal(size=(n, 3 * width)))[0] for n in (26, 12))
    third = np.linalg.qr(rng.normal(size=(10, 3)))[0]
    blocks = [
        (size * np.eye(width)[..., None], [left[:, t::3], right[:, t::3], third[:, [t]]])
        for t, size in enumerate((20, 10, 1))
    ]
    terms = [np.einsum("abc,ia,jb,kc->ijk", core, *factors) for core, factors in blocks]
    tensor = sum(terms) + 0.01 * rng.normal(size=terms[0].shape)

    def with_poor_starts(problem, request, rank):
        if rank == 2 and request.given.shape == tensor.shape:
            start = fit(problem, request.changed(given=read(tensor - terms[1])), rank)
            request = continue_from(request, start)
        return fit(problem, request, rank)

    options = {"block_rank": block_rank, "inference": "variational", "random_state": 0}
    right = select_rank(tensor, [2], **options).rows[0]
    monkeypatch.setattr(EngineProblem, "fit", with_poor_starts)
    revisited = select_rank(tensor, [2], **options).rows[0]
    assert revisited.explained_variance == pytest.approx(500 / 501, abs=2e-3)
    assert revisited.elbo == pytest.approx(right.elbo, abs=5)


def test_the_halves_are_taken_along_the_mode_asked_for(rng):
    """The second component is in one trial alone, so only a split of the trials misses it."""
    factors = [rng.random((n, 2)) ** 2 for n in (14, 12, 10)]
    factors[2][:, 1] = 3 * np.eye(10)[4]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.01 * rng.normal(size=(14, 12, 10))
    labelled = xr.DataArray(tensor, dims=("channel", "time", "trial"))
    first = select_rank(labelled, [1, 2], random_state=0)
    last = select_rank(labelled, [1, 2], split="trial", random_state=0)
    assert first.rows[1].split_half > 0.9 > last.rows[1].split_half
    assert last.probabilities[2] < first.probabilities[2]
    assert "along channel" in str(first) and "along trial" in str(last) and last.split == 2


@pytest.mark.slow
def test_a_fit_goes_on_from_the_noise_that_it_had_learnt(data_folder):
    """With even weights, the scatter in these samples pulls the fit to a worse optimum."""
    tensor = to_tensor(data_folder / "exports" / "eem_csv")
    options = {"constraints": "nonneg", "noise": [0, (1, 2)], "random_state": 0}
    first = pcp(tensor, 2, **options)
    assert pcp(tensor, 2, init=first, **options).elbo > first.elbo - 3


def test_the_held_out_error_is_of_entries_that_the_fit_did_not_see(engine_only, monkeypatch):
    tensor, seen, fit = nonnegative_cp((12, 10, 8), 2, 0.1)[0], [], EngineProblem.fit

    def watched(problem, request, rank):
        if request.given.mask is not None:
            assert isinstance(request.init, str)
            seen.append(request.given.mask & problem.holdout[1].mask)
        return fit(problem, request, rank)

    monkeypatch.setattr(EngineProblem, "fit", watched)
    select_rank(tensor, [1, 2], random_state=0)
    assert len(seen) >= 2 and not np.any(seen)


def test_each_half_keeps_its_own_mask_and_exposure(rng):
    tensor = 1.0 + rng.poisson(9, (13, 4, 3))
    given = read(tensor, tensor % 2 == 0, exposure=tensor)
    for half in (given.take(np.array([5, 2, 2]), 0), given.take(np.array([3, 0]), 1)):
        assert np.array_equal(half.mask, half.array * (half.array % 2 == 0))
        assert np.array_equal(half.exposure, half.array)


@pytest.mark.slow
def test_the_table_marks_components_that_cancel(rng):
    (a, b), (c, d), (e, f) = (rng.normal(size=(2, n)) for n in (14, 10, 8))
    tensor = sum(np.einsum("i,j,k->ijk", *v) for v in ((a, c, f), (a, d, e), (b, c, e)))
    with pytest.warns(UserWarning, match=r"in doubt.*cancel each other"):
        found = select_rank(tensor + 1e-3 * rng.normal(size=tensor.shape), [1, 2], random_state=0)
    assert [row.degenerate for row in found] == [False, True]
    assert "stands out" not in found.reason


def test_the_split_half_is_that_of_the_worst_component(rng):
    """The third component is in one sample alone, so only one half of each split has it."""
    factors = [rng.normal(size=(n, 3)) for n in (24, 12, 10)]
    factors[0][:, 2] = 2 * np.eye(24)[4]
    tensor = np.einsum("ir,jr,kr->ijk", *factors) + 0.05 * rng.normal(size=(24, 12, 10))
    (row,) = select_rank(tensor, [3], split=0, inference="variational", random_state=0).rows
    assert sorted(row.repeats)[1] > 0.99 and row.split_half == min(row.repeats) < 0.6


def test_a_tensor_is_read_once(monkeypatch):
    tensor, calls, gather = nonnegative_cp((14, 8, 7), 2, 0.05)[0], [], reading.gather
    monkeypatch.setattr(reading, "gather", lambda *given: calls.append(1) or gather(*given))
    calibrate(tensor, np.r_[tensor[:8].sum((1, 2)), [np.nan] * 6], random_state=0)
    compare_models(xr.DataArray(tensor), [1, 2], model="cp", random_state=0)
    assert len(calls) == 2
