"""What keeps a model to its knowledge while a user's own optimiser moves it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import float_dtype, is_traced
from .._compile.tracing import compiled_lightly
from .._numerics.quadratic import Constraints, constrained_step
from .knowledge import constraints_of
from .structure import Structure


def held_places(structure: Structure) -> np.ndarray:
    """Return where the held values stand among the model's unknowns."""
    names = (name for name in structure.knowledge.fixed if name not in structure.per_run)
    return np.array([structure.position(name) for name in names], np.int32)


def held_tangents(structure: Structure, unknowns: Any) -> Float[Array, " held"] | None:
    """Zeros that carry the derivatives of the held values; `None` if nothing is held.

    A held value gets no gradient as a leaf of its model. A stage's result must still be
    differentiable by what the stage was told to hold, so that derivative travels beside it.
    """
    if not len(places := held_places(structure)):
        return None
    if not is_traced(unknowns):
        return np.zeros(len(places))  # pyright: ignore[reportReturnType]
    return unknowns[places] - lax.stop_gradient(unknowns[places])


def frozen(
    structure: Structure,
    unknowns: Float[Array, " unknowns"],
    tangents: Float[Array, " held"] | None,
) -> Float[Array, " unknowns"]:
    """The same values, without a derivative by an absent term or a held value."""
    is_frozen = ~_is_free(structure, unknowns)
    unknowns = jnp.where(is_frozen, lax.stop_gradient(unknowns), unknowns)
    if tangents is None:
        return unknowns
    change = (tangents - lax.stop_gradient(tangents)).astype(unknowns.dtype)
    return unknowns.at[held_places(structure)].add(change)


def nearest(structure: Structure, unknowns: Float[Array, " unknowns"]) -> Float[Array, " unknowns"]:
    """The nearest values, in the user's units, that keep to the bounds and the constraints."""
    bounds = [(name, *limits_of(structure, name)) for name in _bounded(structure)]
    knowledge = dataclasses.replace(structure.knowledge, bounds=tuple(bounds))
    constraints = constraints_of(dataclasses.replace(structure, knowledge=knowledge, logs=()))
    return _projected(unknowns, constraints, _is_free(structure, unknowns))


def limits_of(structure: Structure, name: str) -> tuple[float | None, float | None]:
    """The bounds of one unknown. One that is fitted as a logarithm is positive too."""
    bounds = {entry[0]: entry[1:] for entry in structure.knowledge.bounds}
    lower, upper = bounds.get(name, (None, None))
    least = float(np.finfo(float_dtype()).tiny)
    return max(lower or 0, least) if name in structure.logs else lower, upper


def _bounded(structure: Structure) -> dict[str, None]:
    return dict.fromkeys([*(name for name, *_ in structure.knowledge.bounds), *structure.logs])


def _is_free(structure: Structure, unknowns: Float[Array, " unknowns"]) -> Any:
    places = np.arange(len(unknowns))
    is_present = (unknowns != 0) | (places >= structure.coefficient_count)
    return is_present & ~np.isin(places, held_places(structure))


@compiled_lightly
def _projected(x: Float[Array, " x"], constraints: Constraints, free: Any) -> Float[Array, " x"]:
    constraints = constraints.restricted(free)
    if len(constraints.targets):
        x += constrained_step(jnp.eye(len(x), dtype=x.dtype), jnp.zeros_like(x), x, constraints)
    return constraints.clip(x)
