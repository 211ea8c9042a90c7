"""The plots: what they draw, how they label it, and what they refuse."""

import copy
import datetime
import itertools
import subprocess
import sys
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import tensorly as tl
from scipy import integrate, stats

from tensorly_pbtd import ConvergenceWarning, compare_models, pbtd, pcp, plotting, random_btd
from tensorly_pbtd.plotting._view import _interval
from tensorly_pbtd.runtime.backends import to_host

plt.switch_backend("Agg")

SHAPE = (20, 5, 16)
ORDERED = {"axis_values": {0: np.arange(20.0)}}  # or the first mode would hold samples


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def data():
    return to_host(random_btd(SHAPE, 1, n_blocks=2, snr_db=10, random_state=0)[0])


@pytest.fixture(scope="module")
def cp(data):
    return pcp(data, 3, n_init=1, random_state=0)


@pytest.fixture(scope="module")
def sampled(data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return pcp(data, 2, inference="sampling", n_draws=20, n_chains=2, random_state=0)


def plain(shape, rank, n_blocks=None):
    return random_btd(shape, rank, n_blocks=n_blocks, random_state=0)[1]


def series(ax):
    return [line for line in ax.lines if not line.get_label().startswith("_")]


def band(collection, x):
    points = collection.get_paths()[0].vertices
    return np.array([[pick(points[points[:, 0] == at, 1]) for at in x] for pick in (min, max)])


def segments(collection):
    return np.array(collection.get_segments())[:, :, 1].T


def ticks(ax):
    return [text.get_text() for text in ax.get_xticklabels()]


def assert_legible(figure):
    """No text lies over other text, or off the figure."""
    figure.draw_without_rendering()
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for ax in [*figure.axes, *(child for own in figure.axes for child in own.child_axes)]:
        texts += [*ax.texts, ax.title]
        for axis in (ax.xaxis, ax.yaxis) if ax.axison else ():
            low, high = sorted(axis.get_view_interval())
            texts += [axis.label, axis.get_offset_text()]
            for tick in axis.get_major_ticks(len(axis.get_majorticklocs())):
                if low <= tick.get_loc() <= high:
                    texts += [tick.label1, tick.label2]
    boxes = [(t, t.get_window_extent()) for t in texts if t.get_visible() and t.get_text()]
    for text, box in boxes:
        assert all(figure.bbox.padded(1).contains(*corner) for corner in box.corners()), text
    for (one, a), (other, b) in itertools.combinations(boxes, 2):
        assert not a.overlaps(b), (one, other)


def test_matplotlib_is_optional():
    code = (
        "import os; os.environ['TENSORLY_BACKEND'] = 'numpy'\n"
        "import sys, tensorly_pbtd\n"
        "assert 'matplotlib' not in sys.modules\n"
        "sys.modules['matplotlib'] = None\n"
        "import tensorly_pbtd.plotting"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install matplotlib" in run.stderr.splitlines()[-1]


def test_bands_and_bars_match_the_posterior(cp):
    lines, bars, _ = plotting.plot_loadings(cp, level=0.8, **ORDERED).axes
    means, stds = (map(to_host, v) for v in (cp.posterior.factor_means, cp.posterior.factor_stds))
    z = stats.norm.ppf([[0.1], [0.9]])
    assert [line.get_label() for line in series(lines)] == ["component 0", "component 1"]
    mean, std = next(means), next(stds)
    for k, line in enumerate(series(lines)):
        np.testing.assert_allclose(line.get_ydata(), mean[:, k])
        np.testing.assert_allclose(
            band(lines.collections[k], range(20)), mean[:, k] + z * std[:, k]
        )
    mean, std = next(means), next(stds)
    assert len(bars.containers) == 2
    for k, container in enumerate(bars.containers):
        np.testing.assert_allclose(container.datavalues, mean[:, k])
        np.testing.assert_allclose(segments(bars.collections[k]), mean[:, k] + z * std[:, k])


def test_sampled_bands_are_quantiles(sampled):
    (ax,) = plotting.plot_loadings(sampled, 0, blocks=1, level=0.5, **ORDERED).axes
    draws = to_host(sampled.posterior.factors[0].draws)[..., 1]
    expected = np.quantile(draws, [0.25, 0.75], axis=0)
    np.testing.assert_allclose(band(ax.collections[0], range(20)), expected)
    with pytest.raises(ValueError, match="sampled, so it has no ELBO"):
        plotting.plot_elbo(sampled)


@pytest.mark.parametrize(
    ("family", "shift", "precision"),
    [("nonneg", 1.0, 4.0), ("nonneg", -3.0, 0.0), ("uniform", 0.0, 0.0), ("uniform", 9.0, 2.0)],
)
def test_truncated_intervals_have_the_right_tails(cp, family, shift, precision):
    def mass(end):
        return integrate.quad(lambda u: np.exp(shift * u - precision * u**2 / 2), 0, end)[0]

    one = np.ones((1, 1))
    q = replace(cp._fit.posterior.factors[0], family=family, mean=0.5 * one, std=0.3 * one)
    ends = _interval(replace(q, shift=shift * one, precision=precision * one), 0.9, q.std).ravel()
    total = mass(1 if family == "uniform" else np.inf)
    np.testing.assert_allclose([mass(end) / total for end in ends], [0.05, 0.95], atol=1e-5)


def test_cp_overview_shows_the_weights_in_use(cp):
    figure = cp.plot()
    bars = figure.axes[0]
    weights, std = to_host(cp.weights)[:2], to_host(cp.posterior.core.std)[:2]
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], weights)
    expected = weights + stats.norm.ppf([[0.025], [0.975]]) * std
    np.testing.assert_allclose(segments(bars.collections[0]), expected)
    assert [text.get_text() for text in figure.legends[0].texts] == ["component 0", "component 1"]
    assert_legible(figure)


