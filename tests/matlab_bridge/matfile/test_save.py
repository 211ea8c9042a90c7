import errno
import os
import signal
import stat

import numpy as np
import pytest
import scipy.io
import tensorly as tl
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_array_equal

import matlab_bridge as mb
from matlab_bridge.matfile import write as write_module
from matlab_bridge.matfile import write_v73
from matlab_bridge.matfile.files import open_mat
from matlab_bridge.matfile.values import DTYPES, MatObject, StructArray, cell
from matlab_bridge.matfile.write import write

pytestmark = pytest.mark.usefixtures("no_probe")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")

X = np.arange(24.0).reshape(2, 3, 4)
ALL_DTYPES = [*DTYPES.values(), np.dtype("complex64"), np.dtype("complex128")]

shapes = arrays.array_shapes(min_dims=2, max_dims=5, min_side=0, max_side=3).filter(
    lambda shape: len(shape) == 2 or shape[-1] != 1
)
# v7.3 cannot mark an empty array as complex.
numbers = arrays.arrays(st.sampled_from(ALL_DTYPES), shapes).map(lambda a: a if a.size else a.real)
names = st.sampled_from(["a", "b_2", "X", "n" * 63])
trees = st.recursive(
    numbers | st.text("ab é漢", max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3).map(cell)
        | st.lists(inner, min_size=4, max_size=4).map(lambda items: cell(items, (2, 2)))
        | st.dictionaries(names, inner, max_size=3)
        | st.dictionaries(names, inner, min_size=1).map(lambda fields: MatObject("thing", fields))
        | st.tuples(inner, inner).map(lambda pair: StructArray(cell({"a": x} for x in pair)))
    ),
    max_leaves=6,
)


def load(path):
    return tl.to_numpy(mb.load_tensor(path))


def assert_same(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, MatObject | StructArray):
        assert_same(vars(actual), vars(expected))
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for name in expected:
            assert_same(actual[name], expected[name])
    elif isinstance(expected, np.ndarray) and expected.dtype == object:
        assert actual.shape == expected.shape
        for pair in zip(actual.flat, expected.flat, strict=True):
            assert_same(*pair)
    else:
        assert_array_equal(actual, expected, strict=True)


@seed(0)
@settings(max_examples=25, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(tree=trees)
def test_any_tree_survives(path, version, tree):
    assert write(path, {"value": tree}, version) == version
    with open_mat(path) as file:
        assert file.version == version
        assert_same(file.read("value"), tree)


def test_every_class_survives_the_backend(path, version):
    for dtype in ALL_DTYPES:
        expected = (X + 1j if dtype.kind == "c" else X).astype(dtype)
        mb.save_tensor(path, expected, version=version)
        mb.save_tensor(path, mb.load_tensor(path), version=version)
        assert_array_equal(load(path), expected, strict=True)


def test_awkward_arrays(path, version):
    for given_array, expected in [
        (X.astype(">f8")[::-1, :, ::2], X[::-1, :, ::2]),
        (X.astype("float16"), X.astype("float32")),
        (X.astype(np.longdouble), X),
        (np.ma.masked_equal(X.astype(int), 5), np.where(X == 5, np.nan, X)),
        (X[:, :, :1], X[:, :, 0]),
        (X[0, 0], X[0, :1]),
        ([[1, 2], [3, 4]], np.array([[1.0, 2], [3, 4]])),
    ]:
        mb.save_tensor(path, given_array, version=version)
        assert_array_equal(load(path), expected, strict=True)


def test_a_torch_tensor_with_gradients(path):
    if tl.get_backend() != "pytorch":
        pytest.skip("needs the PyTorch backend")
    mb.save_tensor(path, tl.tensor(X).bfloat16().requires_grad_())
    assert_array_equal(load(path), X.astype("float32"), strict=True)


def test_python_values_become_what_matlab_expects(path, version):
    letters = np.array([list("abc"), list("def")])
    write(path, {"U": [X, X], "n": 3, "typed": np.int32(3), "letters": letters}, version)
    with open_mat(path) as file:
        assert_same(file.read("U"), cell([X, X]))
        assert_same(file.read("n"), np.array([[3.0]]))
        assert_same(file.read("typed"), np.array([[3]], "int32"))
        assert_same(file.read("letters"), letters)


def test_size_decides_the_version(path, monkeypatch):
    monkeypatch.setattr(write_module, "V7_LIMIT", 1000)
    monkeypatch.setattr(write_v73, "_SLAB_BYTES", 20)
    assert write(path, {"X": X}) == "7"
    assert write(path, {"X": [X, X, X]}) == "7.3"
    assert_array_equal(tl.to_numpy(mb.load_tensor(path, "X{3}")), X)
    with pytest.raises(mb.MatFileError, match=r"version='7\.3'"):
        write(path, {"X": [X, X, X]}, "7")


def test_bad_arguments_write_nothing(path):
    for name in ("_x", "2x", "a.b", "", "x" * 64, "end"):
        with pytest.raises(ValueError, match="name"):
            mb.save_tensor(path, X, name)
    with pytest.raises(ValueError, match="version"):
        mb.save_tensor(path, X, version="6")
    with pytest.raises(TypeError, match="only numbers"):
        mb.save_tensor(path, "text")
    with pytest.raises(FileNotFoundError, match=r"data\.mat"):
        mb.save_tensor(path / "inner.mat", X)
    with pytest.raises(mb.MatFileError, match="folder"):
        mb.save_tensor(path.parent, X)
    assert not os.listdir(path.parent)


def test_the_old_file_is_whole_throughout_a_save(path, monkeypatch):
    mb.save_tensor(path, X)
    before, save = path.read_bytes(), scipy.io.savemat

    def interrupted(file, *arguments, **options):
        save(file, *arguments, **options)
        file.flush()
        assert path.read_bytes() == before  # what a kill at this point would leave
        raise KeyboardInterrupt

    monkeypatch.setattr(scipy.io, "savemat", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mb.save_tensor(path, X + 1)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@posix
def test_running_out_of_room_leaves_the_old_file(path, version):
    import resource

    mb.save_tensor(path, X)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"data\.mat") as caught:
            mb.save_tensor(path, np.random.default_rng(0).random((40, 40, 40)), version=version)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert_array_equal(load(path), X)
    assert os.listdir(path.parent) == [path.name]


@posix
def test_permissions_and_links_are_kept(path):
    plain, link = path.with_name("plain"), path.with_name("link.mat")
    plain.touch()
    mb.save_tensor(path, X)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    link.symlink_to(path)
    mb.save_tensor(link, X + 1)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert_array_equal(load(path), X + 1)
