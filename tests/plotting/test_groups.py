"""Samples in plots: by group, against each other, and never on a line."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tensorly_pbtd import pcp, plotting
from tensorly_pbtd.io.reading import read
from tensorly_pbtd.tasks.halves import refit_even_and_odd
from tests.plotting.test_plotting import assert_legible, close_figures, series, ticks  # noqa: F401
from tests.support import host, nonnegative_cp

ARMS = np.random.default_rng(0).permutation(np.repeat(["$drug$", "_none", "sham"], 8))
NAMES = [f"s{n}" for n in range(24)]
CUBE = xr.DataArray(
    nonnegative_cp((24, 14, 13), 2, 0.02)[0],
    {"who": NAMES, "arm": ("who", ARMS), "em": np.arange(14.0), "ex": np.arange(13) * 5},
    ["who", "em", "ex"],
)


@pytest.fixture(scope="module")
def fit():
    return pcp(CUBE, 2, constraints="nonneg", random_state=0)


@pytest.mark.parametrize("group", ["arm", ARMS, pd.Series(ARMS, NAMES)[::-1]])
def test_loadings_are_sorted_and_coloured_by_group(fit, group):
    assert_legible(figure := fit.plot(group=group))
    bars, order = figure.axes[1].containers[1], np.argsort(ARMS, kind="stable")
    assert np.corrcoef(bars.datavalues, host(fit.factors[0])[order, 1])[0, 1] > 0.9999
    colours = [bar.get_facecolor() for bar in bars]
    assert colours == [c for c in dict.fromkeys(colours) for _ in range(8)]
    assert ticks(figure.axes[1]) == [r"\$drug\$", "_none", "sham"]


def test_scores_against_each_other(fit):
    (ax,) = plotting.plot_scores(fit, (1, 0), group="arm").axes
    assert len(ax.get_legend().get_texts()) == 3
    assert np.array_equal(ax.lines[2].get_xydata(), host(fit.factors[0])[ARMS == "sham"][:, ::-1])
    for bad, message in [
        ({"components": (0, 2)}, "in use"),
        ({"group": "sex"}, "It has.*'arm'"),
        ({"group": [1, 2]}, "each of the 24"),
    ]:
        with pytest.raises(ValueError, match=message):
            plotting.plot_scores(fit, **bad)


def test_diagnoses_take_groups(fit):
    assert len(fit.diagnose(CUBE).plot(group="arm").axes[1].lines) == 3
    (ax,) = fit.diagnose(CUBE[::2], new=True).plot(group="arm").axes
    assert sum(len(line.get_xdata()) for line in ax.lines[:3]) == 12


def test_only_ordered_slices_are_joined(rng):
    rough, smooth = rng.random((90, 2)), np.sin(np.arange(180).reshape(90, 2) / 20)

    def joined(*factors, **options):
        axes = plotting.plot_loadings((np.ones(2), list(factors)), **options).axes
        return [series(ax)[0].get_linestyle() != "None" for ax in axes]

    assert joined(rough, rough, smooth) == [False, False, True]
    assert joined(rough, smooth, axis_values={0: np.arange(90) + 100}) == [False, True]
    assert joined(smooth, rough) == [True, True]


def test_the_report_has_scores_maps_and_halves(fit):
    page = plotting.html_report(fit, CUBE, group="arm")
    assert f"<td>s5</td><td>{ARMS[5]}</td><td>{host(fit.fmax())[5, 0]:.4g} " in page
    for words in (
        "two numeric axes",
        "data less the model",
        "odd slices along who",
        "add up to 100%",
    ):
        assert words in page
    assert not plt.get_fignums()


def test_the_halves_are_fits_of_their_own(fit):
    changed = CUBE.values.copy()
    changed[1::2] = changed[1::2, ::-1]
    even, odd = (terms.factors[1] for terms in refit_even_and_odd(fit._fit, read(changed), 0))
    assert np.abs(even - host(fit.factors[1])).max() < 0.03
    assert np.abs(odd[::-1] - host(fit.factors[1])).max() < 0.03
