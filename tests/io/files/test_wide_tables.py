"""Wide tables with columns of text or of codes, and the long tables that they are told from."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tensorly_pbtd import pcp, to_tensor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.array([[5.25, 1.5, 0.35], [4.75, 0.9, 0.45], [6.5, 2.1, 0.25], [5.5, 1.7, 0.3]])
TABLE = pd.DataFrame(VALUES, columns=["urea", "lactate", "alanine"]).assign(
    sample=["s3", "s1", "s4", "s2"], diet=["fat", "None", "fat", "lean"], id=[907, 15, 4102, 33]
)
NUMBERS = ["urea", "lactate", "alanine"]


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def read(table, **options):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        if request.param == "frame":
            return to_tensor(pd.read_csv(io.StringIO(text), keep_default_na=False), **options)
        (tmp_path / "table.csv").write_text(text)
        return to_tensor(tmp_path / "table.csv", **options)

    return read


@pytest.fixture
def read_file(tmp_path):
    def read(text, **options):
        (tmp_path / "table.csv").write_text(text)
        return to_tensor(tmp_path / "table.csv", **options)

    return read


@pytest.mark.parametrize("values", [None, "*"])
@pytest.mark.parametrize(
    "columns",
    [
        ["sample", "diet", *NUMBERS],
        ["diet", "sample", *NUMBERS],
        [*NUMBERS, "diet", "sample"],
        ["diet", *NUMBERS],
        [*NUMBERS, "diet"],
        ["diet", "id", *NUMBERS],
    ],
)
def test_text_becomes_a_coordinate(read, columns, values):
    tensor = read(TABLE[columns], values=values)
    expected = TABLE.sort_values("id") if "id" in columns else TABLE
    assert_array_equal(tensor, expected[NUMBERS])
    for name in set(columns) - set(NUMBERS):
        assert tensor[name].dims == tensor.dims[:1]
        assert tensor[name].values.tolist() == expected[name].tolist()
    assert tensor[tensor.dims[1]].values.tolist() == NUMBERS
    assert (tensor.dims[1] == "variable") == (values == "*")


def test_the_modes_and_the_variables_may_be_named(read):
    table = TABLE.drop(columns="id")
    renamed = read(table, modes=["mouse", "metabolite"])
    assert renamed.dims == ("mouse", "metabolite") and renamed.diet.dims == ("mouse",)
    keyed = read(table, modes=["sample"], values="*")
    assert keyed.sel(sample="s1").diet == "None" and keyed.sel(sample="s2", variable="urea") == 5.5
    assert_array_equal(read(table, values=["alanine", "Urea"]), VALUES[:, [2, 0]])
    assert_array_equal(read(table, values="*a"), VALUES[:, :1])


def test_spectra_under_a_title_with_a_class(read_file):
    rows = ["Wheat, second batch", "", "name,class,1100,1102,1104,1106"]
    rows += [f"k{n},{'ab'[n % 2]},0.{n}1,0.{n}7,0.{n}3,0.{n}2" for n in range(5)]
    tensor = read_file("\n".join(rows))
    assert tensor.shape == (5, 4) and tensor[3].sel({tensor.dims[1]: 1102}) == 0.37
    assert "".join(tensor["class"].values) == "ababa"


def test_a_log_with_a_row_of_units(read_file):
    log = read_file("Standards\n\nvial,iron,remarks\n,mg/L,\nv1,1,new\nv2,2,new\nv3,4,old")
    assert log.sel(vial="v3") == 4 and log.remarks.values.tolist() == ["new", "new", "old"]


def test_small_counts_and_rounded_measurements_are_no_keys(read, rng):
    counts = pd.DataFrame(rng.poisson(1.0, (40, 12))).add_prefix("otu")
    rounded = pd.DataFrame(rng.normal(5, 0.8, (150, 4)).round(1)).add_prefix("length")
    for values in (counts, rounded):
        table = values.copy()
        table.insert(0, "group", rng.choice(["a", "b", "c"], len(values)))
        assert_array_equal(read(table, values="*"), values)
        table.insert(0, "sample", [f"s{n}" for n in range(len(values))])
        assert_array_equal(read(table), values)


def test_a_long_table_stays_long(read, rng):
    keys = pd.MultiIndex.from_product([list("abcd"), [0, 7, 14]], names=["subject", "day"])
    table = pd.DataFrame(rng.random((12, 2)), keys, ["IL2", "TNF"]).reset_index()
    named = table.assign(tube=[f"t{n}" for n in range(12)])
    assert read(table, values="*").shape == (4, 3, 2)
    with pytest.warns(UserWarning, match="'tube' is left out"):
        assert read(named, values="*").shape == (4, 3, 2)
    for own in (table, named):
        with pytest.raises(ValueError, match="several columns of numbers"):
            read(own)
    with pytest.raises(ValueError, match="is a duplicate"):
        read(pd.concat([table] * 3), values="*")
    with pytest.raises(ValueError, match="several columns of numbers"):
        read(table.assign(day=rng.permutation(40)[:12]))


def test_a_name_that_stands_twice_is_no_class(read):
    with pytest.raises(ValueError, match="the same label, 's1'"):
        read(TABLE[["sample", *NUMBERS]].replace("s2", "s1"))


def test_designs_with_replicates_and_row_numbers(read, rng):
    values = pd.DataFrame(rng.random((12, 3)).round(5), columns=NUMBERS)
    crossed = values.assign(diet=list("ab") * 6, sex=list("mmff") * 3)
    assert_array_equal(read(crossed), values)
    aged = values.assign(diet=list("ab") * 6, age=[20, 30, 40] * 4, mouse=list("ABCDEFGHIJKL"))
    tensor = read(aged.to_csv())
    assert tensor.shape == (12, 4) and tensor.sel(mouse="C")[-1] == 40


def test_many_settings_above_a_short_scan_are_no_text(read_file):
    settings = ["Slit,5", "Lamp,Xe", "Mode,fast", "Gain,high", "Shutter,auto", "Filter,off", ""]
    scan = ["nm,a,b", "300,0.5,0.25", "301,0.75,0.5", "302,0.25,0.1"]
    assert read_file("\n".join(settings + scan)).loc[301, "b"] == 0.5


def test_spoilt_values_are_no_text(read_file):
    text = "sample,diet,urea,tin\ns1,a,1.5,<0.1\ns2,a,2.5,<0.1\ns3,b,0.5,0.4\ns4,b,3,<0.1"
    with pytest.raises(ValueError, match=r"row 2, column 4: '<0.1' is not a number"):
        read_file(text)


COUNTS = "4102,120,3,41\n1377,88,0,52\n9051,15,240,9\n2764,64,11,30"


@pytest.mark.parametrize("name", ["subject", "Patient ID", "SampleID", "mouse_no"])
def test_a_header_tells_that_numbers_are_names(read, name):
    tensor = read(f"{name},a,b,c\n{COUNTS}")
    assert tensor.shape == (4, 3) and tensor.loc[9051, "b"] == 240


def test_names_beside_holes(read_file):
    tensor = read_file("subject,a,b\n7,,1.5\n3,2.5,\n5,NA,0.5")
    assert_array_equal(tensor, [[2.5, np.nan], [np.nan, 0.5], [np.nan, 1.5]])


def test_a_guess_is_told_with_the_way_to_the_other_reading(read_file):
    with pytest.warns(UserWarning, match="taken as the samples' names.*column of names before"):
        assert read_file(f"tag,a,b,c\n{COUNTS}").shape == (4, 3)
    named = "\n".join(f"s{n},{row}" for n, row in enumerate(COUNTS.split()))
    assert read_file(f"name,tag,a,b,c\n{named}").shape == (4, 4)
    small = "12,120,3\n7,88,0\n105,15,240\n64,64,11"
    with pytest.warns(UserWarning, match="taken as a variable.*call the column 'id'"):
        assert read_file(f"lipid,b,c\n{small}").shape == (4, 3)
    assert read_file(f"id,b,c\n{small}").shape == (4, 2)
    assert read_file(f"otu1,otu2,otu3\n{small}").shape == (4, 3)
    with pytest.warns(UserWarning, match="add a header that calls it 'id'"):
        assert read_file(COUNTS).shape == (4, 4)


def test_a_fit_warns_of_a_column_of_names():
    with pytest.warns(UserWarning) as caught:
        pcp(TABLE[["id", *NUMBERS]], 1, random_state=0)
    assert "set_index('id')" in str(caught[0].message)
