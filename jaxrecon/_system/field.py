"""The numerical core of a model: its right-hand side, for any number of points at once."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .expression import Expression, Symbol, evaluator, factors, is_polynomial, switches, symbols
from .function import Function

# Up to this many coefficients, a written-out sum beats a matrix product.
_UNROLLED = 160
# With more monomials than this, their factors are gathered from a table, which compiles faster.
_GATHERED = 100


class Partials(NamedTuple):
    """The derivatives of a field. Each dictionary has the components whose slopes depend on it."""

    by_state: list[dict[int, Float[Array, " points"]]]
    by_parameter: list[dict[int, Float[Array, " points"]]]
    terms: list[Float[Array, " points"]]  # zero where they are undefined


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
    # A factor on the correction where time is stretched. The terms and known parts contain it.
    pace: Expression | None = eqx.field(static=True, default=None, kw_only=True)
    # Whether it is stepped so often, and at so many points, that writing the steps out pays.
    is_hot: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def unknowns(self) -> Float[Array, " unknowns"]:
        """The coefficients row by row, then the parameters."""
        return jnp.concatenate([jnp.ravel(self.coefficients), self.parameters])

    @property
    def switches(self) -> tuple[Expression, ...]:
        return _switches(self.terms, self.known)

    @property
    def is_polynomial(self) -> bool:
        parts = *self.terms, *filter(None, self.known)
        return self.correction is None and all(map(is_polynomial, parts))

    @property
    def is_written_out(self) -> bool:
        """Whether its formulas say all about it."""
        return self.correction is None and not self.functions

    def switch_values(
        self,
        t: Float[Array, ""],
        y: Float[Array, " n"],
        u: Float[Array, " k"],
        sides: Float[Array, " q"] | None,
    ) -> Float[Array, " q"]:
        """Evaluate the switches at one point. `sides` matter only to one with others within it."""
        evaluate = self._evaluator(t, y, u, sides)
        return _stacked([evaluate(switch) for switch in self.switches], y)

    def values(
        self,
        formulas: Sequence[Expression | None],
        t: Float[Array, "*points"],
        y: Float[Array, " n *points"],
        u: Float[Array, " k *points"],
    ) -> Float[Array, " formulas *points"]:
        """Evaluate other formulas in the same symbols. None counts as zero."""
        evaluate = self._evaluator(t, y, u, None)
        return _stacked([0.0 if part is None else evaluate(part) for part in formulas], y)

    def with_unknowns(self, unknowns: Float[Array, " unknowns"]) -> "Field":
        split = self.coefficients.size
        coefficients = unknowns[:split].reshape(self.coefficients.shape)
        return dataclasses.replace(self, coefficients=coefficients, parameters=unknowns[split:])

    def with_parameters(self, parameters: Float[Array, " p"]) -> "Field":
        return dataclasses.replace(self, parameters=parameters)

    def parts(
        self,
        t: Float[Array, "*points"],
        y: Float[Array, " n *points"],
        u: Float[Array, " k *points"],
    ) -> tuple[Float[Array, " terms *points"], Float[Array, " n *points"]]:
        """The value of each term, and of everything that has no coefficient."""
        if (table := _monomials(self.terms, len(y))) is None:
            terms, rest = self._evaluate(t, y, u)
            return _stacked(terms, y), rest
        rows = jnp.concatenate([jnp.ones_like(y[:1]), y])
        rest = self._rest(self._evaluator(t, y, u, None), y)
        return functools.reduce(jnp.multiply, (rows[column] for column in table.T)), rest

    def __call__(
        self,
        t: Float[Array, "*points"],
        y: Float[Array, " n *points"],
        u: Float[Array, " k *points"],
        sides: Float[Array, " q"] | None = None,
    ) -> Float[Array, " n *points"]:
        """Return the slopes. With `sides`, the switches keep those signs, which makes it smooth."""
        if sides is None and _monomials(self.terms, len(y)) is not None:
            values, rest = self.parts(t, y, u)
            return rest + jnp.tensordot(self.coefficients, values, 1, precision="highest")
        terms, total = self._evaluate(t, y, u, sides)
        terms = self._harmless(terms)
        if self.coefficients.size > _UNROLLED:
            return total + jnp.tensordot(
                self.coefficients, _stacked(terms, y), 1, precision="highest"
            )
        weights = self.coefficients.reshape(*self.coefficients.shape, *[1] * (y.ndim - 1))
        for index, term in enumerate(terms):
            total += weights[:, index] * jnp.broadcast_to(term, y.shape[1:])[None]
        return total

    @jax.jit  # so that the stages of a step share one trace
    def partials(
        self, t: Float[Array, " points"], y: Float[Array, "n points"], u: Float[Array, "k points"]
    ) -> Partials:
        """Return the partial derivatives of a field that `is_written_out`."""
        given = {name: jnp.broadcast_to(x, t.shape) for name, x in self._symbols(t, y, u).items()}
        columns = {name: {} for name in given if name[0] in "yp"}

        def slope(row: int, varied: dict[str, Array]) -> Array:
            evaluate, known = evaluator(given | varied, {}), self.known[row]
            terms = self._harmless([*map(evaluate, self.terms)])
            total = sum(self.coefficients[row, k] * term for k, term in enumerate(terms))
            return jnp.sum(jnp.zeros_like(t) + total + (0 if known is None else evaluate(known)))

        for row, known in enumerate(self.known):
            present = symbols(*self.terms, *filter(None, [known])) & columns.keys()
            for name, x in jax.grad(slope, 1)(row, {k: given[k] for k in present}).items():
                columns[name][row] = x
        terms = (jnp.broadcast_to(x, t.shape) for x in map(evaluator(given, {}), self.terms))
        slopes = list(columns.values())
        terms = [jnp.where(jnp.isfinite(x), x, 0).astype(t.dtype) for x in terms]
        return Partials(slopes[: len(y)], slopes[len(y) :], terms)

    def _harmless(self, terms: list[Any]) -> list[Any]:
        """An absent term must stay harmless where it is undefined, and so must its derivative."""
        for index, term in enumerate(self.terms):
            if not all(isinstance(factor, Symbol) for factor in factors(term)):
                used = jnp.any(self.coefficients[:, index] != 0) | jnp.isfinite(terms[index])
                terms[index] = jnp.where(used, terms[index], 0)
        return terms

    def _symbols(self, t: Array, y: Array, u: Array) -> dict[str, Array]:
        values = {"t": t}
        for prefix, rows in (("y", y), ("u", u), ("p", self.parameters)):
            values |= {f"{prefix}{index}": rows[index] for index in range(len(rows))}
        return values

    def _evaluator(self, t: Array, y: Array, u: Array, sides: Array | None) -> Callable:
        held = None if sides is None else dict(zip(self.switches, sides))
        return evaluator(self._symbols(t, y, u), self.functions, held)

    def _evaluate(
        self, t: Array, y: Array, u: Array, sides: Array | None = None
    ) -> tuple[list[Any], Array]:
        evaluate = self._evaluator(t, y, u, sides)
        rest = self._rest(evaluate, y)
        return [evaluate(term) for term in self.terms], rest

    def _rest(self, evaluate: Callable, y: Array) -> Array:
        rest = jnp.zeros_like(y)
        if any(self.known):
            rest = _stacked([0.0 if part is None else evaluate(part) for part in self.known], y)
        if self.correction is not None:
            own = y[: self.correction.argument_size]
            change = jax.vmap(self.correction, 1, 1)(own.reshape(len(own), -1)).reshape(own.shape)
            if self.pace is not None:
                change *= _stacked([evaluate(self.pace)], y)
            rest += jnp.concatenate([change, jnp.zeros_like(y[len(own) :])])
        return rest


@functools.lru_cache(maxsize=256)
def _switches(terms: tuple[Expression, ...], known: tuple) -> tuple[Expression, ...]:
    return switches(*terms, *filter(None, known))


@functools.lru_cache(maxsize=64)
def _monomials(terms: tuple[Expression, ...], size: int) -> Int[np.ndarray, "terms degree"] | None:
    """The factors of each term among one and the states, if there are many and all are so made.

    Gathering them compiles in a fraction of the time of as many formulas.
    """
    places: Any = {Symbol(f"y{k}"): k + 1 for k in range(size)}
    if len(terms) <= _GATHERED or any(factors(term).keys() - places.keys() for term in terms):
        return None
    rows = [[places[x] for x in factors(term).elements()] for term in terms]
    return np.array(list(itertools.zip_longest(*rows, fillvalue=0))).T


def _stacked(rows: list[Any], y: Array) -> Array:
    rows = [jnp.broadcast_to(jnp.asarray(row, y.dtype), y.shape[1:]) for row in rows]
    return jnp.stack(rows) if rows else jnp.zeros((0, *y.shape[1:]), y.dtype)


def slots(names: Sequence[str], inputs: Sequence[str], parameters: Sequence[str]) -> dict[str, str]:
    """Map the user's names to those of a `Field`."""
    groups = (("y", names), ("u", inputs), ("p", parameters))
    return {
        name: f"{prefix}{index}" for prefix, group in groups for index, name in enumerate(group)
    }
