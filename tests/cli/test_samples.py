"""The command's subsets, groups, resampling and calibration."""

import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from scipy.io import loadmat

import matlab_bridge as mb
from matlab_bridge.matfile.write import write
from tensorly_pbtd import compare_groups
from tensorly_pbtd.cli.command import main
from tests.models.parafac2.test_parafac2 import runs, write_folder
from tests.support import host
from tests.tasks.test_calibration import samples

TENSOR, KNOWN, TRUTH = samples()
NAMES = ["007", "=a", *(f"s{n}" for n in range(2, 14))]
CUBE = xr.DataArray(TENSOR, {"who": NAMES, "em": 300 + 5 * np.arange(24)}, ["who", "em", "ex"])
CP = "--model cp --rank 3 --constraints nonneg --seed 0"


@pytest.fixture
def pbtd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    CUBE.to_netcdf("x.nc")
    groups = pd.DataFrame({"arm": ["-x", "b"] * 7, "subject": np.arange(14) // 2}, NAMES)
    groups[::-1].to_csv("groups.csv")
    pd.DataFrame(KNOWN, NAMES, ["tyr", "=trp"]).dropna()[::-1].to_csv(
        "known.csv", sep=";", decimal=","
    )
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def test_slices_are_left_out_and_the_report_says_so(pbtd):
    more = "--drop 007,s5 --drop ex=0 --keep em=310:400 --groups groups.csv --loadings l.xlsx"
    assert pbtd(f"fit x.nc {CP} {more} --report r.html")[0] == 0
    fit, rows = mb.load_decomposition("x_fit.mat"), np.delete(range(14), [0, 5])
    np.testing.assert_allclose(host(fit.predict()), TENSOR[rows, 2:21, 1:], atol=3000)
    frames, page = fit.to_pandas(), Path("r.html").read_text()
    assert frames[0]["subject"].tolist() == (rows // 2).tolist() and frames[2].index[0] == 1
    assert "Left out along who: 007, s5." in page and "em: 310 to 400, which is 19 of 24" in page
    cell = openpyxl.load_workbook("l.xlsx")["who"]["H3"]
    assert (cell.value, cell.data_type) == ("-x", "s")


def test_known_errors_lose_the_same_slices(pbtd):
    np.save("x.npy", TENSOR)
    np.save("sd.npy", sigma := np.arange(1.0, 15)[:, None, None])
    assert pbtd(f"fit x.npy {CP} --sigma sd.npy --drop 3")[0] == 0
    assert np.array_equal(
        mb.load_decomposition("x_fit.mat")._fit.likelihood.sigma, np.delete(sigma, 3, 0)
    )


def test_a_column_of_the_groups_is_resampled(pbtd):
    more = "--groups groups.csv --inference bootstrap --resample subject --n-draws 8 -o l.csv"
    assert "bootstrap over 7 samples along who" in pbtd(f"fit x.nc {CP} {more}")[1]
    table = pd.read_csv("l.csv")
    assert table["arm"][1:3].tolist() == ["'-x", "b"] and "bootstrap" in table["mode"].iloc[-1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--drop s99", "names 's99'"),
        ("--keep who=1:2", "needs a numeric axis"),
        ("--keep em=300", "not a range"),
        ("--keep em=900:", "leaves no slice"),
        ("--keep time=1:2", "--keep must name"),
        ("--groups known.csv", "lacks the samples 's8'"),
        ("--groups groups.csv --group sex", "Those are: arm, subject"),
        ("--groups x.nc", "not a table"),
    ],
)
def test_refusals(pbtd, flags, message):
    status, _, errors = pbtd(f"fit x.nc {CP} {flags}")
    assert status == 1 and message in errors and not Path("x_fit.mat").exists()


def test_calibration(pbtd):
    line = "calibrate x.nc known.csv --rank 3 --constraints nonneg --seed 0 -q"
    assert pbtd(f"{line} --drop s3 --plot line.png") == (0, "", "")
    table = pd.read_csv("x_amounts.csv", dtype={"sample": str})
    assert table["analyte"][1] == "'=trp" and table["known"].count() == 14
    np.testing.assert_allclose(table["estimate"], np.delete(TRUTH, 3, 0).ravel(), atol=7e-9)
    assert pbtd(f"{line} -o a.mat")[0] == 0 and Path("line.png").stat().st_size
    np.testing.assert_allclose(loadmat("a.mat")["estimate"], TRUTH, atol=7e-9)
    assert pbtd("calibrate x.nc")[0] == 2


def test_yields_from_a_folder_of_runs(pbtd, rng):
    truth, volumes = np.array([1, 2, 4, 3, 1.5, 0]), np.append(rng.uniform(0.7, 1.3, 5), 0)
    Path("plate").mkdir()
    for k, amounts in enumerate(np.column_stack([truth * volumes, volumes])):
        time = pd.Index(np.arange(0.013 * k, 30, 0.5).round(3), name="time")
        peaks = np.exp(-(((time.values[:, None] - [8, 22] - rng.uniform(-1, 1)) / 1.5) ** 2))
        signal = peaks * amounts @ [[1, 2, 3, 1], [2, 1, 0, 1]] + time.values[:, None] / 10
        run = pd.DataFrame(rng.normal(signal, 0.002), time, [210, 220, 230, 240])
        run.to_csv(f"plate/w{k}.csv")
    table = pd.DataFrame({"yield": [1, 2, 4, None, None], "volume": volumes[:5]})
    table.set_axis([f"w{k}" for k in range(5)])[::-1].to_csv("both.csv")
    for column in table:
        pd.read_csv("both.csv", index_col=0)[[column]].to_csv(f"{column}.csv")

    line = "--model parafac2 --blank w5 --keep time=2:14 --seed 0 --force -q --internal-standard"
    for known, source in (("yield", "time=16:28"), ("both", "volume"), ("yield", "volume.csv")):
        assert pbtd(f"calibrate plate {known}.csv {line} {source}")[0] == 0
        found = pd.read_csv("plate_amounts.csv")
        np.testing.assert_allclose(found["estimate"], truth[:5], rtol=0.01)
        assert found["sample detection limit"].between(0, 0.5).all()
    status, _, message = pbtd(f"calibrate plate yield.csv {line} volum")
    assert status == 1 and "nor one of the columns 'yield'" in message


def test_a_blank_is_subtracted_from_any_input(pbtd):
    np.save("x.npy", TENSOR + 1e6)
    assert pbtd(f"fit x.npy {CP.replace('nonneg', 'none')} --blank 0 --drop 3 -q")[0] == 0
    expected = np.delete(TENSOR - TENSOR[0], [0, 3], 0)
    assert np.abs(host(mb.load_decomposition("x_fit.mat").to_tensor()) - expected).max() < 5e3


def test_several_files(pbtd):
    rng = np.random.default_rng(0)
    counts = rng.poisson(4e8 * TRUTH @ rng.random((2, 9)))
    pd.DataFrame(counts, NAMES, list("abcdefghi"))[:1:-1].to_csv("otu.csv")
    more = "--for otu:likelihood=poisson --drop s4,007 --groups groups.csv"
    more += " --report r.html --loadings l.xlsx"
    status, printed, _ = pbtd(f"fit x.nc otu.csv --constraints nonneg --seed 0 {more}")
    fit = mb.load_decomposition("x_fit.mat")
    assert (
        status == 0
        and fit.likelihood == {"x": "gaussian", "otu": "poisson"}
        and str(fit) in printed
    )
    assert (
        fit["otu"].shape == (11, 9)
        and len(fit.samples) == 12
        and str(fit) in pbtd("info x_fit.mat")[1]
    )
    assert "otu weight" in openpyxl.load_workbook("l.xlsx").sheetnames
    assert "otu: Left out along" in Path("r.html").read_text()
    assert pbtd("fit x.nc otu.csv --for y:noise=0 --force")[0] == 2


def test_parafac2_from_a_folder_and_from_a_cell(pbtd):
    matrices = runs()[0]
    Path("runs").mkdir()
    write_folder(Path("runs"), matrices)
    write("cell.mat", {"X": [x.T for x in matrices]})
    line = "--model parafac2 --constraints nonneg --rank 3 --seed 0 -q"
    assert pbtd(f"fit runs {line} --loadings l.csv --report r.html --plot p.png") == (0, "", "")
    assert pbtd(f"fit cell.mat {line}") == (0, "", "")
    one, other = (loadmat(f"{name}_fit.mat")["areas"] for name in ("runs", "cell"))
    np.testing.assert_allclose(one, other, rtol=1e-3)
    np.testing.assert_allclose(pd.read_csv("l.csv")["component 2 area"][:10], one[:, 2])
    assert pbtd(f"fit runs {line} --smooth 1")[0] == 2


def test_groups_are_compared_and_features_listed(pbtd):
    CUBE.assign_coords(ex=[f"=e{n}" for n in range(CUBE.shape[2])]).to_netcdf("named.nc")
    flags = "--groups groups.csv --covariates subject --top 2 --loadings l.xlsx"
    status, out, _ = pbtd(f"fit named.nc {CP} {flags}")
    assert status == 0 and "covariates: subject" in out and "appear twice" in out
    fit = mb.load_decomposition("named_fit.mat")
    with pytest.warns(UserWarning, match="appear twice"):
        expected = compare_groups(fit, "arm", "subject").p_adjusted
    sheets = pd.read_excel("l.xlsx", None, engine="openpyxl")
    np.testing.assert_allclose(sheets["groups"].p_adjusted[:3], expected)
    assert sheets["top ex"].ex.tolist() == fit.top_features("ex", 2).ex.tolist()

    assert "needs groups" in pbtd(f"fit x.nc {CP} --compare")[2]
    status, _, err = pbtd(f"fit x.nc {CP} --groups groups.csv --group arm --covariates who")
    assert status and "--covariates has 'who'" in err and not Path("x_fit.mat").exists()


def test_a_comparison_that_fails_loses_no_fit(pbtd):
    pd.DataFrame({"arm": ["a"] * 13 + ["b"]}, NAMES).to_csv("lone.csv")
    status, _, err = pbtd(f"fit x.nc {CP} --groups lone.csv --compare")
    assert status and "'b' has 1" in err and Path("x_fit.mat").exists()
