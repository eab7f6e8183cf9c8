"""`read_petab`, and the problem that it returns."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, float_dtype, is_traced, namespace
from .._base.presentation import single
from .._compile.tracing import compiled_at_once
from .._formulations.density import log_likelihood
from .._model.knowledge import Bounds, Fixed, Texts, as_texts, read_knowledge
from .._model.model import Model, structure_of
from .._model.template import with_values
from .._optimise.continuation import LevenbergMarquardt
from .._problem.initial_state import InitialState, read_initial_state
from .._problem.posing import pose
from .._results.refinement import Refinement, task_of
from .._stages.refine import fitted
from .assembly import assemble
from .files import Tables, read_tables

_log_likelihood = compiled_at_once(log_likelihood)


def read_petab(path: str | os.PathLike) -> "PetabProblem":
    """Read a problem in PEtab format version 1, from its YAML file. It needs the extra `petab`.

    Whatever is not supported, such as an event in the SBML model, is refused by name. No formula
    is run as code.
    """
    return PetabProblem(read_tables(path))


class PetabProblem:
    """A model with its conditions, data, noise and priors. Get one from `read_petab`.

    All values are in natural units, whatever their `parameterScale` is. It needs float64.
    """

    def __init__(self, tables: Tables):
        self._table, self._assembly = tables.parameters, assemble(tables)

    @property
    def parameters(self) -> dict[str, float]:
        """The nominal values of those that are estimated, in the order of their table."""
        return {name: float(x.parameter.value) for name, x in self._assembly.estimated.items()}  # type: ignore[arg-type]

    def log_likelihood(self, parameters: Mapping[str, ArrayLike] | None = None) -> Float[Array, ""]:
        """Of the data, with all constants and without priors. `jit`, `vmap` and `grad` take it.

        It is minus infinity where the model cannot be integrated, comes to no steady state, or
        cannot give the data. Outside a trace, a warning then says so.

        Args:
            parameters: Values for some of `self.parameters`. The others keep their nominal ones.
        """
        model, runs = self._model_at(parameters), self._assembly.runs
        value = _log_likelihood(
            pose(model, runs, self._initial(), self._assembly.task).problem, accuracy=0.0
        )
        if not is_traced(value) and not np.isfinite(value):
            message = (
                "At these parameters the model cannot be integrated, comes to no steady state, or "
                "gives a prediction or a noise level that the data rule out."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return value

    def refine(
        self,
        parameters: Mapping[str, ArrayLike] | None = None,
        *,
        restarts: int = 0,
        fixed: Fixed = None,
        bounds: Bounds = None,
        constraints: Texts = (),
        method: LevenbergMarquardt | None = None,
        max_steps: int | None = None,
        history: bool = False,
    ) -> Refinement:
        """Maximise the likelihood, times the priors, within the bounds.

        From a start that is near a good fit it goes straight there. From any other it searches
        more widely first. The options are those of `jaxrecon.refine`, and as there, the result
        can be differentiated by the values that are `fixed`.

        Args:
            parameters: Where to start, for some of `self.parameters`. It is moved into the bounds.
            restarts: Further starts, from the initialization priors or else all over the bounds.
            max_steps: Of one descent. The length of a search is in proportion to it.
        """
        if method is not None and not isinstance(method, LevenbergMarquardt):
            raise TypeError(f"A PEtab problem is fitted by LevenbergMarquardt, not by {method!r}.")
        model, task = self._model_at(parameters), self._assembly.task
        if not model.parameters:
            raise ValueError("The parameter table estimates nothing that the data depend on.")
        own_names = self._assembly.own_names
        if idle := [name for name, own in own_names.items() if own not in model.parameters]:
            message = (
                f"No measurement depends on {', '.join(idle)}, so there is no estimate of that."
            )
            warnings.warn(message, UserWarning, stacklevel=2)
        fixed = _renamed(fixed, own_names)
        bounds = _renamed(bounds, own_names) if isinstance(bounds, Mapping) else bounds
        knowledge, values = read_knowledge(structure_of(model), fixed, bounds, constraints, ())
        task = task._replace(knowledge=task.knowledge | knowledge)
        limits = {
            name: ends for name, *ends in task.knowledge.bounds if name not in knowledge.fixed
        }
        starts = {name: _within(model.parameters[name], *ends) for name, ends in limits.items()}
        model, runs = with_values(model, starts | values), self._assembly.runs
        return fitted(model, runs, self._initial(), task, method, restarts, max_steps, history)

    def parameter_table(self, fit: Refinement) -> Any:
        """The problem's own table as a data frame, with the estimates of `fit` for nominal values.

        It has the fit's own bounds, and what that held is not estimated.
        `table.to_csv(path, sep="\\t")` writes it as PEtab has it.
        """
        if not isinstance(fit, Refinement) or task_of(fit).setting != self._assembly.task.setting:
            raise ValueError("parameter_table takes a result of this problem's refine.")
        found, table = single(fit, "parameter_table").model.parameters, self._table.copy()
        knowledge, ids = task_of(fit).knowledge, {x: k for k, x in self._assembly.own_names.items()}

        def put(column: str, values: Mapping[str, Any]) -> None:
            old = table[column] if column in table else dict.fromkeys(table.index, np.nan)
            table[column] = [values.get(name, old[name]) for name in table.index]

        put("nominalValue", self.parameters | {ids[own]: float(x) for own, x in found.items()})
        put("estimate", {ids[own]: 0 for own in knowledge.fixed})
        new = set(knowledge.bounds) - set(self._assembly.task.knowledge.bounds)
        put("lowerBound", {ids[own]: -np.inf if x is None else x for own, x, _ in new})
        put("upperBound", {ids[own]: np.inf if x is None else x for own, _, x in new})
        return table

    def __repr__(self) -> str:
        model, runs, *_ = self._assembly
        count = sum(int(np.isfinite(run.ys).sum()) for run in runs)
        return (
            f"PetabProblem({len(model.names)} states, {len(self.parameters)} estimated parameters, "
            f"{count} measurements in {len(runs)} runs)"
        )

    def _initial(self) -> InitialState:
        model, runs, *_ = self._assembly
        return read_initial_state(structure_of(model), len(runs), fit=False)

    def _model_at(self, parameters: Mapping[str, ArrayLike] | None) -> Model:
        if float_dtype() != np.float64:
            raise ValueError(
                "A PEtab problem needs float64: call jax.config.update('jax_enable_x64', True)."
            )
        if parameters is not None and not hasattr(parameters, "items"):
            raise TypeError("parameters must be a mapping from ids to values, as .parameters is.")
        model, own_names = self._assembly.model, self._assembly.own_names
        values = dict(model.parameters)
        for name, given in () if parameters is None else parameters.items():
            if (own := own_names.get(name, name)) not in own_names.values():
                why = "is not estimated" if name in self._table.index else "is not in the table"
                raise ValueError(f"Parameter {name!r} {why}, so it cannot be set.")
            value = as_floats(given, f"Parameter {name!r}")
            if value.ndim or not (is_traced(value) or np.isfinite(value)):
                raise ValueError(f"Parameter {name!r} must be one finite number, not {given!r}.")
            if own in values:
                values[own] = value
        return dataclasses.replace(model, parameters=values)


def _renamed(option: Any, names: Mapping[str, str]) -> Any:
    """One that names parameters by their ids, with the model's names for them."""
    if isinstance(option, Mapping):
        return {names.get(name, name): value for name, value in option.items()}
    return option and [names.get(name, name) for name in as_texts(option, "fixed")]


def _within(value: Any, lower: float | None, upper: float | None) -> Any:
    ends = -jnp.inf if lower is None else lower, jnp.inf if upper is None else upper
    return namespace(value).asarray(namespace(value).clip(value, *ends))
