"""Tables in and out.

A source becomes rows of cells (`text`, `sheets`), rows become named columns (`layout`), columns
get their roles (`roles`), and the result is cut into runs (`split`).
"""

from .messages import TableNote
from .read import read_table
from .write import as_csv, write_csv

__all__ = ["TableNote", "as_csv", "read_table", "write_csv"]
