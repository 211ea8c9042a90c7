"""Runs as laboratories have them: faulty, at two rates, slightly non-linear, or in mixed units."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import matlab_bridge as mb
from tensorly_pbtd import pparafac2, to_tensor
from tensorly_pbtd.io.clocks import read_at
from tensorly_pbtd.models.parafac2.variances import measure_variances
from tensorly_pbtd.results.patterns import measure_pattern
from tensorly_pbtd.tasks.rank.rule import join_twins
from tests.models.parafac2.test_parafac2 import SPECTRA, UNIT, order_of, runs
from tests.support import host, slow

SPOILS = {
    "is all zero": lambda run: 0 * run,
    "ends within a peak": lambda run: run[:23],
    "begins within a peak": lambda run: run[20:],
    "has too few rows": lambda run: run[:2],
}


@pytest.mark.parametrize(
    ("fault", "options"),
    [
        ("is all zero", {"noise": [0]}),
        ("ends within a peak", {"noise": [0]}),
        ("begins within a peak", {"constraints": "nonneg"}),
        ("has too few rows", {"rank": "auto"}),
        slow("has too few rows", {"inference": "bootstrap", "n_draws": 8}),
    ],
)
def test_a_faulty_run_harms_no_other(fault, options, tmp_path):
    noisy, signals, _ = runs(count=13)
    tables = {f"r{k}": pd.DataFrame(x, 0.5 * np.arange(len(x))) for k, x in enumerate(noisy)}
    options = {"rank": 3, "random_state": 0} | options
    sound = pparafac2({name: own for name, own in tables.items() if name != "r4"}, **options)
    tables["r4"] = SPOILS[fault](tables["r4"])
    with pytest.warns(UserWarning, match=rf"Run 4 \(r4\) {fault}"):
        fit = pparafac2(tables, **options)

    areas, stds = host(fit.areas), host(fit.area_stds)
    np.testing.assert_allclose(np.delete(areas, 4, 0), host(sound.areas), rtol=1e-6)
    assert abs(areas[4].sum() - signals[4].sum()) < 2 * np.linalg.norm(stds[4])
    assert stds[4].min() > 10 * np.delete(stds, 4, 0).max() / 3

    mb.save_decomposition(tmp_path / "fit.mat", fit)
    copy = mb.load_decomposition(tmp_path / "fit.mat")
    np.testing.assert_allclose(host(copy.area_stds), stds)
    assert np.isfinite(host(copy.predict(return_std=True)[1][4])).all()
    assert copy.diagnose(tables).explained_variance > 0.97 and len(copy.to_tensor()) == 13


@pytest.mark.filterwarnings("error")
def test_what_most_runs_share_is_no_fault():
    assert pparafac2([run[:30] for run in runs(drift=0)[0]], 3, random_state=0).rank == 3


def test_a_run_that_limits_the_rank_is_named(rng):
    slices = [rng.normal(size=(length, 3)) @ SPECTRA.T for length in (6, 6, 2, 7)]
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.warns(UserWarning, match="Run 2 has only 2 rows"),
    ):
        pparafac2(slices, random_state=0, n_iter_max=20)


def scan(step, start=0.0, amounts=(1.0, 2.0), end=20):
    time = np.arange(start, end, step)
    peaks = np.exp(-(((time[:, None] - [6, 14]) / 1.5) ** 2))
    noise = np.random.default_rng(round(1000 * (start + step))).normal(0, 1e-3, (len(time), 20))
    signal = peaks * amounts @ SPECTRA[:, :2].T
    return pd.DataFrame(signal + noise, pd.Index(time.round(3), name="time"), 200 + np.arange(20))


AMOUNTS = [(1, 2), (2, 1), (3, 2.5)]


@pytest.mark.parametrize("from_files", [False, True])
def test_runs_at_two_rates_have_equal_areas(from_files, tmp_path):
    tables = {f"r{k}": scan((0.5, 0.8)[k // 3], 0.013 * k, AMOUNTS[k % 3]) for k in range(6)}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv")
    with pytest.warns(UserWarning, match="different rates.*r0.*steps of 0.8"):
        fit = pparafac2(tmp_path if from_files else tables, 2, random_state=0)
    np.testing.assert_allclose(host(fit.areas)[:3], host(fit.areas)[3:], rtol=0.01)
    with pytest.warns(UserWarning, match="different rates"):
        scores = fit.transform([scan(0.2, 0, AMOUNTS[1])])
    np.testing.assert_allclose(host(scores)[0], host(fit.factors[0])[1], rtol=0.01)


@pytest.mark.filterwarnings("error")
def test_runs_at_one_rate_keep_their_scans():
    tables = [scan(1 / 3, 0.013 * k, own) for k, own in enumerate(AMOUNTS)]
    areas = host(pparafac2(tables, 2, random_state=0).areas)
    np.testing.assert_allclose(areas.sum(1), [own.values.sum() for own in tables], rtol=0.005)


def test_a_run_is_read_at_other_times_but_not_across_holes_or_beyond_its_ends():
    clock = np.arange(10.0)[::-1]
    run = np.column_stack([clock**3, np.where(clock == 4, np.nan, clock)])
    found = read_at(run, clock, np.array([2.5, 4.5, 9.5, 11]))
    np.testing.assert_allclose(found, [[2.5**3, 2.5], [4.5**3, np.nan], [729, 9], [np.nan] * 2])


def test_a_window_and_a_blank_go_by_each_runs_own_clock():
    def drift(table):
        return table.add(np.sin(table.index / 3), axis=0)

    tables = {f"r{k}": drift(scan(0.5, 1.1 * k, own)) for k, own in enumerate(AMOUNTS)}
    tables["solvent"] = drift(scan(0.5, 0.2, (0, 0)))
    array = to_tensor(tables, ragged=True, blank="solvent", keep={"time": (10, 18)})
    assert array.sample.values.tolist() == ["r0", "r1", "r2"]
    assert array.time_of_run.min() >= 10 and array.time_of_run.max() <= 18
    areas = host(pparafac2(array, 1, random_state=0).areas)[:, 0]
    np.testing.assert_allclose(areas / areas[0], [1, 0.5, 1.25], rtol=0.02)


def test_a_window_and_a_blank_on_one_grid():
    counts = np.arange(24, dtype=np.uint8).reshape(3, 4, 2)
    tables = {
        7 + k: pd.DataFrame(own, pd.Index([3, 1, 2, 4], name="t")) for k, own in enumerate(counts)
    }
    array = to_tensor(tables, blank=8, keep={"t": (2, None)})
    assert array.t.values.tolist() == [2, 3, 4] and array.values[:, 0, 0].tolist() == [-8, 8]
    refusals = {
        "one of the samples": {"blank": "8a"},
        "go from 1 to 4": {"keep": {"t": (5, 6)}},
        "two numbers": {"keep": {"t": "12"}},
        "must name a mode": {"keep": {"time": (1, 2)}},
        "must be a dict": {"keep": (1, 2)},
    }
    for message, options in refusals.items():
        with pytest.raises((TypeError, ValueError), match=message):
            to_tensor(tables, **options)
    with pytest.raises(ValueError, match="has no labels"):
        to_tensor(counts, keep={1: (1, 2)})


def one_peak(rng, count=14):
    """A precise detector, which is slightly non-linear."""
    time = np.arange(36)[:, None] - rng.uniform(14, 20, (count, 1, 1))
    signal = rng.uniform(0.2, 2, (count, 1, 1)) * np.exp(-((time / 4) ** 2)) * SPECTRA[:, 0]
    return rng.normal(np.tanh(signal / 2), 1e-5)


@pytest.mark.filterwarnings("ignore:The rank is in doubt")
@pytest.mark.parametrize("rank", ["auto", slow("stable")])
def test_one_peak_is_one_component(rank, rng):
    assert pparafac2(one_peak(rng), rank, inference="variational", random_state=0).rank == 1


@pytest.mark.filterwarnings("error:.*one analyte")
def test_similar_compounds_whose_amounts_differ_are_no_twins(rng):
    spectra = SPECTRA[:, [0]] + 0.1 * SPECTRA[:, 1:] * [1, -1]
    time = np.arange(40)[:, None] - rng.uniform(-3, 3, (14, 1, 1))
    peaks = np.exp(-(((time - [17, 21]) / 4) ** 2)) * rng.uniform(0.3, 2, (14, 1, 2))
    assert pparafac2(rng.normal(peaks @ spectra.T, 1e-4), random_state=0).rank == 2


def test_a_rank_with_twins_hands_its_probability_down():
    joined = join_twins({0: 0.0, 1: 0.1, 2: 0.4, 3: 0.5}, {1: 0, 2: 1, 3: 1})
    assert joined == pytest.approx({0: 0, 1: 0.74, 2: 0.16, 3: 0.1})


def test_a_pattern_is_measured_and_noise_has_none(rng):
    noise = 1e-8 * rng.normal(size=(200, 20, 12))
    assert np.mean([measure_pattern(own) > 0 for own in noise]) < 0.02
    pattern = 1e-7 * np.outer(rng.normal(size=20), rng.normal(size=12))
    pattern[3, 4] = np.nan
    assert measure_pattern(pattern + noise[0]) / np.nansum(pattern**2) == pytest.approx(1, rel=0.05)


def test_a_run_with_a_foreign_peak_has_wider_bars():
    noisy, _, amounts = runs(count=13)
    noisy[5][:, :7] += 0.15 * UNIT * np.exp(-(((np.arange(len(noisy[5]))[:, None] - 20) / 3) ** 2))
    fit = pparafac2(noisy, 3, random_state=0)
    found, stds = (host(own)[:, order_of(fit)] for own in (fit.amounts, fit.amount_stds))
    assert np.all(stds[5] > 3 * np.median(stds, axis=0))
    assert np.all(np.abs(found - amounts)[5] < 2 * stds[5])


def test_columns_in_mixed_units(rng, tmp_path):
    noisy = runs(count=13)[0]
    units, offsets = 10 ** rng.uniform(-3, 9, 20), UNIT * rng.uniform(-50, 50, 20)
    mixed = [(run + offsets) * units for run in noisy]
    options = {"center": [0, 1], "scale": 2, "random_state": 0, "tol": 1e-4}
    plain = pparafac2(noisy, 3, **options)
    mb.save_decomposition(tmp_path / "fit.mat", pparafac2(mixed, 3, **options))
    assert loadmat(tmp_path / "fit.mat", simplify_cells=True)["pbtd"]["format_version"] == 4
    fit = mb.load_decomposition(tmp_path / "fit.mat")

    np.testing.assert_allclose(host(fit.amounts), host(plain.amounts), rtol=1e-3)
    assert np.abs(host(fit.predict()[2]) / units - offsets - noisy[2]).max() < 0.15 * UNIT
    assert fit.diagnose(mixed).explained_variance == pytest.approx(1 - fit.relative_error**2)
    shifted = mixed[0] + np.eye(20)[3] * units * UNIT
    assert fit.diagnose([mixed[1], shifted], new=True).outliers == [1]


def test_scaled_areas_are_in_the_datas_units():
    noisy, signals, _ = runs()
    areas = host(pparafac2(noisy, 3, scale=2, random_state=0).areas)
    np.testing.assert_allclose(areas.sum(1), [own.sum() for own in signals], rtol=0.02)
    for options, message in (({"center": 0}, "give both"), ({"scale": 0}, "only the columns")):
        with pytest.raises(ValueError, match=message):
            pparafac2(noisy, 3, **options)


def test_a_single_component_has_the_bars_of_its_noise(rng):
    amounts, shared = rng.uniform(1, 2, (5, 1)), SPECTRA[:, :1]
    for length in 1 + 1e-16 * np.arange(-4, 5):
        variances = measure_variances(amounts, np.array([[length]]), shared, np.full(5, 4.0))
        np.testing.assert_allclose(variances[0], 0.25, rtol=1e-6)
        assert variances[1].max() < 0.25 / np.sum(amounts**2)
