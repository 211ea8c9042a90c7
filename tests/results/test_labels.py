import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tensorly_pbtd import pcp, random_btd
from tests.support import host


@pytest.fixture(scope="module")
def labelled():
    tensor = host(random_btd((6, 6, 6), 1, n_blocks=2, snr_db=30, random_state=0)[0])
    coords = {"trial": np.arange(6), "site": list("abcdef"), "lag": np.arange(6).astype("m8[ms]")}
    tensor = xr.DataArray(tensor, coords)
    return tensor, pcp(tensor, 2, constraints={"lag": "normal"}, random_state=0)


def test_modes_go_by_name(labelled):
    tensor, fit = labelled
    assert fit.posterior.factors[2].family == "normal"
    np.testing.assert_allclose(host(fit.transform(tensor, "site")), host(fit.factors[1]), atol=1e-3)
    np.testing.assert_allclose(host(fit.transform(tensor[4])), host(fit.factors[0])[4:5], atol=1e-3)
    assert fit.transform(tensor.assign_coords(trial=np.arange(6) + 10)).shape == (6, 2)


def test_new_slices_must_line_up(labelled):
    tensor, fit = labelled
    for turned in (tensor.transpose("trial", "lag", "site"), tensor[0].T):
        with pytest.raises(ValueError, match="Transpose it"):
            fit.transform(turned)
    for name in ("site", "lag"):
        turned = tensor.isel({name: slice(None, None, -1)})
        np.testing.assert_allclose(host(fit.transform(turned)), host(fit.transform(tensor)))
        with pytest.raises(ValueError, match=f"coordinates along '{name}' differ"):
            fit.transform(tensor.isel({name: [0, 1, 2, 3, 4, 4]}))


def test_an_empty_new_slice_warns(labelled):
    with pytest.warns(UserWarning, match="nothing observed in 1 of its slices"):
        labelled[1].transform(np.full((6, 6), np.nan))


STEPS = np.arange(6)
GRID = np.linspace(250.1, 251.3, 6)
DAYS = np.datetime64("2025-01-01") + STEPS


def transform_between(labelled, fitted, given):
    tensor = labelled[0].assign_coords(site=fitted)
    fit = pcp(tensor, 2, init=labelled[1], random_state=0)
    return fit.transform(tensor.assign_coords(site=given))


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (20250000 + STEPS, 20250001 + STEPS),
        (20250000 + STEPS, 20250001.0 + STEPS),
        (20250000.0 + 1000 * STEPS, 20250001.0 + 1000 * STEPS),
        (20250000 + 100 * STEPS, np.float32(20250002 + 100 * STEPS)),
        (2**62 + 4096 * STEPS, 2**62 + 4096 * STEPS + 1),
        (2**62 + 4096 * STEPS + 1, 2.0**62 + 4096 * STEPS),
        ([10**30 + n for n in range(6)], [10**30 + n + 1 for n in range(6)]),
        (1.7e9 + 0.25 + 3600 * STEPS, 1.7e9 + 0.75 + 3600 * STEPS),
        (5000 + STEPS / 1000, 5000.001 + STEPS / 1000),
        (DAYS.astype("M8[s]"), DAYS + np.timedelta64(1, "ms")),
        (list("abcdef"), [f"{letter}2" for letter in "abcdef"]),
    ],
)
def test_labels_that_are_close_are_not_the_same(labelled, fitted, given):
    with pytest.raises(ValueError, match="coordinates along 'site' differ"):
        transform_between(labelled, fitted, given)


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (GRID, np.float32(GRID)),
        (np.float32(GRID).astype(float), GRID),
        (1e7 / GRID, (1e7 / GRID).round(2)),
        (1e7 * GRID, np.float32(1e7 * GRID)),
        (20250000 + STEPS, 20250000.0 + STEPS),
        (DAYS.astype("M8[s]"), DAYS.astype("M8[ns]")),
        (list("abcdef"), np.array(list("abcdef"), "U9")),
    ],
)
def test_the_same_labels_in_another_type_are_accepted(labelled, fitted, given):
    assert transform_between(labelled, fitted, given).shape == (6, 2)


def test_tables_must_line_up(labelled):
    tensor, fit = labelled
    frame, expected = tensor[4].to_pandas(), host(fit.transform(tensor[4]))
    for same in (frame, [frame], frame.rename_axis(None), pd.DataFrame(frame.to_numpy())):
        np.testing.assert_allclose(host(fit.transform(same)), expected)
    for turned in (frame[::-1], [frame[::-1]]):
        np.testing.assert_allclose(host(fit.transform(turned)), expected)
    with pytest.raises(ValueError, match="coordinates along 'site' differ"):
        fit.transform(frame.rename_axis(None).rename(index={"a": "z"}))


def test_a_fit_of_tables_with_default_labels(labelled):
    frames = [pd.DataFrame(matrix) for matrix in labelled[0].values]
    fit = pcp(frames, 2, random_state=0)
    assert fit.transform(frames[0]).shape == (1, 2)
    turned = fit.transform(frames[0].iloc[:, ::-1])
    np.testing.assert_allclose(host(turned), host(fit.transform(frames[0])))
