"""``calibrate``, and its lines."""

import pickle
import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import matlab_bridge as mb
from tensorly_pbtd import calibrate
from tensorly_pbtd.results.calibration import Line
from tests.support import host, slow

SPECTRA = [
    np.exp(-(((np.linspace(0, 1, n)[:, None] - [0.3, 0.6, 0.45]) / 0.15) ** 2)) for n in (24, 16)
]
FIXED = {"rank": 3, "constraints": "nonneg", "noise": "homoscedastic", "random_state": 0}


def samples(seed=0, count=14, standards=8, scatter=0.02):
    """Two analytes, and an interferent that no standard has. The amounts are in tiny units."""
    rng = np.random.default_rng(seed)
    amounts = rng.uniform(0.2, 0.8, (count, 3))
    amounts[:2, :2], amounts[:standards, 2] = [[0, 1], [1, 0]], 0
    present = np.maximum(amounts + scatter * rng.normal(size=amounts.shape) * [1, 1, 0], 0)
    tensor = np.einsum("ir,jr,kr->ijk", present * [1, 3, 4], *SPECTRA)
    truth = 1e-7 * amounts[:, :2]
    known = np.where(np.arange(count)[:, None] < standards, truth, np.nan)
    return 1e5 * (tensor + 0.005 * rng.normal(size=tensor.shape)), known, truth


def test_a_line_is_the_textbooks(rng):
    x = rng.uniform(1, 9, 7)
    y = 3 - 40 * x + rng.normal(size=7)
    line, peer = Line(x, y, True), stats.linregress(x, y)
    assert line.estimate(np.array(0.0)) == pytest.approx(-peer.intercept / peer.slope)
    scatter = np.std(y - peer.intercept - peer.slope * x, ddof=2)
    blank = np.hypot(scatter, peer.intercept_stderr) / abs(peer.slope)
    assert line.detection_limit == pytest.approx(2 * stats.t.ppf(0.95, 5) * blank)
    left_out = [Line(np.delete(x, i), np.delete(y, i), True).respond(x[i]) - y[i] for i in range(7)]
    error = np.linalg.norm(left_out) / abs(peer.slope) / np.linalg.norm(x - x.mean())
    assert line.relative_error == pytest.approx(error)


@pytest.mark.parametrize("has_intercept", [False, True])
def test_intervals_cover_as_they_claim(has_intercept, rng):
    x, hits = np.array([1.0, 2, 3, 4, 8]), 0
    for noise in rng.normal(size=(3000, 5)):
        line = Line(x[:4], 50 * x[:4] + noise[:4], has_intercept)
        estimate = line.estimate(50 * x[4] + noise[4])
        hits += abs(estimate - x[4]) < line.find_margins(estimate, 0.9)
    assert hits / 3000 == pytest.approx(0.9, abs=0.02)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [FIXED, FIXED | {"scale": 0}, slow({"random_state": 0})])
def test_an_interferent_gets_its_own_component(options):
    tensor, known, truth = samples()
    found = calibrate(tensor, known, **options)
    assert np.abs(found.estimate - truth).max() < 7e-9 and len(set(found.components)) == 2
    assert np.mean((found.low < truth) & (truth < found.high)) > 0.85
    assert np.all((found.detection_limit > 3e-9) & (found.detection_limit < 2e-8))
    assert np.isnan(known[8:]).all() and str(pickle.loads(pickle.dumps(found))) == str(found)


@pytest.mark.slow
def test_the_standards_choose_among_plausible_ranks(monkeypatch):
    from tensorly_pbtd.tasks.rank import choice, rule

    monkeypatch.setattr(
        choice, "choose", lambda *_: rule.Verdict(1, range(1, 4), "", defaultdict(float))
    )
    tensor, known, _ = samples(scatter=0.002)
    assert calibrate(tensor, known, constraints="nonneg", random_state=0).fit.rank >= 2


