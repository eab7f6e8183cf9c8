"""Recursions along a series in logarithmic depth.

An accelerator spends a launch on each step of a sequential loop, and so is better served by these,
though they do several times the arithmetic. A CPU is not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._compile.devices import as_accelerator
from .._compile.tracing import any_in_batch
from .linalg import small_matmul

# From this many steps on, an accelerator gets the form of logarithmic depth.
LONG = 512


def by_platform(steps: int, sequential: Callable, parallel: Callable, *arguments: Any) -> Any:
    """The form that suits the platform for which the program is lowered."""
    if steps < LONG:
        return sequential(*arguments)
    if as_accelerator.value:
        return parallel(*arguments)
    return lax.platform_dependent(*arguments, cpu=sequential, default=parallel)


def checked(parallel: Callable, sequential: Callable, *arguments: Any) -> Any:
    """`parallel` also says whether it is accurate. Where it is not, the other serves.

    It is run a second time for its result, lest a failed run leave NaN in the gradient.
    """
    _, is_accurate = parallel(*lax.stop_gradient(arguments))
    again = lambda *arguments: parallel(*arguments)[0]
    return lax.cond(any_in_batch(~is_accurate), sequential, again, *arguments)


def agree(first: Array, second: Array, scale: Array) -> Bool[Array, ""]:
    """Whether two ways to the same numbers kept a third of their digits, relative to `scale`."""
    return jnp.all(abs(first - second) <= jnp.finfo(first.dtype).eps ** (1 / 3) * scale)


def affine_scan(
    matrices: Float[Array, "m *batch n n"],
    offsets: Float[Array, "m *batch n d"],
    reverse: bool = False,
) -> Float[Array, "m *batch n d"]:
    """x[k] = matrices[k] @ x[k − 1] + offsets[k], from x = 0. In `reverse` it has x[k + 1]."""

    def compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
        return small_matmul(then[0], first[0]), small_matmul(then[0], first[1]) + then[1]

    return lax.associative_scan(compose, (matrices, offsets), reverse)[1]


class _Riccati(NamedTuple):
    """The map from P to transition (P⁻¹ + information)⁻¹ transitionᵀ + noise."""

    transition: Array
    noise: Array
    information: Array


def predicted_covariances(
    transitions: Float[Array, "m *batch n n"],
    noises: Float[Array, "m *batch n n"],
    informations: Float[Array, "m *batch n n"],
) -> Float[Array, "m *batch n n"]:
    """Return a Kalman filter's covariance before each measurement.

    The method is that of Särkkä and García-Fernández (2021).
    Entry k of the first two leads to step k, and `informations` are those of the measurements.
    """
    identity = jnp.eye(noises.shape[-1], dtype=noises.dtype)[(None,) * (noises.ndim - 2)]
    symmetric = lambda x: (x + x.mT) / 2

    def compose(first: _Riccati, then: _Riccati) -> _Riccati:
        coupled = identity + small_matmul(first.noise, then.information)
        solved = jnp.linalg.solve(coupled, jnp.concatenate([first.transition, first.noise], -1))
        passed, left = jnp.split(solved, 2, -1)
        noise = small_matmul(then.transition, small_matmul(left, then.transition.mT))
        information = small_matmul(first.transition.mT, small_matmul(then.information, passed))
        return _Riccati(
            small_matmul(then.transition, passed),
            symmetric(noise) + then.noise,
            symmetric(information) + first.information,
        )

    return lax.associative_scan(compose, _Riccati(transitions, noises, delayed(informations))).noise


def delayed(array: Array) -> Array:
    """Each entry one step later, after a first of zeros."""
    return jnp.concatenate([jnp.zeros_like(array[:1]), array[:-1]])


def advanced(array: Array) -> Array:
    """Each entry one step earlier, before a last of zeros."""
    return jnp.concatenate([array[1:], jnp.zeros_like(array[:1])])
