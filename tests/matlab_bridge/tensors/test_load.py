import tracemalloc

import h5py
import matio
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tensorly as tl
from numpy.testing import assert_array_equal

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat
from matlab_bridge.matfile.values import MatObject, StructArray, cell
from matlab_bridge.matfile.write import write
from matlab_bridge.tensors.load_save import tensor_info

pytestmark = pytest.mark.usefixtures("no_probe")

X = np.arange(60.0).reshape(3, 4, 5)
UNFOLDED = {"X": X.reshape(3, 20, order="F"), "DimX": np.array([3.0, 4, 5])}
INCLUDE = cell([np.array([3.0, 1]), np.arange(1.0, 5), np.array([2.0, 3, 5])], (3, 1))


def load(*arguments):
    return tl.to_numpy(mb.load_tensor(*arguments))


def sptensor(subs, vals, size):
    fields = {"subs": subs, "vals": np.reshape(vals, (-1, 1)), "size": size}
    return MatObject("sptensor", {name: np.array(value, float) for name, value in fields.items()})


def test_the_result_belongs_to_the_backend(path):
    mb.save_tensor(path, X)
    assert type(mb.load_tensor(path)) is type(tl.zeros(1))


def test_list_variables(path, version):
    write(path, {"a": X > 3, "b": "text", "c": [1, 2], "d": {"x": 1}, "e": None}, version)
    assert mb.list_variables(path) == [
        ("a", "logical", (3, 4, 5)),
        ("b", "char", (1, 4)),
        ("c", "cell", (1, 2)),
        ("d", "struct", (1, 1)),
        ("e", "double", (0, 0)),
    ]


@pytest.fixture
def nested(path, version):
    variables = {
        "runs": [{"X": X}, {"X": X + 1}],
        "s": StructArray(cell([{"a": X + 2}, {"a": X + 3}])),
        "c": cell([X + 4, X + 5, X + 6, "text"], (2, 2)),
    }
    write(path, variables, version)
    return path


def test_paths(nested):
    added = {"runs{2}.X": 1, "runs{1}": 0, "s(2).a": 3, "s(1,1)": 2, "c{1, 2}": 6, "c{2}": 5}
    for variable, value in added.items():
        assert_array_equal(load(nested, variable), X + value)


def test_wrong_paths_say_what_would_work(nested):
    for variable, message in {
        "Y": "no variable 'Y'.*runs",
        "runs{3}": "1x2 cell.*out of range",
        "runs{0}": "out of range",
        "c{3,1}": "out of range",
        "runs(1)": r"runs\{1\}",
        "runs{1}.Y": "no field 'Y'.*X",
        "s.a": r"s\(1\)\.a",
        "c{1}.a": "End the path",
        "c{2,2}": "1x4 char",
        "runs{1": "not a path",
        "": "not a path",
        None: r"c\{1,2\} \(3x4x5\)",
    }.items():
        with pytest.raises(mb.MatFileError, match=message):
            mb.load_tensor(nested, variable)


def test_walk_gives_paths_that_resolve(nested):
    with open_mat(nested) as file:
        found = {path: node.shape for path, node in file.walk()}
        assert len(found) == 13
        assert {path: file.find(path).shape for path in found} == found


def test_the_one_three_way_array_is_found(path, version):
    fit = MatObject("ttensor", {"core": MatObject("tensor", {"data": X + 1}), "u": []})
    write(path, {"y": np.ones((30, 30)), "w": np.ones((1, 1, 9)), "d": [X], "fit": fit}, version)
    assert_array_equal(load(path), X)
    assert tensor_info(path) == ("d{1}", (3, 4, 5), np.float64, 480, version, version == "7.3")


def test_unfolded_data(path, version):
    write(path, {**UNFOLDED, "inner": UNFOLDED}, version)
    for variable in ("X", "inner", "inner.X"):
        assert_array_equal(load(path, variable), X)
    write(path, {**UNFOLDED, "DimX": np.array([3.0, 4, 6])}, version)
    with pytest.warns(UserWarning, match="DimX does not match"):
        assert_array_equal(load(path), UNFOLDED["X"])


