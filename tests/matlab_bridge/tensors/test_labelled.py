"""Axes, stacked cells, recordings and folded images."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tensorly as tl
from numpy.testing import assert_array_equal

import matlab_bridge as mb
from matlab_bridge.matfile.values import MatObject, StructArray, cell
from matlab_bridge.matfile.write import write
from tensorly_pbtd.cli.command import main

pytestmark = pytest.mark.usefixtures("no_probe")

X = np.random.default_rng(0).random((3, 8, 5))
TRIALS = list(np.moveaxis(X, 2, 0))
CHANNELS, TIMES = ["Fz", "Cz", "Pz"], np.arange(8) / 4 - 1


def load(*arguments, **options):
    return tl.to_numpy(mb.load_tensor(*arguments, **options))


def axes(labelled):
    return {d: labelled[d].values.tolist() if d in labelled.coords else None for d in labelled.dims}


def test_vectors_that_match_just_one_mode(path, version):
    beside = {"X": X, "who": CHANNELS, "t": TIMES, "y": np.array([0.5, 0.2, 0.9, 0.2, 0.1])}
    write(path, {"run": beside, "elsewhere": np.arange(5.0)}, version)
    labelled = mb.load_tensor(path, labelled=True)
    assert axes(labelled) == {"who": CHANNELS, "t": TIMES.tolist(), "mode 2": None}
    assert_array_equal(labelled, X)
    write(path, {"X": X[:, :5], "a": TIMES[:5], "b": TIMES[:3], "c": -TIMES[:3]}, version)
    assert not mb.load_tensor(path, labelled=True).coords


@pytest.mark.filterwarnings("always")
def test_a_dataset_keeps_its_axes_and_the_numbers_of_what_is_included(path, tmp_path):
    nothing, codes = np.zeros((0, 0)), np.array(["ab ", "c  ", "def"])
    fields = {
        "data": X,
        "label": cell([codes, "", "", "Code", "", ""], (3, 2)),
        "axisscale": cell([nothing, TIMES, nothing, "", "minutes", ""], (3, 2)),
        "include": cell([np.array([3.0, 1]), np.arange(1.0, 9), np.array([2.0, 3, 5])], (3, 1)),
    }
    objects = np.array([tuple(fields.values())], [(name, object) for name in fields])
    scipy.io.savemat(path, {"D": scipy.io.matlab.MatlabObject(objects, "dataset")})
    with pytest.warns(UserWarning, match="left out"):
        labelled = mb.load_tensor(path, labelled=True)
    assert axes(labelled) == {"Code": ["def", "ab"], "minutes": TIMES.tolist(), "mode 2": [2, 3, 5]}
    assert labelled.Code_number.values.tolist() == [3, 1]
    assert axes(mb.load_tensor(path, "D.data", labelled=True))["Code"] == ["ab", "c", "def"]
    assert main(["fit", str(path), "--model", "cp", "--rank", "1", "-q"]) == 0
    saved = tmp_path / "data_fit.mat"
    assert load(saved, "pbtd.labels{1}.numbers").ravel().tolist() == [3, 1]
    dataset = mb.load_decomposition(saved).to_xarray()
    assert dataset.Code.values.tolist() == ["def", "ab"] and dataset.Code_number[0] == 3


@pytest.mark.filterwarnings("error")
def test_a_cell_is_stacked(path, version, capsys):
    write(path, {"runs": TRIALS, "y": np.ones((5, 2))}, version)
    assert_array_equal(load(path), X)
    if version == "7.3":
        assert_array_equal(mb.load_tensor(path, lazy=True).compute(), X)
    with pytest.raises(mb.MatFileError, match="runs seems to hold data"):
        mb.load_decomposition(path)
    assert mb.load_decomposition(path, "runs").rank == 8
    assert main(["info", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "would read runs (3x8x5)" in printed and "ecomposition" not in printed
    write(path, {"grid": cell([*TRIALS[:3], *(np.ones((3, 8), "uint8"),) * 3], (3, 2))}, version)
    assert_array_equal(load(path), np.stack([X[..., :3], np.ones((3, 8, 3))], 3))
    write(path, {"runs": [TRIALS[0], TRIALS[1][:, :6]]}, version)
    with pytest.raises(mb.MatFileError, match=r"unequal lengths.*runs\{2\} \(3x6\)"):
        load(path)


def test_equal_factors_are_still_a_decomposition(path):
    write(path, {"solution": [np.ones((9, 2))] * 3, "U": np.ones(1)})
    assert mb.load_decomposition(path).shape == (9, 9, 9)


@pytest.mark.filterwarnings("error")
def test_fieldtrip(path, version):
    data = {"trial": TRIALS, "time": [TIMES] * 5, "label": CHANNELS, "grad": {"tra": np.eye(40)}}
    write(path, {"data": data}, version)
    for variable in (None, "data", "data.trial"):
        labelled = mb.load_tensor(path, variable, labelled=True)
        assert axes(labelled) == {
            "channel": CHANNELS,
            "time": TIMES.tolist(),
            "trial": [1, 2, 3, 4, 5],
        }
        assert_array_equal(load(path, variable), X)
    with pytest.raises(mb.MatFileError, match="seems to hold data"):
        mb.load_decomposition(path)
    write(path, {"data": data | {"time": [TIMES + n for n in range(5)]}}, version)
    assert axes(mb.load_tensor(path, labelled=True))["time"] is None
    write(path, {"data": data | {"trial": [*TRIALS[:4], TRIALS[4][:, 1:]]}}, version)
    with pytest.raises(mb.MatFileError, match=r"unequal lengths.*data.trial\{5\} 3x7"):
        load(path)
    spectra = {"powspctrm": X, "dimord": "chan_freq_rpt", "label": CHANNELS, "freq": TIMES + 2}
    write(path, {"freq": spectra}, version)
    assert mb.load_tensor(path, labelled=True).dims == ("channel", "frequency", "trial")


@pytest.mark.parametrize("in_struct", [True, False])
def test_eeglab(tmp_path, version, in_struct):
    def save(data):
        places = StructArray(cell({"labels": name} for name in CHANNELS))
        fields = {"data": data, "nbchan": 3, "pnts": 8, "trials": 5, "times": TIMES}
        fields |= {"chanlocs": places, "icaact": np.ones((3, 8, 5))}
        write(path, {"EEG": fields} if in_struct else fields, version)

    (tmp_path / "here").mkdir()
    path, single = tmp_path / "here" / "s1.set", X.astype("<f4")
    single.T.tofile(tmp_path / "eeg.fdt")
    for elsewhere in (str(tmp_path / "eeg.fdt"), "../eeg.fdt", "C:\\data\\eeg.fdt"):
        save(elsewhere)
        with pytest.raises(mb.MatFileError, match=r"eeg.fdt, which is not beside it"):
            load(path)
    single.T.tofile(path.with_name("eeg.fdt"))
    for data in ("C:\\data\\eeg.fdt", single):
        save(data)
        labelled = mb.load_tensor(path, labelled=True)
        assert_array_equal(labelled, single, strict=True)
        assert (axes(labelled)["channel"], axes(labelled)["time"]) == (CHANNELS, TIMES.tolist())
    save("eeg.fdt")
    assert_array_equal(mb.load_tensor(path, lazy=True).compute(), single)
    single.T[:4].tofile(path.with_name("eeg.fdt"))
    with pytest.raises(mb.MatFileError, match="384 bytes, but 3x8x5 samples take 480"):
        load(path)


def test_a_renumbered_set_keeps_its_own_samples(tmp_path):
    for number in (1, 2):
        (number * X).astype("<f4").T.tofile(tmp_path / f"s{number}.fdt")
    write(tmp_path / "s2.set", {"data": "s1.fdt", "nbchan": 3, "pnts": 8, "trials": 5}, "7")
    assert_array_equal(load(tmp_path / "s2.set"), (2 * X).astype("f4"))


def test_each_field_has_its_own_dimord(path):
    fields = {"label": CHANNELS, "time": TIMES, "dimord": "chan_time", "avg": X[..., 0]}
    fields |= {"trial": X.transpose(2, 0, 1), "extra": X, "extradimord": "chan_time_subj"}
    write(path, {"erp": fields}, "7")
    for field, dims in (
        ("avg", ("channel", "time")),
        ("trial", ("trial", "channel", "time")),
        ("extra", ("channel", "time", "subject")),
    ):
        assert mb.load_tensor(path, f"erp.{field}", labelled=True).dims == dims


def test_a_single_channel(tmp_path):
    path, one = tmp_path / "one.set", X[:1].astype("<f4")
    one.T.tofile(tmp_path / "one.fdt")
    sizes = {"nbchan": 1, "pnts": 8, "trials": 5, "times": TIMES}
    trials = {"trial": [one[..., n] for n in range(5)], "time": [TIMES] * 5, "label": ["Cz"]}
    for fields in ({"data": "one.fdt", **sizes}, {"data": one, **sizes}, trials):
        write(path, {"EEG": fields}, "7")
        assert_array_equal(labelled := mb.load_tensor(path, labelled=True), one)
        assert axes(labelled)["time"] == TIMES.tolist()


def test_shape_is_column_major(path):
    write(path, {"V": X.reshape(3, 40, order="F"), "other": np.ones((7, 7)), "t": TIMES})
    for shape in ((3, 8, 5), [3, -1, 5], np.array([[3.0, 8, 5]])):
        assert_array_equal(load(path, shape=shape), X)
    assert mb.load_tensor(path, shape=(3, 8, 5), labelled=True).dims[1] == "t"
    with pytest.raises(mb.MatFileError, match="shape is 3x8x6, but V is 3x40, with 120 values"):
        load(path, "V", shape=(3, 8, 6))
    for shape in ((3, 0, 5), (-1, -1, 5), (120,), (2.5, 48), "3x40"):
        with pytest.raises(ValueError, match="shape must be two or more positive whole"):
            load(path, shape=shape)


@pytest.mark.parametrize("names", [("nRow", "nCol"), ("lines", "cols")])
@pytest.mark.parametrize("by_pixel", [False, True])
def test_an_image_is_folded_only_with_labels(path, names, by_pixel):
    pixels = X.reshape(24, 5, order="F")
    stored = pixels if by_pixel else pixels.T
    write(path, {"V": stored, **dict(zip(names, (3, 8), strict=True))})
    assert_array_equal(load(path), stored)
    assert_array_equal(mb.load_tensor(path, labelled=True), X)


@pytest.mark.parametrize(
    "large", [np.ones((50, 40)), [np.ones((20, 20))] * 5, [np.ones((20, n)) for n in (30, 70)]]
)
def test_a_far_larger_array_is_mentioned(path, large):
    write(path, {"filters": X, "big": large})
    with pytest.warns(
        UserWarning, match=r"filters \(3x8x5\) was picked.*big is far larger, with 2,000"
    ):
        assert_array_equal(load(path), X)
    assert_array_equal(load(path, "filters"), X)


def test_sparse_data_can_stay_sparse(path):
    fields = {"subs": np.array([[1.0, 2, 3], [1e5, 1, 1]]), "vals": np.array([[5.0], [7]])}
    write(path, {"S": MatObject("sptensor", fields | {"size": np.array([1e5, 1e5, 1e3])})})
    entries = mb.load_tensor(path, sparse=True)
    assert entries.shape == (10**5, 10**5, 1000) and entries.data.tolist() == [5, 7]
    assert np.transpose(entries.coords).tolist() == [[0, 1, 2], [99_999, 0, 0]]
    matrix = X.reshape(3, 40, order="F") * (X.reshape(3, 40) > 0.7)
    scipy.io.savemat(path, {"A": scipy.sparse.csc_array(matrix)})
    folded = mb.load_tensor(path, shape=X.shape, sparse=True)
    assert_array_equal(folded.toarray(), matrix.reshape(X.shape, order="F"))


@pytest.mark.filterwarnings("ignore:.*left out")
def test_real_files(data_folder):
    def labelled(name):
        return mb.load_tensor(data_folder / name, labelled=True)

    assert labelled("real/claus.mat").sizes == {"mode 0": 5, "EmAx": 201, "ExAx": 61}
    assert labelled("real/fia.mat").dims[1:] == ("Wavelength", "TimeAxis")
    dorrit = labelled("real/dorrit.mat")
    assert dorrit.dims == ("Sample", "Emission", "Excitation") and dorrit.Emission[0] == 250
    assert dorrit.Sample_number[:3].values.tolist() == [1, 4, 6]
    bands = scipy.io.loadmat(data_folder / "real/samson.mat")["V"]
    assert_array_equal(labelled("real/samson.mat")[3, 7], bands[:, 3 + 7 * 95])
    eeg = labelled("real/eeglab_data_epochs_ica.set")
    assert eeg.shape == (32, 384, 80) and eeg.channel[0] == "FPz" and eeg.time[0] == -1000
    assert labelled("mat/fieldtrip_epoched_v7.mat").shape == (125, 8, 3)
    assert labelled("mat/pymatreader_fieldtrip_v73.mat").sizes == {"channel": 191, "time": 1018}
