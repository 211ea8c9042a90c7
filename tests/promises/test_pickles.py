"""What the released code pickled loads whole, and still works. Never write the fixtures again."""

import inspect
import pickle
import pkgutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
import tensorly_pbtd as tp
from tensorly_pbtd.runtime.memory import TooLargeError
from tests.promises.observations import flattened, observe, observe_compound
from tests.support import error

DECOMPOSITIONS = {
    "cp": "CPResult",
    "btd": "BTDResult",
    "sampled": "CPResult",
    "labelled": "CPResult",
    "least_squares": "LeastSquaresResult",
    "block_terms": "BlockTermTensor",
    "loaded_cp": "LoadedCP",
    "loaded_block_terms": "LoadedBlockTerms",
}
ESTIMATORS = ["PCP", "PBTD", "PTucker"]
# The data's noise is 0.03 of their norm, so a sound fit leaves less than this.
NOISE_SHARE = 0.04


def assert_pinned(found, pinned, prefix):
    expected = {k.removeprefix(prefix): v for k, v in pinned.items() if k.startswith(prefix)}
    assert expected
    for key, value in expected.items():
        if value.dtype.kind == "f":
            np.testing.assert_allclose(found[key], value, rtol=1e-7, atol=1e-12, err_msg=key)
        else:
            np.testing.assert_array_equal(found[key], value, err_msg=key)


def assert_as_released(decomposition, pinned, name):
    assert_pinned(observe(decomposition, pinned["new_slices"]), pinned, f"{name}/")


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_values_predictions_and_new_slices(unpickled, pinned, name):
    decomposition = unpickled(name)
    assert type(decomposition).__name__ == DECOMPOSITIONS[name]
    assert_as_released(decomposition, pinned, name)
    assert_as_released(pickle.loads(pickle.dumps(decomposition)), pinned, name)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_saving(unpickled, pinned, name, tmp_path):
    mb.save_decomposition(tmp_path / "fit.mat", unpickled(name))
    assert_as_released(mb.load_decomposition(tmp_path / "fit.mat"), pinned, name)


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_as_the_start_of_a_fit(unpickled, pinned, name):
    start = unpickled(name)
    fit, rank = (tp.pcp, 3) if "CP" in DECOMPOSITIONS[name] else (tp.pbtd, start.block_ranks)
    assert error(fit(pinned["X"], rank, init=start, random_state=0), pinned["X"]) < NOISE_SHARE


def test_labels(unpickled, pinned):
    xarray = pytest.importorskip("xarray")
    fit, dims = unpickled("labelled"), ("sample", "nm", "time")
    slices = xarray.DataArray(pinned["new_slices"], {"nm": np.linspace(400, 500, 6)}, dims)
    np.testing.assert_allclose(fit.transform(slices, "sample"), pinned["labelled/transform.0"])
    with pytest.raises(ValueError, match="nm"):
        fit.transform(slices.assign_coords(nm=np.arange(6.0)), "sample")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators(unpickled, pinned, name):
    estimator = unpickled(name)
    assert type(estimator) is getattr(tp, name)
    assert_as_released(estimator.decomposition_, pinned, name)
    loadings = estimator.transform(pinned["new_slices"])
    np.testing.assert_allclose(loadings, pinned[f"{name}/transform.0"], atol=1e-12)
    assert estimator.get_params()["random_state"] == 0
    assert error(estimator.fit_transform(pinned["X"]), pinned["X"]) < NOISE_SHARE


def test_an_estimator_takes_the_default_of_an_argument_added_later(unpickled, pinned, monkeypatch):
    def later_pcp(tensor, added, **options):
        return added

    signature = inspect.signature(tp.pcp)
    added = inspect.Parameter("added", inspect.Parameter.KEYWORD_ONLY, default="its default")
    later_pcp.__signature__ = signature.replace(parameters=[*signature.parameters.values(), added])
    monkeypatch.setattr(tp.PCP, "_function", later_pcp)
    estimator = unpickled("PCP")
    assert estimator.get_params()["added"] == estimator.fit_transform(pinned["X"]) == "its default"
    assert estimator.set_params(added=1).get_params()["added"] == 1


def test_comparison(unpickled, pinned):
    comparison = unpickled("comparison")
    assert len(comparison) == 2
    for number, fit in enumerate(comparison):
        assert_as_released(fit, pinned, f"comparison{number}")
        assert f"{fit.elbo:,.1f}" in comparison.summary()


def test_records(unpickled, pinned):
    posterior, variable = unpickled("posterior"), unpickled("variable")
    assert type(posterior) is tp.Posterior
    assert_pinned(flattened("", posterior), pinned, "btd/posterior")
    assert unpickled("priors") == tp.Priors(core_shape=1.0, noise_rate=1e-6)
    assert type(variable) is mb.Variable
    assert variable == ("E_G", "double", (3, 3, 2))


