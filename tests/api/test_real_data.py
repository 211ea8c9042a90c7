import numpy as np
import pytest
import tensorly as tl
from tensorly.decomposition import parafac, tucker

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp, ptucker
from tests.support import error, host, slow, with_holes


def three_models(tensor):
    """With four columns a mode, each structure contains the one before."""
    options = {"tol": 1e-4, "random_state": 0}
    return (
        pcp(tensor, 4, **options),
        pbtd(tensor, 2, n_blocks=2, **options),
        ptucker(tensor, 4, **options),
    )


@pytest.mark.parametrize("name", [slow("indian_pines"), "covid19_serology"])
def test_tensorlys_data_sets(name):
    tensor = host(getattr(tl.datasets, f"load_{name}")().tensor)
    with tl.backend_context("numpy"):
        least = error(tucker(tensor.astype(float), [4] * 3, init="random", random_state=0), tensor)
    errors = [error(fit, tensor) for fit in three_models(tensor)]
    assert errors[2] == pytest.approx(least, rel=0.005)
    assert least < min(errors[:2]) and max(errors) < 1.05 * least


@pytest.mark.slow
def test_flow_injection(data_folder):
    tensor = mb.load_tensor(data_folder / "real" / "fia.mat")
    assert max(error(fit, tensor) for fit in three_models(tensor)) < 0.06
    assert error(ptucker(tensor, (12, 12, 12), random_state=0), tensor) <= 0.0033


@pytest.fixture
def amino(data_folder):
    return [host(mb.load_tensor(data_folder / "real" / "claus.mat", name)) for name in ("X", "y")]


@pytest.mark.parametrize(("rank", "constraints"), [(8, None), (6, "nonneg")])
@pytest.mark.slow
def test_amino_acid_concentrations(amino, rank, constraints):
    tensor, known = amino
    scores = host(pcp(tensor, rank, constraints=constraints, random_state=0).prune().factors[0])
    assert np.corrcoef(known.T, scores.T)[:3, 3:].max(1).min() > 0.99


@pytest.mark.parametrize("missing", [0, 0.5])
def test_a_sample_that_was_left_out(amino, missing):
    tensor, known = amino
    fit = pcp(tensor[:4], 3, random_state=0)
    scores = np.vstack([host(fit.factors[0]), host(fit.transform(with_holes(tensor[4], missing)))])
    with tl.backend_context("numpy"):
        all_five = parafac(tensor, 3, init="random", tol=1e-10, random_state=0).factors[0]
    ours, theirs = (u[4] @ np.linalg.lstsq(u[:4], known[:4])[0] for u in (scores, all_five))
    np.testing.assert_allclose(ours, theirs, rtol=0.02)
    np.testing.assert_allclose(ours, known[4], rtol=0.2)


@pytest.mark.slow
def test_dorrit_with_its_scatter_left_in(data_folder):
    path, good = data_folder / "real" / "dorrit.mat", np.r_[0, 5:27]
    tensor, known = (host(mb.load_tensor(path, name)) for name in ("EEM.data", "Y.data"))
    fit = pcp(tensor[:, ::4], 4, constraints="nonneg", noise=[0, (1, 2)], random_state=0)
    assert np.corrcoef(known[good].T, host(fit.factors[0])[good].T)[:4, 4:].max(1).min() > 0.97
