from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import linear_sum_assignment

import matlab_bridge as mb
from tensorly_pbtd import pbtd
from tensorly_pbtd.inference.sweep import sweep
from tensorly_pbtd.models.blocks import simplex
from tensorly_pbtd.parts.closure import Closure
from tensorly_pbtd.parts.cores.diagonal import DiagonalCore
from tests.support import error, host, model_of, slow, small_problem, with_holes

QUICK = {"rank": (8, 8, 1), "n_blocks": 3, "sum_to_one": 2, "tol": 1e-5, "random_state": 0}


def scene(contrast=3.0, shade=0.0):
    """The cube, in units of a thousand; its spectra; and their maps."""
    rng = np.random.default_rng(0)
    spectra = 100 + 1000 * np.exp(
        -(((np.linspace(0, 1, 30)[:, None] - [0.2, 0.5, 0.9]) / 0.3) ** 2)
    )
    fields = gaussian_filter(rng.normal(size=(28, 26, 4)), (3, 3, 0))
    maps = np.exp(contrast * fields[..., :3] / fields.std())
    maps /= maps.sum(-1, keepdims=True)
    cube = maps @ spectra.T * np.exp(shade * fields[..., 3:] / fields.std())
    return cube + 5 * rng.normal(size=cube.shape), spectra, maps


def maps_of(fit):
    return np.stack([host(a) @ host(g)[..., 0] @ host(b).T for g, (a, b, _) in fit.blocks], -1)


def matched(found, spectra):
    """For each true spectrum, the number of the nearest found, and their angle."""
    a, b = (s / np.linalg.norm(s, axis=0) for s in (spectra, host(found)))
    angles = np.arccos(np.minimum(a.T @ b, 1))
    pairs = linear_sum_assignment(angles)
    return pairs[1], angles[pairs]


@pytest.mark.parametrize(
    "options",
    [
        {},
        slow({"mask": ~np.isnan(with_holes(np.zeros((28, 26, 30)), 0.3))}),
        slow({"noise": 2}),
        slow({"likelihood": "student"}),
        slow({"constraints": ["normal", "normal", "nonneg"]}),
        slow({"inference": "sampling", "n_draws": 20, "n_chains": 2}),
    ],
)
@pytest.mark.filterwarnings("ignore::tensorly_pbtd.ConvergenceWarning")
def test_spectra_and_maps_in_their_own_units(options):
    cube, spectra, maps = scene()
    fit = pbtd(cube, **QUICK, **options)
    order = matched(fit.factors[2], spectra)[0]
    assert error(host(fit.factors[2])[:, order], spectra) < 0.02
    assert np.abs(maps_of(fit)[..., order] - maps).mean() < 0.03
    assert np.abs(maps_of(fit).sum(-1) - 1).max() < 0.03
    assert error(fit, cube) < 0.06
    if "inference" not in options:
        assert np.diff(fit.elbo_history).min() > -1e-6


def test_shade_does_not_turn_the_spectra_or_break_the_sum():
    cube, spectra, _ = scene(shade=0.15)
    fit = pbtd(cube, **QUICK)
    assert matched(fit.factors[2], spectra)[1].max() < 0.03
    assert np.abs(maps_of(fit).sum(-1) - 1).mean() < 0.03 and maps_of(fit).min() >= 0


@pytest.mark.slow
def test_the_spectra_may_be_in_any_mode_or_given():
    cube, spectra, _ = scene()
    fit = pbtd(cube.transpose(2, 0, 1), **QUICK | {"rank": (1, 8, 8), "sum_to_one": 0})
    assert matched(fit.factors[0], spectra)[1].max() < 0.02
    library = (None, [np.ones((28, 3)), np.ones((26, 3)), 7 * spectra])
    assert error(pbtd(cube, init=library, **QUICK).factors[2], spectra) < 0.005


def test_corners_are_found_where_no_pixel_is_pure(rng):
    shares, corners = rng.dirichlet(np.ones(3), 3000), np.eye(3) + 0.3
    pixels = shares[shares.max(1) < 0.8] @ corners
    pixels += 0.003 * rng.normal(size=pixels.shape)
    inner = (0.65 * np.eye(3) + 0.35 / 3) @ corners
    np.testing.assert_allclose(simplex.enclosing(pixels, inner, 0.003), corners, atol=0.02)


