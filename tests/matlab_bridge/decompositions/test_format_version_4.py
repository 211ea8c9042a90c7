"""Files of format version 4, and their pickles, must load for good. Never write them again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat
from tests.support import host

FIXTURES = Path(__file__).parents[1] / "fixtures"
PICKLES = Path(__file__).parents[2] / "fixtures" / "format_4"

# Taken from the results before they were saved: the first rival's share and second weight, and any
# probability of no source at all.
PINNED = {"rivals_v7": [0.375, 0.9832086, 0.008277508], "parafac2_rivals_v7": [0.375, -1.051124]}


@pytest.mark.parametrize("name", PINNED)
def test_pinned_values(name):
    pickled = pickle.loads((PICKLES / f"{name}.pickle").read_bytes())
    for fit in (pickled, mb.load_decomposition(FIXTURES / f"{name}.mat")):
        # TensorLy builds a container only from arrays of its active backend.
        with tl.backend_context("numpy" if fit is pickled else tl.get_backend()):
            rival = fit.rivals[0]
        found = [rival.share, host(rival.decomposition.weights)[1]]
        if fit.rank_probabilities:
            found.append(fit.rank_probabilities[0])
        assert found == pytest.approx(PINNED[name], rel=1e-5)


@pytest.mark.parametrize("name", PINNED)
def test_we_still_write_the_same_documented_fields(name, path):
    mb.save_decomposition(path, mb.load_decomposition(FIXTURES / f"{name}.mat"))
    with open_mat(path) as new, open_mat(FIXTURES / f"{name}.mat") as old:
        ours, theirs = ({at: node.describe() for at, node in file.walk()} for file in (new, old))
        assert ours == theirs and new.read("pbtd.format_version") == 4
    manual = (FIXTURES.parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    fields = {at.split(".")[-1].split("{")[0] for at in ours if at.startswith("pbtd.")}
    assert {field for field in fields if f"`{field}`" not in manual} == set()


@pytest.mark.parametrize(
    ("table", "message"), [([[0, 0.5], [1, 0.4]], "sum to one"), ([[1, 0.5], [1, 0.5]], "rising")]
)
def test_damaged_probabilities_are_refused(path, edit, table, message):
    path.write_bytes((FIXTURES / "rivals_v7.mat").read_bytes())
    with edit() as variables:
        variables["pbtd"]["rank_probabilities"] = np.array(table)
    with pytest.raises(mb.MatFileError, match=message):
        mb.load_decomposition(path)