def test_warnings_and_errors(unpickled):
    warning = unpickled("warning")
    assert type(warning) is tp.ConvergenceWarning
    assert str(warning) == "stopped early"
    assert type(unpickled("too_large")) is TooLargeError


def test_partial_functions(unpickled, pinned, tmp_path):
    mb.save_tensor(tmp_path / "data.mat", pinned["X"])
    X = unpickled("partial_load_tensor")(tmp_path / "data.mat")
    np.testing.assert_array_equal(tl.to_numpy(X), pinned["X"])
    assert error(unpickled("partial_pcp")(X), X) < NOISE_SHARE


def test_every_public_function_and_class(unpickled):
    for name, value in unpickled("public_names").items():
        assert value is pkgutil.resolve_name(name), name


@pytest.mark.parametrize("name", ["PCP", "loaded_cp"])
def test_a_pickle_is_the_first_to_import_the_package(release, name):
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    with (release / f"{name}.pickle").open("rb") as file:
        root = Path(tp.__file__).parents[1]
        subprocess.run([sys.executable, "-c", code], stdin=file, cwd=root, check=True)


since_546fdbd = pytest.mark.parametrize("release", ["546fdbd", "59cf24b"], indirect=True)
since_59cf24b = pytest.mark.parametrize("release", ["59cf24b"], indirect=True)


@since_546fdbd
@pytest.mark.parametrize("name", ["student", "smooth", "centred", "counts", "unmixed"])
def test_fits_with_options(unpickled, pinned, name, tmp_path):
    new_slices = pinned["counts"][:2] if name in ("counts", "unmixed") else pinned["new_slices"]
    mb.save_decomposition(tmp_path / "fit.mat", unpickled(name))
    for fit in (unpickled(name), mb.load_decomposition(tmp_path / "fit.mat")):
        assert_pinned(observe(fit, new_slices), pinned, f"{name}/")


@since_546fdbd
def test_a_sparse_fit(unpickled, pinned):
    predicted = unpickled("sparse").predict(np.s_[:5, 1, 2], return_std=True)
    assert_pinned(flattened("", predicted), pinned, "sparse/")


@since_546fdbd
def test_records_of_workflows(unpickled, pinned):
    selection, completion = unpickled("selection"), unpickled("completion")
    assert selection.rank == selection.best.rank == 1 and selection.reason in selection.summary()
    assert selection.plot().axes and unpickled("diagnosis").plot().axes
    assert f"{unpickled('diagnosis').explained_variance:.2%}" in repr(unpickled("diagnosis"))
    assert error(completion.filled, pinned["X"]) < NOISE_SHARE and repr(completion)
    assert unpickled("transformer").transform(pinned["new_slices"]).shape == (2, 3)
    assert [str(raised) for raised in unpickled("errors")] == ["cause"] * 6


@since_59cf24b
@pytest.mark.filterwarnings("ignore:The model does not fit")  # the slices are another tensor's
@pytest.mark.parametrize("name", ["cp", "stable"])
def test_a_released_file_and_its_pickle(release, unpickled, pinned, name):
    for fit in (unpickled(name), mb.load_decomposition(release / f"{name}.mat")):
        assert_as_released(fit, pinned, name)


def without_the_corrected_widening(fit, found):
    """Release 59cf24b wrongly left the bootstrap out of the spread of PARAFAC2's predictions."""
    record = replace(fit._fit, projected=replace(fit._fit.projected, bootstrap=None))
    narrow = flattened("predict", type(fit)(record, fit._context).predict(return_std=True))
    for key, values in narrow.items():
        is_spread = key.startswith("predict.1")
        assert np.all(found[key] >= values) if is_spread else np.array_equal(found[key], values)
    return narrow


@since_59cf24b
@pytest.mark.parametrize("name", ["coupled", "parafac2"])
def test_results_of_several_data_sets(release, unpickled, pinned, name):
    for fit in (unpickled(name), mb.load_decomposition(release / f"{name}.mat")):
        found = observe_compound(fit)
        if name == "parafac2":
            found |= without_the_corrected_widening(fit, found)
        assert_pinned(found, pinned, f"{name}/")
        assert "bootstrap" in fit.summary()


@since_59cf24b
@pytest.mark.parametrize("name", ["calibration", "new_samples"])
def test_records_about_samples(unpickled, pinned, name):
    record = unpickled(name)
    assert_pinned(observe_compound(record), pinned, f"{name}/")
    assert repr(record) and record.plot().axes
