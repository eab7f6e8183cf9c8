"""The one type of model."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, check_integer, float_dtype, is_traced, namespace, pad_to
from .._base.presentation import Printable, report, single
from .._data.runs import Runs
from .._data.series import Series
from .._data.stacking import component_names, stack_runs
from .._integrate.solvers import checked_adjoint, checked_solver
from .._system.expression import Number, symbols, to_text
from .._system.field import Field
from .._system.function import Function
from .._system.stretching import stretched
from .._system.system import System
from . import storage
from .equations import read_equations
from .exchange import read_sbml, write_sbml
from .initial_time import with_lead_in
from .parameter import Parameter, read_parameters
from .simulation import Plan, required_input, simulate_from
from .states import for_states, states_of
from .structure import Structure
from .symbolic import equations_as_sympy
from .training import frozen, held_places, held_tangents, limits_of, nearest
from .variation import carried_over, first_variation


class Model(Printable):
    """A system of ODEs: y' = coefficients · terms + known parts.

    Get one from `Model.from_equations`, `Model.load`, `reconstruct` or `discover`. It is an
    immutable pytree, and `diffrax.ODETerm` takes it as it is. In a call and in `simulate`, absent
    terms and held values get no gradient, so that an optimiser leaves them where they are.

    Attributes:
        coefficients: The linear part, one row per component and one column per term, in the
            user's units. A coefficient of zero is an absent term, and `refine` leaves it absent.
        parameters: The named parameters. One that is `per_run` may have a value for each run, and
            one that is `random` has its median.
    """

    coefficients: Float[Array, "n terms"]
    parameters: dict[str, Float[Array, "*runs"]]
    _functions: dict[str, Function]
    _correction: Function | None
    _structure: Structure = eqx.field(static=True)
    _held_tangents: Float[Array, " held"] | None = None  # as `held_tangents` gives them
    _variation: Float[Array, " variation"] | None = None  # as in `Effects`

    def __post_init__(self) -> None:
        count = len(held_places(self._structure))
        if getattr(self._held_tangents, "shape", ())[-1:] != (count,):
            self._held_tangents = np.zeros(count) if count else None  # pyright: ignore

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        *,
        parameters: Mapping[str, ArrayLike | Parameter] | None = None,
        observables: Mapping[str, str] | None = None,
        initial_state: Mapping[str, float | str] | None = None,
        initial_time: float | str | None = None,
    ) -> "Model":
        """A model from text, such as `{"x": "v", "v": "-k*x"}` with `parameters={"k": 1.0}`.

        Any other name than a component, a parameter, `t` and `pi` is an input, which the data or
        the call to `simulate` must supply. The text is parsed, and never run as code.

        Args:
            equations: Each component's derivative. A key may also be written `x'` or `dx/dt`.
                `x''` is an equation of second order, whose components are `x` and `x'`.
            parameters: Starting values, each a number or a `Parameter`.
            observables: What a column of that name measures, as in `{"conc": "body/V"}`. In one,
                `integral(…)` runs from the column's previous value, or from the run's first time.
            initial_state: Numbers, or formulas in the parameters and inputs, for some or all
                components. They are fitted only through those parameters.
            initial_time: When the initial state holds, and each run begins: a number, or a formula
                of parameters, which are then fitted too. Without it, that is the first time of
                each run, and times that begin shortly after zero are refused as ambiguous.
        """
        given = read_parameters(parameters)
        structure = read_equations(equations, given, observables, initial_state, initial_time)
        values: Any = {name: parameter.value for name, parameter in given.items()}
        none: Any = np.zeros((len(structure.names), 0))
        return cls(none, values, {}, None, structure, None, first_variation(structure, values))

    @property
    def names(self) -> tuple[str, ...]:
        """The components, in the order of the state vector."""
        return self._structure.names

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names that the data, or the call to `simulate`, must supply."""
        return self._structure.inputs

    @property
    def terms(self) -> tuple[str, ...]:
        """The columns of `coefficients`, as text."""
        return tuple(map(to_text, self._structure.terms))

    @property
    def equations(self) -> dict[str, str]:
        """Each right-hand side as text, at full precision, with parameters by name."""
        return self._structure.equations(np.asarray(self.coefficients), repr)

    @property
    def observables(self) -> dict[str, str]:
        """What each column of that name measures, as text."""
        return {name: to_text(formula) for name, formula in self._structure.observables}

    @property
    def initial_state(self) -> dict[str, str]:
        """The formulas that were given for it, as text."""
        return {name: to_text(formula) for name, formula in self._structure.initial}

    @property
    def initial_time(self) -> float | str | None:
        """The time of the initial state: a number, a formula as text, or `None` if not given."""
        formula = self._structure.initial_time
        return formula.value if isinstance(formula, Number) else formula and to_text(formula)

    @property
    def correction(self) -> Any:
        """The function given to `with_correction`, with its present weights, or `None`."""
        return None if self._correction is None else self._correction.unwrap()

    def __call__(
        self, t: ArrayLike, y: ArrayLike, args: Mapping[str, Any] | None = None
    ) -> Float[Array, " n"]:
        """The derivative of `y`. `args` maps each input to its value, or to a function of `t`."""
        y = jnp.asarray(y, float_dtype())
        if y.shape != (len(self.names),):
            raise ValueError(f"y must hold one value for each of {self.names}, not {y.shape}.")
        field = field_of(for_training(self))
        used = symbols(*filter(None, self._structure.known), *self._structure.terms)
        values = [required_input(args, name) if name in used else 0 for name in self.inputs]
        u = jnp.array([value(t) if callable(value) else value for value in values], y.dtype)
        states = extended(of_run(self, None), y[None])[0]
        return field(jnp.asarray(t, y.dtype), states, u)[: len(y)]

    def simulate(
        self,
        y0: ArrayLike | Mapping[str, ArrayLike] | None,
        ts: ArrayLike,
        *,
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Any] | None = None,
        run: int | None = None,
        solver: diffrax.AbstractSolver | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> Float[Array, "m n"]:
        """The solution from `y0` at `ts[0]`, at each of `ts`, which rise or fall monotonically.

        Rows beyond a blow-up are NaN, and outside a trace a warning says where it is. Random
        parameters have their medians.

        Args:
            y0: In the order of `names`, or by name. What the model's own `initial_state` gives may
                be left out; all of it with `None`. If anything is, the solution starts at the
                model's `initial_time`, where it has one.
            ts: The times.
            inputs: As for `Series`.
            doses: As for `Series`. None may precede the start.
            run: Whose values of the `per_run` parameters to take, counted from zero.
            solver: A diffrax solver. The default notices stiffness, and deals with it.
            adjoint: The default serves `jax.grad`; `diffrax.ForwardMode()` serves `jax.jacfwd`.
        """
        if run is not None and self._structure.random:
            raise ValueError(
                "A model holds the medians of its random parameters, and not their values in each "
                "run. To simulate a run, use the fit's predict(..., run=)."
            )
        model = of_run(for_training(up_to_date(self)), run)
        state = start_vector(self, y0, "y0")
        return simulate_from(
            lambda: system_of(model, state[None], self.names),
            self._structure,
            Plan(ts, inputs, doses, leaves_to_model(self, y0)),
            checked_solver(solver),
            checked_adjoint(adjoint),
        )

    def threshold(self, percent: ArrayLike) -> "Model":
        """Drop each term whose coefficient is under `percent` % of the largest in its equation.

        This is the paper's rule. It depends on the units of the data, which `discover` does not.
        """
        if not is_traced(percent) and not 0 <= percent <= 100:  # type: ignore[operator]
            raise ValueError(f"percent must be from 0 to 100, not {percent}.")
        xp, sizes = namespace(self, percent), abs(self.coefficients)
        kept = 100 * sizes >= percent * sizes.max(-1, keepdims=True, initial=0)
        return dataclasses.replace(self, coefficients=xp.where(kept, self.coefficients, 0))

    def projected(self) -> "Model":
        """The nearest model that keeps to its bounds and constraints.

        It is for use after each step of an optimiser of your own. Distance is measured in your
        units. Absent terms and held values stay as they are, and a parameter with `log` stays
        positive. A coefficient that ends at a bound of zero is absent from then on.
        """
        structure = self._structure
        model = with_unknowns(self, nearest(structure, unknowns_of(self)))
        own = {
            name: jnp.clip(jnp.asarray(self.parameters[name]), *limits_of(structure, name))
            for name in set(structure.per_run) - set(structure.knowledge.fixed)
        }
        return dataclasses.replace(model, parameters=model.parameters | own)

    def with_correction(self, function: Callable[[Array], Array]) -> "Model":
        """Add `function(y)`, such as an `equinox.nn.MLP`, to the right-hand side.

        `refine` with an optax optimiser trains its weights; the other methods hold them fixed.
        """
        example = jnp.ones(len(self.names))
        wrapped = Function(function, example.shape)
        if (shape := eqx.filter_eval_shape(wrapped, example).shape) != example.shape:
            raise ValueError(f"A correction must return shape {example.shape}, not {shape}.")
        return dataclasses.replace(self, _correction=wrapped)

    def to_sympy(self) -> dict[str, Any]:
        """Each right-hand side over plain `sympy.Symbol`s, with the parameters' values in it.

        A parameter with several values stays a symbol.
        """
        values = {name: float(x) for name, x in self.parameters.items() if not np.ndim(x)}
        coefficients = np.asarray(self.coefficients)
        return equations_as_sympy(self._structure, coefficients, values, bool(self._correction))

    def to_latex(self, *, digits: int = 4) -> str:
        """The equations as an `aligned` environment."""
        return report("typeset").latex(self, digits)

    def save(self, path: str | os.PathLike) -> None:
        """Write versioned JSON, exact to the bit. An existing file is replaced atomically."""
        if self._correction is not None:
            raise ValueError(
                "A model with a correction cannot be saved as JSON. Save the model without it, "
                "and the correction with equinox.tree_serialise_leaves."
            )
        storage.save(path, self._structure, self.coefficients, self.parameters, self._variation)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Model":
        """Read what `save` wrote. No code in the file is run."""
        structure, coefficients, parameters, variation = storage.load(path)
        return cls(coefficients, parameters, {}, None, structure, None, variation)  # type: ignore[arg-type]

    @classmethod
    def from_sbml(cls, path: str | os.PathLike) -> "Model":
        """The ODEs of an SBML file. It needs the extra `petab`.

        The components are the species, and whatever else has a rate rule. Assignment rules become
        observables, and a parameter without a value an input. Events, algebraic rules, delays and
        whatever else a `Model` cannot hold are refused by name. Its `initial_time` is zero.
        """
        structure, parameters = read_sbml(path)
        return cls(np.zeros((len(structure.names), 0)), parameters, {}, None, structure)  # type: ignore[arg-type]

    def to_sbml(self, path: str | os.PathLike) -> None:
        """Write the equations as rate rules, with numbers to 15 digits. It needs the extra `petab`.

        SBML has no place for bounds, priors and random effects. An `initial_time` other than zero
        is refused. An existing file is replaced atomically.
        """
        if self._correction is not None:
            raise ValueError("SBML cannot hold a model's correction. Write the model without it.")
        model = single(self, "to_sbml")
        parameters = {name: np.asarray(value) for name, value in model.parameters.items()}
        write_sbml(path, self._structure, np.asarray(model.coefficients), parameters)

    def _batch_shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[:-2]


