"""A first pass over an SBML file's XML, before libSBML sees it.

libSBML recurses over a formula, and ends the process if that is deep enough. It also objects to a
package that a file declares, whether or not the file uses it.
"""

import bz2
import gzip
import os
import re
import zipfile
from pathlib import Path
from xml.parsers import expat

# Elements within one another. A sum that is written with two operands at a time nests this way.
_DEEPEST = 4_000
# Operands on a way from the top of a formula to its bottom, since libSBML nests them in pairs.
_MOST_OPERANDS = 10_000
# The declaration of a package's prefix, in the file's first element.
_PACKAGE = re.compile(
    r"""xmlns:([\w.-]+)\s*=\s*["'](http://www\.sbml\.org/sbml/level3/\w+/\w+/version\d+)["']"""
)


def screened_text(path: str | os.PathLike) -> str:
    """The file's text, if it is within the limits, without the packages that it does not use."""
    name = Path(path).name
    try:
        text = _content(Path(path)).decode("utf-8-sig")
        used = _used_namespaces(text, name)
    except (UnicodeError, expat.ExpatError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} is not valid SBML: {error}.") from None
    for prefix, namespace in _PACKAGE.findall(text):
        if namespace not in used:
            names = "xmlns:{0}|{0}:required".format(re.escape(prefix))
            text = re.sub(rf"""(?<=\s)({names})\s*=\s*["'].*?["']""", "", text)
    return text


def _content(path: Path) -> bytes:
    """The bytes of the file, which is unpacked if its ending says so, as libSBML has it."""
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            return b"".join(map(archive.read, archive.namelist()[:1]))
    with {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix, open)(path, "rb") as file:
        return file.read()


def _used_namespaces(text: str, file: str) -> set[str]:
    """Those of all elements, and of all attributes below the top. Too deep a file is refused."""
    parser, used = expat.ParserCreate(namespace_separator=" "), set()
    # For each open element, its children so far, and the most operands on a way down from one.
    children, below = [0], [0]

    def refuse(problem: str) -> None:
        raise ValueError(f"{file}, in line {parser.CurrentLineNumber}: {problem}.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        names = [tag, *attributes] if len(children) > 1 else [tag]
        used.update(name.rpartition(" ")[0] for name in names)
        if len(children) > _DEEPEST:
            refuse(f"it is nested too deeply, and the limit is {_DEEPEST:,} elements")
        children[-1] += 1
        children.append(0)
        below.append(0)

    def end(tag: str) -> None:
        count, operands = children.pop(), below.pop()
        if tag.endswith(" apply"):
            operands += max(count - 2, 0)
        if operands >= _MOST_OPERANDS:
            refuse(f"a formula has too many operands in a row, and the limit is {_MOST_OPERANDS:,}")
        below[-1] = max(below[-1], operands)

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.Parse(text, True)
    return used