def test_hinton_areas_and_signs():
    truth = plain((8, 8, 8, 8), [(2, 3, 2, 2), (1, 2, 1, 2)])
    ax, loadings, *_ = plotting.plot_overview(truth).axes
    cores = [to_host(block.core) for block in truth.blocks]
    scales = []
    for core, squares in zip(cores, ax.collections[1::2], strict=True):
        areas = [np.prod(np.ptp(path.vertices, axis=0)) for path in squares.get_paths()]
        scales.extend(areas / np.abs(core).ravel())
        np.testing.assert_array_equal((squares.get_facecolor() == 1).all(1), core.ravel() < 0)
    np.testing.assert_allclose(scales, scales[0])
    assert not loadings.collections  # no posterior, no intervals
    assert loadings.patches[0].get_facecolor() == tuple(ax.collections[1].get_edgecolor()[0])


@pytest.mark.parametrize(
    ("shape", "rank", "n_blocks"),
    [
        ((20, 20, 20), 1, 12),
        ((20, 20, 20), 3, 4),
        ((20, 20, 20), 12, 1),
        ((20, 20), 2, 9),
        ((14, 4, 14, 3), [(3, 2, 2, 1), (1, 1, 1, 1)], None),
    ],
)
def test_overviews_are_legible_and_styles_distinct(shape, rank, n_blocks):
    truth = plain(shape, rank, n_blocks)
    figure = plotting.plot_overview(truth, axis_values={0: np.arange(float(shape[0]))})
    assert_legible(figure)
    styles = {(s.get_color(), s.get_linestyle(), s.get_marker()) for s in series(figure.axes[1])}
    assert len(styles) == truth.rank[0]


def test_unused_parts_are_left_out(data):
    fit = pbtd(data, 4, n_init=1, random_state=0)
    assert fit.effective_ranks == ((2, 2, 2),)
    cores, first, *_ = fit.plot(**ORDERED).axes
    assert len(series(first)) == 2
    assert len(cores.collections[1].get_paths()) == 8
    factors = [np.ones((20, 3))] * 2
    (ax,) = plotting.plot_loadings((np.array([1.0, 0, 2]), factors), 0).axes
    assert [line.get_label() for line in series(ax)] == ["component 0", "component 2"]