def structure_of(model: Model) -> Structure:
    return model._structure


def field_of(model: Model) -> Field:
    """Return the right-hand side over all of the model's `States`."""
    if model.coefficients.ndim != 2:
        raise ValueError(
            "This is a batch of models. Map over it with jax.vmap, or pick one as models[i]."
        )
    values = [model.parameters[name] for name in model._structure.shared]
    values += [] if model._variation is None else list(model._variation)
    parameters = namespace(values).asarray(values, float_dtype())
    states = states_of(model._structure)
    coefficients = pad_to(model.coefficients.astype(float_dtype()), len(states.names), 0)
    functions, correction = model._functions, model._correction
    return Field(coefficients, parameters, functions, correction, states.terms, states.known)


def functions_of(model: Model) -> dict[str, Function]:
    return model._functions


def with_field(model: Model, field: Field) -> Model:
    """`model` with the values of `field`."""
    coefficients, code = field.coefficients[: len(model.names)], (field.functions, field.correction)
    model = _with_shared(
        Model(coefficients, model.parameters, *code, model._structure), field.parameters
    )
    if not model._structure.knowledge.fixed:
        return model
    return dataclasses.replace(
        model, _held_tangents=held_tangents(model._structure, unknowns_of(model))
    )


def unknowns_of(model: Model) -> Float[Array, " unknowns"]:
    """The coefficients row by row, the shared parameters, and then the variation."""
    parameters = field_of(model).parameters
    return namespace(model).append(model.coefficients.astype(float_dtype()), parameters)


