"""Run the examples of the gallery, and put what they print and draw into their pages.

    python docs/_site/gallery.py [NAME ...]

The site shows those outputs, so that it builds in seconds. The tests check that they are current.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

GALLERY = Path(__file__).parents[1] / "gallery"


def refresh(page: Path) -> None:
    text, figure = page.read_text("utf-8"), page.with_suffix(".png")
    (code,) = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-X", "utf8", "-c", code]
        printed = subprocess.check_output(command, cwd=folder, encoding="utf-8")
        shutil.copyfile(Path(folder, figure.name), figure)
    block = lambda _: f"```text\n{printed}```"
    page.write_text(re.sub(r"^```text\n.*?^```", block, text, count=1, flags=re.M | re.S), "utf-8")


if __name__ == "__main__":
    every = sorted(page.stem for page in GALLERY.glob("*.md") if page.stem != "index")
    for name in sys.argv[1:] or every:
        refresh(GALLERY / f"{name}.md")
