"""Tables as people save them give the same entries; broken ones are refused by line."""

import gzip
import io
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import rlm
from rlm._io import limits, reader

LONG = "user,item,rating\nZoë,007,1.5\nZoë,08,0\nAnn Lee,007,-2.25\nBo,08,4\nBo,9,3\n"
WIDE = "name,007,08,9\nZoë,1.5,0,\nAnn Lee,-2.25,,\nBo,,4,3\n"
EXPECTED = {
    ("Zoë", "007"): 1.5,
    ("Zoë", "08"): 0,
    ("Ann Lee", "007"): -2.25,
    ("Bo", "08"): 4,
    ("Bo", "9"): 3,
}


def read(content, **options):
    return rlm.read(
        io.BytesIO(content.encode() if isinstance(content, str) else content), **options
    )


def cells(entries):
    return dict(
        zip(
            zip(entries.rows.tolist(), entries.cols.tolist(), strict=True),
            entries.values,
            strict=True,
        )
    )


def workbook(table, title=False):
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    for line in ["Survey", ""] * title + table.splitlines():
        book.active.append(
            [""] * title + [float(x) if "." in x else x or None for x in line.split(",")]
        )
    book.create_sheet("notes").append(["made in May"])
    book.save(file)
    return file.getvalue()


def holes_as(table, mark):
    return "\n".join(",".join(x or mark for x in line.split(",")) for line in table.splitlines())


