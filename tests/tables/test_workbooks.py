import re
import zipfile
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
import xlsxwriter
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from odf import number, opendocument, style, table, text

TABLE = [["t", "x (g)"], [0, 1.234], [1, None], [2, "3,5"]]
TIME_FORMATS = {datetime: "yyyy-mm-dd hh:mm", date: "yyyy-mm-dd", time: "h:mm"}


@dataclass
class Shown:
    """A number with its format."""

    value: float
    code: str = "0%"


def unpacked(cell):
    if isinstance(cell, timedelta):
        return cell / timedelta(days=1), "[h]:mm"
    if isinstance(cell, Shown):
        return cell.value, cell.code
    return cell, TIME_FORMATS.get(type(cell), "General")


def numbered(rows):
    cells = ((r, c, cell) for r, row in enumerate(rows) for c, cell in enumerate(row))
    return [(r, c, *unpacked(cell)) for r, c, cell in cells if cell is not None]


def is_formula(cell):
    return isinstance(cell, str) and cell.startswith("=")


def write_openpyxl(path, sheets, hidden):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "veryHidden" if title in hidden else "visible"
        for r, c, value, code in numbered(rows):
            sheet.cell(r + 1, c + 1, value).number_format = code
            sheet.row_dimensions[r + 1].hidden = r + 1 in hidden
            sheet.column_dimensions[chr(65 + c)].hidden = chr(65 + c) in hidden
    book.save(path)


def write_xlsxwriter(path, sheets, hidden):
    with xlsxwriter.Workbook(path) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for r, c, value, code in numbered(rows):
                sheet.write(r, c, value, book.add_format({"num_format": code}))
                sheet.set_row(r, options={"hidden": r + 1 in hidden})
                sheet.set_column(c, c, options={"hidden": chr(65 + c) in hidden})
            if title in hidden:
                sheet.hide()


def write_xlwt(path, sheets, hidden):
    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        sheet.visibility = int(title in hidden)
        for r, c, value, code in numbered(rows):
            value = xlwt.Formula(value[1:]) if is_formula(value) else value
            sheet.write(r, c, value, xlwt.easyxf(num_format_str=code))
            sheet.row(r).hidden = r + 1 in hidden
            sheet.col(c).hidden = chr(65 + c) in hidden
    book.save(path)


def ods_cell(cell):
    if isinstance(cell, Shown):
        if '"' in cell.code:
            return table.TableCell(valuetype="float", value=cell.value, stylename="literal")
        return table.TableCell(valuetype="percentage", value=cell.value)
    if isinstance(cell, date):
        return table.TableCell(valuetype="date", datevalue=cell.isoformat())
    if isinstance(cell, time):
        return table.TableCell(valuetype="time", timevalue=cell.strftime("PT%HH%MM%SS"))
    if isinstance(cell, timedelta):
        sign, minutes = "-" * (cell.days < 0), abs(cell) // timedelta(minutes=1)
        return table.TableCell(valuetype="time", timevalue=f"{sign}PT{minutes}M")
    if is_formula(cell):
        return table.TableCell(formula=f"of:{cell}")
    if isinstance(cell, str):
        made = table.TableCell(valuetype="string")
        made.addElement(text.P(text=cell))
        return made
    return table.TableCell() if cell is None else table.TableCell(valuetype="float", value=cell)


def write_odfpy(path, sheets, hidden):
    book = opendocument.OpenDocumentSpreadsheet()
    unseen = style.Style(name="unseen", family="table")
    unseen.addElement(style.TableProperties(display="false"))
    sign = number.NumberStyle(name="sign")
    sign.addElement(number.Number())
    sign.addElement(number.Text(text="%"))
    book.automaticstyles.addElement(unseen)
    book.styles.addElement(sign)
    book.styles.addElement(style.Style(name="literal", family="table-cell", datastylename="sign"))
    visibility = lambda key: "collapse" if key in hidden else "visible"
    for title, rows in sheets.items():
        sheet = table.Table(name=title, **({"stylename": unseen} if title in hidden else {}))
        for letter in "ABCD":
            sheet.addElement(table.TableColumn(visibility=visibility(letter)))
        for r, row in enumerate(rows, 1):
            line = table.TableRow(visibility=visibility(r))
            for cell in row:
                line.addElement(ods_cell(cell))
            sheet.addElement(line)
        book.spreadsheet.addElement(sheet)
    book.save(str(path))


