"""From a workbook to rows of cells. Each format has a module that gives its `Sheet`s."""

from .choose import is_workbook, workbook_rows

__all__ = ["is_workbook", "workbook_rows"]
