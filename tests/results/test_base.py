"""What every result has, whatever its model."""

import copy
from collections.abc import Mapping

import numpy as np
import pytest

from tensorly_pbtd import pbtd, pcoupled, pcp, pparafac2
from tensorly_pbtd.results.base import ChangedResultError, Result
from tests.support import host, uniform_cp

X = 1e6 * uniform_cp(0)[0]
FITS = {
    "cp": lambda: pcp(X, 2, random_state=0),
    "btd": lambda: pbtd(X, 1, n_blocks=2, random_state=0),
    "parafac2": lambda: pparafac2(X, 2, random_state=0),
    "coupled": lambda: pcoupled({"a": X[..., :4], "b": X[..., 4:]}, 2, random_state=0),
}


@pytest.fixture(scope="module", params=FITS)
def fit(request):
    return FITS[request.param]()


def test_it_has_each_member_of_a_cp_result_or_refuses_it_by_name(fit):
    assert isinstance(fit, Result)
    members = {name for name in dir(FITS["cp"]()) if name[0] != "_"} - set(dir(Mapping))
    assert len(members) > 35
    for name in members:
        if not hasattr(fit, name):
            with pytest.raises(NotImplementedError, match=rf"{type(fit).__name__} has no {name}\."):
                getattr(fit, name)


def test_changed_factors_are_never_paired_with_old_moments(fit):
    changed = copy.deepcopy(fit)
    owner = changed if hasattr(changed, "factors") else changed["b"]
    owner.factors[0] = 2 * owner.factors[0]
    for use in (changed.predict, changed.interval, lambda: changed.posterior):
        with pytest.raises(ChangedResultError):
            use()
    assert "changed since the fit" in changed.summary() and "changed" not in fit.summary()


@pytest.mark.parametrize("model", ["parafac2", "coupled"])
def test_indices_are_not_mistaken_for_a_switch(model):
    fit = FITS[model]()
    with pytest.raises(TypeError, match=r"noise must be True or False.*no indices"):
        fit.interval(0.9, (0, 1, 2))
    assert repr(fit.interval(0.9, 1)) == repr(fit.interval(0.9, noise=True))


def test_every_model_gives_the_same_peak_intensities():
    peaks = np.sort(host(FITS["cp"]().fmax()).sum(0))
    coupled = FITS["coupled"]().fmax()
    largest = np.maximum(host(coupled["a"]), host(coupled["b"]))
    np.testing.assert_allclose(np.sort(largest.sum(0)), peaks, rtol=0.05)


def test_the_noise_is_in_the_datas_units_when_the_scaled_mode_has_one_slice():
    tensor = X[..., :1]
    scaled, plain = (pcp(tensor, 2, scale=mode, random_state=0) for mode in (2, None))
    assert scaled.noise_std == pytest.approx(plain.noise_std, rel=0.05)
