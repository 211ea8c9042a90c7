"""The command, as someone at a terminal meets it."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from scipy.io import loadmat

import matlab_bridge as mb
import tensorly_pbtd
from matlab_bridge.matfile.write import write
from tensorly_pbtd.cli import fit as fit_module
from tensorly_pbtd.cli.command import main
from tensorly_pbtd.runtime import memory
from tests.support import slow, with_holes

pytestmark = pytest.mark.usefixtures("no_probe")

rng = np.random.default_rng(0)
X = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) ** 2 for n in (7, 6, 5)))
X += 0.005 * rng.standard_normal(X.shape)


@pytest.fixture
def pbtd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mb.save_tensor("data.mat", X)

    def run(line):
        return (main(line.split()), *capsys.readouterr())

    return run


@pytest.fixture
def calls(monkeypatch, fits):
    """Record the calls of ``pbtd`` instead of fitting."""
    seen = []

    def record(tensor, rank, **options):
        seen.append({"tensor": tensor, "rank": rank, **options})
        return fits["btd"]

    monkeypatch.setitem(fit_module.FUNCTIONS, "btd", record)
    return seen


def test_a_start_supplies_the_model_and_the_rank(pbtd):
    assert pbtd("fit data.mat --model cp --rank 3 --seed 0 -o start.mat")[0] == 0
    assert pbtd("fit data.mat --init start.mat -o more.mat")[0] == 0
    assert mb.load_decomposition("more.mat").weights.shape == (3,)
    assert "MAT-file" in pbtd("fit data.mat -o fit.npy")[2]


def test_fit_then_info(pbtd):
    holed = X.copy()
    holed[0, 0, :3] = np.nan
    np.save("holed.npy", holed.astype(">f8"))
    status, out, err = pbtd("fit holed.npy --model cp --rank 2 --seed 0 --plot fit.png")
    fit = mb.load_decomposition("holed_fit.mat")
    assert status == 0 and fit.summary() in out and "sweep" in err
    assert fit.noise_std == pytest.approx(0.005, rel=0.3)
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    status, out, err = pbtd("info holed_fit.mat")
    assert (status, err) == (0, "") and fit.summary() in out and "E_FACT2" in out
    line = "fit holed.npy --model cp --rank 2 --seed 0 --force --quiet --layout tensorlab"
    assert pbtd(line) == (0, "", "")
    assert mb.load_decomposition("holed_fit.mat").elbo == fit.elbo
    assert mb.list_variables("holed_fit.mat")[0].name == "U"


def test_info_on_other_files(pbtd):
    np.save("data.npy", X)
    write("model.mat", {"s": {"A": [X[0], X[1]], "elbo": np.array([1.0, 2])}})
    assert "X  7x6x5  double\npbtd fit would read X (7x6x5)" in pbtd("info data.mat")[1]
    assert "7x6x5 float64" in pbtd("info data.npy")[1]
    assert "blocks: 5 x (1, 1)\n  ELBO 2.0 after 2 sweeps" in pbtd("info model.mat")[1]
    assert "s.elbo" in pbtd("info model.mat --variable s")[1]


def test_info_lists_every_real_file(pbtd, data_folder, capsys):
    for file in data_folder.glob("*/*.mat"):
        assert main(["info", str(file)]) == 0, capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", {"rank": "auto", "verbose": True}),
        ("--rank 3 --blocks 4 --seed 0", {"rank": 3, "n_blocks": 4, "random_state": 0}),
        ("--noise 0,(1,2) --likelihood auto", {"noise": [0, (1, 2)], "likelihood": "auto"}),
        ("--noise (1,2)", {"noise": [1, 2]}),
        ("--noise [(1,2)]", {"noise": [(1, 2)]}),
        ("--rank 5,5,1 --noise 0,2", {"rank": [5, 5, 1], "noise": [0, 2]}),
        ("--rank 2,3,2;4,4,1", {"rank": [[2, 3, 2], [4, 4, 1]]}),
        ("--max-rank 8 --constraints nonneg", {"max_rank": 8, "constraints": "nonneg"}),
        ("--constraints nonneg,none,normal", {"constraints": ["nonneg", None, "normal"]}),
    ],
)
def test_options_reach_the_fit(pbtd, calls, options, expected):
    assert pbtd(f"fit data.mat {options}")[0] == 0
    assert {name: calls[0][name] for name in expected} == expected


def test_backend_and_variable(pbtd, calls):
    write("two.mat", {"X": X, "runs": [X[:3]]})
    backend = tl.get_backend()
    assert pbtd("fit two.mat --variable runs{1} --backend numpy")[0] == 0
    assert isinstance(calls[0]["tensor"], np.ndarray) and calls[0]["tensor"].shape == (3, 6, 5)
    assert tl.get_backend() == backend


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("", 2, "required"),
        ("fit data.mat --rank 2,x", 2, "is not auto, a number"),
        ("fit data.mat --seed -1", 2, "--seed"),
        ("fit data.mat --model cp --blocks 2", 2, "--blocks is for --model btd"),
        ("fit absent.mat", 1, "absent.mat: No such file"),
        ("info absent.mat", 1, "absent.mat: No such file"),
        ("info old.png", 1, "not a MAT-file"),
        ("fit two.mat", 1, "Name one with --variable"),
        ("fit objects.npy", 1, "objects.npy: it holds pickled"),
        ("fit cut.npy", 1, "cut.npy: the file is truncated"),
        ("fit data.mat -o two.mat", 1, "pass --force"),
        ("fit data.mat -o ./data.mat --force", 1, "never overwritten"),
        ("fit data.mat -o link.mat --force", 1, "never overwritten"),
        ("fit data.mat -o absent/fit.mat", 1, "folder to save in does not exist"),
        ("fit data.mat --plot old.png", 1, "pass --force"),
        ("fit data.mat --plot new.doc", 1, "no picture format"),
        ("fit data.mat --plot new.png -o new.png", 1, "both the output and the plot"),
        ("fit data.mat --init two.mat", 1, "no decomposition"),
    ],
)
def test_errors_are_one_line_before_any_fit(pbtd, calls, tmp_path, line, status, words):
    write("two.mat", {"X": X, "Y": X})
    np.save("objects.npy", np.array([{}]))
    np.save("cut.npy", X)
    os.truncate("cut.npy", 500)
    os.link("data.mat", "link.mat")
    Path("old.png").write_text("old")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    code, out, err = pbtd(line)
    assert (code, out, calls) == (status, "", [])
    assert err.startswith("pbtd: error: ") and err.count("\n") == 1 and words in err
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_the_librarys_messages_name_options(pbtd):
    status, _, err = pbtd("fit data.mat --rank 2 --max-rank 4")
    assert status == 1 and err.count("\n") == 1 and "error: --max-rank only bounds" in err
    status, _, err = pbtd("fit data.mat --model tucker --rank 2 --max-iter 1 -q")
    assert status == 0 and err.count("\n") == 1
    assert err.startswith("pbtd: warning: ") and "Raise --max-iter" in err
    line = "fit data.mat --model tucker --rank 2 --init data_fit.mat -o more.mat -q"
    assert pbtd(line) == (0, "", "")


def test_a_plot_needs_matplotlib(pbtd, calls, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = pbtd("fit data.mat --plot fit.png")
    assert (status, calls) == (1, []) and "pip install matplotlib" in err


def test_ctrl_c_is_quiet(pbtd, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setitem(fit_module.FUNCTIONS, "btd", interrupt)
    assert pbtd("fit data.mat -q") == (130, "", "")
    assert os.listdir() == ["data.mat"]


def test_large_files_stay_on_disk(pbtd, calls, monkeypatch):
    mb.save_tensor("large.mat", X, version="7.3")
    np.save("array.npy", X)
    for share in (5, 3):
        monkeypatch.setattr(memory, "_available_memory", lambda n=share: n * X.nbytes)
        for name in ("large.mat", "array.npy", "data.mat"):
            assert pbtd(f"fit {name} --force")[0] == 0
    on_disk = [hasattr(c["tensor"], "dask") or isinstance(c["tensor"], np.memmap) for c in calls]
    assert on_disk == [False, False, False, True, True, False]
    monkeypatch.setattr(memory, "_available_memory", lambda: 10**12)
    assert memory.should_stay_on_disk((1000, 1000, 300), np.dtype("uint8"))
    assert not memory.should_stay_on_disk((1000, 1000, 300), np.dtype("float32"))


def test_version_and_module(kernel, pbtd):
    assert pbtd("--version") == (0, f"pbtd {tensorly_pbtd.__version__}\n", "")
    command = [sys.executable, "-m", "matlab_bridge", "fit"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(mb.__file__).parents[1])
    assert done.returncode == 2 and done.stderr.count("\n") == 1


@pytest.mark.parametrize("shape", [(7, 6, 5), (7, 6, 1), (7, 1, 1), (1, 6, 1), (1, 1, 1)])
def test_sigma_expands_as_in_the_program_that_wrote_it(pbtd, calls, shape):
    sigma = np.random.default_rng(1).random(shape)
    write("both.mat", {"X": X, "S": sigma[..., 0] if shape[2] == 1 else sigma})
    np.save("sigma.npy", sigma)
    for source in ("S", "sigma.npy"):
        assert pbtd(f"fit both.mat --variable X --sigma {source} --force")[0] == 0
        np.testing.assert_array_equal(tl.to_numpy(calls[-1]["sigma"]), sigma)


def test_sigma_is_an_input(pbtd):
    mb.save_tensor("sigma.mat", np.ones_like(X))
    assert "never overwritten" in pbtd("fit data.mat --sigma sigma.mat -o sigma.mat --force")[2]
    assert "missing.npy" in pbtd("fit data.mat --sigma missing.npy")[2]
    assert pbtd("fit data.mat --model cp --rank 2 --sigma sigma.mat --seed 0")[0] == 0
    assert "times sigma" in pbtd("info data_fit.mat")[1]


def test_a_stable_rank_shows_its_evidence(pbtd):
    status, out, _ = pbtd("fit data.mat --rank stable --center 0 --scale 2 --seed 0")
    assert status == 0 and "split-half" in out and "scaled within mode 2" in out
    assert mb.load_decomposition("data_fit.mat").rank == 2


@pytest.mark.parametrize(("text", "value"), [("auto", "auto"), ("0,2", [0, 2]), ("none", [])])
def test_smooth_reaches_the_fit(pbtd, calls, text, value):
    assert pbtd(f"fit data.mat --smooth {text}")[0] == 0
    assert calls[0]["smooth"] == value


@pytest.mark.parametrize("output", ["", slow("-o out.npz"), slow("-o out.npy")])
def test_complete(pbtd, output):
    holed = with_holes(X, 0.2)
    mb.save_tensor("holed.mat", holed)
    line = f"complete holed.mat --seed 0 --level 0.9 --likelihood gaussian --smooth none {output}"
    status, printed, _ = pbtd(line)
    assert status == 0 and "90% intervals" in printed
    if output.endswith("npy"):
        filled = np.load("out.npy")
    else:
        saved = np.load("out.npz") if output else loadmat("holed_filled.mat")
        filled = saved["filled"]
        assert saved["level"] == 0.9 and (saved["low"] < saved["high"]).all()
    np.testing.assert_array_equal(filled[~np.isnan(holed)], X[~np.isnan(holed)])
    assert np.abs(filled - X).max() < 0.05
    assert "the file exists" in pbtd(line)[2]


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        ("-o data.mat --force", 1, "never overwritten"),
        ("--level 95", 2, "probability"),
        ("--rank 2,3", 1, "rank"),
        ("--smooth 7", 1, "smooth"),
    ],
)
def test_complete_refuses(pbtd, flags, status, words):
    found, _, message = pbtd(f"complete data.mat {flags}")
    assert found == status and words in message
    assert not Path("data_filled.mat").exists()


def test_sum_to_one(pbtd, calls):
    assert pbtd("fit data.mat --rank 2,2,1 --blocks 2 --sum-to-one 2")[0] == 0
    assert calls[0]["sum_to_one"] == 2
    assert pbtd("fit data.mat --model cp --sum-to-one 2 --force")[0] == 2


def test_an_exposure_and_several_centred_modes(pbtd, calls):
    write("both.mat", {"X": X, "depth": np.arange(1.0, 8)[:, None]})
    assert pbtd("fit both.mat --variable X --exposure depth --center 0,2")[0] == 0
    assert calls[0]["center"] == [0, 2] and tuple(calls[0]["exposure"].shape) == (7, 1, 1)


def test_a_tns_file_stays_sparse(pbtd, rng):
    entries = np.c_[rng.integers(1, 6, (300, 3)), rng.integers(1, 9, 300)]
    np.savetxt("large.tns", np.r_[entries, [[30_000, 20_000, 10_000, 1]]], "%d")
    status, out, _ = pbtd("info large.tns")
    assert status == 0 and "30000x20000x10000" in out.replace(" ", "").replace(",", "")
    line = "fit large.tns --model cp --rank 1 --likelihood poisson --constraints nonneg -o fit.mat"
    assert pbtd(line)[0] == 0
    assert mb.load_decomposition("fit.mat").shape == (30_000, 20_000, 10_000)