FORMS = {
    "plain": lambda t: t,
    "bom": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "windows": lambda t: t.replace("\n", "\r\n").encode("cp1252"),
    "old mac": lambda t: t.replace("\n", "\r"),
    "semicolons": lambda t: t.replace(",", ";").replace(".", ","),
    "declared": lambda t: "sep=;\n" + t.replace(",", ";"),
    "colons": lambda t: t.replace(",", "::"),
    "spaces": lambda t: holes_as(t, "NA").replace("Ann Lee", '"Ann Lee"').replace(",", "   "),
    "quoted": lambda t: "\n".join(
        ",".join(f'"{x.replace(".", ",")}"' for x in line.split(",")) for line in t.splitlines()
    ),
    "padded": lambda t: t.replace(",", " , "),
    "title": lambda t: "Ratings, May 2024\n\n" + t,
    "title with empty cells": lambda t: "Ratings" + "," * t.split()[0].count(",") + "\n" + t,
    "comment": lambda t: "# made by hand, with care, in May\n" + t,
    "blank rows": lambda t: t.replace("\n", "\n\n,,\n"),
    "trailing delimiter": lambda t: t.replace("\n", ",\n"),
    "n/a": lambda t: holes_as(t, "n/a"),
    "#N/A": lambda t: holes_as(t, "#N/A"),
    "gzip": lambda t: gzip.compress(t.encode()),
    "xlsx": workbook,
    "xlsx with a title": lambda t: workbook(t, title=True),
    "parquet": lambda t: pd.read_csv(io.StringIO(t), dtype={"item": str}).to_parquet(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("table", "layout"), [(LONG, "long"), (WIDE, "wide")], ids=["long", "wide"]
)
def test_every_form(table, layout, form):
    entries = read(FORMS[form](table))
    assert cells(entries) == EXPECTED
    assert f"a {layout} table" in entries.source


@pytest.mark.parametrize("form", [x for x in FORMS if "xlsx" not in x and x != "parquet"])
def test_the_quick_reader_agrees_with_the_careful_one(form, monkeypatch):
    lines = (f"u{i % 97},{i // 97:03},{'NA' if i == 1500 else i / 8}\n" for i in range(2000))
    content = FORMS[form]("user,item,rating\n" + "".join(lines))
    careful = read(content)
    monkeypatch.setattr(reader, "_LARGE", 0)
    if form in ("plain", "semicolons", "colons", "title", "windows", "spaces", "quoted"):
        monkeypatch.setattr(reader, "table_of", None)
    quick = read(content)
    assert (cells(quick), quick.source) == (cells(careful), careful.source)
    assert len(quick) == 1999


def test_the_quick_reader_rounds_as_python_does(monkeypatch):
    monkeypatch.setattr(reader, "table_of", None)
    rng = np.random.default_rng(0)
    values = rng.standard_normal(20_000) * 10.0 ** rng.integers(-30, 30, 20_000)
    texts = [
        format(x, form) for x in values.tolist() for form in ("", ".18e", ".3f", ".15g", ".25g")
    ]
    entries = read("".join(f"a long name {i % 999},{i // 999},{x}\n" for i, x in enumerate(texts)))
    assert entries.values.tolist() == list(map(float, texts))
    assert entries.rows.tolist() == [f"a long name {i % 999}" for i in range(len(texts))]


def test_a_fault_deep_in_a_large_file_is_named():
    lines = "".join(f"{i % 999},{i // 999},1.5\n" for i in range(100_000))
    for fault in ("1,2,x\n", "1,2\n", ",2,3\n", "1,2,3,4\n"):
        with pytest.raises(ValueError, match="line 100001"):
            read(lines + fault)


def test_a_plain_install_reads_text(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert cells(read(LONG)) == EXPECTED
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match=r"riemannian-lm\[arrow\]"):
        read(b"PAR1")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1 2 3\n1 5 4\n", {}, {(1, 2): 3, (1, 5): 4}),
        ("1::2::3::978300760\n1::5::4::978300761\n", {}, {(1, 2): 3, (1, 5): 4}),
        (
            "a,b,when,c\nx,p,2024-01-02 10:00,3\nx,q,2024-01-03 10:00,4\n",
            {},
            {("x", "p"): 3, ("x", "q"): 4},
        ),
        (",rating,item,user\n0,3,p,NA\n1,4,q,NA\n", {}, {("NA", "p"): 3, ("NA", "q"): 4}),
        ("a,b,c,d\n1,2,3,4\n1,5,6,7\n", {"columns": ["b", 0, "d"]}, {(2, 1): 4, (5, 1): 7}),
        ("1.5,,2\n,3.5,4\n", {}, {(0, 0): 1.5, (0, 2): 2, (1, 1): 3.5, (1, 2): 4}),
        (
            "1,2,3\n1,5,4\n",
            {"layout": "wide", "header": False, "missing": [1, "5"]},
            {(0, 1): 2, (0, 2): 3, (1, 2): 4},
        ),
        ("a,b,who\n1.5,,x\n,2,y\n", {}, {("x", "a"): 1.5, ("y", "b"): 2}),
        (",0,1\n0,1.5,\n1,,2\n", {}, {(0, 0): 1.5, (1, 1): 2}),
        ("land,2019,2020,2021\nA,1,,\nB,,,2\n", {}, {("A", 2019): 1, ("B", 2021): 2}),
        ('"a" "b"\n"x" 1.5 NA\n"y" NA 2\n', {}, {("x", "a"): 1.5, ("y", "b"): 2}),
        ("id,kind,a,b\n5,red,1.5,\n7,red,,2\n", {}, {(5, "a"): 1.5, (7, "b"): 2}),
        ("u;i;v\na;b;1.234,5\na;c;2.000\n", {}, {("a", "b"): 1234.5, ("a", "c"): 2000}),
        ("u\ti\tv\na\tb\t1,234\na\tc\t2\n", {"decimal": ","}, {("a", "b"): 1.234, ("a", "c"): 2}),
        (
            "u,i,v\nЯна,b,1\nЯна,c,2\n".encode("cp1251"),
            {"encoding": "cp1251"},
            {("Яна", "b"): 1, ("Яна", "c"): 2},
        ),
    ],
)
def test_layouts_and_options(content, options, expected):
    assert cells(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("user,item,rating\n", "no observed entries"),
        (LONG + "Bo,1,good\n", "line 7, cell 3: 'good' is not a number"),
        (LONG + "Bo,1,inf\n", "line 7.*infinite"),
        (LONG + "Bo,1,1e999\n", "line 7.*infinite"),
        (LONG + "Bo,1\n", "line 7 has 2 cells"),
        (LONG + "Bo,1,2,5\n", "line 7 has 4 cells"),
        (LONG + ",1,2\n", "line 7.*id is empty"),
        (LONG.replace("Ann", '"Ann'), "line 4.*quote"),
        (WIDE + "Cy,1,5%,2\n", "line 5, cell 3"),
        (WIDE.replace("08", "9"), "line 1 has the label '9' more than once"),
        ("u;i;v\na;b;1,5\na;c;2.5\n", "line 3.*decimal mark"),
        ("u\ti\tv\na\tb\t1,234\na\tc\t2\n", "line 2.*thousands"),
        ("1,1,3,4\n1,2,2,5\n2,1,1,1\n2,2,5,3\n", "set the option columns"),
        ("u,i,v\nЯна,b,1\n".encode("cp1251"), "line 2.*encoding"),
        (b"1,2,3\n\0\0" + 9 * b"1,2,3\n", "line 2.*NUL"),
        (gzip.compress(LONG.encode())[:-9], "cut off"),
        (workbook(WIDE)[:-99], "cut off"),
        (workbook(WIDE.replace("4,3", "4,=1+2")), "D4 has a formula"),
        (b"PAR1" + bytes(50), "damaged"),
        (b"\xd0\xcf\x11\xe0", "damaged or encrypted"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 3,5\n", "line 3"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 99999999999\n1 1 3\n", "cut off"),
        ("%%MatrixMarket matrix coordinate real general\n2 2 1\n3 1 3\n", "(?i)line 3"),
    ],
    ids=lambda x: x if isinstance(x, str) else "bytes",
)
def test_a_broken_file_is_refused_with_the_cause(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(UserWarning, match="row 'Total' is fitted as data"):
        read(WIDE + "Total,-0.75,4,3\n")


def test_a_workbook_with_a_damaged_sheet():
    content = bytearray(workbook(WIDE))
    content[content.index(b"sheet1.xml") + 40] ^= 0xFF
    with pytest.raises(ValueError, match="damaged"):
        read(bytes(content))


def test_limits(monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION", 1000)
    with pytest.raises(ValueError, match="unpacks to more"):
        read(gzip.compress(b"1" * 10**7))
    monkeypatch.setattr(limits, "MOST_CELLS", 10)
    with pytest.raises(ValueError, match="limit of 10 cells"):
        read(LONG)
    monkeypatch.setattr(limits, "LONGEST_LINE", 100)
    with pytest.raises(ValueError, match="line longer"):
        read("1," * 200)


def saved(save, *arguments, **named):
    file = io.BytesIO()
    save(file, *arguments, **named)
    return file.getvalue()


MATRIX = sp.coo_array(([1.5, 0.0], ([0, 1], [2, 0])), shape=(3, 4))
DENSE = np.where([[0, 0, 1, 0], [1, 0, 0, 0], [0] * 4], MATRIX.toarray(), np.nan)


@pytest.mark.parametrize(
    "content",
    [
        *(saved(sp.save_npz, MATRIX.asformat(x)) for x in ("coo", "csr", "csc")),
        saved(np.save, DENSE),
        saved(np.savez, DENSE),
        saved(np.savez, rows=MATRIX.row, cols=MATRIX.col, values=MATRIX.data, shape=(3, 4)),
        gzip.compress(saved(scipy.io.mmwrite, MATRIX)),
    ],
    ids=range(7),
)
def test_matrices_keep_their_shape_and_zeros(content):
    entries = read(content)
    assert (cells(entries), entries.shape) == ({(0, 2): 1.5, (1, 0): 0}, (3, 4))


def test_an_array_that_lies_about_its_size():
    with pytest.raises(ValueError, match="cut off"):
        read(saved(np.save, DENSE).replace(b"(3, 4), }     ", b"(99999999, 4)}"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(st.sampled_from(list(FORMS)), st.sampled_from([LONG, WIDE]), st.data())
def test_damage_never_crashes_a_reader(form, table, data):
    content = FORMS[form](table)
    content = bytearray(content.encode() if isinstance(content, str) else content)
    for _ in range(3):
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
    try:
        values = read(bytes(content)).values
    except ValueError:
        return
    assert np.isfinite(values).all()


@pytest.mark.filterwarnings("ignore:.*far from the rest")
def test_matrix_market_as_scipy_reads_it(data):
    files = sorted((data / "matrix-market").rglob("*.mtx*"))
    assert files
    for path in files:
        try:
            entries = rlm.read(path)
        except ValueError as error:
            banner = path.read_bytes()[:80].lower()
            reason = next(
                (x for x in ("complex", "pattern", "vector") if x.encode() in banner), None
            )
            if not any(x in str(error) for x in (reason or "no observed", "infinite", "NaN")):
                raise
            continue
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            expected, found = scipy.io.mmread(path), np.zeros(entries.shape)
        np.add.at(found, (entries.rows, entries.cols), entries.values)
        np.testing.assert_array_equal(
            found, expected.toarray() if sp.issparse(expected) else expected
        )


def test_jester_as_people_get_it(data):
    path = data / "ratings" / "jester-wide.csv.gz"
    entries, matrix = (
        rlm.read(path, missing=99, skip_columns=0),
        sp.load_npz(data / "ratings" / "jester.npz").tocsr(),
    )
    assert (len(entries), entries.shape) == (matrix.nnz, matrix.shape)
    np.testing.assert_allclose(entries.values, matrix.data, atol=1e-6)
    with pytest.warns(UserWarning, match="set the option missing to 99"):
        rlm.read(path)