def test_empty_model():
    fit = pcp(np.random.default_rng(0).standard_normal((8, 14, 6)), 1, n_init=1, random_state=0)
    for figure in (fit.plot(), plotting.plot_loadings(fit, by_block=True)):
        assert "Empty model" in figure.axes[0].texts[0].get_text()
        assert not any(series(ax) or ax.patches for ax in figure.axes)


def test_labels_come_from_xarray_unless_given(data):
    xr = pytest.importorskip("xarray")
    nm = np.linspace(700, 400, 20)
    array = xr.DataArray(data, {"nm": nm, "dose": list("abcde")}, ("nm", "dose", "time"))
    fit = pcp(array, 2, n_init=1, random_state=0)
    days = [datetime.date(2020, 1, day) for day in range(1, 17)]
    axes = plotting.plot_loadings(fit, mode_names={"time": "day"}, axis_values={"day": days}).axes
    assert [ax.get_xlabel() for ax in axes] == ["nm", "dose", "day"]
    np.testing.assert_allclose(series(axes[0])[0].get_xdata(), nm[::-1])
    np.testing.assert_allclose(series(axes[0])[0].get_ydata(), to_host(fit.factors[0])[::-1, 0])
    assert ticks(axes[1]) == list("abcde")
    assert series(axes[2])[0].get_xdata()[0] == np.datetime64("2020-01-01")
    assert plotting.plot_loadings(fit, "dose").axes[0].get_xlabel() == "dose"


def test_awkward_labels_stay_legible(cp):
    figure = cp.plot(
        mode_names=["cost in $ per $_{", "a name that goes on " * 9, "group"],
        axis_values=[
            [f"$a^$ a long label, number {i}, with the same ending" for i in range(20)],
            [f"$\\nothing{i}$" for i in range(5)],
            ["treated"] * 9 + ["control"] * 7,
        ],
    )
    assert_legible(figure)
    assert len(set(ticks(figure.axes[1]))) == len(ticks(figure.axes[1])) > 5
    assert ticks(figure.axes[3]) == ["treated", "control"]


def test_given_axes_are_used(cp, data):
    figure = plt.figure()
    axes = figure.subfigures(1, 2)[0].subplots(3, 3)
    assert cp.plot(axes=axes.ravel()[:4]) is figure
    assert plotting.plot_loadings(cp, 0, by_block=True, axes=axes[1, 1:], **ORDERED) is figure
    assert plotting.plot_elbo(cp, ax=axes[2, 0]) is figure
    assert plotting.plot_comparison([cp], ax=axes[2, 1]) is figure
    assert plotting.plot_predictions(cp, data, ax=axes[2, 2]) is figure
    assert plt.get_fignums() == [figure.number]
    assert all(ax.has_data() for ax in axes.flat)
    assert [series(ax)[0].get_label() for ax in axes[1, 1:]] == ["component 0", "component 1"]
    np.testing.assert_array_equal(axes[2, 0].lines[0].get_ydata(), cp.elbo_history)


def test_comparison(data):
    ranks = [1, {"rank": 1, "n_blocks": 2}, {"rank": 1, "n_blocks": 3}]
    fits = compare_models(data, ranks, n_init=1, random_state=0)
    figure = plotting.plot_comparison(fits[::-1])
    fitted, pruned = series(figure.axes[0])
    np.testing.assert_allclose(fitted.get_xdata(), [fit.elbo - fits[0].elbo for fit in fits])
    np.testing.assert_allclose(pruned.get_xdata(), [fits[1].prune().elbo - fits[0].elbo])
    names = [text.get_text() for text in figure.axes[0].get_yticklabels()]
    assert names == ["2 x (1, 1, 1)", "3 x (1, 1, 1)", "(1, 1, 1)"]
    assert_legible(figure)


def drawn(figure):
    """Observed, predicted, low and high, in the order of the observed values."""
    ax = figure.axes[0]
    points = np.vstack([line.get_xydata() for line in series(ax)])
    ends = np.array([s[:, 1] for lines in ax.collections for s in lines.get_segments()])
    return np.hstack([points, ends])[np.argsort(points[:, 0])].T


