"""The files of a PEtab problem, read and checked by the format's own library."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from .._base.extras import from_extra
from .formulas import with_short_sums

_KNOWN = {"format_version", "parameter_file", "problems"}
_KNOWN_IN_PROBLEM = {f"{x}_files" for x in ("sbml", "condition", "observable", "measurement")}
_KNOWN_IN_PROBLEM |= {"visualization_files"}  # which say nothing about the fit


class Tables(NamedTuple):
    """Data frames as the library has them."""

    sbml: Path
    conditions: Any
    observables: Any
    measurements: Any
    parameters: Any


def read_tables(path: str | os.PathLike) -> Tables:
    """`petab.v1.Problem.from_yaml` will not do: it follows URLs, and skips unknown keys."""
    import pandas

    petab, files = from_extra("petab.v1", "petab"), listed_files(Path(path).expanduser())

    def table(kind: str, *others: Any) -> Any:
        parts = []
        for file in files[kind]:
            with blaming(file.name):
                parts.append(getattr(petab, f"get_{kind}_df")(file))
        with blaming(", ".join(file.name for file in files[kind])):
            whole = pandas.concat(parts, ignore_index=kind == "measurement")
            if whole.empty and kind == "measurement":
                raise ValueError("it has no rows")
            for name in {"observableFormula", "noiseFormula"} & set(whole.columns):
                whole[name] = whole[name].map(with_short_sums)
            getattr(petab, f"check_{kind}_df")(whole, *others)
        return whole

    observables = table("observable")
    measurements = table("measurement", observables)
    return Tables(
        files["sbml"][0], table("condition"), observables, measurements, table("parameter")
    )


def cell(value: Any, blank: str | None = None) -> float | str | None:
    """A number, a name, or `blank` for an empty cell."""
    with contextlib.suppress(ValueError, TypeError):
        return blank if (value := float(value)) != value else value
    return (value.strip() if isinstance(value, str) else None) or blank


def cells(value: Any) -> tuple[float | str | None, ...]:
    """Those that one cell lists between semicolons."""
    return () if cell(value) is None else tuple(map(cell, str(value).split(";")))


def listed_files(path: Path) -> dict[str, list[Path]]:
    yaml = from_extra("yaml", "petab")
    try:
        index = yaml.safe_load(path.read_text("utf-8-sig"))
    except (yaml.YAMLError, UnicodeError) as error:
        raise ValueError(f"{path.name} is not valid YAML: {error}") from None
    if not isinstance(index, dict) or "format_version" not in index:
        raise ValueError(
            f"{path.name} is not a PEtab problem's YAML file: it has no format_version."
        )
    if str(version := index["format_version"]).split(".")[0] != "1":
        raise ValueError(f"{path.name} has PEtab format version {version}. Only 1 is supported.")
    problems = index.get("problems")
    if not isinstance(problems, list) or len(problems) != 1 or not isinstance(problems[0], dict):
        raise ValueError(f"{path.name} must list one problem under 'problems'.")
    filled = lambda entries: {str(key) for key, value in entries.items() if value}
    if strangers := filled(index) - _KNOWN | filled(problems[0]) - _KNOWN_IN_PROBLEM:
        raise ValueError(f"{path.name} has {min(strangers)!r}, which is not supported.")

    def listed(key: str, names: Any) -> list[Path]:
        names = [names] if isinstance(names, str) else names
        if not isinstance(names, list) or not names or not all(isinstance(x, str) for x in names):
            raise ValueError(f"{path.name} must name one or more files under {key!r}.")
        for name in names:
            if "://" in name:
                raise ValueError(f"{path.name} names the address {name}. Only files are read.")
            if not (path.parent / name).is_file():
                raise FileNotFoundError(f"{path.name} names {name}, which does not exist.")
        return [path.parent / name for name in names]

    keys = sorted(_KNOWN_IN_PROBLEM - {"visualization_files"})
    files = {key.removesuffix("_files"): listed(key, problems[0].get(key)) for key in keys}
    if len(files["sbml"]) > 1:
        raise ValueError(f"{path.name} has several models in one problem, which is not supported.")
    return files | {"parameter": listed("parameter_file", index.get("parameter_file"))}


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """The library reports bad tables by errors of many kinds, and without the file."""
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            yield
    except (AssertionError, AttributeError, LookupError, TypeError, ValueError) as error:
        cause = error.args[0] if isinstance(error, KeyError) else error
        raise ValueError(f"{name} is not a valid PEtab table: {cause}") from None
    except RecursionError:
        raise ValueError(
            f"{name} has a formula that is too long or too deeply nested for PEtab's parser. Make "
            "it an assignment rule of the SBML model."
        ) from None
