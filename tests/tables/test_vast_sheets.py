"""A sheet costs what it holds, not what it spans."""

import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.worksheet.formula import ArrayFormula

NAMESPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table")
)


def xlsx(path, **cells):
    book = openpyxl.Workbook()
    for row in [["t", "x"], *([k, 2 * k] for k in range(1000))]:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    book.save(path)
    return path


def ods(path, columns="", more=""):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'.format
    rows = "".join(f"<table:table-row>{cell(k)}{cell(5 - k)}</table:table-row>" for k in range(3))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f"<office:document-content {NAMESPACES}><office:body><office:spreadsheet><table:table>"
            f"{columns}{rows}{more}</table:table></office:spreadsheet></office:body>"
            "</office:document-content>",
        )
    return path


@pytest.mark.parametrize(
    ("address", "notes"), [("XFD1", ["'note'"]), ("XFD500", ["16384"]), ("XFD1048576", ["1048576"])]
)
def test_a_note_far_away_takes_no_room(read, tmp_path, address, notes):
    path = xlsx(tmp_path / "a.xlsx", **{address: "note"})
    tracemalloc.start()
    try:
        data = read(path, notes)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()
    assert data.names == ("x",) and data.ys[:, 0].tolist() == (2 * data.ts).tolist()


def test_a_far_column_keeps_its_number(read, tmp_path):
    path = xlsx(tmp_path / "a.xlsx", ZZ1="far", ZZ2=7, ZZ3=8)
    assert read(path, columns=702).ys[:2, 0].tolist() == [7, 8]


@pytest.mark.parametrize(("rows", "count"), [(1_048_576, 1), (1, 1000)])
def test_a_cell_repeated_over_the_sheet_is_refused(read, tmp_path, rows, count):
    row = (
        f'<table:table-row table:number-rows-repeated="{rows}"><table:table-cell office:value="1" '
        'office:value-type="float" table:number-columns-repeated="16384"/></table:table-row>'
    )
    with pytest.raises(ValueError, match="repeats cells .* the limit is 1,000,000"):
        read(ods(tmp_path / "a.ods", more=row * count))


def test_empty_and_hidden_cells_may_be_repeated_without_end(read, tmp_path):
    vast = 'table:visibility="collapse" table:number-{}-repeated="9999999999"'.format
    columns = f"<table:table-column/><table:table-column/><table:table-column {vast('columns')}/>"
    more = f"<table:table-row {vast('rows')}><table:table-cell/></table:table-row>"
    data = read(ods(tmp_path / "a.ods", columns, more), time=1, names=["t", "x"])
    assert data.ys[:, 0].tolist() == [5, 4, 3]


def test_a_formula_over_the_whole_sheet_is_refused(read, tmp_path):
    with pytest.raises(ValueError, match="repeats cells .* the limit"):
        read(xlsx(tmp_path / "a.xlsx", D1=ArrayFormula("D1:XFD1048576", "=1")))
