"""One linearly implicit step on many intervals at once, and the test of whether one is needed.

The method is Rodas5P (Steinebach 2023, BIT Numerical Mathematics 63:27), of order five. diffrax
has none of its kind. Without a Newton loop it compiles quickly enough to be kept in reserve, and
JAX can differentiate it in both modes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._base.arrays import ratio
from .._numerics.linalg import UNROLLED
from .runge_kutta import product

# From the time since the start of the step, and the state, to the slope.
Slope = Callable[[Float[Array, " points"], Float[Array, "n points"]], Float[Array, "n points"]]

# A step is held back by stiffness if it spans so many of the fastest time scales. An explicit one
# cannot span more than 3.5.
STIFF = 1.5
# At a fine tolerance, stiffness can keep a step as short as this, which a smooth solution does too.
# Only an implicit step can then show which it is.
MAYBE_STIFF = 0.1
# The steps of the power iteration that finds the fastest time scale.
_POWERS = 8


def _triangle(*rows: list[float]) -> np.ndarray:
    return np.array([np.pad(row, (0, 8 - len(row))) for row in ([], *rows)], float)


# These are the coefficients of the method, as `implicit_step` and `between` use them.
# fmt: off
_GAMMA = 0.21193756319429014
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
         0.030198172008377946]
_POINTS = _triangle(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _LAST, [*_LAST, 1], [*_LAST, 1, 1], [*_LAST, 1, 1, 1],  # the last is the end of the step
)
_FEEDBACK = _triangle(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)
_TIMES = [0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1, 1, 1]
_DRIFTS = [_GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
           2.325825639765069, 0, 0, 0]
_DENSE = [
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
]
# fmt: on


class Step(NamedTuple):
    end: Float[Array, "n points"]
    error: Float[Array, "n points"]
    dense_terms: Float[Array, "3 n points"]  # for `between`


def implicit_step(slope: Slope, y: Float[Array, "n points"], h: Float[Array, " points"]) -> Step:
    """Stage i solves (1 − γhJ) kᵢ = γ (h f(tᵢ, y + Σ aᵢⱼkⱼ) + h² dᵢ ∂f/∂t + Σ cᵢⱼkⱼ)."""
    _, linear = jax.linearize(slope, 0 * h, y)
    drift = h[None] ** 2 * linear(jnp.ones_like(h), jnp.zeros_like(y))
    times_matrix = lambda k: k - _GAMMA * h[None] * linear(jnp.zeros_like(h), k)
    identity = jnp.broadcast_to(jnp.eye(len(y), dtype=y.dtype)[..., None], (len(y), *y.shape))
    matrix = lax.stop_gradient(jax.vmap(times_matrix, 1, 1)(identity))
    inverse = inverted(matrix)
    solve = lambda _, right: product(inverse, right[:, None])[:, 0]
    transposed = lambda _, right: product(inverse.swapaxes(0, 1), right[:, None])[:, 0]
    # Each stage is added at once to all the sums that hold it.
    shares = jnp.asarray(np.vstack([_POINTS, _FEEDBACK, _DENSE, np.eye(8)[-1:]]).T, y.dtype)
    times, drifts = (jnp.asarray(x, y.dtype) for x in (_TIMES, _DRIFTS))

    def stage(index: Array, sums: Array) -> Array:
        right = h[None] * slope(times[index] * h, y + sums[index]) + drifts[index] * drift
        right = _GAMMA * (right + sums[len(_POINTS) + index])
        k = lax.custom_linear_solve(times_matrix, right, solve, transposed)
        return sums + shares[index, :, None, None] * k[None]

    sums = lax.fori_loop(0, len(times), stage, jnp.zeros((shares.shape[1], *y.shape), y.dtype))
    return Step(y + sums[len(times)], sums[-1], sums[-4:-1])


def inverted(matrix: Float[Array, "n n points"]) -> Float[Array, "n n points"]:
    """For small ones by Gauss-Jordan with pivoting, since a call to LAPACK costs far more."""
    size = len(matrix)
    if size > UNROLLED:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, -1, 0)), 0, -1)
    rows = jnp.arange(size)[:, None, None]

    def eliminate(index: Array, table: Array) -> Array:
        heights = jnp.where(rows[:, 0] >= index, abs(table[:, index]), -1)
        is_pivot = rows == jnp.argmax(heights, 0)[None, None]
        row = jnp.where(is_pivot, table, 0).sum(0)
        row, table = row / row[index][None], jnp.where(is_pivot, table[index][None], table)
        return jnp.where(rows == index, row[None], table - table[:, index][:, None] * row[None])

    identity = jnp.broadcast_to(jnp.eye(size, dtype=matrix.dtype)[..., None], matrix.shape)
    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, identity], 1))[:, size:]


def between(start: Array, end: Array, dense_terms: Array, share: Array) -> Array:
    """The state at this share of a step, to order four."""
    bulge = dense_terms[0] + share * (dense_terms[1] + share * dense_terms[2])
    return start + share * (end - start + (1 - share) * bulge)


def time_scales(
    slope: Slope, y: Float[Array, "n points"], h: Float[Array, " points"], scale: Array
) -> Float[Array, " points"]:
    """How many of the fastest ones a step spans, by a power iteration in units of `scale`."""

    def apply(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        image = jax.jvp(lambda y: slope(0 * h, y), (y,), (last[0] * scale,))[1] / scale
        size = abs(image).max(0)
        return ratio(image, size[None]), size, last[1]

    uneven = jnp.cos(jnp.arange(1, len(y) + 1, dtype=y.dtype) ** 2)[:, None] + jnp.zeros_like(y)
    _, last, before = lax.fori_loop(0, _POWERS, apply, (uneven, 0 * h, 0 * h))
    return abs(h) * jnp.sqrt(last * before)  # two in a row, for a pair that rotates
