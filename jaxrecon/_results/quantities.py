"""Quantities that follow from a fit's unknowns: formulas, and functions of the model."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model.model import Model, of_run, structure_of, with_unknowns
from .._model.variation import correlation_name, described
from .._problem.posing import Task
from .._system.expression import CONSTANTS, Expression, evaluator, symbols
from .._system.interpolation import without_interp
from .._system.parser import parse


class Derived(NamedTuple):
    """A quantity that follows from the unknowns, from `derive`.

    Attributes:
        value: Its value at the estimates, or its median in a posterior.
        stderr: Its standard error. It is infinite if the data do not determine the quantity.
        lower: The lower end of its interval.
        upper: The upper end.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    lower: Float[Array, "*shape"]
    upper: Float[Array, "*shape"]


class Quantity(eqx.Module):
    """A formula or a function, in one run of a model."""

    model: Model
    function: Callable | None
    formula: Expression | None = eqx.field(static=True)
    is_individual: bool = eqx.field(static=True)  # else random parameters have their medians

    @property
    def is_of_a_run(self) -> bool:
        """Whether it may depend on the unknowns of its run."""
        structure = structure_of(self.model)
        if self.formula is None:
            return self.is_individual or bool(structure.per_run)
        own = {*structure.per_run, *(f"{name}(0)" for name in structure.names)}
        return bool(symbols(self.formula) & {*own, *structure.random * self.is_individual})

    def __call__(self, shared: Float[Array, " unknowns"], states: Float[Array, " n"]) -> Array:
        """Return its value for the model's `unknowns` and a run's first states, as fitted."""
        structure, size = structure_of(self.model), len(self.model.names)
        natural = lambda name, x: jnp.exp(x) if name in structure.logs else x
        own = {name: natural(name, states[k]) for k, name in enumerate(structure.per_run, size)}
        if (effects := structure.effects) and self.is_individual:
            own |= dict(
                zip(structure.random, effects.individual(shared, states[None, -effects.size :])[0])
            )
        model = with_unknowns(self.model, shared)
        model = dataclasses.replace(model, parameters=model.parameters | own)
        if self.function is not None:
            return jnp.asarray(self.function(model), shared.dtype)
        values = dict(zip(structure.unknowns, shared)) | own | described(structure, shared)
        values |= {f"{name}(0)": states[k] for k, name in enumerate(model.names)}
        assert self.formula is not None
        return jnp.asarray(evaluator(values, {})(self.formula), shared.dtype)


def quantity_of(given: Any, model: Model, task: Task, run: int | None) -> Quantity:
    """Return what the argument `quantity` asks for, or raise an error that says why not."""
    model = of_run(model, run or 0)
    if callable(given):
        return Quantity(model, given, None, run is not None)
    if not isinstance(given, str):
        raise TypeError(
            f"A quantity is a formula such as 'a/b', or a function of the model, not {given!r}."
        )
    formula = formula_in(given, model, fits_starts=not task.setting.steady_states)
    return Quantity(model, None, formula, run is not None)


def formula_in(text: str, model: Model, fits_starts: bool = True) -> Expression:
    """Parse a formula of parameters, coefficients such as `x[x*y]`, and initial values `x(0)`."""
    structure = structure_of(model)
    heads = "|".join(map(re.escape, sorted(model.names, key=len, reverse=True)))
    spelt = lambda found: structure.unknowns[structure.position(found[0])]
    canonical = re.sub(rf"(?<!\w)(?:{heads})\[[^]]*\]", spelt, text)
    names = [*structure.unknowns, *structure.per_run, *(f"{name}(0)" for name in model.names)]
    for first, second in itertools.combinations(structure.correlated, 2):
        either = "|".join(
            r"\s*,\s*".join(map(re.escape, x)) for x in ((first, second), (second, first))
        )
        name = correlation_name(first, second)
        canonical = re.sub(rf"correlation\(\s*(?:{either})\s*\)", lambda _, x=name: x, canonical)
    names += described(structure, np.ones(len(structure.unknowns)))
    formula = parse(canonical, names)
    for name in model.initial_state if fits_starts else model.names:
        if f"{name}(0)" in symbols(formula):
            raise ValueError(
                f"{name}(0) in {text!r} is not fitted by itself, but follows from the model. Write "
                "it in terms of the parameters."
            )
    if strangers := symbols(formula) - {*names, *CONSTANTS}:
        example = f"{model.names[0]}(0)"
        raise ValueError(
            f"Unknown name {min(strangers)!r} in {text!r}. A quantity may use the parameters, "
            f"{list(model.parameters)}, coefficients as equation[term], and initial values such "
            f"as {example}."
        )
    return without_interp(formula)
