"""The cells that the option `missing` names."""

from dataclasses import replace

from .cells import Cell, Percentage, folded, parse_number, without_percent
from .table import Row


def missing_numbers(missing: list) -> set[float]:
    numbers = (parse_number(str(item).strip(), ".") for item in missing)
    return {number for number in numbers if number is not None}


def blank_out(rows: list[Row], missing: list) -> list[Row]:
    """Empty the cells that the user calls missing. -999 also stands for -999.0 and -999%."""
    if not missing:
        return rows
    texts = {folded(str(item)).strip() for item in missing}
    numbers = missing_numbers(missing)
    # A stand-in that was written into a column formatted as percent shows a hundredfold.
    hundredfold = {Percentage(100 * number) for number in numbers if abs(number) > 1}

    def blanked(cell: Cell) -> Cell:
        if isinstance(cell, str) and folded(cell) in texts:
            return ""
        if isinstance(cell, Percentage) and cell in hundredfold:
            return ""
        bare = without_percent(cell)
        number = parse_number(bare, ".")
        return "" if (parse_number(bare, ",") if number is None else number) in numbers else cell

    return [replace(row, cells=list(map(blanked, row.cells))) for row in rows]
