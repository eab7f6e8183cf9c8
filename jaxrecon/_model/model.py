"""The one type of model."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._base.arrays import as_floats, float_dtype, is_traced, namespace
from .._base.presentation import Printable, report
from .._data.series import check_name
from .._integrate.solvers import checked_adjoint, checked_solver
from .._system.expression import CONSTANTS, Expression, rename, symbols, to_text
from .._system.field import Field, slots
from .._system.function import Function
from .._system.parser import derivative_of, parse
from . import storage
from .ansatz import checked_parameters
from .simulation import required_input, simulate, simulation_request
from .structure import Structure
from .symbolic import equations_as_sympy


class Model(Printable):
    """A system of ODEs: y' = coefficients · terms + known parts.

    Get one from `Model.from_equations`, `Model.load`, `reconstruct` or `discover`. It is an
    immutable pytree, and `diffrax.ODETerm` takes it as it is.

    Attributes:
        coefficients: The linear part, one row per component and one column per term, in the
            user's units. A coefficient of zero is an absent term, and `refine` leaves it absent.
        parameters: The named parameters.
    """

    coefficients: Float[Array, "n terms"]
    parameters: dict[str, Float[Array, ""]]
    _functions: dict[str, Function]
    _correction: Function | None
    _structure: Structure = eqx.field(static=True)

    @classmethod
    def from_equations(
        cls,
        equations: Mapping[str, str],
        *,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> "Model":
        """A model from text, such as `{"x": "v", "v": "-k*x"}` with `parameters={"k": 1.0}`.

        Any other name than a component, a parameter, `t` and `pi` is an input, which the data or
        the call to `simulate` must supply. The text is parsed, and never run as code. A key may
        also be written `x'` or `dx/dt`.
        """
        if not isinstance(equations, Mapping) or not equations:
            raise ValueError('equations must be a mapping such as {"x": "v", "v": "-k*x"}.')
        values = checked_parameters(parameters)
        for head in equations:
            check_name(head, "component")
        # Beside x itself, x' can only be a name.
        names = tuple(x if derivative_of(x) in equations else derivative_of(x) for x in equations)
        if len(set(names)) < len(names):
            raise ValueError(f"One component has two equations among {list(equations)}.")
        known = tuple(parse(text, [*names, *values]) for text in equations.values())
        inputs = symbols(*known) - {*names, *values, "t", *CONSTANTS}
        structure = Structure.checked(names, (), known, sorted(values), sorted(inputs))
        return cls(np.zeros((len(names), 0)), values, {}, None, structure)  # type: ignore[arg-type]

    @property
    def names(self) -> tuple[str, ...]:
        """The components, in the order of the state vector."""
        return self._structure.names

    @property
    def inputs(self) -> tuple[str, ...]:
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
        values = [required_input(args, name) for name in self.inputs]
        u = jnp.array([value(t) if callable(value) else value for value in values], y.dtype)
        return field_of(self)(jnp.asarray(t, y.dtype), y, u)

    def simulate(
        self,
        y0: ArrayLike | Mapping[str, ArrayLike],
        ts: ArrayLike,
        *,
        inputs: Mapping[str, Any] | None = None,
        solver: diffrax.AbstractSolver | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> Float[Array, "m n"]:
        """The solution from `y0` at `ts[0]`, at each of `ts`, which rise or fall monotonically.

        Rows beyond a blow-up are NaN, and outside a trace a warning says where it is.

        Args:
            y0: In the order of `names`, or by name.
            ts: The times.
            inputs: As for `Series`.
            solver: A diffrax solver; `Tsit5()` by default. A stiff model needs an implicit one.
            adjoint: The default serves `jax.grad`; `diffrax.ForwardMode()` serves `jax.jacfwd`.
        """
        start, request = (
            state_vector(y0, self.names, "y0"),
            simulation_request(ts, self.inputs, inputs),
        )
        return simulate(
            field_of(up_to_date(self)),
            start,
            request,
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
        """Each right-hand side over plain `sympy.Symbol`s, with the parameters' values in it."""
        values = {name: float(value) for name, value in self.parameters.items()}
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
        storage.save(path, self._structure, self.coefficients, self.parameters)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "Model":
        """Read what `save` wrote. No code in the file is run."""
        structure, coefficients, parameters = storage.load(path)
        return cls(coefficients, parameters, {}, None, structure)  # type: ignore[arg-type]

    def _is_single(self) -> bool:
        return self.coefficients.ndim == 2


def structure_of(model: Model) -> Structure:
    return model._structure


def by_name(model: Model, values: Float[Array, " unknowns"]) -> tuple[Array, dict[str, Array]]:
    """One value for each unknown, in the shape of the model's coefficients and parameters."""
    split = model.coefficients.size
    parameters = dict(zip(model._structure.parameters, values[split:]))
    return values[:split].reshape(model.coefficients.shape), parameters


def field_of(model: Model) -> Field:
    if model.coefficients.ndim != 2:
        raise ValueError(
            "This is a batch of models. Map over it with jax.vmap, or pick one with "
            "jax.tree.map(lambda x: x[i], models)."
        )
    values = [model.parameters[name] for name in model._structure.parameters]
    parameters = namespace(values).asarray(values, float_dtype())
    terms, known = _by_position(model._structure)
    coefficients = model.coefficients.astype(float_dtype())
    return Field(coefficients, parameters, model._functions, model._correction, terms, known)


def with_field(model: Model, field: Field) -> Model:
    """`model` with the values of `field`."""
    parameters = dict(zip(model._structure.parameters, field.parameters))
    return Model(
        field.coefficients, parameters, field.functions, field.correction, model._structure
    )


def up_to_date(model: Model) -> Model:
    """With its Python terms and its correction as they compute now. For compiled code."""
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


def state_vector(state: Any, names: tuple[str, ...], what: str) -> Any:
    if isinstance(state, Mapping):
        if set(state) != set(names):
            raise ValueError(f"{what} must name exactly {list(names)}, not {list(state)}.")
        state = [state[name] for name in names]
    state = as_floats(state, what)
    state = state[None] if state.ndim == 0 else state
    if state.shape != (len(names),):
        raise ValueError(f"{what} must hold one value for each of {names}, not {state.shape}.")
    if not is_traced(state) and not np.isfinite(state).all():
        raise ValueError(f"{what} must be finite, not {state}.")
    return state


@functools.lru_cache(maxsize=256)
def _by_position(structure: Structure) -> tuple[tuple[Expression, ...], tuple[Any, ...]]:
    table = slots(structure.names, structure.inputs, structure.parameters)
    terms = tuple(rename(term, table) for term in structure.terms)
    return terms, tuple(part and rename(part, table) for part in structure.known)
