"""From the text of `Model.from_equations` to a `Structure`."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .._base.arrays import as_floats, is_traced
from .._data.series import check_name
from .._system.expression import CONSTANTS, Expression, Number, quote, symbols
from .._system.parser import derivative_of, order_of, parse
from .initial_time import read_initial_time
from .parameter import Parameter
from .structure import Knowledge, Structure


def read_equations(
    equations: Mapping[str, str],
    parameters: Mapping[str, Parameter],
    observables: Mapping[str, str] | None,
    initial_state: Mapping[str, Any] | None,
    initial_time: Any = None,
) -> Structure:
    if not isinstance(equations, Mapping) or not equations:
        raise ValueError('equations must be a mapping such as {"x": "v", "v": "-k*x"}.')
    if observables is not None and not isinstance(observables, Mapping):
        raise TypeError('observables must be a mapping such as {"conc": "body/V"}.')
    if initial_state is not None and not isinstance(initial_state, Mapping):
        raise TypeError('initial_state must be a mapping such as {"x": 0, "y": "y0"}.')
    texts = _first_order(equations)
    declared = [*texts, *parameters]
    for name in observables or {}:
        check_name(name, "observable")
    known = tuple(parse(text, declared) for text in texts.values())
    observed = {k: parse(x, declared, is_observable=True) for k, x in (observables or {}).items()}
    initial = {k: _initial_formula(k, x, declared) for k, x in (initial_state or {}).items()}
    inputs = symbols(*known, *observed.values(), *initial.values()) - {*declared, "t", *CONSTANTS}
    for head in equations:
        _check_left_side(head, texts, inputs)
    return Structure.checked(
        tuple(texts),
        (),
        known,
        sorted(parameters),
        sorted(inputs),
        observables=tuple(observed.items()),
        initial=tuple(initial.items()),
        initial_time=read_initial_time(initial_time, declared),
        **traits_of(parameters),
    )


def traits_of(parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """The fields of a `Structure` that say how its parameters are fitted."""
    each = sorted(parameters.items())
    knowledge = Knowledge(
        bounds=tuple((name, *x.bounds) for name, x in each if x.bounds),
        priors=tuple((name, *x.prior) for name, x in each if x.prior),
    )
    return {
        "knowledge": knowledge,
        "logs": tuple(name for name, x in each if x.log),
        "per_run": tuple(name for name, x in each if x.per_run),
        "random": tuple(name for name, x in each if x.random),
    }


def _check_left_side(head: str, components: Collection[str], inputs: Collection[str]) -> None:
    """A name may hold a star, as a complex `E*S` does. In `m*x''` it would make an input of x."""
    name, order = order_of(head)
    factors = [factor.strip() for factor in name.strip("*").split("*")]
    is_complex = order == 1 and all(x in components or x in inputs for x in factors)
    if order and len(factors) > 1 and not is_complex and any(x in inputs for x in factors):
        raise ValueError(
            f"The left side {head!r} must be a derivative alone. Divide the equation by its "
            'factor, as in {"x\'\'": "-k*x/m"}.'
        )


def _first_order(equations: Mapping[str, str]) -> dict[str, str]:
    """Each component's derivative. `x''` adds the components `x` and `x'`."""
    for head in equations:
        check_name(head, "component")
    # Beside x itself, x' can only be a name.
    names = [x if derivative_of(x) in equations else derivative_of(x) for x in equations]
    pairs = []
    for name, (head, text) in zip(names, equations.items()):
        base, order = order_of(head)
        if order < 2 or derivative_of(head) in equations.keys() - {head} or base in names:
            pairs.append((name, text))
            continue
        check_name(base, "component")
        chain = [base + "'" * k for k in range(order)]
        pairs += zip(chain, [*map(quote, chain[1:]), text])
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"One component has two equations among {list(equations)}.")
    return dict(pairs)


def _initial_formula(name: str, given: Any, declared: list[str]) -> Expression:
    if isinstance(given, str):
        return parse(given, declared)
    value = as_floats(given, f"The initial state of {name!r}")
    if is_traced(value) or value.shape or not np.isfinite(value):
        raise ValueError(
            f"The initial state of {name!r} must be text or one plain, finite number. For a value "
            "that is traced or differs between runs, use a parameter or an input."
        )
    return Number(float(value))