WRITERS = {
    "openpyxl.xlsx": write_openpyxl,
    "xlsxwriter.xlsx": write_xlsxwriter,
    "xlwt.xls": write_xlwt,
    "odfpy.ods": write_odfpy,
}
with_format_codes = pytest.mark.parametrize("workbook", list(WRITERS)[:3], indirect=True)
only = lambda name: pytest.mark.parametrize("workbook", [name], indirect=True)


@pytest.fixture(params=WRITERS)
def workbook(request, tmp_path):
    """Save sheets. `hidden` holds titles, numbers of rows and letters of columns."""

    def save(hidden=(), **sheets):
        WRITERS[request.param](tmp_path / request.param, sheets, hidden)
        return tmp_path / request.param

    return save


def edited(path, part, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts[part], count = re.subn(pattern.encode(), replacement.encode(), parts[part])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return path


def test_workbook(read, workbook):
    data = read(workbook(data=[[], *([None, *row] for row in TABLE)]))
    assert data.units == {"x": "g"}
    assert_array_equal(data.ys[:, 0], [1.234, np.nan, 3.5])


def test_which_sheet(read, workbook):
    assert read(workbook(about=[["By us"]], data=TABLE), ["skipped 'about'"]).names == ("x",)
    path = workbook(a=TABLE, b=[["t", "y"], *TABLE[1:]])
    with pytest.raises(ValueError, match=r"sheet='a' \(--sheet a\)"):
        read(path)
    assert read(path, sheet="b").names == read(path, sheet=2).names == ("y",)
    with pytest.raises(ValueError, match="no sheet 3, only 'a', 'b'"):
        read(path, sheet=3)


@pytest.mark.parametrize(
    "times, minutes",
    [
        ((datetime(2024, 1, 1), datetime(2024, 1, 1, 1, 30)), [0, 90]),
        ((date(2024, 2, 28), date(2024, 3, 1)), [0, 2880]),
        ((time(0), time(1, 30)), [0, 90]),
        ((timedelta(minutes=-90), timedelta(0), timedelta(hours=36)), [-90, 0, 2160]),
    ],
)
def test_times_in_cells(read, workbook, times, minutes):
    path = workbook(data=[["when", "x"], *zip(times, (1, 2, 3))])
    assert_array_equal(read(path, time_unit="minutes").ts, minutes)


@with_format_codes
def test_a_clock_format_beyond_one_day(read, workbook):
    rows = [[Shown(hours / 24, "h:mm"), 1] for hours in (-1, 0, 23, 24, 30)]
    data = read(workbook(data=[["when", "x"], *rows]), time_unit="hours")
    assert_array_equal(data.ts, [-1, 0, 23, 24, 30])


def test_percentages_in_every_role(read, workbook):
    head = ["t", "x", "cv", "u", "y", "sd"]
    rows = [[0, 200, 0.05, 0.07, 0.01234, 0.01], [0.5, 400, 0.1, 1.5, -0.29, 0.02]]
    rows = [[value if value > 100 else Shown(value) for value in row] for row in rows]
    options = {"inputs": "u", "sigma": {"x": "cv", "y": "sd"}}
    data = read(workbook(data=[head, *rows]), **options)
    assert data.units == {"t": "%", "u": "%", "y": "%"}
    assert_array_equal(data.ts, [0, 50])
    assert_array_equal(data.ys, [[200, 1.234], [400, -29]])
    assert_allclose(data.sigma, [[10, 1], [40, 2]])
    assert_array_equal(read(workbook(data=[head, *rows]), columns="u").ys[:, 0], [7, 150])


@with_format_codes
@pytest.mark.parametrize(
    "code, values, unit",
    [
        ("0.00%", [50, -200], "%"),
        ("#,##0.0 %", [50, -200], "%"),
        ('0%_);[Red](0%);"-";@', [50, -200], "%"),
        ('"a;b" 0%', [50, -200], "%"),
        ("[>5]0.0;0%", [50, -200], "%"),
        ("[>-5]0.0;0%", [0.5, -2], None),
        ('0.0"%"', [0.5, -2], "%"),
        (r"0.0\ \%", [0.5, -2], "%"),
        ('0.0" % w/v"', [0.5, -2], None),
        ("0.0_%", [0.5, -2], None),
    ],
)
def test_percent_formats(read, workbook, code, values, unit):
    data = read(workbook(data=[["t", "x"], [0, Shown(0.5, code)], [1, Shown(-2, code)]]))
    assert_array_equal(data.ys[:, 0], values)
    assert data.units.get("x") == unit


def test_a_literal_percent_sign_does_not_scale(read, workbook):
    rows = [[t, 200, Shown(5, '0"%"')] for t in (0, 1)]
    data = read(workbook(data=[["t", "x", "cv"], *rows]), sigma={"x": "cv"})
    assert_allclose(np.ravel(data.sigma), [10, 10])


def test_percentages_beside_other_cells(read, workbook):
    rows = [["t", "x (% w/v)", "y"], [0, Shown(0.01234), "1,5"], [1, Shown(-999), "2,5"]]
    data = read(workbook(data=rows), missing=-999)
    assert_array_equal(data.ys, [[1.234, 1.5], [np.nan, 2.5]])
    with pytest.raises(ValueError, match="row 2, column 'x': '5%'"):
        read(workbook(data=[["t", "x"], [0, Shown(0.05)], [1, 0.06], [2, 0.07]]))
    with pytest.raises(ValueError, match="row 3, column 'x': '<LOD'"):
        read(workbook(data=[["t", "x", "y"], [0, Shown(0.05), 1], [1, "<LOD", 2]]))


@pytest.mark.parametrize(
    "rows, options, cell",
    [
        ([*TABLE, [3, "=B2*2"]], {}, "B5"),
        ([*TABLE, ["=A4+1", "=B2*2"]], {}, "A5"),
        ([["t", "x", "y"], [0, 1, "=B2"], [1, 2, "=B3"]], {}, "C2"),
        ([["t", "x", "sd"], [0, 1, "=B2"], [1, 2, "=B3"]], {"sigma": {"x": "sd"}}, "C2"),
        ([["t", "x", "u"], [0, 1, 5], [1, 2, "=B3"]], {"inputs": "u"}, "C3"),
        ([["t", "x", "dish"], [0, 1, "a"], [1, 2, "=C2"]], {"run": "dish"}, "C3"),
        ([["t", "x"], [0, Shown(0.1)], [1, Shown(0.2)], [2, "=B3"]], {}, "B4"),
        ([["when", "x"], [date(2024, 1, 1), 1], ["=A2+1", 2], ["=A3+1", 3]], {}, "A3"),
        ([["t", "=A1"], [0, 1], [1, 2]], {}, "B1"),
    ],
)
def test_a_formula_without_a_result_is_refused(read, workbook, rows, options, cell):
    with pytest.raises(ValueError, match=rf"formula.*cell {cell}\b.*recalculate"):
        read(workbook(data=rows), **options)


def test_formulas_that_are_not_used(read, workbook):
    rows = [["t", "x", "x_sd"], [0, 1, "=B2"], [1, 2, "=B3"], ["Total", "=B2+B3"]]
    path = workbook(data=rows)
    assert_array_equal(read(path, ["row 4"], columns="x").ys[:, 0], [1, 2])
    assert read(path, ["row 4", "standard deviations"]).names == ("x",)


def test_results_of_formulas(read, tmp_path):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for r, row in enumerate([["t", "x", "y", "z"], [0, 1, 1], [1, None, None]]):
            sheet.write_row(r, 0, row)
        sheet.write_formula("B3", "=B2*4", value=4)
        sheet.write_formula("C3", "=C2-1")
        sheet.write_array_formula("C4:D4", "{=0*B2:C2}")
    assert_array_equal(read(path, columns="x").ys[:, 0], [1, 4])
    with pytest.raises(ValueError, match="row 3, column 'y': '=C2-1' is a formula"):
        read(path)
    with pytest.raises(ValueError, match="formula.*cell D4"):
        read(path, columns="z")
    edited(path, "xl/workbook.xml", ' fullCalcOnLoad="1"', "")  # as a spreadsheet saves it
    edited(path, "xl/worksheets/sheet1.xml", '<row r="4".*</row>', "")
    assert_array_equal(read(path, ["'z'"]).ys, [[1, 1], [4, 0]])


@only("odfpy.ods")
def test_results_and_repeats_in_ods(read, workbook):
    cell = '<table:table-cell table:formula="of:=1" {}><text:p>{}</text:p></table:table-cell>'
    zero = 'office:value-type="float" office:value="0"'
    row = '<table:table-row table:number-rows-repeated="{}">{}</table:table-row>'
    empty = '<table:table-cell table:number-columns-repeated="16384"/>'
    twice = cell.format(f'table:number-columns-repeated="2" {zero}', 0)
    rows = row.format(2, twice + cell.format("", "")) + row.format(1_000_000, empty)
    saved = lambda rows: edited(
        workbook(data=[["t", "x", "y"], [-1, 2, 3]]),
        "content.xml",
        "</table:table>",
        rows + "</table:table>",
    )
    assert_array_equal(read(saved(rows)).ys, [[2, 3], [0, np.nan], [0, np.nan]])
    with pytest.raises(ValueError, match="row 3, column 'y': '#DIV/0!'"):
        read(saved(row.format(1, twice + cell.format(zero, "#DIV/0!"))))


def test_hidden_rows_and_columns_are_read_and_told(read, workbook):
    rows = [["t", "x", "y"], [0, 1, 2], [1, 3, 4], [2, 5, 6]]
    notes = ["hidden rows are read like the others: 3.", "hidden columns are read like the others"]
    data = read(workbook([3, "B", "C"], data=rows), [notes[0], f"{notes[1]}: B, C."])
    assert_array_equal(data.ys, [[1, 2], [3, 4], [5, 6]])
    assert read(workbook([5, "D"], data=[*rows, []])).names == ("x", "y")


def test_hidden_sheets(read, workbook):
    path = workbook(["old"], new=TABLE, old=[["t", "y"], *TABLE[1:]])
    assert read(path, ["skipped hidden sheets: 'old'"]).names == ("x",)
    assert read(path, ["'old', which is hidden"], sheet="old").names == ("y",)
    path = workbook(["data"], about=[["By us"]], data=TABLE)
    assert read(path, ["skipped 'about'", "'data', which is hidden"]).names == ("x",)


def test_a_damaged_file(read, workbook):
    path = workbook(data=TABLE)
    with pytest.raises(ValueError, match=f"not a readable {path.suffix[1:]} workbook.*damaged"):
        read(path.read_bytes()[:700])


@only("odfpy.ods")
def test_a_password_on_ods(read, workbook):
    end = "</manifest:manifest>"
    path = edited(workbook(a=TABLE), "META-INF/manifest.xml", end, f"<encryption-data/>{end}")
    with pytest.raises(ValueError, match="has a password"):
        read(path)


@only("xlwt.xls")
@pytest.mark.parametrize(
    "plain, locked",
    [
        # The record FILEPASS in place of one of equal length; the stream of an encrypted xlsx.
        (b"\xe1\x00\x02\x00\xb0\x04", b"\x2f\x00\x02\x00\x00\x00"),
        ("Workbook".encode("utf-16-le") + bytes(16), "EncryptedPackage".encode("utf-16-le")),
    ],
)
def test_a_password_on_xls_and_xlsx(read, workbook, plain, locked):
    with pytest.raises(ValueError, match="has a password"):
        read(workbook(a=TABLE).read_bytes().replace(plain, locked, 1))
