"""Text files as people save them give the tensor of a clean file, or name what is wrong."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tensorly_pbtd import to_tensor
from tensorly_pbtd.io.files import text
from tensorly_pbtd.io.files.cells import as_numbers

pytestmark = pytest.mark.filterwarnings("error")

WIDE = ",230,235,240\n290,1022.5,54.8,2.5\n294,953.82,,29526.379\n298,-0.004,12,7.25\n302,3,0,8\n"
VALUES = [[1022.5, 54.8, 2.5], [953.82, np.nan, 29526.379], [-0.004, 12, 7.25], [3, 0, 8]]
LONG = "subject,gene,time,level\n"
LONG += "s10,IL2,0,1.5\ns2,IL2,0,-3\ns2,NA,0,0.25\ns2,IL2,0.5,NA\ns10,NA,0.5,7\n"
CUBE = [[[-3, np.nan], [0.25, np.nan]], [[1.5, np.nan], [np.nan, 7]]]
KEYS = {"modes": ["subject", "gene", "time"], "values": "level"}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return to_tensor(path, **options)

    return read


def lines(change):
    return lambda table: "\n".join(change(table.splitlines())) + "\n"


def cells(change, separator=","):
    return lines(lambda rows: [separator.join(change(row.split(","))) for row in rows])


def decimal_commas(separator):
    return cells(lambda row: [cell.replace(".", ",") for cell in row], separator)


SAVED_AS = {
    "clean": str,
    "semicolons": cells(list, ";"),
    "tabs": cells(list, "\t"),
    "bars": cells(list, " | "),
    "decimal commas": decimal_commas(";"),
    "decimal commas and tabs": decimal_commas("\t"),
    "quoted decimal commas": cells(lambda row: [f'"{c.replace(".", ",")}"' for c in row]),
    "byte-order mark": lambda table: table.encode("utf-8-sig"),
    "utf-16": lambda table: table.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda table: table.encode("utf-16-be"),
    "windows": lambda table: f"Échantillon à 20 °C\n{table}".encode("cp1252"),
    "old mac": lambda table: table.replace("\n", "\r"),
    "titles": lambda table: f"Run 7\nSlit,5\nDate,2024-01-05\n\n{table}",
    "padded titles": lambda table: f"Run 7,,,\nSlit,5,,\n,,,\n{table},,,\n",
    "units": lines(lambda rows: [rows[0], "(id),nm,nm,nm", *rows[1:]]),
    "empty rows": lambda table: table.replace("\n", "\n \n,,,\n"),
    "footer": lambda table: f"{table}\nEnd of export\n",
    "descending rows": lines(lambda rows: [rows[0], *rows[:0:-1]]),
    "trailing separator": cells(lambda row: [*row, ""]),
    "declared separator": lambda table: "sep=;\n" + table.replace(",", ";"),
    "minus sign": lambda table: table.replace("-", "\N{MINUS SIGN}"),
}
WIDE_SAVED_AS = {
    "descending columns": cells(lambda row: [row[0], *row[:0:-1]]),
    "NA": lambda table: table.replace(",,", ",NA,"),
    "error": lambda table: table.replace(",,", ",#DIV/0!,"),
    "spaces": lambda table: table.replace(",,", ",nan,").replace(",", "   "),
    "no corner": lambda table: table[1:],
    "zero corner": lambda table: "0" + table,
    "NaN corner": lambda table: "NaN" + table,
    "named corner": lambda table: "nm" + table,
    "units in labels": lambda table: re.sub(r"\b(23[05]|240)\b", r"\1 nm", table),
    "spacer": cells(lambda row: [*row[:2], "", *row[2:]]),
    "thousands": lambda table: decimal_commas(";")(table).replace("29526", "29.526"),
}


@pytest.mark.parametrize("how", SAVED_AS | WIDE_SAVED_AS)
def test_a_matrix(read, how):
    X = read((SAVED_AS | WIDE_SAVED_AS)[how](WIDE), modes=["em", "ex"])
    np.testing.assert_array_equal(X, VALUES)
    assert (X.em.values.tolist(), X.ex.values.tolist()) == ([290, 294, 298, 302], [230, 235, 240])


@pytest.mark.parametrize("options", [KEYS, {}], ids=["named", "guessed"])
@pytest.mark.parametrize("how", SAVED_AS)
def test_a_long_table(read, how, options):
    X = read(SAVED_AS[how](LONG), **options)
    np.testing.assert_array_equal(X, CUBE)
    labels = {name: X[name].values.tolist() for name in X.dims}
    assert labels == {"subject": ["s2", "s10"], "gene": ["IL2", "NA"], "time": [0, 0.5]}


def test_matrices_with_few_or_no_labels(read, rng):
    values = rng.standard_normal((6, 4)).round(4)
    body = "".join(",".join(map(str, row)) + "\n" for row in values)
    bare = read(body)
    assert not bare.coords
    np.testing.assert_array_equal(bare, values)
    named = read(f"Na,K,Ca,Mg\n{body}", modes=["row", "ion"])
    np.testing.assert_array_equal(named.sel(ion="K"), values[:, 1])
    with pytest.warns(UserWarning, match="row 1 is evenly spaced"):
        np.testing.assert_array_equal(read(f"10,20,30,40\n{body}"), values)
    counting = "".join(f"{n},{n + 1},{n + 2},{n + 3},{n + 4}\n" for n in range(0, 25, 5))
    np.testing.assert_array_equal(read(counting), np.arange(25).reshape(5, 5))
    X = read("channel,0,4,8\nFz,1,2,3\n007,4,5,6\nCz,7,8,9\n")
    assert X.channel.values.tolist() == ["Fz", "007", "Cz"] and X.shape == (3, 3)


@pytest.mark.parametrize(
    "dates",
    [("31/01/2024", "01/02/2024"), ("1/31/2024", "2/1/2024"), ("31 Jan 2024", "1 Feb 2024")],
)
def test_dates_are_put_in_order(read, dates):
    X = read(f"day,a,b\n{dates[1]},1,2\n{dates[0]},3,4\n")
    assert X.day.dt.strftime("%m-%d").values.tolist() == ["01-31", "02-01"]
    assert X.values.tolist() == [[3, 4], [1, 2]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.replace("298", "294"), "rows 3 and 4 have the same label, 294"),
        (WIDE.replace("235", "230"), "columns 2 and 3 have the same label, 230"),
        (WIDE.replace("235", ""), "column 3 has values but no label"),
        (WIDE.replace("7.25", "<0.1"), "row 4, column 4: '<0.1' is not a number"),
        (WIDE.replace("7.25", "7_25"), "row 4, column 4: '7_25' is not a number"),
        (WIDE.replace("1022.5", "OVER"), "row 2, column 2: 'OVER' is not a number"),
        (WIDE.replace("7.25", "inf"), "row 4, column 4: the value is infinite"),
        (WIDE[:-3], "row 5 has fewer cells"),
        (WIDE.replace("7.25", "7,25"), "row 4 has more cells"),
        (',1,2\n1,"1,234",5\n2,6,7\n', "row 2, column 2: in '1,234'.*decimal="),
        (
            f"Title\n\n{LONG}s2,NA,0,4\n",
            "row 9 is a duplicate of row 6.*subject = 's2', gene = 'NA'",
        ),
        (LONG.replace("s2,NA", ",NA"), "row 4 has no 'subject'"),
        (LONG.replace("1.5", "about 1.5"), "row 2, column 'level': 'about 1.5' is not a number"),
        ("", "is empty"),
        ("Only some words\nand more of them\n", "holds no table"),
        (bytes(range(256)), "is not text"),
    ],
)
def test_what_is_wrong_is_named(read, table, message):
    with pytest.raises(ValueError, match=rf"table\.csv,? .*{message}|table\.csv {message}"):
        read(table)


def test_what_is_doubtful_is_named(read):
    with pytest.warns(UserWarning, match="row 6, 'Total', is not a row of data"):
        np.testing.assert_array_equal(read(WIDE + "Total,1,2,3\n"), VALUES)
    with pytest.warns(UserWarning, match="day or the month first"):
        read("day,a,b\n01/02/2024,1,2\n03/02/2024,3,4\n")
    cyrillic = LONG.replace("IL2", "Белок").encode("cp1251")
    with pytest.warns(UserWarning, match="row 2 is neither UTF-8 nor Western"):
        read(cyrillic, **KEYS)
    assert "Белок" in read(cyrillic, encoding="cp1251").gene
    ambiguous = ',1,2\n1,"1,234",5\n2,6,7\n'
    assert [read(ambiguous, decimal=mark).item(0) for mark in ".,"] == [1234, 1.234]


def test_the_size_limit_is_stated(read, monkeypatch):
    monkeypatch.setattr(text, "MOST_BYTES", 10**6)
    with pytest.raises(ValueError, match="holds 2 MB of text, and the limit for a table is 1 MB"):
        read("1,2\n" * 500_000)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from(["{:.2f}", "{:,.5f}", "{:.6E}", "{!r}"]),
    st.booleans(),
)
def test_numbers_come_back_in_either_convention(numbers, style, is_european):
    printed = [style.format(number) for number in [*numbers, 0.5]]
    written = (
        [cell.translate(str.maketrans(",.", ".,")) for cell in printed] if is_european else printed
    )
    values = as_numbers(np.array(written, object), str, ";")
    assert values.tolist() == [float(cell.replace(",", "")) for cell in printed]


@pytest.mark.parametrize("keys", [("8:00", "8:30"), ("08:00:00", "08:30:00"), ("run 10", "run 11")])
def test_a_key_and_its_value_are_no_number_with_a_decimal_comma(read, keys):
    rows = (f"{site},{key},{n}" for n, (site, key) in enumerate(product("ab", keys)))
    found = read("\n".join(["site,time,count", *rows]), values="count")
    assert found.dims == ("site", "time") and found.values.tolist() == [[0, 1], [2, 3]]


def test_western_labels_need_no_encoding(read):
    assert "Müller" in read(LONG.replace("s10", "Müller").encode("cp1252"), **KEYS).subject


def test_a_no_break_space_makes_no_new_label(read):
    table = LONG.replace("s10", "s\N{NO-BREAK SPACE}10", 1).replace("s10", "s 10")
    assert sorted(read(table, **KEYS).subject.values) == ["s 10", "s2"]


@given(st.lists(st.integers(1, 200), min_size=5, max_size=9, unique=True))
def test_each_value_stays_with_its_label_in_natural_order(numbers):
    rows = [(f"s{n}", day, 10.0 * n + day) for n in numbers for day in (2, 1)]
    table = pd.DataFrame(rows, columns=["sample", "day", "level"])
    tensor = to_tensor(table, modes=["sample", "day"])
    assert tensor["sample"].values.tolist() == [f"s{n}" for n in sorted(numbers)]
    assert tensor.values.tolist() == [[10 * n + 1, 10 * n + 2] for n in sorted(numbers)]