def test_tensor_objects(path, version):
    variables = {
        "flat": MatObject("tensor", {"data": X[:, :, :1], "size": np.array([3.0, 4, 1])}),
        "sparse": sptensor([[1, 2, 3], [2, 1, 1], [1, 2, 3]], [5, 7, 1], [2, 2, 3]),
        "zeros": sptensor([], [], [2, 2, 3]),
        "outside": sptensor([[0, 1, 1]], [1], [2, 2, 3]),
        "huge": sptensor([[1, 1, 1]], [1], [1e7, 1e7, 1e7]),
    }
    write(path, variables, version)
    assert_array_equal(load(path, "flat"), X[:, :, :1], strict=True)
    expected = np.zeros((2, 2, 3))
    assert_array_equal(load(path, "zeros"), expected, strict=True)
    expected[0, 1, 2], expected[1, 0, 0] = 6, 7
    assert_array_equal(load(path, "sparse"), expected)
    with pytest.raises(mb.MatFileError, match="outside its size"):
        load(path, "outside")
    with pytest.raises(mb.MatFileError, match="10000000x10000000x10000000 sptensor huge is too"):
        load(path, "huge")


def test_a_dataset_gives_its_included_part(path, version):
    write(path, {"EEM": MatObject("dataset", {"data": X, "include": INCLUDE})}, version)
    with pytest.warns(UserWarning, match=r"1 of 3 in mode 1, 2 of 5 in mode 3.*EEM\.data"):
        assert_array_equal(load(path), X[[2, 0]][:, :, [1, 2, 4]])
    assert_array_equal(load(path, "EEM.data"), X)


@pytest.mark.parametrize("form", ["4", "5", "7.3"])
def test_files_of_other_writers(path, form):
    matrix = np.array([[0, 2.0, 0], [3, 0, 0]])
    dense = {"real": matrix, "waves": matrix * (1 + 2j), "none": 0 * matrix}
    if form != "4":
        dense["flags"] = matrix > 0
    variables = dense | {f"sp_{name}": scipy.sparse.csc_array(a) for name, a in dense.items()}
    if form == "7.3":
        matio.save_to_mat(path, variables)
    else:
        scipy.io.savemat(path, variables, format=form)
    for name, expected in dense.items():
        assert_array_equal(load(path, name), expected, strict=True)
        assert_array_equal(load(path, f"sp_{name}"), expected, strict=True)


@pytest.mark.parametrize("lazy", [False, True])
def test_big_endian_compressed_hdf5(path, lazy):
    with h5py.File(path, "w", userblock_size=512) as file:
        options = {"chunks": (2, 3, 2), "compression": "gzip", "shuffle": True, "fletcher32": True}
        dataset = file.create_dataset("X", data=X.T.astype(">f4"), **options)
        dataset.attrs["MATLAB_class"] = np.bytes_("single")
    loaded = mb.load_tensor(path, lazy=True).compute() if lazy else load(path)
    assert_array_equal(loaded, X.astype("float32"), strict=True)


def test_unasked_data_stay_on_disk(path, version):
    big = np.zeros((2000, 1000))
    write(path, {"big": big, "data": {"before": big, "X": X, "rest": [big]}}, version)
    load(path)  # the backend allocates on its first use
    tracemalloc.start()
    try:
        assert len(mb.list_variables(path)) == 2
        assert tensor_info(path, "big").n_bytes == big.nbytes
        assert_array_equal(load(path), X)
        assert tracemalloc.get_traced_memory()[1] < big.nbytes / 3
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:.*left out")
def test_lazy_equals_eager(path):
    variables = {
        **UNFOLDED,
        "runs": [1, {"Z": (X + 1j).astype("complex64")}],
        "flags": X > 9,
        "T": MatObject("tensor", {"data": X, "size": np.array([3.0, 4, 5, 1])}),
        "EEM": MatObject("dataset", {"data": X, "includ": INCLUDE}),
        "empty": np.zeros((0, 3)),
        "S": sptensor([], [], [2, 2, 3]),
    }
    write(path, variables, "7.3")
    for variable in ("X", "runs{2}.Z", "flags", "T", "EEM", "empty"):
        lazy, eager = mb.load_tensor(path, variable, lazy=True), load(path, variable)
        assert (lazy.shape, lazy.dtype) == (eager.shape, eager.dtype)
        assert_array_equal(lazy.compute(), eager, strict=True)
    assert not tensor_info(path, "S").can_be_lazy
    with pytest.raises(mb.MatFileError, match="cannot be read lazily"):
        mb.load_tensor(path, "S", lazy=True)


def test_lazy_needs_version_73(path):
    mb.save_tensor(path, X)
    with pytest.raises(mb.MatFileError, match=r"needs a v7\.3 file, and this one is v7\."):
        mb.load_tensor(path, lazy=True)
