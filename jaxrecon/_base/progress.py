"""Progress bars, shown only in a terminal or a notebook, and only for work that takes a while."""

import sys
from typing import Any


def progress_bar(description: str, total: int | None, unit: str) -> Any:
    from tqdm import tqdm

    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    options: Any = {"delay": 1, "leave": False, "disable": False if is_notebook else None}
    return tqdm(desc=description, total=total, unit=f" {unit}", **options)


def above_progress() -> Any:
    """A context in which to print while another thread may show a bar."""
    from tqdm import tqdm

    return tqdm.external_write_mode()
