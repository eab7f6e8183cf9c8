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
from .equations import traits_of
from .initial_time import read_initial_time
from .knowledge import constraints_of
from .parameter import Parameter, check_positive, check_variance, read_parameters
from .structure import Knowledge, Structure
from .variation import checked_correlated

# This marks a file as a saved model.
_FORMAT = "jaxrecon-model"
# Files are written in this version of the format.
_VERSION = 4
# Version 2 added these entries. With them, a file of version 1 is one of version 2.
_SINCE_2: dict = {"observables": {}, "initial_state": {}, "log": [], "per_run": [], "priors": {}}
# Version 3 added these entries.
_SINCE_3: dict = {"initial_time": None}
# Version 4 added these entries.
_SINCE_4: dict = {"random": [], "correlated": [], "variation": {}}


def save(
    path: str | os.PathLike,
    structure: Structure,
    coefficients: Any,
    parameters: Mapping[str, Any],
    variation: Any,
) -> None:
    for expression in structure.expressions:
        if any(isinstance(node, Call) for node in nodes(expression)):
            raise ValueError(
                f"The term {to_text(expression)!r} is a Python function and cannot be saved. "
                "Write it as text."
            )
    if np.ndim(coefficients) != 2:
        raise ValueError("This is a batch of models. Save them one by one.")
    variation = np.asarray([] if variation is None else variation, np.float64)
    if not all(np.isfinite(x).all() for x in (coefficients, variation, *parameters.values())):
        raise ValueError("The model has values that are not finite: see the status of its fit.")
    for name in structure.logs:
        check_positive(name, parameters[name])
    knowledge = structure.knowledge
    content = {
        "format": _FORMAT,
        "version": _VERSION,
        "components": structure.names,
        "inputs": structure.inputs,
        "terms": [to_text(term) for term in structure.terms],
        "coefficients": np.asarray(coefficients, np.float64).tolist(),
        "known": [part and to_text(part) for part in structure.known],
        "parameters": {name: np.asarray(x, np.float64).tolist() for name, x in parameters.items()},
        "observables": {name: to_text(formula) for name, formula in structure.observables},
        "initial_state": {name: to_text(formula) for name, formula in structure.initial},
        "initial_time": structure.initial_time and to_text(structure.initial_time),
        "log": structure.logs,
        "per_run": structure.per_run,
        "random": structure.random,
        "correlated": structure.correlated,
        "variation": dict(zip(structure.variation, variation.tolist())),
        "priors": {name: prior for name, *prior in knowledge.priors},
        "fixed": knowledge.fixed,
        "bounds": {name: limits for name, *limits in knowledge.bounds},
        "constraints": knowledge.constraints,
        "conserved": knowledge.conserved,
    }
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")


def load(path: str | os.PathLike) -> tuple[Structure, np.ndarray, dict[str, np.ndarray], Any]:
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
        for since, added in ((2, _SINCE_2), (3, _SINCE_3), (4, _SINCE_4)):
            content = content | added if version < since else content
        return _decode(content)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no entry {error}.") from None
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _decode(content: dict) -> tuple[Structure, np.ndarray, dict[str, np.ndarray], Any]:
    def entry(key: str, kind: type = list) -> Any:
        if not isinstance(content[key], kind):
            raise ValueError(f"{key!r} is not a {kind.__name__}.")
        return tuple(content[key]) if kind is list else content[key]

    names, inputs = entry("components"), entry("inputs")
    values, observables = entry("parameters", dict), entry("observables", dict)
    logs, per_run, priors = entry("log"), entry("per_run"), entry("priors", dict)
    if strangers := {*logs, *per_run, *entry("random"), *priors} - values.keys():
        raise ValueError(f"{strangers.pop()!r} is no parameter.")
    described = {
        name: Parameter(
            np.array(list(map(_number, value)) if isinstance(value, list) else _number(value)),
            log=name in logs,
            prior=priors.get(name),
            per_run=name in per_run,
            random=name in entry("random"),
        )
        for name, value in values.items()
    }
    parameters = read_parameters(described)
    for name in (*names, *inputs, *observables):
        check_name(name, "component, input or observable")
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
    traits = traits_of(parameters)
    traits["knowledge"] |= Knowledge(
        entry("fixed"), bounds, entry("constraints"), entry("conserved")
    )
    structure = Structure.checked(
        names,
        terms,
        known,
        sorted(parameters),
        sorted(inputs),
        observables=tuple((k, parse(x, is_observable=True)) for k, x in observables.items()),
        initial=tuple((k, parse(x)) for k, x in entry("initial_state", dict).items()),
        initial_time=read_initial_time(content["initial_time"], [*names, *parameters]),
        **traits,
    )
    correlated = checked_correlated(structure, entry("correlated"))
    structure = dataclasses.replace(structure, correlated=correlated)
    if set(entry("variation", dict)) != set(structure.variation):
        raise ValueError("the variation does not match the random parameters.")
    variation = np.array([_number(content["variation"][name]) for name in structure.variation])
    for name, value in zip(structure.variances, variation):
        check_variance(name, value)
    constraints_of(structure)  # a name that does not resolve should fail now
    coefficients = np.array(rows, np.float64).reshape(len(names), len(terms))
    values = {name: np.asarray(x.value) for name, x in parameters.items()}
    return structure, coefficients, values, variation if structure.random else None


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number.")
    return float(value)
