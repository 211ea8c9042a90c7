import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
from tensorly_pbtd import pbtd, pcp, ptucker
from tests.support import error, host, with_holes


def three_models(tensor):
    """With four columns a mode, each structure contains the one before."""
    options = {"tol": 1e-4, "random_state": 0}
    return (
        pcp(tensor, 4, **options),
        pbtd(tensor, 2, n_blocks=2, **options),
        ptucker(tensor, 4, **options),
    )


@pytest.mark.parametrize(("name", "most"), [("indian_pines", 0.1), ("covid19_serology", 0.45)])
def test_tensorlys_data_sets(name, most):
    errors = [
        fit.relative_error for fit in three_models(getattr(tl.datasets, f"load_{name}")().tensor)
    ]
    assert max(errors) < most and errors[2] < min(errors[:2])


def test_flow_injection(shared_data):
    tensor = mb.load_tensor(shared_data / "real" / "fia.mat")
    assert max(error(fit, tensor) for fit in three_models(tensor)) < 0.06
    assert error(ptucker(tensor, (12, 12, 12), random_state=0), tensor) <= 0.0033


@pytest.fixture
def amino(shared_data):
    return [host(mb.load_tensor(shared_data / "real" / "claus.mat", name)) for name in ("X", "y")]


@pytest.mark.parametrize(("rank", "constraints"), [(8, None), (6, "nonneg")])
def test_amino_acid_concentrations(amino, rank, constraints):
    tensor, known = amino
    scores = host(pcp(tensor, rank, constraints=constraints, random_state=0).prune().factors[0])
    assert np.corrcoef(known.T, scores.T)[:3, 3:].max(1).min() > 0.99


@pytest.mark.parametrize("missing", [0, 0.5])
def test_a_sample_that_was_left_out(amino, missing):
    tensor, known = amino
    fit = pcp(tensor[:4], 3, random_state=0)
    calibration = np.linalg.lstsq(host(fit.factors[0]), known[:4])[0]
    scores = host(fit.transform(with_holes(tensor[4], missing)))
    np.testing.assert_allclose(scores @ calibration, known[4:], rtol=0.1)