@pytest.mark.parametrize("rank", [(3, 3, 1), slow((3, 4, 1))])
def test_one_nonneg_gives_nonnegative_maps(rank, rng):
    maps = np.stack([rng.random((14, 3)) ** 3 @ rng.random((3, 13)) ** 3 for _ in range(2)], -1)
    signal = maps @ rng.random((2, 9))
    tensor = signal + 0.03 * signal.std() * rng.normal(size=signal.shape)
    fit = pbtd(tensor, rank, n_blocks=2, constraints="nonneg", tol=1e-5, random_state=0)
    assert host(fit.core).min() >= 0 and maps_of(fit).min() >= 0
    assert error(fit, signal) < 0.02


def test_the_closure_term_against_monte_carlo_and_in_the_updates(rng):
    model = model_of("nonneg")
    closure = Closure((5, 4, 6), 2, 30.0)
    model = replace(model, core=DiagonalCore(model.core.prior), closure=closure)
    _, data, state = small_problem(model, closure.shape, [(2, 2, 1)] * 2, 0, rng)
    elbos = [(state := sweep(state, data, model)).elbo for _ in range(10)]
    assert np.diff(elbos).min() > -1e-9

    def drawn(mean, variance):  # a sum of squares needs only two moments
        return mean + np.sqrt(variance) * rng.normal(size=(20_000, *mean.shape))

    a, b = (drawn(q.mean, q.rows) for q in state.factors[:2])
    weights = drawn(state.core.mean, state.core.variance)[:, [0, 3, 4, 7]]
    costs = 15 * np.sum((np.einsum("nir,njr,nr->nij", a, b, weights) - 1) ** 2, axis=(1, 2))
    found = closure.bound(state.structure, state.factors, state.core)
    assert found == pytest.approx(-costs.mean(), rel=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rank": "auto", "n_blocks": None}, "rank one in that mode"),
        ({"sum_to_one": 0}, "rank one in that mode"),
        ({"sum_to_one": 3}, "sum_to_one"),
        ({"n_blocks": 31}, "31 materials"),
        ({"center": 0}, "center"),
        ({"likelihood": "poisson"}, "poisson"),
        ({"constraints": "normal"}, "non-negative spectra"),
        ({"init": (None, [np.ones((n, 3)) for n in (28, 26, 30)])}, "independent"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        pbtd(scene()[0], **QUICK | options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_blank_scene():
    options = QUICK | {"rank": (2, 2, 1), "n_iter_max": 20}
    fit = pbtd(np.full((9, 8, 5), 2.0), **options)
    assert error(fit, np.full((9, 8, 5), 2.0)) < 0.01 and np.isfinite(fit.elbo)
    with pytest.raises(ValueError, match="zero"):
        pbtd(np.zeros((9, 8, 5)), **options)


def test_the_plot_shows_each_spectrum_beside_its_map():
    plt = pytest.importorskip("matplotlib.pyplot")
    fit = pbtd(scene()[0], **QUICK | {"tol": 1e-2})
    figure = fit.plot()
    for t in range(3):
        spectrum, image = figure.axes[2 * t : 2 * t + 2]
        np.testing.assert_allclose(spectrum.lines[0].get_ydata(), host(fit.factors[2])[:, t])
        np.testing.assert_allclose(image.images[0].get_array(), maps_of(fit)[..., t], atol=1e-12)
    plt.close(figure)


def test_shade_is_not_taken_for_a_dark_material(rng, tmp_path):
    _, spectra, maps = scene()
    spectra, light = spectra * [1, 1, 0.15], np.where(np.arange(26) < 9, 0.4, 1.0)[:, None]
    cube = maps @ spectra.T * light + rng.normal(size=(28, 26, 30))
    mb.save_decomposition(tmp_path / "fit.mat", pbtd(cube, **QUICK))
    fit = mb.load_decomposition(tmp_path / "fit.mat")
    order, equal_peaks = matched(fit.factors[2], spectra)[0], maps * spectra.max(0)
    shares = np.moveaxis(host(fit.matrices()), 0, 2)[..., order]
    assert np.abs(shares - equal_peaks / equal_peaks.sum(2, keepdims=True))[:, :9].mean() < 0.04
    assert (
        error(fit.predict(), cube) < 0.08
        and np.ptp(host(fit.factors[2]).max(0)) < 0.01 * cube.max()
    )
    assert (
        np.corrcoef(host(fit.brightness).ravel(), (equal_peaks.sum(2) * light.T).ravel())[0, 1]
        > 0.99
    )


def test_the_dark_bands_of_a_varying_scene_stay_dark(rng):
    _, spectra, maps = scene(contrast=6)
    spectra[:, 2] = np.where(np.arange(30) < 10, 150.0, 1.0)
    variation = 60 * maps[..., :1] * rng.normal(size=(28, 26, 1)) * np.sin(np.arange(30))
    fit = pbtd(maps @ spectra.T + variation + rng.normal(size=(28, 26, 30)), **QUICK)
    order = matched(fit.factors[2], spectra)[0]
    dark, std = (host(x)[:, order[2]] for x in (fit.factors[2], fit.posterior.factor_stds[2]))
    assert np.all(std <= 0.6 * dark + 0.002 * dark.max())
    assert std[10:].min() < 0.9 * std[:10].min()


def test_a_scene_without_pure_pixels_warns(rng):
    spectra, maps = scene()[1], rng.dirichlet(np.ones(3), 3000)
    cube = maps[maps.max(1) < 0.75][:900].reshape(30, 30, 3) @ spectra.T + rng.normal(
        size=(30, 30, 30)
    )
    with pytest.warns(UserWarning, match="no pure pixels"):
        assert matched(pbtd(cube, **QUICK).factors[2], spectra)[1].max() < 0.05


def test_the_materials_are_counted_and_exact_mixtures_have_no_brightness():
    fit = pbtd(scene()[0], ("auto", "auto", 1), max_rank=6, sum_to_one=2, random_state=0)
    assert fit.block_ranks == ((6, 6, 1),) * 3 and fit.brightness is None


def test_shares_against_scipy(rng):
    from scipy.optimize import nnls

    corners, pixels = 1e-8 * (1 + rng.random((5, 6))), 1e-8 * rng.random((200, 6))
    expected = [nnls(1e8 * corners.T, 1e8 * pixel)[0] for pixel in pixels]
    np.testing.assert_allclose(simplex.shares(pixels, corners), expected, atol=1e-8)


@pytest.mark.slow
def test_typical_pixels_on_samson(data_folder):
    truth = np.load(data_folder / "studies" / "samson_truth.npz")
    cube = host(mb.load_tensor(data_folder / "real" / "samson.mat", "V")).T.reshape(
        95, 95, -1, order="F"
    )
    fit = pbtd(cube, (20, 20, 1), sum_to_one=2, random_state=0)
    order, angles = matched(fit.factors[2], truth["spectra"])
    assert angles.mean() < 0.025 and len(fit.block_ranks) == 3
    assert np.sqrt(np.mean((maps_of(fit)[..., order] - truth["abundances"]) ** 2)) < 0.07


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("light", "dark_material"), [(0.0, False), (0.05, False), (0.05, True)])
def test_shadow_has_no_say_in_the_count_but_a_dark_material_has(light, dark_material, rng):
    centres = [0.2, 0.5, 0.8]
    spectra = np.exp(-(((np.linspace(0, 1, 40)[:, None] - centres) / 0.9) ** 2))
    scene = rng.dirichlet([0.2] * 3, (32, 32)) @ spectra.T
    if dark_material:
        scene[:8] = 1 + np.sin(np.arange(40))
    scene[:8] *= light
    scene = 1e5 * rng.normal(scene, 0.005)
    fit = pbtd(scene, (2, 2, 1), sum_to_one=2, n_iter_max=2, random_state=0)
    assert fit.rank_probabilities[3 + dark_material] > (0.05 if dark_material else 0.6)
    assert len(fit.block_ranks) >= 3