def with_unknowns(model: Model, unknowns: Float[Array, " unknowns"]) -> Model:
    count = model.coefficients.size
    coefficients = unknowns[:count].reshape(model.coefficients.shape)
    return _with_shared(dataclasses.replace(model, coefficients=coefficients), unknowns[count:])


def _with_shared(model: Model, values: Float[Array, " p"]) -> Model:
    """Return the model with the parameters of a field."""
    names = model._structure.shared
    variation = values[len(names) :] if model._structure.random else None
    parameters = model.parameters | dict(zip(names, values))
    return dataclasses.replace(model, parameters=parameters, _variation=variation)


def restructured(model: Model, structure: Structure, parameters: Mapping[str, Any]) -> Model:
    """Return the model with this structure and these parameters. Its effects keep their spreads."""
    variation = carried_over(model._structure, model._variation, structure, parameters)
    changes: Any = {"parameters": parameters, "_structure": structure, "_variation": variation}
    return dataclasses.replace(model, **changes)


def for_training(model: Model) -> Model:
    """The same model, in which absent terms and held values get no gradient."""
    structure = model._structure
    if not is_traced(model) or not (structure.terms or structure.knowledge.fixed):
        return model
    return with_unknowns(model, frozen(structure, unknowns_of(model), model._held_tangents))


