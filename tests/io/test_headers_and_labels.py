"""Years, units and column numbers stand among a table's values, and none of them is fitted."""

import io

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

import rlm
from rlm._cli import main
from rlm._io import reader
from rlm._io.tensors import read_tensor

VALUES = np.random.default_rng(0).uniform(10, 90, (12, 3)).round(1)
AREAS = [f"Area {x}" for x in "ABCDEFGHIJKL"]
QUARTERS = [(2019 + x // 4, f"Q{1 + x % 4}") for x in range(12)]
NUMBERED = [(2019 + x // 4, 1 + x % 4) for x in range(12)]
WELLS = [f"Well {x}" for x in range(1, 13)]
DAYS = [f"{x} Jan 2020" for x in range(5, 17)]


def text(above, labels, separator=",", values=VALUES):
    lines = (separator.join(map(str, [x, *row])) for x, row in zip(labels, values, strict=True))
    return "\n".join([*above, *lines, ""])


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return rlm.read(io.BytesIO(data), **options)


def check(entries, rows, cols=("a", "b", "c"), values=VALUES):
    assert entries.row_ids.tolist() == list(rows), entries.source
    assert entries.col_ids.tolist() == list(cols)
    assert_array_equal(entries.values, np.ravel(values))


def once(labels):
    """Each part but the last is written only where it changes."""
    return [
        ",".join("" if x[: at + 1] == above[: at + 1] else str(x[at]) for at in range(len(x)))
        for x, above in zip(labels, [(), *labels], strict=False)
    ]


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(reader, "_LARGE", 0)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize(
    ("names", "labels"),
    [
        ("Year,Quarter", QUARTERS),
        ("Jahr,Quartal", NUMBERED),
        (",", QUARTERS),
        ("Year,Month", [(2019, f"M{x}") for x in range(12)]),
        ("Jahr,Quartal", [(("2019", "2020", "2021 p")[x // 4], f"Q{x % 4}") for x in range(12)]),
        ("Fiscal,Quarter", [(f"FY{19 + x // 4}", 1 + (x + 1) % 4) for x in range(12)]),
        ("Country,Year", [(AREAS[x // 3], 2019 + x % 3) for x in range(12)]),
        ("Diet,Dose", [(AREAS[x // 3], 10 * (x % 3)) for x in range(12)]),
        ("Area,Year,Half", [(AREAS[x // 4], 2019 + x // 2 % 2, f"H{x % 2}") for x in range(12)]),
    ],
)
def test_a_label_that_is_written_once_labels_its_group(names, labels):
    check(read(text([f"{names},a,b,c"], once(labels))), labels)


def test_groups_without_a_header():
    check(read(text([], once(QUARTERS))), QUARTERS, range(3))


@pytest.mark.parametrize("width", [1, 3])
def test_a_forecast_continues_the_quarters(width, tmp_path):
    source, output = tmp_path / "in.csv", tmp_path / "out.csv"
    header = ",".join(["Year", "Quarter", *"abc"[:width]])
    source.write_text(text([header], once(QUARTERS), values=VALUES[:, :width]))
    flags = ["--series", "--forecast", "1", "--rank", "1", "--output", str(output)]
    assert main(["complete", str(source), *flags]) == 0
    assert output.read_text().splitlines()[-1].startswith("2022,Q1,")


def test_groups_in_a_long_table():
    entries = read(text(["Year,Quarter,a"], once(QUARTERS), values=VALUES[:, :1]))
    check(entries, [2019, 2020, 2021], ["Q1", "Q2", "Q3", "Q4"], VALUES[:, 0])


def test_a_year_on_each_line_labels_it_too():
    check(read(text(["Year,Quarter,a,b,c"], [f"{x},{y}" for x, y in QUARTERS])), QUARTERS)


@pytest.mark.parametrize("is_merged", [False, True])
def test_groups_in_a_workbook(is_merged):
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Jahr", "Quartal", "a", "b", "c"])
        for at, (year, quarter) in enumerate(QUARTERS):
            sheet.write_row(at + 1, 1, [quarter, *VALUES[at]])
            if quarter == "Q1" and is_merged:
                sheet.merge_range(at + 1, 0, at + 4, 0, year)
            elif quarter == "Q1":
                sheet.write(at + 1, 0, year)
    check(read(file.getvalue()), QUARTERS)


def test_years_of_groups_are_not_fitted_where_nothing_labels_the_rows():
    with pytest.warns(UserWarning, match="'Year'. is taken for ids"):
        entries = read(text(["Year,a,b,c"], [x.split(",")[0] for x in once(QUARTERS)]))
    check(entries, range(12))


def test_a_rare_remark_makes_no_group():
    ages = [31, 25, 31, 40, 25, 31, 40, 25, 25, 40, 31, 25]
    remarks = ["late", "", "", "odd", "", "", "late", "", "odd", "", "", ""]
    labels = [f"{x},{y}" for x, y in zip(remarks, ages, strict=True)]
    assert read(text(["remark,age,a,b,c"], labels), layout="wide").shape == (12, 4)


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("form", ["{} (0.8)", "{} ± 1.2", "{}+/-1", "{} (64.6%)", "{} [9.5-91]"])
def test_a_value_with_a_second_number(form, separator):
    cells = [list(map(form.format, row)) for row in VALUES]
    with pytest.warns(UserWarning, match="36 cells have a second number"):
        entries = read(text([separator.join("nabc")], AREAS, separator, cells))
    check(entries, AREAS)


def test_cells_of_several_words_are_not_cut_at_their_spaces():
    cells = [[f"{x} (SD 0.8)" for x in row] for row in VALUES]
    with pytest.raises(ValueError, match=r"read as \['n', 'a', 'b', 'c'\]"):
        read(text(["n,a,b,c"], [x[-1] for x in AREAS], values=cells))


def test_labels_may_end_in_a_range():
    labels = [f"{x} ({10 * x}-{10 * x + 9})" for x in range(1, 13)]
    check(read(text(["band,a,b,c"], labels)), labels)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("labels", [WELLS, WELLS[::-1], DAYS, ["Control", *WELLS[1:]]])
def test_aligned_labels_with_numbers(labels):
    table = pd.DataFrame(VALUES, labels, list("abc"))
    left = [x.ljust(12) for x in labels]
    for content in (
        table.to_string(),
        table.reset_index(names="Sample").to_string(index=False),
        text(["Sample           a     b     c"], left, "  "),
        text(["Sample a b c"], labels, " "),
    ):
        check(read(content), labels)


@pytest.mark.parametrize("labels", [WELLS, DAYS])
def test_aligned_labels_below_years_or_no_header(labels):
    years = [2019, 2020, 2021]
    check(read(pd.DataFrame(VALUES, labels, years).to_string()), labels, years)
    check(read(text([], labels, "  ")), labels, range(3))


def test_a_number_with_a_name_of_its_own_is_no_part_of_the_label():
    labels = [f"{x[-1]} {20 + 7 * at % 12}" for at, x in enumerate(AREAS)]
    for header in ("n age    a     b     c", "  age    a     b     c"):
        assert read(text([header], labels, "  ")).col_ids.tolist() == ["age", "a", "b", "c"]


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("values", [VALUES, VALUES.astype(int)], ids=["fractions", "whole"])
@pytest.mark.parametrize(
    "line",
    [
        "Unit,$000,$000,$000",
        ",£000,£000,£'000",
        ",(000),(000),(000)",
        "Unit,000,000,000",
        'Units,"1,000",1000,1000',
        "A,1,2,3",
        "1,2,3,4",
        ",1,2,3",
        "Country,1,2,3",
    ],
)
def test_a_second_line_of_the_header(line, values):
    check(read(text(["Country,a,b,c", line], AREAS, values=values)), AREAS, values=values)


def test_column_numbers_below_a_merged_corner():
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.merge_range(0, 0, 1, 0, "Country")
        for at, row in enumerate(["abc", [1, 2, 3], *VALUES]):
            sheet.write_row(at, 1, row)
        sheet.write_column(2, 0, AREAS)
    check(read(file.getvalue()), AREAS)


def test_a_row_that_may_number_the_columns():
    content = text(["Country,a,b,c", "Column,1,2,3"], AREAS)
    with pytest.warns(UserWarning, match="line 2 .* header_lines to 2 if so, or else to 1"):
        read(content)
    check(read(content, header_lines=2), AREAS)
    assert read(content, header_lines=1).shape == (13, 3)
    with pytest.warns(UserWarning, match="may only number the columns"):
        read(text(["Country,a,b", "A,1,2"], AREAS, values=VALUES[:, :2]), layout="wide")


@pytest.mark.parametrize("labels", [AREAS, list("ABCDEFGHIJKL")])
def test_small_numbers_may_begin_with_one_two_three(labels):
    values = [[1, 2, 3], *(VALUES[1:].astype(int) % 5)]
    check(read(text(["n,a,b,c"], labels, values=values)), labels, values=values)


def test_an_unknown_second_line_is_refused_with_the_option():
    with pytest.raises(ValueError, match=r"line 2.*set header_lines"):
        read(text(["Country,a,b,c", ",10,10,100"], AREAS))


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("width", [3, 6, 9])
@pytest.mark.parametrize("unit", ["Deg C", ""])
def test_a_campbell_logger(width, unit):
    names, times = [f"v{x}" for x in range(width)], [f"2020-01-01 {x:02}:00:00" for x in range(12)]
    above = [
        ["TOA5", "Station", "CR1000", "1234", "CR1000.Std.32", "CPU:met.CR1", "5678", "Hourly"],
        ["TIMESTAMP", "RECORD", *names],
        ["TS", "RN", *[unit] * width],
        ["", "", *["Avg"] * width],
    ]
    quoted = [",".join(f'"{x}"' for x in line) for line in above]
    labels = [f'"{x}",{100 + at}' for at, x in enumerate(times)]
    values = np.tile(VALUES, width // 3)
    check(read(text(quoted, labels, values=values)), times, names, values)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("separator", [" ", "   ", ",", "\t"])
@pytest.mark.parametrize("mark", ["# ", "#", "% "])
def test_a_header_in_the_last_comment(mark, separator):
    above = ["# Monthly means", "#", mark + separator.join(["year", "month", "a", "b", "c"])]
    check(read(text(above, [f"{x}{separator}{y}" for x, y in NUMBERED], separator)), NUMBERED)


@pytest.mark.parametrize("comment", ["# made by us", "# Random test matrix", "# time of day"])
def test_a_remark_with_a_word_for_each_column_is_no_header(comment):
    check(read(text([comment], VALUES[:, 0], " ", VALUES[:, 1:])), range(12), range(3))


def test_years_without_a_name_get_a_warning():
    content = text([], [f"{x},{y}" for x, y in NUMBERED])
    with pytest.warns(UserWarning, match="holds years in order.*skip_columns"):
        read(content, layout="wide")
    check(read(content, skip_columns=[0, 1]), range(12), range(3))


@pytest.mark.parametrize(
    "label", ["TOTAL:", "Total EU", "EU total", "All countries", "Detection limit", "Mean (n=11)"]
)
def test_a_summary_row_gets_a_warning(label):
    with pytest.warns(UserWarning, match="remove it if it is a summary"):
        read(text(["n,a,b,c"], [*AREAS[:-1], label]))


def test_names_that_begin_like_a_summary_get_none():
    read(text(["n,a,b,Total nitrogen"], [*AREAS[:-2], "Allendale", "Totalia"]))


@pytest.mark.usefixtures("any_size")
def test_numbered_footnotes():
    check(read(text(["n,a,b,c"], AREAS) + "\n1,Provisional,,\n2,Break in series,,\n"), AREAS)


CELLS = pd.DataFrame(
    [(i, j, k / 2, (i + 1) * (j + 1) * (k + 1.5)) for i, j, k in np.ndindex(4, 4, 4)],
    columns=["plant", "day", "dose", "height"],
)


@pytest.mark.parametrize(
    "table",
    [
        CELLS.sample(frac=0.8, random_state=0),
        pd.concat([CELLS[:32], CELLS[32:].reset_index(drop=True)]),
        CELLS[::-1].reset_index(names="Unnamed: 0"),
    ],
    ids=["shuffled", "joined", "saved twice"],
)
def test_the_index_of_a_frame_is_no_mode(table):
    assert read_tensor(io.BytesIO(table.to_csv().encode())).names == tuple(CELLS.columns)


def test_an_unnamed_index_that_the_cells_need_is_a_mode():
    content = CELLS.set_index("plant").rename_axis(None).to_csv()
    assert read_tensor(io.BytesIO(content.encode())).shape == (4, 4, 4)


def test_a_gap_among_a_tensor_s_numbered_ids_gets_a_warning():
    content = CELLS.assign(dose=CELLS.dose.mask(CELLS.index == 5)).to_csv(na_rep="n/a")
    with pytest.warns(UserWarning, match="'n/a' as an id"):
        read_tensor(io.BytesIO(content.encode()))


def test_a_tensor_s_table_that_ends_in_text_is_refused_with_the_option():
    with pytest.raises(ValueError, match=r"'note', has text.*option columns"):
        read_tensor(io.BytesIO(CELLS.assign(note="checked").to_csv().encode()))


@pytest.mark.parametrize("fitted", ".,")
@pytest.mark.parametrize("asked", ".,")
def test_a_tensor_s_ids_do_not_depend_on_the_decimal_mark(fitted, asked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CELLS.to_csv("cells.csv", sep=";", decimal=fitted, index=False)
    CELLS.to_csv("asked.csv", sep=";", decimal=asked, index=False)
    assert main(["cp", "cells.csv", "--rank", "1", "--model", "m.npz"]) == 0
    assert rlm.load("m.npz").predict(0, 0, "0.5") == pytest.approx(2.5)
    assert main(["predict", "m.npz", "asked.csv", "--output", "out.csv"]) == 0
    assert pd.read_csv("out.csv").prediction.tolist() == pytest.approx(CELLS.height.tolist())
