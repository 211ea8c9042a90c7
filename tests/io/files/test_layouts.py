"""Instruments' layouts, workbooks, times and labels are read rightly, or refused."""

from datetime import timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from tensorly_pbtd import pcp, to_tensor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EMISSION, EXCITATION = [410, 414, 418, 422, 426, 430, 434], [275, 255, 265]
SCANS = np.random.default_rng(0).random((7, 3)).round(4)


@pytest.fixture
def read(tmp_path):
    def read(*rows, name="table.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes("\n".join(rows).encode(encoding))
        return to_tensor(tmp_path / name, **options)

    return read


def scan_rows(separator=","):
    return [separator.join(map(str, [e, *own])) for e, own in zip(EMISSION, SCANS, strict=True)]


NAMES = [f"pond_EX_{x}.00" for x in EXCITATION]
MAPS = {
    "Edinburgh": [
        "pond",
        "Labels;a;b;c",
        "Type;Emission Scan;Emission Scan;Emission Scan",
        "Start;300;310;320",
        "Fixed/Offset;275;255;265",
        "Repeats;1;1;1",
        "",
        *scan_rows(";"),
    ],
    "Cary's Z axis": [
        "Wavelength (nm),Intensity,Z Axis",
        ",".join(["", *NAMES]),
        ",1,2,3",
        *scan_rows(),
    ],
    "Cary's pairs": [
        ",,".join(NAMES) + ",",
        ",".join(["Wavelength (nm),Intensity"] * 3),
        *(",".join(f"{e},{v}" for v in own) for e, own in zip(EMISSION, SCANS, strict=True)),
        "",
        NAMES[0],
        "Ex. Slit (nm),5",
    ],
    "a row of units": ["em,275,255,265", "nm,a.u.,a.u.,a.u.", *scan_rows()],
}


@pytest.mark.parametrize("form", MAPS)
def test_scans_have_their_own_wavelengths(read, form):
    X = read(*MAPS[form], modes=["emission", "excitation"])
    assert X.shape == SCANS.shape
    assert_array_equal(X.sel(emission=EMISSION, excitation=EXCITATION), SCANS)


@pytest.mark.parametrize(
    "units", [",mg/L,mg/L,%", ",-,-,-", "unit,[mg/L],[uM],[-]", "-,mg/L,1/cm,°C"]
)
def test_a_row_of_units_under_names(read, units):
    X = read("site,nitrate,iron,oxygen", units, "b,1.5,2,3", "a,4,5.5,6", "c,7,8,9.5")
    assert X.sel(site="a").values.tolist() == [4, 5.5, 6]
    assert X[X.dims[1]].values.tolist() == ["nitrate", "iron", "oxygen"]


def test_three_wavelengths_are_no_data(read):
    with pytest.warns(UserWarning, match="taken as the columns' labels"):
        assert read("230,235,240", "9.5,54.8,2.5", "3.8,1.5,2", "4.1,12,7").shape == (3, 3)


def test_scans_one_under_another(read):
    rows = [f"{e}\t{v}" for scan in SCANS.T for e, v in zip(EMISSION, scan, strict=True)]
    assert_array_equal(read(*rows), SCANS)
    with pytest.raises(ValueError, match="3 scans, one under another"):
        read(*rows[:-2])


@pytest.mark.parametrize(
    ("suffix", "head"),
    [
        (".sp", "PE FL  SPECTRUM ASCII\n-1\n0 0 0 0\n2 3\n#DATA"),
        (".arw", '"SampleName"\t"Set"\n"7"\t"a"'),
    ],
)
def test_a_folder_of_single_scans(tmp_path, suffix, head):
    for name, scan in zip(("s10", "s1", "s2"), SCANS.T, strict=True):
        rows = [f"{e}\t{v}" for e, v in zip(EMISSION, scan, strict=True)]
        (tmp_path / f"{name}{suffix}").write_text("\n".join([head, *rows]))
    X = to_tensor(tmp_path, modes=["sample", "point"])
    assert_array_equal(X.sel(sample=["s10", "s1", "s2"], point=EMISSION).T, SCANS)


def test_a_plate_leaves_out_its_temperature(read):
    rows = [f",{t},28,{n}.1,{n}.2" for n, t in enumerate(("0:45:00", "9:00:00", "10:15:00"))]
    X = read("Plate Type,96", "", ",Time,T° 600,A1,B12", *rows)
    assert X.shape == (3, 2) and X.sel(Time="10:15:00", well="B12") == 2.2


def test_a_map_with_a_spectrum_in_each_row(read):
    X = read(
        "\t\t100\t105\t110",
        "2\t-1\t1\t2\t3",
        "0.5\t-1\t4\t5\t6",
        "2\t3\t7\t8\t9",
        "0.5\t3\t0\t1\t2",
    )
    assert X.shape == (2, 2, 3) and X.loc[2, 3, 105] == 8


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([",255,,275", *scan_rows()], "column 3 has values but no label"),
        ([",255,#REF!,275", *scan_rows()], "#REF!"),
        (["em,255,265,275", *scan_rows(), "em,255,265,275", *scan_rows()], "several blocks"),
        (["Start,300,310,320", "Fixed,255,265,275", *scan_rows()], "could label the columns"),
        ([f"{i},{j},{i + j / 7}" for i in range(4) for j in range(5)], "long table with no header"),
    ],
)
def test_what_fits_no_form_is_refused(read, rows, words):
    with pytest.raises(ValueError, match=words):
        read(*rows)


