"""Hidden sheets, merged cells, durations and stray far cells."""

import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import python_calamine
from odf import opendocument, table, text
from samples import long, written

import rlm
from rlm._io.formats.workbook import read_sheet
from rlm._io.tables.entries import Style
from rlm._io.writer import write_rows

ROWS = [["site", "a", "b", "c"], ["p", 1.5, 2, 3], ["q", 4.5, 5, 6], ["r", 7.5, 8, 9]]


def book_of(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


def read(book, **options):
    return rlm.read(io.BytesIO(written(book.save)), **options)


@pytest.mark.parametrize("others", [[], [[["made in May"]]]])
def test_a_hidden_sheet_is_read_only_by_name(others):
    book = book_of(ROWS, *others, [["x", "y"], [0.5, 1.5], [2.5, None], [3.5, 4.5]])
    book.worksheets[0].sheet_state = "hidden"
    book.active = len(others) + 1
    assert read(book).col_ids.tolist() == ["x", "y"]
    assert read(book, sheet=0).shape == (3, 3)


@pytest.mark.parametrize("cells", ["B2:B4", "B2:D2", "B2:C3"])
def test_a_number_in_merged_cells_is_one_observation(cells):
    book = book_of(ROWS)
    book.worksheets[0].merge_cells(cells)
    entries = read(book)
    assert entries.values.tolist().count(1.5) == 1
    assert (
        len(entries)
        == 10
        - openpyxl.worksheet.cell_range.CellRange(cells).size["rows"]
        * (openpyxl.worksheet.cell_range.CellRange(cells).size["columns"])
    )


@pytest.mark.parametrize("engine", ["odf", "openpyxl"])
@pytest.mark.parametrize("offset", [0, 3])
def test_a_merged_label_belongs_to_each_of_its_rows(engine, offset):
    listed = long(0)
    frame = listed.set_index(["visitor", "article"])
    content = written(frame.to_excel, engine=engine, startrow=offset, startcol=offset)
    entries = rlm.read(io.BytesIO(content))
    assert np.array_equal(np.c_[entries.rows, entries.cols, entries.values], listed)


def test_a_column_of_durations_is_pointed_out():
    waits = [datetime.timedelta(hours=x) for x in (1.5, 30, 2)]
    book = book_of([[*x, y] for x, y in zip(ROWS, ["time", *waits], strict=True)])
    with pytest.warns(UserWarning, match="'time'. has durations"):
        assert read(book).shape == (3, 3)


@pytest.fixture
def cells_held(monkeypatch):
    """The size of each sheet that calamine holds."""
    sizes, real = [], python_calamine.CalamineWorkbook

    class Watched:
        @staticmethod
        def from_filelike(file):
            book = real.from_filelike(file)
            # From calamine 0.12, it warns unless it is told whether to load merged cells.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                sheets = list(map(book.get_sheet_by_name, book.sheet_names))
            sizes.extend(x.height * x.width for x in sheets)
            return book

    monkeypatch.setattr(python_calamine, "CalamineWorkbook", Watched)
    return sizes


@pytest.mark.parametrize("cell", ["CQ1048576", "XFD1048576", "A1048576"])
@pytest.mark.parametrize("note", ["checked", "Source: us", 5])
def test_a_note_in_a_far_cell(cell, note, cells_held):
    book = book_of(ROWS, [["notes"]])
    book.worksheets[0][cell] = book.worksheets[1][cell] = note
    book.worksheets[0].merge_cells("B2:B3")
    entries = read(book)
    assert (entries.shape, len(entries)) == ((3, 3), 8)
    assert f"notes from line {cell.lstrip('ACDFQX')}" in entries.source
    assert max(cells_held) < 100


def test_a_note_in_a_far_cell_of_an_open_document(cells_held):
    frame = pd.DataFrame(ROWS[1:], columns=ROWS[0])
    book = opendocument.load(io.BytesIO(written(frame.to_excel, engine="odf", index=False)))
    (sheet,) = book.getElementsByType(table.Table)
    sheet.addElement(blank := table.TableRow(numberrowsrepeated=1_000_000))
    blank.addElement(table.TableCell(numbercolumnsrepeated=95))
    sheet.addElement(last := table.TableRow())
    last.addElement(table.TableCell(numbercolumnsrepeated=94))
    last.addElement(note := table.TableCell(valuetype="string"))
    note.addElement(text.P(text="checked & <signed>"))
    entries = read(book)
    assert (entries.shape, max(cells_held)) == ((3, 3), 6 * 95)
    assert "notes from line 1000005" in entries.source


@pytest.mark.parametrize("label", ["x_x000D_y", "_x005F_", "a_x000D_x000A_b", "a\rb", "a\x01b"])
def test_any_label_comes_back_from_a_workbook(label, tmp_path):
    write_rows(str(tmp_path / "t.xlsx"), [[label, "b"]], [[1.0, 2.0]], Style())
    assert read_sheet((tmp_path / "t.xlsx").read_bytes(), None).rows[0] == (1, [label, "b"])
