"""Files of format version 3, and their pickles, must load for good. Never write them again."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat
from tests.support import host

FIXTURES = Path(__file__).parents[1] / "fixtures"
PICKLES = Path(__file__).parents[2] / "fixtures" / "format_3"

# Taken from the results before they were saved: one entry's prediction and interval.
PINNED = {
    "exposure_v7": [37.5616, 35.6311, 39.5683],
    "offsets_v7": [1.90113, 1.87608, 1.92618],
    "bootstrap_v7": [0.02089303, 0.01664813, 0.02513792],
    "shaded_v7": [0.3432846, 0.3422936, 0.3442757],
}
# The same for one entry of the second data set or run: its mean and standard deviation.
COMPOUND = {"coupled_v7": [-0.2595767, 0.01442744], "parafac2_v7": [-0.06121845, 0.005049296]}


@pytest.mark.parametrize("name", PINNED)
def test_pinned_values(name):
    pickled = pickle.loads((PICKLES / f"{name}.pickle").read_bytes())
    for fit in (pickled, mb.load_decomposition(FIXTURES / f"{name}.mat")):
        found = fit.predict([(1, 2, 3)]), *fit.interval(indices=[(1, 2, 3)])
        assert [host(value)[0] for value in found] == pytest.approx(PINNED[name], rel=1e-5)


@pytest.mark.parametrize("name", COMPOUND)
def test_pinned_values_of_coupled_and_shifted_results(name):
    pickled = pickle.loads((PICKLES / f"{name}.pickle").read_bytes())
    for fit in (pickled, mb.load_decomposition(FIXTURES / f"{name}.mat")):
        mean, std = (
            fit.predict(return_std=True)[1]
            if "coupled" in name
            else (p[1] for p in fit.predict(True))
        )
        assert [host(mean)[2, 3], host(std)[2, 3]] == pytest.approx(COMPOUND[name], rel=1e-5)


@pytest.mark.parametrize("name", [*PINNED, *COMPOUND])
def test_we_still_write_the_same_documented_fields(name, path):
    mb.save_decomposition(path, mb.load_decomposition(FIXTURES / f"{name}.mat"))
    with open_mat(path) as new, open_mat(FIXTURES / f"{name}.mat") as old:
        ours, theirs = ({at: node.describe() for at, node in file.walk()} for file in (new, old))
        assert ours == theirs and new.read("pbtd.format_version") == 3
    manual = (FIXTURES.parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    fields = {at.split(".")[-1].split("{")[0] for at in ours if at.startswith("pbtd.")}
    assert {field for field in fields if f"`{field}`" not in manual} == set()


@pytest.mark.parametrize(
    ("change", "message"),
    [({"exposure": np.ones((2, 2))}, "exposure is 2x2"), ({"ceiling": -1.0}, "ceiling holds")],
)
def test_damaged_fields_are_refused(path, edit, change, message):
    path.write_bytes((FIXTURES / "exposure_v7.mat").read_bytes())
    with edit() as variables:
        variables["pbtd"]["likelihood"].update(change)
    with pytest.raises(mb.MatFileError, match=message):
        mb.load_decomposition(path)