def long_rows(labels):
    rows = [f"{s},{t},{n}.5" for n, t in enumerate(labels) for s in "ab"]
    return ["subject,when,level", *np.random.default_rng(1).permutation(rows)]


@pytest.mark.parametrize(
    "times",
    [
        ["12:30 AM", "9:00 AM", "12:00 PM", "1:00 PM"],
        ["12/30/23", "1/1/24", "1/15/24", "10/2/24"],
        ["30 min", "2 h", "1 day", "36 h"],
        ["Jan", "Feb", "Apr", "Dec"],
    ],
)
def test_times_are_in_order(read, tmp_path, times):
    assert read(*long_rows(times))[0].values.tolist() == [0.5, 1.5, 2.5, 3.5]
    assert to_tensor(pd.read_csv(tmp_path / "table.csv"))[0].values.tolist() == [0.5, 1.5, 2.5, 3.5]


def test_dates_of_doubtful_order_get_a_warning(read):
    with pytest.warns(UserWarning, match="day or the month first"):
        read(*long_rows(["01/02/2024", "03/01/2024", "02/02/2024"]))


def test_a_smooth_mode_follows_the_clock(rng):
    hours = np.array([1, 2, 3, 9, 10, 11, 20, 21])
    X = np.outer(rng.random(6), np.sin(hours / 4)) + 0.05 * rng.normal(size=(6, 8))
    fits = [
        pcp(pd.DataFrame(X, columns=own), 1, smooth=1, random_state=0).elbo
        for own in (hours, [f"{h % 12}:00 {'AP'[h // 12]}M" for h in hours], list("abcdefgh"))
    ]
    assert fits[1] == pytest.approx(fits[0], abs=1e-3) and abs(fits[2] - fits[0]) > 0.1


@pytest.mark.parametrize("other", ["Nitrate", "nitrate.", "\uff4eitrate"])
def test_labels_that_look_alike(read, other):
    with pytest.warns(UserWarning, match="separate slices") as caught:
        read(*long_rows(["nitrate", "iron", other]))
    assert repr(other) in str(caught[0].message) and "'nitrate'" in str(caught[0].message)


@pytest.mark.parametrize(
    ("word", "encoding"), [("Zürich", "mac_roman"), ("Łódź", "cp1250"), ("Plzeň", "cp1250")]
)
def test_another_code_page_gets_a_warning(read, word, encoding):
    with pytest.warns(UserWarning, match="may be garbled"):
        read(*long_rows([word, "Bern"]), encoding=encoding)


def test_western_text_gets_none(read):
    words = ["Zürich", "Ærø", "Málaga", "São Paulo", "Orléans", "5 µg", "20 °C", "España"]
    assert set(read(*long_rows(words), encoding="cp1252")["when"].values) == set(words)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}") if number else book.active
        for row in rows:
            sheet.append(row)
    return book, path / "book.xlsx"


MATRIX = [[None, 250, 260], [300, 1.5, 2], [310, 3, 4.5], [320, 5, 6]]


def test_a_hidden_sheet_is_no_sample(tmp_path):
    book, path = workbook(tmp_path, MATRIX, MATRIX, MATRIX)
    book["s1"].sheet_state = "hidden"
    book.save(path)
    with pytest.warns(UserWarning, match="'s1' is hidden"):
        assert to_tensor(path)["sample"].values.tolist() == ["Sheet", "s2"]


def test_a_merged_header_is_two_modes(tmp_path):
    rows = [[None, "day 1", None, "day 7", None], ["id", "TNF", "IL2", "TNF", "IL2"]]
    book, path = workbook(tmp_path, [*rows, ["b", 1, 2, 3, 4], ["a", 5, 6, 7, 8]])
    book.active.merge_cells("B1:C1")
    book.active.merge_cells("D1:E1")
    book.save(path)
    X = to_tensor(path)
    assert X.shape == (2, 2, 2) and X.loc["b", "day 7", "IL2"] == 4


def test_durations_are_in_order(tmp_path):
    rows = [[s, timedelta(hours=h), h + 0.5] for h in (24, 0, 30, 6) for s in "ab"]
    book, path = workbook(tmp_path, [["subject", "time", "level"], *rows])
    book.save(path)
    assert to_tensor(path)[0].values.tolist() == [0.5, 6.5, 24.5, 30.5]


def test_a_formula_needs_its_result(tmp_path):
    def write(**result):
        with xlsxwriter.Workbook(tmp_path / "formula.xlsx") as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(MATRIX):
                sheet.write_row(number, 0, row)
            sheet.write_formula("C3", "=B3*3", **result)
        return tmp_path / "formula.xlsx"

    assert to_tensor(write(value=9)).loc[310, 260] == 9
    book, path = workbook(tmp_path, [*MATRIX, [330, 7, "=B5*3"]])
    book.save(path)
    for own, cell in ((write(), "C3"), (path, "C5")):
        with pytest.raises(ValueError, match=f"{cell} has never been computed"):
            to_tensor(own)
