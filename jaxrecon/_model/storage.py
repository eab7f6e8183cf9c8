"""Model files. The format is described in docs/command-line.md."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base.files import replacing
from .._data.series import check_name
from .._system.expression import Call, nodes, to_text
from .._system.parser import parse
from .knowledge import constraints_of
from .structure import Knowledge, Structure

_FORMAT = "jaxrecon-model"
_VERSION = 1


def save(
    path: str | os.PathLike, structure: Structure, coefficients: Any, parameters: Mapping[str, Any]
) -> None:
    for expression in filter(None, (*structure.terms, *structure.known)):
        if any(isinstance(node, Call) for node in nodes(expression)):
            raise ValueError(
                f"The term {to_text(expression)!r} is a Python function and cannot be saved. "
                "Write it as text."
            )
    if np.ndim(coefficients) != 2:
        raise ValueError("This is a batch of models. Save them one by one.")
    if not all(np.isfinite(values).all() for values in (coefficients, *parameters.values())):
        raise ValueError("The model has values that are not finite: see the status of its fit.")
    knowledge = structure.knowledge
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "components": structure.names,
        "inputs": structure.inputs,
        "terms": [to_text(term) for term in structure.terms],
        "coefficients": np.asarray(coefficients, np.float64).tolist(),
        "known": [part and to_text(part) for part in structure.known],
        "parameters": {name: float(value) for name, value in parameters.items()},
        "fixed": knowledge.fixed,
        "bounds": {name: limits for name, *limits in knowledge.bounds},
        "constraints": knowledge.constraints,
        "conserved": knowledge.conserved,
    }
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")


def load(path: str | os.PathLike) -> tuple[Structure, np.ndarray, dict[str, np.ndarray]]:
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a model file: {error}.") from None
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a jaxrecon model file.")
    version = content.get("version")
    if type(version) is int and version > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this jaxrecon reads up to {_VERSION}. "
            "Upgrade jaxrecon."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}.")
        return _decode(content)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no entry {error}.") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _decode(content: dict) -> tuple[Structure, np.ndarray, dict[str, np.ndarray]]:
    def entry(key: str, kind: type = list) -> Any:
        if not isinstance(content[key], kind):
            raise ValueError(f"{key!r} is not a {kind.__name__}.")
        return tuple(content[key]) if kind is list else content[key]

    names, inputs = entry("components"), entry("inputs")
    parameters = {name: np.asarray(_number(x)) for name, x in entry("parameters", dict).items()}
    for name in (*names, *inputs, *parameters):
        check_name(name, "component, input or parameter")
    terms = tuple(map(parse, entry("terms")))
    known = tuple(None if text is None else parse(text) for text in entry("known"))
    rows = [[_number(value) for value in row] for row in entry("coefficients")]
    if not 0 < len(names) == len(set(names)) == len(known) == len(rows):
        raise ValueError("the components, coefficients and known parts do not match.")
    if any(len(row) != len(terms) for row in rows):
        raise ValueError("the coefficients do not match the terms.")
    bounds = tuple(
        (
            name,
            lower if lower is None else _number(lower),
            upper if upper is None else _number(upper),
        )
        for name, (lower, upper) in entry("bounds", dict).items()
    )
    knowledge = Knowledge(entry("fixed"), bounds, entry("constraints"), entry("conserved"))
    structure = Structure.checked(names, terms, known, sorted(parameters), sorted(inputs))
    structure = dataclasses.replace(structure, knowledge=knowledge)
    constraints_of(structure)  # a name that does not resolve should fail now
    return structure, np.array(rows, np.float64).reshape(len(names), len(terms)), parameters


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number.")
    return float(value)