@pytest.mark.parametrize("form", ["backend", "masked", "dask"])
def test_predictions_leave_out_nan_and_masked_entries(cp, data, form):
    holed, mask = data.copy(), np.arange(16) < 4
    holed[::2] = np.nan
    keep = ~np.isnan(holed) & mask
    if form == "dask":
        tensor = pytest.importorskip("dask.array").from_array(holed, chunks=10)
    elif form == "masked":
        tensor = np.ma.array(data, mask=np.isnan(holed))
    else:
        tensor = tl.tensor(holed, dtype=tl.float64)
    figure = plotting.plot_predictions(cp, tensor, mask=mask, level=0.9)
    parts = data, cp.predict(), *cp.interval(0.9, noise=True)
    expected = np.array([to_host(part)[keep] for part in parts])[:, np.argsort(data[keep])]
    np.testing.assert_allclose(drawn(figure), expected, atol=1e-9)
    share = np.mean((expected[2] <= expected[0]) & (expected[0] <= expected[3]))
    assert figure.axes[0].get_title() == f"90% intervals hold {share:.1%} of 200 entries"


def test_predictions_sample_among_the_indices(cp, data):
    figure = plotting.plot_predictions(cp, data, indices=np.s_[3, :], mask=data > 0, max_points=20)
    observed = drawn(figure)[0]
    assert len(set(observed)) == 20
    assert set(observed) <= set(data[3][data[3] > 0])
    assert_legible(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"modes": "time"}, "must name a mode.*but has 'time'"),
        ({"modes": 3}, "from 0 to 2"),
        ({"blocks": 2}, r"in use, \[0, 1\]"),
        ({"kind": "pie"}, "kind must be"),
        ({"mode_names": ["a"]}, "1 items for 3 modes"),
        ({"axis_values": {0: [1, 2]}}, "must be 20 values"),
        ({"axes": []}, "needs 3 axes"),
    ],
)
def test_bad_options_leave_no_figure(cp, options, message):
    with pytest.raises(ValueError, match=message):
        plotting.plot_loadings(cp, **options)
    assert not plt.get_fignums()


def test_bad_inputs(cp, data):
    with pytest.raises(TypeError, match="to have an ELBO"):
        plotting.plot_elbo(plain(SHAPE, 1))
    with pytest.raises(TypeError, match="list of fits"):
        plotting.plot_comparison(cp)
    with pytest.raises(ValueError, match="but the fit has"):
        plotting.plot_predictions(cp, data[1:])
    with pytest.raises(ValueError, match="is observed"):
        plotting.plot_predictions(cp, data * np.nan)
    changed = copy.deepcopy(cp)
    changed.factors[0] = 2 * changed.factors[0]
    with pytest.warns(UserWarning, match="changed after the fit"):
        assert not changed.plot().axes[1].collections  # no stale intervals


def test_faint_columns_are_faded_and_matlab_vectors_label_an_axis(rng):
    factors = [np.linalg.qr(rng.normal(size=(20, 5)))[0] for _ in range(3)]
    decomposition = (np.array([9, 5, 1, 0.1, 0.01]), factors)
    wavelengths = np.linspace(400, 700, 20)[None]
    ax = plotting.plot_loadings(decomposition, 0, axis_values={0: wavelengths}).axes[0]
    assert [line.get_alpha() == 1 for line in ax.lines[:5]] == [True] * 3 + [False] * 2
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), wavelengths[0])


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.geomspace(50, 0.01, 20), "log"),
        (np.linspace(1, 500, 20), "linear"),
        (np.arange(20) ** 4, "linear"),
    ],
)
def test_a_series_of_doses_gets_a_logarithmic_axis(cp, values, scale):
    assert plotting.plot_loadings(cp, 0, axis_values={0: values}).axes[0].get_xscale() == scale


def test_a_core_that_is_a_matrix_is_one_tile():
    tiles, squares = plotting.plot_overview(plain(SHAPE, (1, 3, 3))).axes[0].collections
    assert (len(tiles.get_paths()), len(squares.get_paths())) == (1, 9)
