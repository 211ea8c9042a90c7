"""Octave, matio's matdump and mat-io share none of our reading code."""

import matio
import numpy as np
import pytest
import tensorly as tl
from numpy.testing import assert_array_equal

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat
from matlab_bridge.matfile.values import MatObject
from matlab_bridge.matfile.write import write

pytestmark = pytest.mark.usefixtures("no_probe")

X = np.arange(1.0, 25).reshape((2, 3, 4), order="F")
VARIABLES = {
    "X": X / 7,
    "Z": (X - 2j * X).astype("complex64"),
    "counts": X.astype("int16"),
    "flags": X > 5,
    "U": [X[0], X[1]],
    "s": {"text": "abc", "n": 3, "none": None},
}


def test_octave_reads_our_files(tmp_path, octave):
    T = MatObject("tensor", {"data": X, "size": np.array([2.0, 3, 4])})
    write(tmp_path / "v7.mat", {**VARIABLES, "T": T})
    mb.save_tensor(tmp_path / "v73.mat", X, version="7.3")
    printed = octave("""
        R = reshape(1:24, 2, 3, 4); load v7.mat
        assert(X, R / 7); assert(Z, single(R - 2i * R)); assert(counts, int16(R));
        assert(flags, R > 5); assert(U, {squeeze(R(1, :, :)), squeeze(R(2, :, :))});
        assert(s, struct('text', 'abc', 'n', 3, 'none', [])); assert(struct(T).data, R);
        assert(load('v73.mat').X, R); disp agreed
    """)
    assert "agreed" in printed


def test_we_read_octaves_files(tmp_path, octave):
    octave("""
        X = reshape(1:24, 2, 12); DimX = [2 3 4]; R = reshape(X, DimX); S = sparse([0 2; 3 0]);
        runs = {'café', struct('Z', single(R * i)), R > 5, S, S > 2, ['ab'; 'cd'], int8(R)};
        s = struct('a', {{['a'; 'b'; 'c'], ['ab'; 'cd']}, R});
        save -v4 v4.mat X DimX S; save -v6 v6.mat X DimX S runs s; save -v7 v7.mat X DimX S runs s
        save -text text.mat X; save -ascii ascii.mat X; save -binary binary.mat X
        save -hdf5 hdf5.mat X
    """)
    S = np.array([[0.0, 2], [3, 0]])
    simple = {"X": X, "S": S}
    nested = {
        "runs{2}.Z": (X * 1j).astype("complex64"),
        "runs{3}": X > 5,
        "runs{4}": S,
        "runs{5}": S > 2,
        "runs{7}": X.astype("int8"),
        "s(2).a": X,
    }
    for name, expected in {"v4": simple, "v6": simple | nested, "v7": simple | nested}.items():
        for variable, array in expected.items():
            loaded = tl.to_numpy(mb.load_tensor(tmp_path / f"{name}.mat", variable))
            assert_array_equal(loaded, array, strict=True, err_msg=f"{name} {variable}")
    with open_mat(tmp_path / "v7.mat") as file:
        assert file.read("runs{1}") == "café"
    causes = {"text": "'s text", "ascii": "-ascii", "binary": "'s binary", "hdf5": "plain HDF5"}
    for name, cause in causes.items():
        with pytest.raises(mb.MatFileError, match=cause):
            mb.list_variables(tmp_path / f"{name}.mat")


def test_matdump_sees_classes_and_sizes(path, version, matdump):
    write(path, VARIABLES, version)
    rows = [line.split() for line in matdump("-f", "whos", path).splitlines()]
    assert {row[0]: (row[1], row[-1]) for row in rows if row and row[0] != "Name"} == {
        "X": ("2x3x4", "mxDOUBLE_CLASS"),
        "Z": ("2x3x4", "mxSINGLE_CLASS"),
        "counts": ("2x3x4", "mxINT16_CLASS"),
        "flags": ("2x3x4", "mxUINT8_CLASS"),
        "U": ("1x2", "mxCELL_CLASS"),
        "s": ("1x1", "mxSTRUCT_CLASS"),
    }
    assert "1 7 13 19" in matdump("-d", path, "U")
    fields = matdump("-d", path, "s")
    assert "Name: text" in fields
    assert fields.index("abc") < fields.index("\n3")


def test_mat_io_reads_our_objects(path, version):
    write(
        path, {"K": MatObject("ktensor", {"u": [X[0], X[1]], "lambda": np.ones((4, 1))})}, version
    )
    K = matio.load_from_mat(path)["K"]
    assert (K.classname, K.dtype.names) == ("ktensor", ("u", "lambda"))
    assert_array_equal(K["u"][0, 0][0, 1], X[1])