def system_of(
    model: Model, given: Float[Array, "r components"], columns: tuple[str, ...]
) -> System:
    """Return the model's system. Where `given` is NaN, it starts by the model's formula, if any."""
    states, initial = states_of(model._structure), extended(model, given)
    observed = states.observed(columns)
    system = System(field_of(model), initial, observed=observed, effects=model._structure.effects)
    if model._structure.initial:
        xp = namespace(initial)
        by_formula = xp.isnan(initial) & np.array([[part is not None for part in states.initial]])
        initial = xp.where(by_formula, 0, initial)
        system = dataclasses.replace(
            system, initial_state=initial, by_formula=by_formula, formulas=states.initial
        )
    if states.initial_time is None or not model._structure.is_stretched:
        return system
    return stretched(system, states.initial_time, len(model.inputs))


def extended(model: Model, components: Float[Array, "r components"]) -> Float[Array, "r n"]:
    """Append the further states that the model's `States` have at the start of each run."""
    structure, runs = model._structure, len(components)
    count = len(states_of(structure).names)
    if count == len(model.names):
        return components
    xp, columns = namespace(model.parameters, components), []
    for name in structure.per_run:
        value = xp.asarray(model.parameters[name], float_dtype())
        if value.shape not in ((), (runs,)):
            raise ValueError(f"Parameter {name!r} has {value.size} values for {runs} run(s).")
        columns.append(xp.broadcast_to(xp.log(value) if name in structure.logs else value, (runs,)))
    known = xp.concatenate([components.T, *(column[None] for column in columns)])
    return pad_to(known, count, 0).T


