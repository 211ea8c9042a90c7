"""Files of format version 1 must load for good. Never write these fixtures again."""

from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat

pytestmark = [pytest.mark.usefixtures("no_probe"), pytest.mark.filterwarnings("error")]
FIXTURES = Path(__file__).parents[1] / "fixtures"

# Taken from the results before they were saved: the blocks, the ELBO, and what `measures` lists.
PINNED = {
    "btd_v7": (
        ((2, 3, 2), (1, 1, 1)),
        81.077699,
        [-0.196911, -0.01797059, 0.02586158, 0.005559245, 0.01193789, 0.004829554],
    ),
    "cp_labelled_v7": (
        ((1, 1, 1), (1, 1, 1)),
        213.000838,
        [0.004195636, 0.5493594, 0.05180413, 0.002440504, 0.00995961, 0.02075502],
    ),
    "tucker_single_v73": (
        ((2, 3, 2),),
        -62.282883,
        [-0.1157807, -0.0006040574, 0.2531804, 0.0256039, 0.1067665, 0.04228565],
    ),
    "sampled_v73": (
        ((2, 2, 1),),
        None,
        [-0.05973245, -0.1170194, 0.7395859, 0.07564416, 0.2729368, 0.3985272],
    ),
    "least_squares_v7": (((2, 3, 2), (1, 1, 1)), None, [-0.196991, 0.3148798, 0.02585204]),
}


def measures(fit):
    core = tl.to_numpy(fit[0])
    yield fit.to_tensor()[1, 2, 3]
    yield core[1] if core.ndim == 1 else core[0, 1, 0]
    yield fit.relative_error
    if hasattr(fit, "posterior"):
        yield fit.predict([(1, 2, 3)], return_std=True)[1][0]
        yield np.ravel(np.asarray(fit.noise_std))[-1]
        yield fit.posterior.factor_stds[1][2, 1]


@pytest.mark.parametrize("name", PINNED)
def test_pinned_values(name):
    ranks, elbo, values = PINNED[name]
    fit = mb.load_decomposition(FIXTURES / f"{name}.mat")
    assert fit.block_ranks == ranks
    assert getattr(fit, "elbo", None) == pytest.approx(elbo, abs=1e-6)
    assert [float(value) for value in measures(fit)] == pytest.approx(values, rel=1e-5)
    assert tl.to_numpy(fit.factors[0]).dtype == ("float32" if "single" in name else "float64")


def test_pinned_labels_and_draws():
    labels = mb.load_decomposition(FIXTURES / "cp_labelled_v7.mat")._fit.labels
    assert labels.names == ("gröda", "day", "nm")
    assert [values[1] for values in labels.coordinates] == ["råg", np.datetime64("2024-02-29"), 450]
    sampled = mb.load_decomposition(FIXTURES / "sampled_v73.mat")
    assert (sampled.diagnostics.n_chains, sampled.diagnostics.n_draws) == (2, 8)
    assert tuple(sampled.posterior.factors[0].draws.shape) == (16, 6, 2)


@pytest.mark.parametrize("name", PINNED)
def test_we_still_write_the_same_documented_fields(name, path):
    def outline(file):
        with open_mat(file) as opened:
            return {place: node.describe() for place, node in opened.walk()}

    old = FIXTURES / f"{name}.mat"
    with open_mat(old) as file:
        layout = file.read("pbtd.layout")
    mb.save_decomposition(path, mb.load_decomposition(old), layout, "7.3" if "73" in name else "7")
    assert outline(path) == outline(old)
    manual = (FIXTURES.parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    fields = {p.split(".")[-1].split("{")[0] for p in outline(old) if p.startswith("pbtd.")}
    assert {field for field in fields if f"`{field}`" not in manual} == set()
