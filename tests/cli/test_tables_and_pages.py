"""The command, from tables to spreadsheets and a report."""

import csv
import os
import shlex
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import tensorly as tl
import xarray as xr
from scipy.io import loadmat

import matlab_bridge as mb
from matlab_bridge.matfile.write import write
from tensorly_pbtd.cli.command import main

rng = np.random.default_rng(0)
X = np.einsum("ir,jr,kr->ijk", *(rng.random((n, 2)) ** 2 for n in (4, 6, 5)))
X += 0.005 * rng.standard_normal(X.shape)
HOSTILE = ["=1+1", "@SUM(A1)", "<script>alert(1)</script>", "+$x^{$"]
CUBE = xr.DataArray(X, {"<b>who</b>": HOSTILE, "=em/[1]": np.arange(-2.0, 4), "ex": list("abcde")})
CP = "--model cp --rank 2 --seed 0"


@pytest.fixture
def pbtd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    CUBE.to_dataframe("level").assign(sd=1.0).to_csv("long.csv", sep=";", decimal=",")

    def run(line):
        return (main(shlex.split(line)), *capsys.readouterr())

    return run


def test_every_source_gives_the_same_fit(pbtd):
    os.mkdir("runs")
    for number, matrix in enumerate(X):
        pd.DataFrame(matrix).to_csv(f"runs/s{5 * number}.csv")
    np.savez("two.npz", a=X, b=X + 1)
    np.save("flat.npy", X.reshape(4, 30, order="F"))
    write("flat.mat", {"V": X.reshape(4, 30, order="F")})
    lines = ["runs/", "'runs/*.csv'", "two.npz --variable a", "flat.npy --shape 4x6x5"]
    lines += ["flat.mat --shape 4,6,5 --modes a,b,c", "long.csv --values level --sigma sd"]
    for line in lines:
        assert pbtd(f"fit {line} {CP} -o fit.mat --force -q") == (0, "", ""), line
        assert mb.load_decomposition("fit.mat").relative_error == pytest.approx(0.0244, rel=0.5)
        assert mb.load_decomposition("fit.mat").shape == X.shape
    assert "Wrote runs_fit.mat" in pbtd(f"fit runs/ {CP}")[1]
    assert "4x6x5 tensor\n  sample  4  s0 ... s15" in pbtd("info runs")[1]
    assert "never overwritten" in pbtd("fit runs -o runs/s0.csv --force")[2]
    assert "Name one with --values," in pbtd("fit long.csv")[2]
    assert "error: --modes names 'x'" in pbtd("fit long.csv --modes x,ex --values level")[2]


def test_labels_need_no_xarray_in_a_mat_file(pbtd, monkeypatch):
    write("data.mat", {"X": X, "nm": np.arange(6.0)})
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert "nm (6)" in pbtd(f"fit data.mat {CP}")[1]


