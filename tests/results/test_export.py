import copy

import numpy as np
import pytest
import xarray as xr

from tensorly_pbtd import pbtd, pcp, random_btd
from tests.support import host

X = xr.DataArray(
    host(random_btd((7, 6, 5), [(2, 2, 1), (1, 1, 1)], snr_db=30, random_state=0)[0]),
    {"subject": list("abcdefg"), "component": np.arange(6) / 2},
    ["subject", "component", "time"],
)


@pytest.fixture(scope="module", params=["cp", "btd"])
def fit(request):
    if request.param == "cp":
        return pcp(X, 3, random_state=0)
    return pbtd(X, [(2, 2, 1), (1, 1, 1)], random_state=0)


def test_tables(fit):
    frames = fit.to_pandas()
    assert [frame.index.name for frame in frames] == list(X.dims)
    assert list(frames[0].index) == list("abcdefg") and list(frames[2].index) == list(range(5))
    for frame, mean, std in zip(frames, fit.factors, fit.posterior.factor_stds, strict=True):
        np.testing.assert_array_equal(frame.filter(regex=r"\d$"), host(mean))
        np.testing.assert_array_equal(frame.filter(regex=" std$"), host(std))
        frame.iloc[:] = 0
    assert fit.to_pandas()[0].to_numpy().any()


def test_a_dataset_rebuilds_the_tensor_and_can_be_saved(fit, tmp_path):
    fit.to_xarray().to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    dataset = xr.load_dataset(tmp_path / "fit.nc", engine="h5netcdf")
    core = dataset["weights" if "weights" in dataset else "core"]
    rebuilt = xr.dot(core, *(dataset[f"{name}_loadings"] for name in X.dims), dim=core.dims)
    xr.testing.assert_allclose(rebuilt.transpose(*X.dims), X.copy(data=host(fit.predict())))
    np.testing.assert_array_equal(dataset.time_loadings_std, host(fit.posterior.factor_stds[2]))
    assert dataset.attrs["elbo"] == fit.elbo


def test_a_changed_result_is_refused(fit):
    changed = copy.deepcopy(fit)
    changed.factors[0] = 2 * changed.factors[0]
    for method in (changed.to_pandas, changed.to_xarray):
        with pytest.raises(ValueError, match="changed after the fit"):
            method()
