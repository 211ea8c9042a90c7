"""Files that MATLAB wrote, against check values read with SciPy and h5py."""

import numpy as np
import pytest
import tensorly as tl

import matlab_bridge as mb
from matlab_bridge.matfile.files import open_mat
from matlab_bridge.matfile.values import Opaque

# File, variable, shape, sum without NaN, and one entry by MATLAB's indices.
CHECKS = [
    ("fia", None, (12, 100, 89), 8272.009301, (5, 20, 40), 0.213013),
    ("fia", "y", (12, 3), 1.63, (5, 3), 0.06),
    ("claus", None, (5, 201, 61), 6896373.007, (3, 101, 35), 10.687),
    ("claus", "y", (5, 3), 0.001580269, (4, 2), 5.44e-06),
    ("brod_v4", None, (10, 11, 8), 1657, (5, 6, 5), 3),
    ("dorrit", "EEM.data", (27, 551, 24), 20610973.269, (11, 276, 14), 4.932),
    ("dorrit", "Y.data", (27, 4), 31612, (18, 3), 175),
    ("ttb_tensor_aminoacids", None, (5, 201, 61), 6896373.007, (3, 101, 35), 10.687),
    ("ttb_ktensor_3way", "Y.lambda", (10, 1), 6.72562643845, (5, 1), 0.913551383714),
    ("ttb_ktensor_3way", "Y.u{1}", (100, 10), 0, (41, 6), -0.770513242776),
    ("ttb_sptensor_nested", "data.all.e_count.vals", (1664, 1), 10000, (666, 1), 4),
    ("nway_tucker_howto1", None, (10, 18, 5), 40477.7903299, (5, 10, 4), 265.838045706),
    ("nway_tucker_howto1", "Gref", (2, 6), 5548.59072585, (2, 4), 900.512456638),
    ("single_3d_mri", "pyr", (32, 32, 25), 43778653.7326, (13, 17, 15), 7435.79101562),
    ("mfl_5d_complex", None, (2, 3, 4, 5, 6), 258840 - 258840j, (2, 1, 4, 3, 5), 547 - 547j),
    ("matjl_v7_mcos_string_with_numeric", "a", (3, 1), 6, (2, 1), 2),
    ("matjl_v7_mcos_string_with_numeric", "d", (3, 1), 15, (2, 1), 5),
    ("matjl_v6_array", None, (2, 2, 2), 20, (2, 1, 1), 4),
    ("matjl_v7_array", None, (2, 2, 2), 20, (2, 1, 1), 4),
    ("matjl_v73_array", None, (2, 2, 2), 20, (2, 1, 1), 4),
    ("matjl_v73_struct", "s.c", (1, 3), 6, (1, 3), 3),
    ("matjl_v73_logical", None, (3, 3), 3, (3, 1), 1),
    ("matjl_v73_partial", "var1", (128, 128), 8144.98657283, (52, 65), 0.966320921811),
    ("matio_basic_v7", "single_array", (2, 3), 23.1000000238, (2, 1), 4.40000009537),
    ("matio_basic_v7", "int16_array", (2, 3), 21, (2, 1), 4),
    (
        "mat73_singleton_and_empty",
        *("x_10_1_1_10", (10, 1, 1, 10), 47.3967990364, (5, 1, 1, 7), 0.144422988676),
    ),
    (
        "pymatreader_fieldtrip_v73",
        *("data.trial{1}", (191, 1018), 0.00238111844044, (77, 510), -5.35116012103e-14),
    ),
    ("scipy_test3dmatrix_6.1_SOL2", None, (2, 3, 4), 300, (2, 1, 3), 14),
    ("scipy_testmatrix_4.2c_SOL2", None, (3, 5), 20, (1, 4), 4),
    ("scipy_testhdf5_7.4_GLNX86", None, (1, 9), 28.2743338823, (1, 5), 3.14159265359),
]


@pytest.fixture
def files(data_folder):
    return {path.stem: path for path in data_folder.glob("*/*.mat")}


@pytest.mark.parametrize(("name", "variable", "shape", "total", "index", "entry"), CHECKS)
def test_check_values(files, name, variable, shape, total, index, entry):
    X = tl.to_numpy(mb.load_tensor(files[name], variable))
    assert X.shape == shape
    assert np.nansum(X.astype(complex)) == pytest.approx(total, rel=1e-9)
    assert complex(X[tuple(np.subtract(index, 1))]) == pytest.approx(entry, rel=1e-9, abs=0)


@pytest.mark.slow
def test_every_file_lists_and_reads(files):
    for path in files.values():
        variables = mb.list_variables(path)
        assert variables
        with open_mat(path) as file:
            for name, _, size in variables:
                assert getattr(file.read(name), "shape", size) == size


def test_classes_are_matlabs(files):
    for name, variable, dtype in [
        ("fia", "DimX", "float64"),  # stored as bytes
        ("scipy_test3dmatrix_6.1_SOL2", None, "float64"),
        ("single_3d_mri", "lac", "float32"),
        ("matio_basic_v7", "uint16_array", "uint16"),
        ("matjl_v73_logical", None, "bool"),
    ]:
        assert tl.to_numpy(mb.load_tensor(files[name], variable)).dtype == dtype


def test_objects(files):
    with pytest.warns(UserWarning, match="23x432x18 of its 27x551x24"):
        assert tuple(mb.load_tensor(files["dorrit"]).shape) == (23, 432, 18)
    counts = tl.to_numpy(mb.load_tensor(files["ttb_sptensor_nested"], "data.all"))
    assert (counts.shape, counts.sum()) == ((69, 68), 10000)
    assert ("c", "string", ()) in mb.list_variables(files["matjl_v7_mcos_string_with_numeric"])
    for name in ("matjl_v7_table_datetime", "matjl_v73_table_datetime"):
        with open_mat(files[name]) as file:
            assert file.read("s")["testTable"] == Opaque("table")


@pytest.mark.parametrize(
    ("name", "core", "factors"), [("toolbox_btd", "E_G", "E_U"), ("toolbox_btd_bare", "EG", "EU")]
)
def test_toolbox_outputs_rebuild_their_tensor(files, name, core, factors):
    with open_mat(files[name]) as file:
        rebuilt = np.einsum("abc,ia,jb,kc->ijk", file.read(core), *file.read(factors).flat)
    expected = tl.to_numpy(mb.load_tensor(files["toolbox_btd"], "Xhat"))
    np.testing.assert_allclose(rebuilt, expected, rtol=0, atol=1e-12)