def of_run(model: Model, run: int | None) -> Model:
    """Return the model with one run's value of each per-run parameter."""
    parameters = dict(model.parameters)
    for name in model._structure.per_run:
        if count := np.ndim(parameters[name]) and len(parameters[name]):
            if run is None and count > 1:
                raise ValueError(
                    f"Parameter {name!r} has a value for each of {count} runs. Choose one, as "
                    "with simulate(..., run=0)."
                )
            parameters[name] = parameters[name][check_integer(run or 0, "run", -count, count - 1)]
    return dataclasses.replace(model, parameters=parameters) if model._structure.per_run else model


def up_to_date(model: Model) -> Model:
    """Return the model with its Python terms and correction as they compute now, to compile it."""
    if not model._functions and model._correction is None:
        return model
    functions = {name: function.up_to_date() for name, function in model._functions.items()}
    correction = None if model._correction is None else model._correction.up_to_date()
    return dataclasses.replace(model, _functions=functions, _correction=correction)


def checked_model(model: Any, caller: str) -> Model:
    if not isinstance(model, Model):
        hint = " Pass its .model." if isinstance(getattr(model, "model", None), Model) else ""
        raise TypeError(f"{caller} takes a Model first, not {type(model).__name__}.{hint}")
    return up_to_date(model)


def start_vector(model: Model, state: Any, what: str) -> Any:
    """A value for each component, and NaN for those that are left to the model's formulas."""
    names, optional = model.names, set(model.initial_state)
    state, left = {} if state is None else state, np.zeros(len(names), bool)
    if isinstance(state, Mapping):
        if not set(names) - optional <= set(state) <= set(names):
            needed = [name for name in names if name not in optional]
            may = f" and may name {sorted(optional)}" if optional else ""
            raise ValueError(f"{what} must name exactly {needed}{may}, not {list(state)}.")
        left = np.array([name not in state for name in names])
        state = [state.get(name, np.nan) for name in names]
    state = as_floats(state, what)
    state = state[None] if state.ndim == 0 else state
    if state.shape != (len(names),):
        raise ValueError(f"{what} must hold one value for each of {names}, not {state.shape}.")
    if not is_traced(state) and not (np.isfinite(state) | left).all():
        raise ValueError(f"{what} must be finite, not {state}.")
    return state


def leaves_to_model(model: Model, state: Any) -> bool:
    """Whether a state that a user gave leaves some component to the model's formulas."""
    return state is None or isinstance(state, Mapping) and len(state) < len(model.names)


def columns_of(model: Model, items: Sequence[Series]) -> tuple[str, ...]:
    """What a stage compares: the data's columns, or without observables, all components."""
    for number, item in enumerate(items, 1):
        for column, name in enumerate(item.names):
            if name in model.names or name in model.observables:
                continue
            rows = [] if is_traced(item.ys) else np.flatnonzero(~np.isnan(item.ys[:, column]))
            where = f" (from row {rows[0]} on)" if len(rows) else ""
            where += f" in run {number}" * (len(items) > 1)
            raise ValueError(
                f"The data have component {name!r}{where}, but the model has only "
                f"{[*model.names, *model.observables]}. Columns are matched by name: rename it, "
                "give the model an observable of that name, or leave it out of the data."
            )
    return component_names(items) if model.observables else model.names


def runs_for(model: Model, items: Sequence[Series], columns: tuple[str, ...]) -> Runs:
    """The data in the model's order of inputs and of states, from its initial time on."""
    runs = stack_runs(items, columns, model.inputs, components=model.names)
    runs = runs._replace(doses=for_states(runs.doses, model._structure))
    return with_lead_in(runs, items, model._structure)
