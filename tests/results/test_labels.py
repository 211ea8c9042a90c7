import numpy as np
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
        with pytest.raises(ValueError, match=f"coordinates along '{name}' differ"):
            fit.transform(tensor.isel({name: slice(None, None, -1)}))


def test_an_empty_new_slice_warns(labelled):
    with pytest.warns(UserWarning, match="nothing observed in 1 of its slices"):
        labelled[1].transform(np.full((6, 6), np.nan))
