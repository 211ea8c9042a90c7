"""Scores in the data's units, and the coordinates that go with them."""

import numpy as np
import pytest
import xarray as xr

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp
from tensorly_pbtd.results.amounts import measure_blocks
from tests.support import host, nonnegative_cp, uniform_cp

TENSOR, SIGNAL, FACTORS = nonnegative_cp((9, 12, 10), 2, 0.002)
SIZES = np.geomspace(1e3, 1e6, 9)[:, None, None]


@pytest.mark.parametrize("scale", [None, 0, 2])
def test_fmax_is_the_peak_of_each_component_in_each_sample(scale):
    fit = pcp(SIZES * TENSOR, 2, scale=scale, constraints="nonneg", noise=[0], random_state=0)
    parts = np.einsum("ir,jr,kr->irjk", *FACTORS)
    peaks = parts.max((2, 3)) * SIGNAL.max() / parts.sum(1).max()
    found = host(fit.fmax()) / SIZES[:, 0]
    assert (
        min(np.abs(found - peaks[:, order]).max() for order in ([0, 1], [1, 0]))
        < 0.01 * peaks.max()
    )
    assert np.array_equal(fit.to_xarray().fmax, host(fit.fmax()))


def test_unscaled_scores_rebuild_the_data():
    fit = pcp(SIZES * TENSOR, 2, scale=0, random_state=0)
    frame = fit.to_pandas()[0]
    scores = frame[["component 0 unscaled", "component 1 unscaled"]].to_numpy()
    rebuilt = np.einsum("r,ir,jr,kr->ijk", host(fit.weights), scores, *map(host, fit.factors[1:]))
    np.testing.assert_allclose(rebuilt, host(fit.predict()))
    assert np.array_equal(frame["component 1 fmax std"], host(fit.fmax(return_std=True)[1])[:, 1])


def test_a_block_is_measured_by_its_norm():
    fit = pbtd(1e4 * TENSOR, (1, 2, 2), random_state=0)
    norms = np.linalg.norm(host(fit).reshape(9, -1), axis=1)
    np.testing.assert_allclose(np.abs(measure_blocks(fit._fit, 0)[0][:, 0]), norms)


def test_coordinates_reach_every_export(tmp_path, rng):
    further = {
        "treatment/arm": rng.permutation(["=a", "b", "\xe9"] * 3),
        "dose": rng.random(9),
        "day": np.datetime64("2020-01-01", "ns") + rng.permutation(9) * np.timedelta64(1, "D"),
    }
    cube = xr.DataArray(TENSOR, {k: ("who", v) for k, v in further.items()}, ["who", "a", "b"])
    for tensor in (cube, list(cube.assign_coords(who=np.arange(9)[::-1]))):
        mb.save_decomposition(tmp_path / "fit.mat", pcp(tensor, 2, random_state=0))
        fit = mb.load_decomposition(tmp_path / "fit.mat")
        frame, dataset = fit.to_pandas()[0], fit.to_xarray()
        assert np.array_equal(frame["treatment/arm"], further["treatment/arm"])
        assert np.array_equal(dataset["treatment_arm"], further["treatment/arm"])
        assert np.array_equal(dataset["day"], further["day"])
        assert fit.to_pandas()[1].shape[1] == 4


def test_the_wines_of_chasselas(data_folder):
    study = np.load(data_folder / "studies" / "chasselas.npz")
    fit = pcp(study["X"], 4, scale=0, constraints="nonneg", random_state=0)
    assert np.corrcoef(host(fit.fmax()).T, study["reference_fmax"].T)[:4, 4:].max(0).min() > 0.99


def test_unscaled_loadings_have_unscaled_bars(rng):
    """Each sample is in a unit of its own, and its bar is the same share of its value."""
    units = 10.0 ** rng.uniform(-6, 6, (12, 1, 1))
    table = pcp(units * uniform_cp(0)[0], 2, scale=0, random_state=0).to_pandas()[0]
    share = table["component 0 std"] / table["component 0"]
    unscaled = table["component 0 unscaled std"] / table["component 0 unscaled"]
    np.testing.assert_allclose(unscaled, share)


def test_peak_intensities_have_bars_of_the_size_of_their_errors():
    errors = []
    for seed in range(4):
        tensor, _, (scores, *loadings) = nonnegative_cp((20, 15, 12), 2, 0.1, seed)
        peaks = 1e8 * scores * loadings[0].max(0) * loadings[1].max(0)
        mean, std = map(host, pcp(1e8 * tensor, 2, random_state=0).fmax(return_std=True))
        order = (np.corrcoef(peaks.T, mean.T)[:2, 2:]).argmax(1)
        errors.append((mean[:, order] - peaks) / std[:, order])
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4
