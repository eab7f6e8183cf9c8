"""Tables in and out.

A source becomes rows of cells (`_text`, `_sheets`), rows become named columns (`_layout`), columns
get their roles (`_roles`), and the result is cut into runs (`_split`).
"""

from ._messages import TableNote
from ._read import read_table
from ._write import write_csv

__all__ = ["TableNote", "read_table", "write_csv"]
