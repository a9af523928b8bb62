"""What calamine does not tell of an .xlsx or .ods file, from the file's own XML.

That is: formulas without results, merged cells in .ods, and how far apart the cells lie. calamine
holds every cell up to the last row and column, so one stray note can cost it gigabytes. Such a
sheet is given to it with the gaps closed.
"""

import io
import re
import zipfile
from dataclasses import dataclass
from xml.etree import ElementTree

Merged = tuple[tuple[int, int], tuple[int, int]]
"""Its first and its last cell, each as a row and a column from 0."""

_MOST_SPARE_CELLS = 1_000_000  # empty ones that calamine may hold
_CELL = re.compile(rb"(<(?:\w+:)?c\b[^>]*?\sr=[\"'])([A-Z]{1,3})(\d{1,9})")
_ROW = re.compile(rb"(<(?:\w+:)?row\b[^>]*?\sr=[\"'])(\d{1,9})")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>)\s*(?:<(?:\w+:)?v>([^<]+))?"
)
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


@dataclass(frozen=True)
class Places:
    """The true place of each row and column that calamine sees. None if they were not moved."""

    rows: dict[int, int] | None = None
    columns: dict[int, int] | None = None

    def row(self, seen: int) -> int:
        return seen if self.rows is None else self.rows.get(seen, seen)

    def column(self, seen: int) -> int:
        return seen if self.columns is None else self.columns.get(seen, seen)


def opened(archive: zipfile.ZipFile) -> "Excel | OpenDocument | None":
    if "xl/workbook.xml" in archive.namelist():
        return Excel(archive)
    return OpenDocument(archive) if "content.xml" in archive.namelist() else None


def _with_members(archive: zipfile.ZipFile, changed: dict[str, bytes]) -> bytes | None:
    if not changed:
        return None
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, changed[name] if name in changed else archive.read(name))
    return file.getvalue()


class Excel:
    """Sheets are counted as in the workbook's list."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._book = archive.read("xl/workbook.xml")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        targets = {x.get("Id"): x.get("Target", "") for x in links}
        sheets = re.findall(rb"<(?:\w+:)?sheet\b[^>]*?:id=[\"']([^\"']*)", self._book)
        paths = (targets.get(x.decode(), "").lstrip("/").removeprefix("xl/") for x in sheets)
        self._paths = [f"xl/{x}" for x in paths]
        self._places: dict[str, Places] = {}

    def without_wide_gaps(self) -> bytes | None:
        """A copy of the file for calamine, if it needs one."""
        changed = {}
        for path in set(self._paths) & set(self._archive.namelist()):
            xml = self._archive.read(path)
            letters, numbers, cells = set(), set(), 0
            for cell in _CELL.finditer(xml):
                letters.add(cell[2])
                numbers.add(cell[3])
                cells += 1
            width = max(map(_column_number, letters), default=0) + 1
            if max(map(int, numbers), default=0) * width > 2 * cells + _MOST_SPARE_CELLS:
                changed[path], self._places[path] = _closed_up(xml, letters, numbers)
        return _with_members(self._archive, changed)

    def places(self, sheet: int) -> Places:
        return self._places.get(self._paths[sheet], Places())

    def merged(self, sheet: int) -> list[Merged]:
        """Beyond those that calamine tells."""
        return []

    def require_results(self, sheet: int) -> None:
        """Libraries that write formulas store no result, or 0 and a request to compute on opening.

        The request is `fullCalcOnLoad` (ECMA-376, part 1), which is cleared once it is met.
        """
        found = _FORMULA.findall(self._archive.read(self._paths[sheet]))
        formulas = [x for x in found if b'"str"' not in x[0]]
        lacking = [cell for cell, result in formulas if not result]
        zeros = [cell for cell, result in formulas if result == b"0"]
        if re.search(rb"fullCalcOnLoad=[\"'](1|true)", self._book) and len(zeros) == len(formulas):
            lacking = zeros
        if lacking:
            name = b"".join(re.findall(rb"\br=[\"'](\w+)", lacking[0])).decode()
            raise ValueError(
                f"the cell {name} has a formula that no spreadsheet program has computed; open the "
                "workbook in one, recalculate it (Ctrl+Shift+F9 in LibreOffice), and save it"
            )


def _closed_up(xml: bytes, letters: set[bytes], numbers: set[bytes]) -> tuple[bytes, Places]:
    """A sheet with only the rows and the columns that have a cell."""
    rows = sorted(map(int, numbers | {x[2] for x in _ROW.finditer(xml)}))
    columns = sorted(letters, key=_column_number)
    new_row = {x: b"%d" % at for at, x in enumerate(rows, 1)}
    new_column = {x: _column_letters(at) for at, x in enumerate(columns)}
    xml = _CELL.sub(lambda x: x[1] + new_column[x[2]] + new_row[int(x[3])], xml)
    xml = _ROW.sub(lambda x: x[1] + new_row[int(x[2])], xml)
    true_rows = {at: x - 1 for at, x in enumerate(rows)}
    return xml, Places(true_rows, dict(enumerate(map(_column_number, columns))))


def _column_number(letters: bytes) -> int:
    """A is 0."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _column_letters(number: int) -> bytes:
    before, last = divmod(number, 26)
    return (_column_letters(before - 1) if before else b"") + bytes([ord("A") + last])


