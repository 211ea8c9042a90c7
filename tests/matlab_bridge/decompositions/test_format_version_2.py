"""Files of format version 2, and their pickles, must load for good. Never write them again."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat
from tests.support import host

pytestmark = pytest.mark.filterwarnings("error")
FIXTURES = Path(__file__).parents[1] / "fixtures"
PICKLES = Path(__file__).parents[2] / "fixtures" / "format_2"

# Taken from the results before they were saved: the likelihood, its parameters, the ELBO, and
# one entry's prediction and interval.
PINNED = {
    "student_pairs_v7": ("student", {"dof": 200}, 95.879082, [-0.00105604, -0.0513739, 0.0492618]),
    "counts_v7": ("negative_binomial", {"dispersion": 335.2257}, -294.291033, [0.560283, 0, 2]),
}


@pytest.mark.parametrize("name", PINNED)
@pytest.mark.parametrize("pickled", [False, True])
def test_pinned_values(name, pickled):
    likelihood, parameters, elbo, values = PINNED[name]
    if pickled:
        fit = pickle.loads((PICKLES / f"{name}.pickle").read_bytes())
    else:
        fit = mb.load_decomposition(FIXTURES / f"{name}.mat")
    assert (fit.likelihood, fit.elbo) == (likelihood, pytest.approx(elbo))
    assert fit.likelihood_parameters == pytest.approx(parameters)
    found = fit.predict([(1, 2, 3)]), *fit.interval(indices=[(1, 2, 3)], noise=True)
    assert [host(value)[0] for value in found] == pytest.approx(values, rel=1e-5)


@pytest.mark.parametrize("name", PINNED)
def test_we_still_write_the_same_documented_fields(name, path):
    mb.save_decomposition(path, mb.load_decomposition(FIXTURES / f"{name}.mat"))
    with open_mat(path) as new, open_mat(FIXTURES / f"{name}.mat") as old:
        ours, theirs = ({at: node.describe() for at, node in file.walk()} for file in (new, old))
        assert ours == theirs and new.read("pbtd.format_version") == 2
    manual = (FIXTURES.parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    fields = {at.split(".")[-1].split("{")[0] for at in ours if at.startswith("pbtd.")}
    assert {field for field in fields if f"`{field}`" not in manual} == set()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "cauchy"}, "name is 'cauchy'"),
        ({"link": "logit"}, "link does not belong"),
        ({"parameters": {"power": 1.0}}, "dof is missing"),
        ({"sigma": np.ones((2, 2))}, "sigma is 2x2"),
        ({"sigma_unit": np.zeros((0, 0))}, "sigma_unit is empty"),
    ],
)
def test_a_damaged_likelihood_is_refused(path, edit, change, message):
    path.write_bytes((FIXTURES / "student_pairs_v7.mat").read_bytes())
    with edit() as variables:
        variables["pbtd"]["likelihood"].update(change)
    with pytest.raises(mb.MatFileError, match=message):
        mb.load_decomposition(path)


def test_octave_rebuilds_the_noise_and_saves_it_again(path, octave):
    path.write_bytes((FIXTURES / "student_pairs_v7.mat").read_bytes())
    code = """load data.mat; q = pbtd.likelihood;
        precision = pbtd.noise{1}.precision .* shiftdim(pbtd.noise{2}.precision, -1);
        expected = q.sigma / q.sigma_unit ./ sqrt(precision);
        printf('%g', max(abs(expected(:) ./ pbtd.noise_std(:) - 1))); save -v7 again.mat pbtd"""
    assert float(octave(code)) < 1e-12
    again = mb.load_decomposition(path.with_name("again.mat"))
    assert again.summary() == mb.load_decomposition(path).summary()


@pytest.mark.parametrize("pickled", [False, True])
def test_smooth_modes(pickled):
    if pickled:
        fit = pickle.loads((PICKLES / "smooth_v7.pickle").read_bytes())
    else:
        fit = mb.load_decomposition(FIXTURES / "smooth_v7.mat")
    assert fit.smooth == (2,)
    assert fit.posterior.factors[2].correlation_length == pytest.approx([161.531], rel=1e-5)
    assert host(fit.predict([(1, 2, 3)]))[0] == pytest.approx(0.273154, rel=1e-5)
