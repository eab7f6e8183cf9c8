"""A beam search for the subsets of one equation's terms, in arrays of fixed shape."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# The beam holds so many sets of each size.
_WIDTH = 16
# A set has at most so many terms.
MOST_TERMS = 10
# So many roundings of a column must lie outside those that are already chosen.
_INDEPENDENT = 100


class Squares(NamedTuple):
    """With the coefficients x, the cost is `cost − 2 pull · x + x · gram · x`."""

    gram: Float[Array, "terms terms"]
    pull: Float[Array, " terms"]
    cost: Float[Array, ""]


class _Beam(NamedTuple):
    sets: Bool[Array, "width terms"]
    cost: Float[Array, " width"]
    charge: Float[Array, " width"]  # infinite in a place that is empty
    # For each set and each column: its products with an orthonormal basis of the set, its square
    # outside that basis, and its product with the residual.
    along: Float[Array, "width most terms"]
    left: Float[Array, "width terms"]
    pull: Float[Array, "width terms"]


def best_subsets(
    squares: Squares,
    charges: Float[Array, " terms"],
    misfit: Callable[[Array], Array],
    count: int,
) -> Bool[Array, "count terms"]:
    """Return so many sets with the least misfit and charge. None has an infinite charge."""
    gram, size = squares.gram, len(charges)
    depth, least = min(size, MOST_TERMS), _INDEPENDENT * jnp.finfo(gram.dtype).eps * jnp.diag(gram)

    def grown(beam: _Beam, level: Array) -> tuple[_Beam, tuple]:
        is_new = (beam.left > least[None]) & ~_repeats(beam, level)
        cost = beam.cost[:, None] - beam.pull**2 / jnp.where(is_new, beam.left, jnp.inf)
        charge = jnp.where(is_new, beam.charge[:, None] + charges[None], jnp.inf)
        merits, places = lax.top_k(
            -jnp.nan_to_num(misfit(cost) + charge, nan=jnp.inf).ravel(), _WIDTH
        )
        parents, terms = jnp.divmod(places, size)
        along, left, pull = beam.along[parents], beam.left[parents], beam.pull[parents]
        is_added = jnp.arange(size)[None] == terms[:, None]
        pick = lambda x: jnp.where(is_added, x, 0).sum(-1, keepdims=True)
        length = jnp.sqrt(jnp.maximum(pick(left), jnp.finfo(gram.dtype).tiny))
        own = jnp.where(is_added[:, None], along, 0).sum(-1, keepdims=True)
        new = (gram[terms] - jnp.sum(own * along, 1)) / length
        beam = _Beam(
            sets=beam.sets[parents] | is_added,
            cost=cost.ravel()[places],
            charge=charge.ravel()[places],
            along=lax.dynamic_update_index_in_dim(along, new, level, 1),
            left=left - new**2,
            pull=pull - new * pick(pull) / length,
        )
        is_held = jnp.isfinite(beam.charge[:count])
        return beam, (
            jnp.where(is_held, merits[:count], -jnp.inf),
            beam.sets[:count] & is_held[:, None],
        )

    each = lambda x: jnp.broadcast_to(x, (_WIDTH, *x.shape))
    empty = _Beam(
        sets=jnp.zeros((_WIDTH, size), bool),
        cost=each(squares.cost),
        charge=jnp.full(_WIDTH, jnp.inf, gram.dtype).at[0].set(0),
        along=jnp.zeros((_WIDTH, depth, size), gram.dtype),
        left=each(jnp.diag(gram)),
        pull=each(squares.pull),
    )
    _, (merits, sets) = lax.scan(grown, empty, jnp.arange(depth))
    _, best = lax.top_k(jnp.append(merits, -misfit(squares.cost)), count)
    return jnp.concatenate([sets.reshape(-1, size), empty.sets[:1]])[best]


def _repeats(beam: _Beam, size: Array) -> Bool[Array, "width terms"]:
    """Return the terms that a set has already, or that would make it a child of an earlier one."""
    sets = beam.sets.astype(beam.cost.dtype)
    is_sibling = jnp.tril(sets @ sets.T == size - 1, -1)
    return beam.sets | (is_sibling.astype(sets.dtype) @ sets > 0)
