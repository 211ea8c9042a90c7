"""Tables of groups and of known amounts, as people and spreadsheets save them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tensorly_pbtd import calibrate
from tensorly_pbtd.io.files.sample_tables import SampleTable
from tensorly_pbtd.io.matching import match_labels
from tests.support import uniform_cp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SAMPLES = np.array(["s1", "s2", "s3", "s4"])
LOGS = {
    "plain": "sample,iron\ns3,3.5\ns1,1.5\ns2,2.5",
    "title, units and notes": (
        "Standards of 4 March\n\nsample,iron,remarks\n,mg/L,\ns3,3.5,old\ns1,1.5,fresh\ns2,2.5,"
    ),
    "padded title": "Standards,,\n,,\nsample,iron,by\nname,mg/L,\ns3,3.5,A\n,,\ns1,1.5,B\ns2,2.5,A",
    "settings": "Operator,AB\nLamp,Xe\nsample,iron\ns3,3.5\ns1,1.5\ns2,2.5\nchecked twice",
    "names last": "No.,on,iron,vial\n1,2024-03-04,3.5,s3\n2,2024-03-04,1.5,s1\n3,,2.5,s2",
    "file names": "file,iron\ns3.csv,3.5\nS1.csv,1.5\ns2.csv,2.5",
    "from pandas": ",sample,iron\n0,s3,3.5\n1,s1,1.5\n2,s2,2.5",
    "no name for the names": ",iron\ns3,3.5\ns1,1.5\ns2,2.5",
    "rows that end early": "sample,iron,notes\ns3,3.5\ns1,1.5,made on day 2\ns2,2.5",
    "units in the cells": "sample,iron\ns3,3.5 mg/L\ns1,1.5 mg/L\ns2,2.5 mg/L",
    "a stranger first": "sample,iron\nblank,0\ns3,3.5\ns1,1.5\ns2,2.5\ns4,",
}
GROUPS = {
    "text only": "sample,dose\ns2,high\ns1,None\ns3,low dose 2\ns4,None",
    "names second": "Cohort B\n\ndose,mouse\nhigh,s2\n\nNone,s1\nlow dose 2,s3\nNone,s4",
}


def with_commas(text):
    return text.replace(",", ";").replace(".5", ",5")


SAVES = {
    "csv": lambda text: text.encode(),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "German Excel": lambda text: with_commas(text).replace("\n", "\r\n").encode("cp1252"),
    "with a mark": lambda text: (text + "\n\n\n").encode("utf-8-sig"),
}


def write(folder, text, save):
    if save != "workbook":
        (path := folder / "log.csv").write_bytes(SAVES[save](text))
        return str(path)
    rows = [line.split(",") for line in text.split("\n")]
    cells = [[float(c) if c.replace(".", "").isdecimal() else c for c in row] for row in rows]
    with pd.ExcelWriter(path := folder / "log.xlsx") as book:
        pd.DataFrame(cells).to_excel(book, sheet_name="log", header=False, index=False)
        pd.DataFrame([["made by", "hand"]]).to_excel(book, sheet_name="about", index=False)
    return str(path)


@pytest.mark.parametrize("save", [*SAVES, "workbook"])
@pytest.mark.parametrize("log", LOGS)
def test_a_log_of_amounts(tmp_path, log, save):
    amounts = SampleTable.read(write(tmp_path, LOGS[log], save), SAMPLES).read_amounts()
    assert amounts.columns.tolist() == ["iron"]
    rows = match_labels(np.array(amounts.index, str), SAMPLES[:3]).rows
    assert amounts.iron.iloc[rows].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("save", [*SAVES, "workbook"])
@pytest.mark.parametrize("groups", GROUPS)
def test_groups_with_no_number(tmp_path, groups, save):
    table = SampleTable.read(write(tmp_path, GROUPS[groups], save), SAMPLES)
    labels = table.read_labels(match_labels(table.read_samples(), SAMPLES).rows)
    assert {k: v.tolist() for k, v in labels.items()} == {
        "dose": ["None", "high", "low dose 2", "None"]
    }


@pytest.mark.parametrize(
    "text",
    [
        "sample,iron\n2,3\n0,1\n1,2",
        "iron,sample\n3,2\n1,0\n2,1",
        "Plate 1\nn,iron\n2,3\n0,1\n1,2",
        "No.,iron,sample\n1,3,2\n2,1,0\n3,2,1",
    ],
)
def test_amounts_that_could_be_the_samples_numbers(tmp_path, text):
    amounts = SampleTable.read(write(tmp_path, text, "csv"), np.arange(5)).read_amounts()
    assert amounts.to_dict() == {"iron": {0: 1, 1: 2, 2: 3}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sample,iron\ns1,1\ns2,2\ns3,<0.1", "row 4, column 2: '<0.1' is not a number"),
        ("sample,iron,tin\ns1,1,1\ns2,2,2\ns3,ask,3\ns4,ask,4\ns5,ask,5", "'ask' is not a number"),
        ("sample,iron,tin\ns1,1,1\ns2,2\ns3,3,3", "row 3 has fewer cells"),
        ("sample,iron\ns1,1,5\ns2,2\ns3,3", "row 2 has more cells"),
        ("sample,iron\ns1,1\n,2\ns3,3", "row 3 has values but no sample's name"),
        ("sample,iron,iron\ns1,1,2\ns2,2,3", "distinct name"),
        ("s1,1\ns2,2\ns3,3", "distinct name"),
        ("sample,remarks\ns1,fresh\ns2,old", "no column of amounts"),
    ],
)
def test_a_log_that_is_refused(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        SampleTable.read(write(tmp_path, text, "csv"), SAMPLES).read_amounts()


def test_groups_in_two_cases_are_warned_of(tmp_path):
    path = write(tmp_path, "sample,group,age\ns1,control,31\ns2,Control,\ns3,x,5", "csv")
    with pytest.warns(UserWarning, match="column 'group' has both 'control' and 'Control'"):
        labels = SampleTable.read(path, SAMPLES).read_labels(np.arange(3))
    assert_array_equal(labels["age"], [31, np.nan, 5])


def test_calibrate_reads_a_log(tmp_path):
    tensor, _, factors = uniform_cp(0, rank=1)
    tensor = xr.DataArray(tensor, {"s": [f"s{n}" for n in range(12)]}, ("s", "a", "b"))
    rows = [f"fresh,{factors[0][n, 0]},s{n}.txt" for n in (7, 2, 5, 0, 9, 11)]
    path = write(tmp_path, "\n".join(["Log", "notes,iron,file", *rows]), "csv")
    with pytest.warns(UserWarning, match="'s0.txt' and 's0'"):
        found = calibrate(tensor, path, 1, random_state=0)
    assert_allclose(found.estimate.iron, factors[0][:, 0], atol=0.03)
