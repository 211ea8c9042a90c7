"""Chromatograms, mass spectra, images and binary files, as their programs write them."""

import shutil
import subprocess

import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_pbtd import to_tensor
from tensorly_pbtd.io.files import workbooks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def read(content, name="run.txt"):
        if isinstance(content, list):
            content = "\r\n".join(content).encode()
        (tmp_path / name).write_bytes(content)
        return to_tensor(tmp_path / name)

    return read


def test_a_header_cut_by_spaces_above_rows_cut_by_tabs(read):
    rows = ["-3.0\t0.5\t0.25\t0.75", "0.0\t0.1\t0.9\t0.3", "20.0\t0.7\t0.2\t0.4"]
    tensor = read(["Kinetics", "Intervalnr 3", "   610.5   602.0   590.5", *rows])
    assert tensor.shape == (3, 3) and tensor.loc[20, 610.5] == 0.7
    assert read(["delay red green blue", *rows]).loc[0, "green"] == 0.9


START = ["[Header]", "Application Name,LabSolutions", "Version,5.1", ""]
PEAKS = ["[Peak Table(Detector A)]", "# of Peaks,1", "Peak#,R.Time,Area", "1,0.5,1234", ""]


def trace(name, scale=1, count=3):
    settings = [f"# of Points,{count}", "Intensity Multiplier,0.001", "R.Time (min),Intensity"]
    points = [f"{time},{scale * value}" for time, value in ((0.0, 10), (0.5, 2500), (1.0, -4))]
    return [f"[LC Chromatogram({name})]", *settings, *points, ""]


@pytest.mark.parametrize("separator", [",", "\t"])
def test_shimadzus_exports(read, separator):
    def cut(*lines):
        return read([line.replace(",", separator) for line in lines])

    pressure = ["[LC Status Trace(Pump A)]", "R.Time (min),Intensity", "0.0,70", "1.0,71"]
    single = cut(*START, *PEAKS, *trace("Detector A-Ch1"), *pressure)
    assert_allclose(single.sel(time=[0, 0.5, 1]), [0.01, 2.5, -0.004])
    both = cut(*START, *trace("A-Ch1"), *trace("A-Ch2", 2))
    assert both.sel(time=0.5, channel="A-Ch2") == 5
    array = ["[PDA 3D]", "# of Time Axis Points,2", "R.Time (min)", ",25398,25521,25644"]
    spectra = cut(*START, *trace("A"), *array, "0.0,1,2,3", "0.1,4,5,6")
    assert spectra.shape == (2, 3) and spectra.sel(time=0.1, wavelength=255.21) == 5
    with pytest.raises(ValueError, match="3 rows of values, where it declares 9"):
        cut(*START, *trace("A", count=9))
    with pytest.raises(ValueError, match="neither a chromatogram"):
        cut(*START, *PEAKS)


def test_several_samples_in_one_cary_file(read, rng):
    scans = [("well_2", 280), ("bay", 270), ("bay", 280), ("well_2", 270), ("bay", 290)]
    values = rng.random((4, 5)).round(3)
    lines = [",,".join(f"{name}_EX_{fixed}.00" for name, fixed in scans) + ",,"]
    lines.append("Wavelength (nm),Intensity (a.u.)," * 5)
    lines += ["".join(f"{400 + 2 * n},{v}," for v in row) for n, row in enumerate(values)]
    tensor = read(lines, "eem.csv")
    assert tensor.shape == (2, 4, 3) and np.isnan(tensor.loc["well_2", :, 290]).all()
    for (name, fixed), scan in zip(scans, values.T, strict=True):
        assert_array_equal(tensor.loc[name, :, fixed], scan)


def write_andi(path, scans, **changes):
    counts = np.array([len(scan) for scan in scans], "i4")
    masses, intensities = np.array([point for scan in scans for point in scan], "f4").T
    variables = {
        "scan_acquisition_time": ("scan", 30 + 0.25 * np.arange(len(scans)), {"units": "seconds"}),
        "scan_index": ("scan", (np.cumsum(counts) - counts).astype("i4")),
        "point_count": ("scan", counts),
        "mass_values": ("point", (20 * masses).round().astype("i2"), {"scale_factor": 0.05}),
        "intensity_values": ("point", intensities),
    }
    xr.Dataset(variables | changes).to_netcdf(path, engine="scipy")


