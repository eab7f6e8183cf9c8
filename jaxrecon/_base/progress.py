"""Progress bars, shown only on a terminal and only for work that takes a while."""

from typing import Any


def progress_bar(description: str, total: int | None, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=f" {unit}", delay=1, leave=False, disable=None)


def above_progress() -> Any:
    """A context in which to print while another thread may show a bar."""
    from tqdm import tqdm

    return tqdm.external_write_mode()
