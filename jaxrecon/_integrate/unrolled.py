"""An explicit Runge-Kutta step and its derivatives, with the stages written out.

Over many datasets it is four times as fast as the loops of `runge_kutta`, and slower to compile.
It also skips the derivatives that the formulas make zero. The barriers keep XLA from computing a
stage again within each later one.
"""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.linalg import UNROLLED
from .._system.expression import size_of
from .._system.field import Field
from .runge_kutta import Carried, Places, Step, Tableau, product

# Beyond so many operations in the right-hand side, compiling takes too long (empirical).
_OPERATIONS = 200
_kept = lax.optimization_barrier


def suits(field: Field, tableau: Tableau) -> bool:
    """Whether the steps are explicit, and the field small and all of it formulas."""
    size = sum(map(size_of, (*field.terms, *filter(None, field.known)))) + field.coefficients.size
    is_small = size <= _OPERATIONS and len(field.known) <= UNROLLED
    return is_small and field.is_written_out and not tableau.is_implicit


def take_step(
    field: Field,
    y: Float[Array, "n points"],
    h: Float[Array, " points"],
    ts: Float[Array, "s points"],
    us: Float[Array, "k s points"],
    tableau: Tableau,
    tolerance: Float[Array, "n 1"],
) -> Step:
    stages, slopes = [], []
    for index, weights in enumerate(tableau.a):
        stages.append(_kept(y + h[None] * _combined(weights, slopes)))
        slopes.append(_kept(field(ts[index], stages[-1], us[:, index])))
    change, error = (h[None] * _combined(x, slopes) for x in (tableau.b, tableau.error))
    return Step(stages, y + change, abs(error))


def differentiate(
    field: Field,
    jacobian: Float[Array, "n d points"],
    stages: list[Float[Array, "n points"]],
    h: Float[Array, " points"],
    ts: Float[Array, "s points"],
    us: Float[Array, "k s points"],
    tableau: Tableau,
    places: Places,
) -> Carried:
    """As `runge_kutta.differentiate`."""
    count, size = tableau.solution_stages, len(jacobian)
    local = [field.partials(ts[s], stages[s], us[:, s]) for s in range(count)]
    identity = jnp.eye(size, dtype=h.dtype)[..., None]
    by_slope, by_stage = [], []  # of the step's end, from the last stage back

    def through(weight: Array, column: dict[int, Array]) -> Float[Array, "n points"]:
        parts = (weight[:, row] * slope[None] for row, slope in column.items())
        return _total(parts) if column else jnp.zeros_like(stages[0])

    for s in reversed(range(count)):
        later = _combined(tableau.a[count - 1 : s : -1, s], by_stage)
        by_slope.append(_kept(h[None, None] * (float(tableau.b[s]) * identity + later)))
        by_stage.append(_kept(jnp.stack([through(by_slope[-1], x) for x in local[s].by_state], 1)))
    by_slope.reverse()
    direct = [jnp.zeros((size, size, len(h)), h.dtype)]
    if field.terms:
        values = (jnp.stack(at.terms)[None, None] for at in local)
        linear = _total(weight[:, :, None] * x for weight, x in zip(by_slope, values))
        direct.append(_kept(linear).reshape(size, -1, len(h)))
    for column in zip(*(at.by_parameter for at in local)):
        direct.append(_kept(_total(map(through, by_slope, column)))[:, None])
    direct = jnp.concatenate(direct, 1)
    if not isinstance(places, slice):
        direct = jnp.concatenate([direct[:, :size], direct[:, size + places]], 1)
    rates = (-column[row] for row, column in enumerate(local[0].by_state) if row in column)
    decay = functools.reduce(jnp.maximum, rates, jnp.zeros_like(h))
    return Carried(product(_kept(identity + _total(by_stage)), jacobian) + _kept(direct), decay)


def _combined(weights: np.ndarray, parts: list[Array]) -> Array | float:
    terms = [float(weight) * part for weight, part in zip(weights, parts) if weight]
    return _total(terms) if terms else 0.0


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(jnp.add, parts)
