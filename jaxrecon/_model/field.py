"""The numerical core of a model: its right-hand side, for any number of points at once."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .expression import Expression, evaluator
from .function import Function


class Field(eqx.Module):
    """y' = coefficients · terms + known + correction.

    Points lie on the trailing axes, where they vectorise. Symbols are called by position (see
    `slots`), so that models which differ only in their names share compiled code.
    """

    coefficients: Float[Array, "n terms"]
    parameters: Float[Array, " p"]
    functions: dict[str, Function]
    correction: Function | None
    terms: tuple[Expression, ...] = eqx.field(static=True)
    known: tuple[Expression | None, ...] = eqx.field(static=True)

    @property
    def unknowns(self) -> Float[Array, " unknowns"]:
        """The coefficients row by row, then the parameters."""
        return jnp.concatenate([jnp.ravel(self.coefficients), self.parameters])

    def with_unknowns(self, unknowns: Float[Array, " unknowns"]) -> "Field":
        split = self.coefficients.size
        coefficients = unknowns[:split].reshape(self.coefficients.shape)
        return dataclasses.replace(self, coefficients=coefficients, parameters=unknowns[split:])

    def with_parameters(self, parameters: Float[Array, " p"]) -> "Field":
        return dataclasses.replace(self, parameters=parameters)

    @property
    def is_text(self) -> bool:
        """Whether all of it is plain arithmetic, with no function of the user's inside."""
        return not self.functions and self.correction is None

    def parts(
        self, t: Float[Array, "*points"], y: Float[Array, "n *points"], u: Float[Array, "k *points"]
    ) -> tuple[Float[Array, "terms *points"], Float[Array, "n *points"]]:
        """The value of each term, and of everything that has no coefficient."""
        values = {"t": t}
        for prefix, rows in (("y", y), ("u", u), ("p", self.parameters)):
            values |= {f"{prefix}{index}": rows[index] for index in range(len(rows))}
        evaluate = evaluator(values, self.functions)

        def stacked(rows: list[Any]) -> Array:
            rows = [jnp.broadcast_to(jnp.asarray(row, y.dtype), y.shape[1:]) for row in rows]
            return jnp.stack(rows) if rows else jnp.zeros((0, *y.shape[1:]), y.dtype)

        rest = stacked([0.0 if part is None else evaluate(part) for part in self.known])
        if self.correction is not None:
            rest += jax.vmap(self.correction, 1, 1)(y.reshape(len(y), -1)).reshape(y.shape)
        return stacked([evaluate(term) for term in self.terms]), rest

    def combine(
        self, terms: Float[Array, "terms *points"], rest: Float[Array, "n *points"]
    ) -> Float[Array, "n *points"]:
        """The right-hand side from `parts`, or its derivative from theirs."""
        if not self.terms:
            return rest
        # An absent term must stay harmless where it is undefined.
        used = jnp.any(self.coefficients != 0, 0).reshape(-1, *[1] * (terms.ndim - 1))
        terms = jnp.where(used | jnp.isfinite(terms), terms, 0)
        if self.coefficients.size > 64:
            return rest + jnp.tensordot(self.coefficients, terms, 1, precision="highest")
        weights = self.coefficients.reshape(*self.coefficients.shape, *[1] * (terms.ndim - 1))
        return rest + sum(weights[:, index] * terms[index] for index in range(len(terms)))

    def __call__(
        self, t: Float[Array, "*points"], y: Float[Array, "n *points"], u: Float[Array, "k *points"]
    ) -> Float[Array, "n *points"]:
        return self.combine(*self.parts(t, y, u))


def slots(names: Sequence[str], inputs: Sequence[str], parameters: Sequence[str]) -> dict[str, str]:
    """From the user's names to those of a `Field`."""
    groups = (("y", names), ("u", inputs), ("p", parameters))
    return {
        name: f"{prefix}{index}" for prefix, group in groups for index, name in enumerate(group)
    }