def test_mass_spectra(tmp_path):
    scans = [[(49.9, 1), (50.2, 2), (73.1, 8)], [], [(44.0, 5), (72.8, 4)]]
    write_andi(tmp_path / "a.CDF", scans)
    run = to_tensor(tmp_path / "a.CDF")
    assert run.dims == ("time", "mass") and run.mass.values.tolist() == [44, 50, 73]
    assert_array_equal(run.sel(time=[30, 30.25, 30.5]), [[0, 3, 8], [0, 0, 0], [5, 0, 4]])
    write_andi(tmp_path / "b.cdf", [[(91.0, 6)], [(50.0, 7)], [(50.0, 1)]])
    runs = to_tensor(tmp_path)
    assert runs.shape == (2, 3, 4)
    assert_array_equal(runs.sum("mass"), [[11, 0, 9], [6, 7, 1]])
    assert runs.sel(sample="b", mass=91).values.tolist() == [6, 0, 0]
    write_andi(tmp_path / "c.cdf", scans, point_count=("scan", np.int32([3, 0, 9])))
    with pytest.raises(ValueError, match="its scans do not fit its points"):
        to_tensor(tmp_path / "c.cdf")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_runs_in_a_list_of_r(tmp_path):
    script = """runs <- list(b = matrix(1:12, 4), a = matrix(1:15, 5), c = matrix(1:9, 3))
    note <- 1; save(runs, note, file = "runs.rda"); saveRDS(unname(runs[c(1, 1)]), "two.rds")
    saveRDS(list(X = diag(3), Y = diag(3)), "study.rds")"""
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    for values in (None, "runs"):
        runs = to_tensor(tmp_path / "runs.rda", values=values, ragged=True)
        assert runs["sample"].values.tolist() == ["b", "a", "c"]
        assert_array_equal(runs[:, :, 1].sum("mode 1"), [26, 40, 15])
    assert to_tensor(tmp_path / "two.rds").shape == (2, 4, 3)
    with pytest.raises(ValueError, match="several arrays"):
        to_tensor(tmp_path / "study.rds")


def test_volumes_are_brought_to_one_orientation(tmp_path, rng):
    affine = np.diag([2.0, 2.5, 3, 1]) + np.outer([-9, 4, 7, 0], [0, 0, 0, 1])
    image = nibabel.Nifti1Image(brain := rng.random((4, 4, 5, 2)), affine)
    turns = [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, 1], [2, 1]], [[2, -1], [0, 1], [1, -1]]]
    for number, turn in enumerate(turns):
        nibabel.save(image.as_reoriented(np.array(turn)), tmp_path / f"s{number}.nii.gz")
    assert_array_equal(to_tensor(tmp_path), [brain] * 3)
    assert_array_equal(to_tensor(tmp_path / "s1.nii.gz"), brain[::-1])
    nibabel.save(nibabel.Nifti1Image(brain, np.diag([2.0, 2.5, 3, 1])), tmp_path / "s3.nii")
    with pytest.warns(UserWarning, match="s3.nii lie elsewhere in space"):
        to_tensor(tmp_path)


CUBE = np.arange(24, dtype="<u2").reshape(2, 4, 3) + 300
ENVI = "ENVI\nsamples = 4\nlines = 2\nbands = 3\ndata type = 12\n"


@pytest.mark.parametrize(
    ("interleave", "axes"), [("Bil", (0, 2, 1)), ("bSq", (2, 0, 1)), ("Bip", (0, 1, 2))]
)
def test_envi_in_mixed_case_with_no_byte_order(tmp_path, interleave, axes):
    (tmp_path / "scene.hdr").write_text(f"{ENVI}interleave = {interleave}\n")
    (tmp_path / "scene.raw").write_bytes(CUBE.transpose(axes).tobytes())
    for name in ("scene.hdr", "scene.raw"):
        assert_array_equal(to_tensor(tmp_path / name), CUBE)
    (tmp_path / "scene.hdr").write_text(f"{ENVI}interleave = tiled\n")
    with pytest.raises(ValueError, match="interleave"):
        to_tensor(tmp_path / "scene.hdr")


def test_a_preview_is_not_the_cube(tmp_path, read, rng):
    (tmp_path / "scene.hdr").write_text(f"{ENVI}interleave = bip\nbyte order = 0\n")
    for name in ("scene.cube", "scene.img"):  # the first has no usual ending
        assert_array_equal(read(CUBE.tobytes(), name), CUBE)
        with pytest.raises(ValueError, match=r"scene\.png is a binary file"):
            read(b"\x89PNG\r\n\x1a\n" + rng.bytes(900), "scene.png")


BINARIES = {
    "mostly zeros": lambda rng: b"\x03131" + bytes(5000) + rng.bytes(801),
    "small integers": lambda rng: rng.integers(0, 40, 900).astype("<i2").tobytes(),
    "floats": lambda rng: rng.standard_normal(900).tobytes(),
    "after a header": lambda rng: b"Setting: 1\n" * 300 + rng.bytes(20_000),
}


@pytest.mark.parametrize("kind", BINARIES)
def test_a_binary_file_is_called_binary(read, rng, kind):
    with pytest.raises(ValueError, match=r"is a binary file.*Export it"):
        read(BINARIES[kind](rng), "signal.uv")


def test_a_hidden_sheet_is_left_out_by_calamine_too(tmp_path, monkeypatch):
    pytest.importorskip("python_calamine")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name in ("a", "old", "b"):
        sheet = book.create_sheet(name)
        for row in ([None, 250, 260], [300, 1.5, 2.5], [310, 3.5, 4.5]):
            sheet.append(row)
    book["old"].sheet_state = "hidden"
    book.save(path := tmp_path / "book.xlsx")
    with pd.ExcelFile(path, engine="calamine") as opened:
        # What is no zip archive, as an .xls is not, has only calamine's own list of sheets.
        layouts = workbooks._read_layouts(__file__, opened)
    assert [name for name, own in layouts.items() if own.is_hidden] == ["old"]
    monkeypatch.setattr(workbooks, "_choose_engine", lambda path: "calamine")
    with pytest.warns(UserWarning, match="'old' is hidden"):
        assert to_tensor(path)["sample"].values.tolist() == ["a", "b"]