def test_names_are_matched_in_any_order(rng):
    tensor, known, _ = samples()
    names, order = np.array([f"s{n}" for n in range(14)]), rng.permutation(14)
    cube, plain = xr.DataArray(tensor, {"dim_0": names}), calibrate(tensor, known, **FIXED)
    table = pd.DataFrame(known, names, ["tyr", "trp"]).iloc[order]
    whole = calibrate(cube, table, **FIXED)
    assert whole.low.index.equals(table.index) and "trp: component" in str(whole)
    np.testing.assert_allclose(whole.low, plain.low[order])
    assert whole.detection_limit["trp"] == pytest.approx(plain.detection_limit[1])
    part = calibrate(cube, table["trp"].dropna(), **FIXED)
    assert part.high.index.tolist() == names.tolist() and np.ndim(part.detection_limit) == 0
    np.testing.assert_allclose(part.high, plain.high[:, 1])
    by_name = calibrate(cube, dict(table["trp"].dropna()), **FIXED)
    np.testing.assert_allclose(by_name.high, plain.high[:, 1])
    with pytest.warns(UserWarning, match="tensor lacks.*'typo'"):
        calibrate(cube, {"s1": 1.0, "s2": 0.4, "typo": 2.0}, **FIXED)


def test_one_pure_standard():
    tensor, _, truth = samples(scatter=0)
    with pytest.warns(UserWarning, match="too few standards for an interval"):
        found = calibrate(tensor, [None, 1e-7, *[np.nan] * 12], **FIXED)
    assert np.abs(found.estimate - truth[:, 0]).max() < 2e-9 and np.isnan(found.low).all()


def test_warnings(rng):
    tensor, known, truth = samples()
    cases = {
        "No component follows": np.where(np.isnan(known[:, 0]), np.nan, rng.random(14)),
        r"extrapolated.*samples .*\b1\b": np.where(truth[:, 0] < 6e-8, truth[:, 0], np.nan),
        "same component": known[:, [0, 0]],
        "do not show which": np.where(np.arange(14) == 9, 1.0, np.nan),
    }
    for message, amounts in cases.items():
        with warnings.catch_warnings(action="ignore"), pytest.warns(UserWarning, match=message):
            calibrate(tensor, amounts, **FIXED)


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ([1, 2], "a row for each of the 14"),
        ([np.nan] * 14, "no standard"),
        (["a"] * 14, "must hold numbers"),
        ([np.inf] * 14, "finite"),
        ({"a": 1.0}, "a row for each"),
    ],
)
def test_refusals(known, message):
    with pytest.raises(ValueError, match=message):
        calibrate(samples()[0], known)


def test_the_plot_shows_the_line_and_the_standards():
    import matplotlib.pyplot as plt

    plt.switch_backend("Agg")
    tensor, known, _ = samples()
    axes = calibrate(tensor, known, **FIXED).plot().axes
    points = next(line for line in axes[1].lines if line.get_label() == "standards")
    assert np.array_equal(points.get_xdata(), known[:8, 1])
    assert np.corrcoef(points.get_data())[0, 1] > 0.99
    plt.close("all")


@pytest.mark.slow
def test_blocks_on_flow_injection(data_folder):
    path = data_folder / "real" / "fia.mat"
    tensor, truth = mb.load_tensor(path), host(mb.load_tensor(path, "y"))
    known = np.where(np.arange(12)[:, None] % 2, np.nan, truth)
    found = calibrate(tensor, known, (1, 2, 2), n_blocks=3, constraints="nonneg", random_state=0)
    assert np.all(
        np.sqrt(np.mean((found.estimate - truth)[1::2] ** 2, 0)) < 0.05 * np.ptp(truth, 0)
    )


def test_a_sample_with_few_values_gets_a_wider_interval(rng):
    tensor, known, _ = samples(scatter=0.0005)
    tensor[-1][rng.random(tensor.shape[1:]) < 0.93] = np.nan
    found = calibrate(tensor, known, **FIXED)
    widths = found.high - found.low
    assert np.all(widths[-1] > 1.2 * widths[8:-1].max(0))
