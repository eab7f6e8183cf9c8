"""Tables in and out.

A source becomes rows of cells (`text`, `workbooks`, `frames`), rows become named columns
(`layout`), columns get their roles (`roles`), and the result is cut into runs (`split`).
A table with doses is first sorted into doses, samples and constants (`trials`).
"""

from .messages import TableNote
from .read import labelled_datasets, labelled_runs, read_table
from .write import as_csv, write_csv

__all__ = ["TableNote", "as_csv", "labelled_datasets", "labelled_runs", "read_table", "write_csv"]