@pytest.mark.parametrize("model", [CP, "--model tucker --rank 2,2,1"])
def test_spreadsheets_hold_the_loadings_and_no_formula(pbtd, model):
    assert pbtd(f"fit long.csv --values level {model} --loadings a.xlsx --seed 0")[0] == 0
    assert pbtd(f"fit long.csv --values level {model} -o a.csv --seed 0")[0] == 0
    frames = mb.load_decomposition("long_fit.mat").to_pandas()
    book, table = openpyxl.load_workbook("a.xlsx"), pd.read_csv("a.csv")
    assert {c.data_type for sheet in book for row in sheet for c in row} == {"s", "n"}
    for frame, sheet in zip(frames, book, strict=False):
        header, *rows = sheet.values
        assert header == (frame.index.name, *frame) and [r[0] for r in rows] == list(frame.index)
        np.testing.assert_allclose([row[1:] for row in rows], frame, rtol=1e-14)
        own = table[table["mode"].str.lstrip("'") == frame.index.name]
        np.testing.assert_allclose(own[frame.columns], frame, rtol=1e-12)
    with open("a.csv", encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert "'=1+1" in cells and "-2" in cells and not [c for c in cells if c[:1] in tuple("=+@")]
    if model == CP:
        weights = tl.to_numpy(mb.load_decomposition("long_fit.mat").weights)
        np.testing.assert_allclose(table.iloc[0, 2:4].astype(float), weights)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_the_report_stands_alone_and_repeats_its_fit(pbtd):
    status, _, err = pbtd("fit long.csv --values level --rank 2 --max-iter 1 --report r.html")
    page, first = Page("r.html"), mb.load_decomposition("long_fit.mat")
    text = "".join(page.texts)
    assert status == 0 and "The fit stopped at" in err and "The fit stopped at" in text
    assert "<b>who</b> (4)" in text and "explained variance" in text
    assert not {tag for tag, _ in page.tags} & {"script", "b", "link", "a"}
    sources = [own["src"] for _, own in page.tags if "src" in own]
    assert len(sources) == 6 and all(s.startswith("data:image/png;base64,") for s in sources)
    call = next(part for part in page.texts if part.startswith("pbtd fit long.csv"))
    assert pbtd(f"{call.removeprefix('pbtd ')} --force")[0] == 0
    assert "--seed" in call and mb.load_decomposition("long_fit.mat").elbo == first.elbo


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("-o long.csv --force", "never overwritten"),
        ("--loadings a.txt", ".csv or .xlsx"),
        ("--report a.pdf", ".html"),
        ("-o a.csv --loadings a.csv", "both the output and the loadings"),
        ("--values level --shape 7,7", "--shape is 7x7, but it holds 4x6x5"),
    ],
)
def test_refusals(pbtd, flags, words):
    status, _, err = pbtd(f"fit long.csv {flags}")
    assert status == 1 and words in err and os.listdir() == ["long.csv"]


def test_modes_are_reordered_and_named(pbtd):
    sigma = np.linspace(1, 9, 4)[:, None]
    write("data.mat", {"X": X[:, :4], "s": sigma, "nm": np.arange(5.0)})
    flags = "--sigma s --noise 'mode 1' --center nm"
    assert pbtd(f"fit data.mat --variable X {CP} {flags} -o a.mat")[0] == 0
    assert (
        pbtd(f"fit data.mat --variable X {CP} {flags} --modes 'nm,mode 1,mode 0' -o b.mat")[0] == 0
    )
    plain, turned = (mb.load_decomposition(name) for name in ("a.mat", "b.mat"))
    assert "centred across nm" in turned.summary() and "along mode 1" in turned.summary()
    np.testing.assert_allclose(tl.to_numpy(turned.predict()).T, plain.predict(), atol=1e-3)
    assert turned.elbo == pytest.approx(plain.elbo, abs=0.5)
    assert "'nm' is not the name of 'mode 0'" in pbtd("fit data.mat --variable X --modes nm,a,b")[2]


def test_a_spreadsheet_marks_what_is_switched_off(pbtd):
    assert pbtd("fit long.csv --values level --model cp --rank 3 --seed 0 -o a.csv")[0] == 0
    assert list(pd.read_csv("a.csv"))[2:5] == ["component 0", "component 1", "component 2 (off)"]


@pytest.mark.slow
def test_a_filled_table_keeps_its_labels(pbtd):
    whole = CUBE.to_dataframe("level")
    whole.drop(whole.index[7]).to_csv("holes.csv")
    for name in ("a.csv", "a.xlsx", "a.npz", "a.mat"):
        flags = "--rank 2 --likelihood gaussian --smooth none --seed 0"
        assert pbtd(f"complete holes.csv --values level {flags} -o {name}")[0] == 0
    table = pd.read_excel("a.xlsx", index_col=[0, 1, 2]).loc[whole.index]
    assert np.flatnonzero(table.observed == 0).tolist() == [7]
    np.testing.assert_allclose(table.filled, whole.level, atol=0.03)
    assert table.low.iloc[7] < whole.level.iloc[7] < table.high.iloc[7]
    assert "'=1+1" in set(pd.read_csv("a.csv").iloc[:, 0])
    with np.load("a.npz") as saved:
        assert list(saved["modes"]) == list(CUBE.dims) and set(saved["labels_0"]) == set(HOSTILE)
    assert loadmat("a.mat", simplify_cells=True)["labels"][2]["values"].tolist() == list("abcde")
