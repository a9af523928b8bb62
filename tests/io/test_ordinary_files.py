"""Files as spreadsheets, statistics offices and pandas save them are read right, or refused."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import (
    LONG,
    WIDE,
    WIDE_TIMES_100,
    long,
    named,
    plain,
    spelt,
    two_lines,
    wide,
    written,
    zipped,
)

import rlm
from rlm._io import limits, reader, source
from rlm._io.formats import streamed
from rlm._io.tables import kinds

SIZES = [(0, 12, 5), (1, 9, 5), (2, 40, 9), (3, 150, 6)]


def read(content, **options):
    return rlm.read(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def dense(entries):
    table, listed = np.full(entries.shape, np.nan), entries._triplets
    table[listed.rows, listed.cols] = listed.values
    return table


@pytest.mark.parametrize("form", [*WIDE, *WIDE_TIMES_100])
def test_a_wide_table(form):
    for size in SIZES:
        table = wide(*size)
        expected = table.to_numpy() * (100 if form in WIDE_TIMES_100 else 1)
        assert_allclose(
            dense(read((WIDE | WIDE_TIMES_100)[form](table))), expected, err_msg=str(size)
        )


@pytest.mark.parametrize("form", LONG)
def test_a_long_table(form):
    for size in SIZES:
        table = long(*size)
        entries = read(LONG[form](table))
        expected = table.pivot(index="visitor", columns="article", values="minutes")
        assert entries.shape == expected.shape, (size, entries.source)
        order = np.argsort([int(re.sub(r"\D", "", str(x))) for x in entries.col_ids])
        assert_array_equal(dense(entries)[:, order], expected)


QUICK = "index,reviews,entities,time first,notes,units,json lines"
QUICK_IF_WIDE = "percent,flags,two lines,units,notes,legend,delimiters at the ends,json lines"


TEXTS = [
    x for x in (*LONG, *(f"wide {x}" for x in WIDE)) if not re.search("xls|ods|parquet|mat", x)
]


@pytest.mark.parametrize("form", TEXTS)
def test_a_large_table_is_read_as_a_small_one_is(form, monkeypatch):
    is_wide, name = form.startswith("wide"), form.removeprefix("wide ")
    content = WIDE[name](wide(0, 260, 9)) if is_wide else LONG[name](long(0, 260, 9))
    careful = read(content)
    monkeypatch.setattr(reader, "_LARGE", 0)
    monkeypatch.setattr(source, "BLOCK", 6000)
    if name in (QUICK_IF_WIDE if is_wide else QUICK).split(","):
        monkeypatch.setattr(reader, "table_of", None)
    quick = read(content)
    assert_array_equal(dense(quick), dense(careful))
    assert quick.row_ids.tolist() == careful.row_ids.tolist()
    assert quick.source == careful.source


@pytest.mark.parametrize(
    "last",
    ["Area A,1,2,3,4,5", "Z,007,1,2,3,4", "Z,1,2,3,4,5,6", "Z,1,2", "Z,1,x,3,4,5", "Z,1%,2,3,4,5"],
)
def test_a_late_surprise_in_a_large_wide_table(last, monkeypatch):
    def outcome():
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                return read(named(wide(0, 60).round()).to_csv() + last).source, len(said)
            except ValueError as error:
                return str(error)

    careful = outcome()
    monkeypatch.setattr(reader, "_LARGE", 0)
    monkeypatch.setattr(streamed, "HEAD_LINES", 20)
    assert outcome() == careful


SHARED = {
    1940.6: "percent.csv two-headers.csv units-row.csv footnotes.csv flags.tsv two-dots.csv "
    "tickets.csv postcodes.csv entity-year.csv plus-signs.mtx matrix.mat "
    "two-cell-notes.xlsx trailing-delimiters.csv station.txt listed-counts.tsv",
    168: "reviews.csv pandas-index.csv filtered.parquet lines.jsonl one-table.zip",
    194060: "currency.csv",
    60156: "thousands.csv",
}


def test_the_files_of_the_test_data(data):
    folder = data.parent / "files"
    for name, total in ((x, y) for y, names in SHARED.items() for x in names.split()):
        entries = rlm.read(folder / name)
        assert (len(entries), entries.shape, entries.values.sum()) == (
            52,
            (12, 5),
            pytest.approx(total),
        ), name
    with pytest.warns(UserWarning, match="missing to -200"):
        rlm.read(folder / "code-200.csv")
    for name, cause in (("formulas.xlsx", "formula"), ("cut-symmetric.mtx", "cut off")):
        with pytest.raises(ValueError, match=cause):
            rlm.read(folder / name)


def test_both_lines_of_a_header_are_in_the_labels():
    for content in (two_lines(wide(0)), two_lines(wide(0), merged=True)):
        assert read(content).col_ids.tolist()[1:3] == ["out 2016", "in 2015"]
    assert read(WIDE["units"](wide(0))).col_ids[0] == "sensor 0"


def test_a_row_without_values_is_no_note():
    table = wide(0)
    table.iloc[[0, -1]] = np.nan
    for content in (
        table.to_csv(),
        table.to_csv() + "\nSource: made up\n",
        written(table.to_excel),
    ):
        assert read(content).row_ids.tolist() == table.index.tolist()


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("(1,234.50)", -1234.5),
        ("-$5.25", -5.25),
        ("$-5.25", -5.25),
        ("($5.25)", -5.25),
        ("5.25-", -5.25),
        ("−2.5", -2.5),
        ("12,34,567.5", 1234567.5),
        ("1.5D2", 150),
        ("2.5 (p)", 2.5),
        ("£.5", 0.5),
    ],
)
def test_spellings(cell, value):
    assert read(f'user,item,value\na,b,"{cell}"\na,c,1.5\n').values[0] == value


@given(
    st.floats(-1e12, 1e12),
    st.sampled_from(["{:,.2f}", "${:,.2f}", "{:.2f} €", "{:,.2f} e"]),
    st.booleans(),
)
def test_any_amount_is_read_as_it_was_written(amount, form, swapped):
    cell = form.format(amount).translate(str.maketrans(",.", ".,") if swapped else {})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "doubts_of", lambda *_: ())
        assert read(f"user\titem\tvalue\na\tb\t{cell}\n").values[0] == float(f"{amount:.2f}")


WHOLE = (wide(0) * 31).round()


def test_thousands_among_hundreds():
    for mark, separator in (",,", ",;", ",\t", ".;"):
        content = spelt(WHOLE, lambda x, mark=mark: f"{x:,.0f}".replace(",", mark), sep=separator)
        assert_array_equal(dense(read(content)), WHOLE)


def stars_and_votes():
    return plain(long(0).assign(votes=np.arange(len(long(0))) % 4))


def several(write):
    return written(write, {"a": wide(0).to_numpy(), "b": np.eye(2)})


# A file, what is said of it, the advice in that, and the right values.
ADVICE = {
    "dots": (
        spelt(WHOLE, lambda x: f"{x:,.0f}".replace(",", ".")),
        "option decimal",
        {"decimal": ","},
        WHOLE,
    ),
    "columns": (
        stars_and_votes(),
        "columns, such as 0,1,2",
        {"columns": [0, 1, 2]},
        long(0).minutes,
    ),
    "layout": (
        stars_and_votes(),
        "layout to 'wide'",
        {"layout": "wide"},
        pd.read_csv(io.StringIO(stars_and_votes())),
    ),
    "title": (
        "Extent,1,2.5,,,\n" + wide(0).to_csv(),
        "skip_lines to 1",
        {"skip_lines": 1},
        wide(0),
    ),
    "word": (spelt(wide(0), gap="later"), "option missing", {"missing": "later"}, wide(0)),
    "slip": (
        wide(0).assign(x=[*range(11), "oops"]).to_csv(),
        "skip_columns",
        {"skip_columns": "x"},
        wide(0),
    ),
    "mat": (several(scipy.io.savemat), "option variable", {"variable": "a"}, wide(0)),
    "npz": (
        several(lambda file, x: np.savez(file, **x)),
        "option variable",
        {"variable": "a"},
        wide(0),
    ),
}
WARNINGS = {
    "commas": (
        spelt(WHOLE + 1000, "{:,.0f}".format, sep=";"),
        "option decimal",
        {"decimal": "."},
        WHOLE + 1000,
    ),
    "limit": (
        spelt(wide(0), gap="<0.5"),
        "detection limit.*option missing",
        {"missing": "<0.5"},
        wide(0),
    ),
    "mark": (spelt(wide(0), gap="x"), "a mark.*option missing", {"missing": "x"}, wide(0)),
    **{
        x: (spelt(wide(0), gap=x), f"missing to {x}", {"missing": x}, wide(0))
        for x in ("-200", "9999", "-99.9", "-1")
    },
}


@pytest.mark.parametrize("case", [*ADVICE, *WARNINGS])
def test_following_the_advice_works(case):
    content, said, options, expected = (ADVICE | WARNINGS)[case]
    with (
        pytest.raises(ValueError, match=said)
        if case in ADVICE
        else pytest.warns(UserWarning, match=said)
    ):
        read(content)
    expected = expected.to_numpy(float).ravel()
    assert_allclose(read(content, **options).values, expected[~np.isnan(expected)])


def test_header_lines_overrules_the_guess():
    assert read(WIDE["units"](wide(0)), header_lines=3).shape == (11, 5)


def test_a_panel_with_gaps_is_wide_and_says_so():
    table = long(0).assign(visitor=lambda t: "v" + t.visitor.astype(str), x=lambda t: t.index / 2)
    table = table.astype({"minutes": float}).rename(columns={"x": "cost"})
    table.iloc[3, 2] = table.iloc[5, 3] = np.nan
    with pytest.warns(UserWarning, match="may be a long table.*read as wide"):
        assert "a wide table" in read(plain(table)).source


def formulas(result=None):
    import xlsxwriter

    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        book.add_worksheet("notes").write("A1", "=1+1")
        sheet = book.add_worksheet()
        for row in range(4):
            sheet.write_row(row, 0, [row + 0.5, 2.5])
            sheet.write_formula(row, 2, "=2*B1", None, result or 0)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (formulas(), "C1 has a formula"),
        ("n,a,b\nx,5%,1\ny,0.5,2\nz,,3\n", "different units"),
        ("n,a,b\nx,5 kg,1\ny,300 g,2\nz,,3\n", "different units"),
        (zipped({"a.csv": "1,2,3", "b.csv": "1,2,3"}), "a.csv, b.csv.*unpack"),
        ('{"u": 1, "i": 2, "x": 3}\n{"u": 1, "i": \n', "line 2 is not valid JSON"),
        ('{"row": 1, "col": 2, "x": 3}\n{"row": null, "col": 3, "x": 3}\n', "line 2.*id is empty"),
        (
            pd.DataFrame({"user": ["a", None], "item": [1, 2], "rating": 3.0}).to_parquet(),
            "line 2, column 'user'",
        ),
        ('{"columns": ["a", "b", "a"], "index": [7], "data": [[1, 2, 3]]}', "'a' more than once"),
        (
            '{"u": 1, "i": 2, "x": 3}\n{"u": 1, "i": 3, "x": 3, "x": 4}',
            "line 2.*'x' more than once",
        ),
        (written(scipy.io.savemat, {"x": np.eye(3), "seen": np.eye(3) > 0}), "option variable"),
        ("%%MatrixMarket matrix array real symmetric\n3 3\n1\n2\n3\n4\n", "cut off"),
        ("%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n", "cut off"),
    ],
    ids=lambda x: x[:30] if isinstance(x, str) else "bytes",
)
def test_refusals(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_formulas_with_results_are_read():
    assert dense(read(formulas(5)))[:, 2].tolist() == [5] * 4


def test_matrix_market_with_signs_and_fortran_exponents():
    entries = read("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 +1.5e+1\n2 2 2D-1")
    assert entries.values.tolist() == [15, 0.2]


def test_a_sparse_matlab_matrix():
    matrix = sp.csc_array([[0, 1.5, 0], [2.0, 0, 3]])
    assert_array_equal(
        np.nan_to_num(dense(read(written(scipy.io.savemat, {"A": matrix})))), matrix.toarray()
    )


def test_records_are_read_by_name():
    records = np.rec.fromarrays([[5, 6], [0, 1], [1.5, 2.5]], names="col,row,value")
    entries = read(written(np.save, records))
    assert (entries.rows.tolist(), entries.cols.tolist()) == ([0, 1], [5, 6])


def test_a_range_index_in_parquet_labels_the_rows():
    table = wide(0).rename(columns=str).set_axis(pd.RangeIndex(1990, 2014, 2))
    assert read(table.to_parquet()).row_ids.tolist() == table.index.tolist()


def test_a_late_thousands_separator_in_a_large_file(monkeypatch):
    monkeypatch.setattr(reader, "_LARGE", 0)
    lines = "".join(f"u{i % 97};{i // 97};{100 + i % 890}\n" for i in range(20_000))
    assert read(f"user;item;count\n{lines}u0;999;1,658\n").values.max() == 1658


@pytest.mark.parametrize("cell", ["1,", "x"])
def test_a_long_line_is_refused_wherever_it_starts(cell, monkeypatch):
    monkeypatch.setattr(limits, "LONGEST_LINE", 1000)
    monkeypatch.setattr(limits, "MOST_COLUMNS", 100)
    for above in (1, 90):
        with pytest.raises(ValueError, match=f"limit of 1,000 bytes: line {above + 1}"):
            read("a,b,c\n" * above + cell * 1100 + "\n")
    with pytest.raises(ValueError, match="line 2 has more than the limit of 100 cells"):
        read("a,b,c\n" + "1," * 200)


def test_counts_with_a_zero_are_no_ids():
    assert read(wide(0).assign(count=[0.0, *range(20, 9, -1)]).to_csv()).shape == (12, 6)


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (plain(wide(0).assign(revenue=10**9 + np.arange(12) ** 3)), "'revenue'. is taken for ids"),
        (wide(0).assign(q=["untested", "4.5", "untested"] * 4).to_csv(), "'q'. has numbers"),
        (
            plain(wide(0).set_axis(10000 + np.arange(12) ** 3).reset_index(names="who")),
            "row_labels",
        ),
        (spelt(wide(0), gap="9.96921e+36"), "far from the rest"),
        (plain(long(0).assign(flag=lambda t: np.where(t.minutes > 1, "", "<"))), "'flag' seems to"),
        (wide(0).rename(index={"Area A": "LOD"}).to_csv(), "'LOD' is fitted"),
        (wide(0, 30).assign(n=["3;1", *range(29)]).to_csv(), "'n'. has numbers"),
        (named(wide(0)).assign(wait=pd.to_timedelta(range(12), "h")).to_parquet(), "durations"),
        (wide(0).assign(lap=[f"0:{x + 10}:07" for x in range(12)]).to_csv(), "durations"),
    ],
    ids=range(9),
)
def test_a_guess_on_weak_evidence_gets_a_warning(content, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(content)


@pytest.mark.parametrize("codes", ["-1,-9.99", "-1, -9.99", ["-1,-9.99,later"]])
def test_codes_joined_by_commas_are_several(codes):
    assert read("u,i,x\na,p,-1\na,q,-9.99\nb,p,2.5\n", missing=codes).values.tolist() == [2.5]


def test_codes_that_may_be_one_number_are_pointed_out():
    assert read("u;i;x\na;p;-9,99\na;q;99\nb;p;2,5\n", missing="-9,99").values.tolist() == [99, 2.5]
    with pytest.warns(UserWarning, match="--missing=8 --missing=9"):
        read("u,i,x\na,p,8\na,q,9\nb,p,2.5\n", missing="8,9")


def test_a_year_and_a_month_label_the_rows():
    assert read(WIDE["aligned"](wide(0, 14))).row_ids[-2:].tolist() == [(1991, 1), (1991, 2)]


@settings(max_examples=300)
@given(
    st.from_regex(r"-?[0-9]{0,20}[.,]?[0-9]{0,3}[e%é]?", fullmatch=True)
    | st.integers(1790, 2210).map(str)
)
def test_the_compiled_kinds_of_cell_are_those_of_the_patterns(text):
    assert kinds.kinds_of([text])[0] == kinds.kind_of(text)