class OpenDocument:
    """It stores a run of like rows or cells once, with its length."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._merged: dict[int, list[Merged]] = {}
        self._places: dict[int, Places] = {}

    def without_wide_gaps(self) -> bytes | None:
        """A copy of the file for calamine, in which a run of blank rows is one row."""
        xml = self._archive.read("content.xml")
        if not re.search(rb"-spanned=[\"'](?!1[\"'])|rows-repeated=[\"']\d{4}", xml):
            return None
        names = dict(x for _, x in ElementTree.iterparse(io.BytesIO(xml), ["start-ns"]))
        root = ElementTree.fromstring(xml)
        shortened = [self._survey(*x) for x in enumerate(root.iter(f"{_TABLE}table"))]
        if not any(shortened):
            return None
        return _with_members(self._archive, {"content.xml": _written(root, names)})

    def _survey(self, sheet: int, table: ElementTree.Element) -> bool:
        """Notes its merged cells, and shortens its blank runs. Returns whether any cell moved."""
        merged = self._merged[sheet] = []
        true_rows: dict[int, int] = {}
        seen = true = 0
        has_moved = False
        for row in table.iter(f"{_TABLE}table-row"):
            count = shown = _count(row, "number-rows-repeated")
            if any(len(x) or any(y.endswith("}value-type") for y in x.attrib) for x in row):
                has_moved |= seen != true
                true_rows |= {seen + x: true + x for x in range(min(count, _MOST_SPARE_CELLS))}
                merged += _merged_in(row, true)
            elif count > 1:
                row.set(f"{_TABLE}number-rows-repeated", "1")
                shown = 1
            seen += shown
            true += count
        self._places[sheet] = Places(true_rows)
        return has_moved

    def places(self, sheet: int) -> Places:
        return self._places.get(sheet, Places())

    def merged(self, sheet: int) -> list[Merged]:
        return self._merged.get(sheet, [])

    def require_results(self, sheet: int) -> None:
        """A formula without one is a missing cell here."""


def _count(element: ElementTree.Element, name: str) -> int:
    return int(element.get(_TABLE + name, "1"))


def _merged_in(row: ElementTree.Element, number: int) -> list[Merged]:
    found, column = [], 0
    for cell in row:
        height, width = (_count(cell, f"number-{x}-spanned") for x in ("rows", "columns"))
        if max(height, width) > 1:
            found.append(((number, column), (number + height - 1, column + width - 1)))
        column += _count(cell, "number-columns-repeated")
    return found


def _written(root: ElementTree.Element, prefixes: dict[str, str]) -> bytes:
    """With the file's own prefixes, since calamine knows the elements by those."""
    by_namespace = {f"{{{namespace}": f"{prefix}:" for prefix, namespace in prefixes.items()}

    def prefixed(name: str) -> str:
        namespace, _, local = name.rpartition("}")
        return by_namespace.get(namespace, "") + local

    for element in root.iter():
        element.tag = prefixed(element.tag)
        element.attrib = {prefixed(name): x for name, x in element.attrib.items()}
    return bytes(ElementTree.tostring(root, "utf-8"))
