"""A made-up wide table and a long one, and the many ways in which people save them."""

import io
import json
import os
import zipfile

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse


def wide(seed, height=12, width=5):
    rng = np.random.default_rng(seed)
    values = np.outer(rng.uniform(2, 9, height), rng.uniform(3, 9, width)).round(1)
    gaps = rng.random(values.shape) < 0.15
    gaps[:, 0] &= ~gaps[:, 1:].all(axis=1)
    gaps[[2, 3], [1, 2]] = True
    values[gaps] = np.nan
    rows = pd.Index([f"Area {chr(65 + x % 26)}{x // 26 or ''}" for x in range(height)], name="area")
    return pd.DataFrame(values, rows, list(range(2015, 2015 + width)))


def long(seed, height=12, width=5):
    table = wide(seed, height, width).to_numpy()
    rows, cols = np.nonzero(~np.isnan(table))
    stars = np.random.default_rng(seed).integers(1, 6, len(rows))
    return pd.DataFrame({"visitor": 101 + rows, "article": 3 + 7 * cols, "minutes": stars})


def spelt(table, number=str, gap="", **options):
    cells = table.map(lambda x: gap if np.isnan(x) else number(x))
    return cells.to_csv(**options)


def written(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def xls(table):
    import xlwt

    sheet = (book := xlwt.Workbook()).add_sheet("data")
    table = table.reset_index() if table.index.name else table
    for i, row in enumerate([table.columns.tolist(), *table.to_numpy(object).tolist()]):
        for j, cell in enumerate(row):
            if cell == cell:
                sheet.write(i, j, cell)
    return written(book.save)


def named(table):
    return table.set_axis([f"sensor {x}" for x in range(table.shape[1])], axis=1)


def grouped(table):
    pairs = [
        ("out" if x < 2 else "in", 2015 + (x if x < 2 else x - 2)) for x in range(table.shape[1])
    ]
    return table.set_axis(pd.MultiIndex.from_tuples(pairs), axis=1)


def two_lines(table, merged=False):
    groups, years = zip(*grouped(table).columns, strict=True)
    groups = [x * (not merged or j in (0, 2)) for j, x in enumerate(groups)]
    return f",{','.join(groups)}\narea,{','.join(map(str, years))}\n" + table.to_csv(header=False)


def with_line(text, position, line):
    lines = text.splitlines()
    return "\n".join([*lines[:position], line, *lines[position:]])


def with_column(table, name, cell, position=0):
    table, rng = named(table), np.random.default_rng(1)
    table.insert(position, name, [cell(i, rng) for i in range(len(table))])
    return table


def flagged(flag):
    return lambda x: f"{x}{flag * (round(10 * x) % 3 == 0)}"


def german(x):
    return f"{100 * x:,.2f} €".translate(str.maketrans(",.", ".,"))


def below_notes(table, notes, suffix="csv"):
    """With three columns of text, as the World Bank's tables have."""
    table = table.reset_index()
    table.insert(1, "code", [f"C{x}" for x in range(len(table))])
    table.insert(2, "measure", "Share of homes")
    rows = [*notes, table.columns.astype(str).tolist(), *table.to_numpy().tolist()]
    sheet = pd.DataFrame([x + [None] * (table.shape[1] - len(x)) for x in rows])
    return written(getattr(sheet, f"to_{suffix}"), header=False, index=False)


def aligned(table, gap="---", remark="", units=""):
    """As the Met Office prints a station's readings."""
    lines = ["Northfield weather station", "Location 450900E 207200N, Lat 51.761, 63 metres amsl"]
    lines.append("   yyyy  mm" + "".join(f"{f'v{x}':>8}" for x in range(table.shape[1])))
    lines.append(" " * 11 + f"{units:>8}" * (table.shape[1] - 2))
    for at, row in enumerate(table.to_numpy()):
        is_late = at > len(table) - 4
        cells = "".join(f"{gap:>7} " if np.isnan(x) else f"{x:7}{' #'[is_late]}" for x in row)
        lines.append(f"   {1990 + at // 12} {1 + at % 12:3} {cells} {remark * is_late}".rstrip())
    return "\n".join(lines) + "\n"


SHORT_NOTES = [["Data Source", "World Development Indicators"], ["Last revised", "2024-03-01"]]
NOTES = "\nSource: a made-up survey, table 4\nNote: provisional, rounded, 2020\n"
WIDE = {
    "percent": lambda t: spelt(t, "{}%".format),
    "percent, spaced": lambda t: spelt(t, lambda x: f"{x} %".replace(".", ","), sep=";"),
    "unit": lambda t: spelt(t, "{} mg/l".format),
    "flags": lambda t: spelt(t, flagged(" p"), ": ", sep="\t"),
    "flagged gaps": lambda t: spelt(t, flagged(" be"), ": c"),
    "stars": lambda t: spelt(t, flagged("*"), "…"),
    "flagged years": lambda t: t.rename(columns={2019: "2019*", 2018: "2018 p"}).to_csv(),
    "years backwards": lambda t: t.set_axis(t.columns[::-1], axis=1).to_csv(),
    "doses as names": lambda t: t.set_axis(
        [f"{x + 1}0 mg" for x in range(t.shape[1])], axis=1
    ).to_csv(),
    "world bank": lambda t: spelt(t.add_suffix(" [YR]"), gap=".."),
    **{
        f"gaps as {x}": lambda t, x=x: spelt(t, gap=x)
        for x in ("--", "(NA)", "[x]", "#DIV/0!", "n.a.")
    },
    "two lines": two_lines,
    "two lines, merged": lambda t: two_lines(t, merged=True),
    "pandas' two lines": lambda t: grouped(t).to_csv(),
    "pandas' two named lines": lambda t: grouped(t).rename_axis(columns=["flow", "year"]).to_csv(),
    "pandas' two lines in xlsx": lambda t: written(grouped(t).to_excel),
    "units": lambda t: with_line(named(t).to_csv(), 1, ",mg/l" * t.shape[1]),
    "units, named": lambda t: with_line(
        named(t).to_csv(), 1, "unit,°C,%,-" + ",m" * (t.shape[1] - 3)
    ),
    "quarters": lambda t: (
        "".join(
            "," + ",".join(x[: t.shape[1]]) + "\n"
            for x in (["2020", "", "", "", "2021", "", "", "", "2022"], "123412341")
        )
        + t.to_csv(header=False)
    ),
    "numbered columns": lambda t: with_line(
        named(t).to_csv(), 1, ",".join(f"({x + 1})" for x in range(t.shape[1] + 1))
    ),
    "joined end to end": lambda t: t[:5].to_csv() + t[5:].to_csv(),
    "two levels on both sides": lambda t: (
        grouped(t)
        .set_axis(
            pd.MultiIndex.from_arrays(
                [t.index[np.arange(len(t)) // 2], np.arange(len(t)) % 2], names=["c", "q"]
            )
        )
        .to_csv()
    ),
    "rule below": lambda t: t.to_csv() + "__________\np provisional\n(12 rows)\n",
    "json rows": lambda t: t.to_json(orient="values"),
    "no units": lambda t: with_line(t.to_csv(), 1, ",-" * t.shape[1]),
    "units below years": lambda t: with_line(t.to_csv(), 1, ",(tonnes)" * t.shape[1]),
    "notes": lambda t: t.to_csv() + NOTES,
    "notes at once": lambda t: t.to_csv() + NOTES.lstrip(),
    "notes with empty cells": lambda t: (
        t.to_csv()
        + "".join(
            f"{x}{',' * t.shape[1]}\n"
            for x in ("", "Data from database: WDI", "* estimate", "Made up")
        )
    ),
    "legend": lambda t: (
        "Title\nUnit:,tonnes\n\n" + t.to_csv() + "\nSpecial value\n:,not available\np,provisional\n"
    ),
    "notes of two cells": lambda t: below_notes(t, [*SHORT_NOTES, []], "excel"),
    "notes of two cells, at once": lambda t: below_notes(t, SHORT_NOTES),
    "notes with numbers": lambda t: below_notes(t, [["Base year", 2015], ["Place", 51.5, 0.1], []]),
    "notes of two cells, one label": lambda t: "Source,Survey\nEdition,3\n" + t.to_csv(),
    "notes of two cells below": lambda t: (
        t.to_csv()
        + "\n"
        + "".join(f"{x}{',' * (t.shape[1] - 1)}\n" for x in ("Base year,2015", "By,us"))
    ),
    "delimiters at the ends": lambda t: (
        named(t).to_csv(sep=";", decimal=",").replace(os.linesep, ";;\n") + ";" * (t.shape[1] + 2)
    ),
    "delimiters at the ends, bare": lambda t: t.to_csv(header=False).replace(os.linesep, ",,,\n"),
    "a blank column": lambda t: with_column(t, "", lambda *_: None, 2).to_csv(),
    "aligned": lambda t: aligned(t, remark="Provisional", units="degC"),
    "aligned, long remarks": lambda t: aligned(t, remark="Moved to the new site"),
    "aligned, blank gaps": lambda t: aligned(t, gap=""),
    "aligned by pandas": lambda t: (
        named(t).rename_axis(None).rename(lambda x: x.replace("Area A", "Mainland A")).to_string()
    ),
    "lists": lambda t: with_column(
        t, "peptides", lambda i, _: ["3;1", 2, "4;4;1", 1, 7][i % 5]
    ).to_csv(sep="\t"),
    "zip of ./": lambda t: zipped({"./t.csv": t.to_csv(), "./.DS_Store": "x"}),
    "zip of citations": lambda t: zipped({"citations.csv": t.to_csv(), "README.txt": "x"}),
    "mat of level 4": lambda t: written(
        scipy.io.savemat, {"x": t.to_numpy(), "s": "a"}, format="4"
    ),
    "mat beside flags": lambda t: written(
        scipy.io.savemat, {"x": t.to_numpy(), "links": scipy.sparse.csc_array(np.eye(3) > 0)}
    ),
    "zip": lambda t: with_column(t, "zip", lambda _, rng: rng.integers(10000, 99999)).to_csv(),
    "padded": lambda t: with_column(t, "where", lambda i, _: f"{i * 7919 % 99991:05}").to_csv(),
    "phones": lambda t: with_column(
        t, "contact", lambda _, rng: rng.integers(2e9, 9e9), 2
    ).to_csv(),
    "counter": lambda t: with_column(t, "n", lambda i, _: i + 1, t.shape[1]).to_csv(),
    "tickets": lambda t: with_column(
        t, "pass", lambda i, _: f"{'PC ' * (i % 4 == 0)}{13496 + 77 * i}"
    ).to_csv(),
    "codes": lambda t: with_column(t, "code", lambda i, _: f"R{i}X").to_csv(),
    "continents": lambda t: with_column(t, "part", lambda i, _: "NSEW"[i % 4] * 2).to_csv(),
    "two indexes": lambda t: t.reset_index().to_csv(),
    "xls": xls,
    "ods": lambda t: written(t.to_excel, engine="odf"),
    "xlsx, set off": lambda t: written(t.to_excel, startrow=3, startcol=2),
    "parquet": lambda t: named(t).to_parquet(),
    "parquet, filtered": lambda t: named(t).set_axis(np.arange(len(t)) ** 2).to_parquet(),
    "parquet, joined": lambda t: named(t).set_axis(np.arange(len(t)) % 7).to_parquet(),
    "parquet of text": lambda t: named(t).map(lambda x: None if x != x else f"{x}%").to_parquet(),
    "json lines": lambda t: t.reset_index().to_json(orient="records", lines=True),
    **{f"json by {x}": lambda t, x=x: t.to_json(orient=x) for x in ("columns", "split")},
    "zip with metadata": lambda t: zipped(
        {"a/API.csv": t.to_csv(), "a/Metadata_API.csv": "a,b\n1,2", "__MACOSX/._API.csv": "x"}
    ),
    "zipped xlsx": lambda t: zipped({"README": "x", "t.xlsx": written(t.to_excel)}),
    "mat": lambda t: written(
        scipy.io.savemat, {"n": 3, "years": t.columns.to_numpy(), "x": t.to_numpy()}
    ),
}
WIDE_TIMES_100 = {
    "dollars": lambda t: spelt(t, lambda x: f"${100 * x:,.2f}"),
    "whole dollars": lambda t: spelt(t, lambda x: f"${100 * x:,.0f}"),
    "euros": lambda t: spelt(t, german, sep=";"),
    "francs": lambda t: spelt(t, lambda x: f"CHF {100 * x:,.0f}".replace(",", "'"), sep=";"),
    "spaces": lambda t: spelt(t, lambda x: f"{100 * x:,.0f}".replace(",", "\u202f"), sep=";"),
}


def reviews(t):
    rng = np.random.default_rng(2)
    ids = {
        "review_id": [f"r{x}" for x in range(len(t))],
        "user_id": "u" + t.visitor.astype(str),
        "shop_id": "b" + t.article.astype(str),
    }
    counts = {f"votes {x}": rng.integers(0, 4, len(t)) for x in range(7)}
    return pd.DataFrame(ids | counts | {"stars": t.minutes})


def entities(t):
    code = ("C" + t.visitor.astype(str)).mask(t.visitor == 103)
    columns = {"Entity": "Land " + t.visitor.astype(str), "Code": code, "Year": 2000 + t.article}
    return pd.DataFrame(columns | {"Life expectancy": t.minutes})


def stamped(t, position):
    t = t.copy()
    t.insert(position, "when", 978300760 + 61 * np.arange(len(t)))
    return t


def plain(t):
    return t.to_csv(index=False)


LONG = {
    "index": lambda t: t.to_csv(),
    "shuffled index": lambda t: t.sample(frac=1, random_state=0).to_csv(),
    "repeated index": lambda t: t.set_axis(np.arange(len(t)) % 30).to_csv(),
    "index twice": lambda t: t.reset_index(names="Unnamed: 0").to_csv(),
    "index in xlsx": lambda t: written(t.to_excel),
    "merged ids in xlsx": lambda t: written(t.set_index(["visitor", "article"]).to_excel),
    "index in parquet": lambda t: t.sample(frac=1, random_state=0).to_parquet(),
    "range in parquet": lambda t: t.set_axis(pd.RangeIndex(5, 5 + len(t))).to_parquet(),
    "ids as parquet's index": lambda t: t.set_index(["visitor", "article"]).to_parquet(),
    "categories in parquet": lambda t: (
        t.astype({"visitor": str}).astype({"visitor": "category"}).to_parquet()
    ),
    "reviews": lambda t: plain(reviews(t)),
    "reviews in parquet": lambda t: reviews(t).to_parquet(),
    "entities": lambda t: plain(entities(t)),
    "entities with numbers": lambda t: plain(entities(t).assign(Code=3 * t.visitor)),
    "entities in parts": lambda t: plain(
        entities(t).assign(
            Entity=np.where(t.visitor < 106, "N", "W"), Code="C" + t.visitor.astype(str)
        )
    ),
    "a row's attribute": lambda t: plain(t.assign(age=t.visitor % 9 + 20.5)),
    "value first": lambda t: plain(
        entities(t).assign(Year="Y" + t.article.astype(str)).iloc[:, [3, 0, 2]]
    ),
    "year and value first": lambda t: plain(entities(t).iloc[:, [3, 0, 2]]),
    "bare value first": lambda t: plain(t.iloc[:, [2, 0, 1]]),
    "no units": lambda t: with_line(plain(t), 1, "-,-,-"),
    "time first": lambda t: plain(stamped(t, 0)),
    "time last": lambda t: plain(stamped(t, 3)),
    "comments": lambda t: plain(t.assign(comment='so, "so"\nreally')),
    "joined end to end": lambda t: plain(t[:20]) + plain(t[20:]),
    "units": lambda t: with_line(plain(t), 1, ",,min"),
    "notes": lambda t: plain(t) + NOTES,
    "json lines": lambda t: t.to_json(orient="records", lines=True),
    "json in utf-16": lambda t: t.to_json(orient="records", indent=2).encode("utf-16"),
    "json lists": lambda t: json.dumps(t.to_dict("list")),
    "zip": lambda t: zipped({"s/README.txt": "made up", "s/ratings.csv": plain(t)}),
    "xls": xls,
    "ods": lambda t: written(t.to_excel, engine="odf", index=False),
}
