"""Warming up and running the chains, a short stretch at a time.

blackjax's own warm-up would compile the likelihood a second time, start from no knowledge of the
covariance, and show no progress. So one compiled stretch serves both purposes here, and the chains
pool what they learn between stretches.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._base.parallel import cores, workers
from ..._base.progress import progress_bar
from ..._compile.tracing import compiled_at_once

# A stretch has so many transitions.
_STRETCH = 50
# The warm-up has windows of so many stretches. The covariance is renewed between them.
_WINDOWS = 1, 2, 4, 2
# The step is tuned to this mean probability of acceptance.
_ACCEPTANCE = 0.88
# The last covariance counts as so many draws for each coordinate.
_MEMORY = 5
# No variance of the first covariance is below this share of the largest.
_LEAST_VARIANCE = 1e-12

# From a target and a position to the log density there. It must be hashable.
LogDensity = Callable[[Any, Float[Array, " d"]], Float[Array, ""]]


class Draws(NamedTuple):
    positions: Float[np.ndarray, "chains draws d"]
    diverged: Bool[np.ndarray, "chains draws"]


class _Chain(NamedTuple):
    key: Array
    position: Float[Array, " d"]
    tuning: Any  # the state of blackjax's dual averaging


def drawn(
    log_density: LogDensity,
    target: Any,
    covariance: Float[np.ndarray, "d d"],
    far: Float[np.ndarray, " d"],
    keys: Array,
    count: int,
) -> Draws:
    """Return so many draws for each key, from a density whose mode is near zero.

    If a coordinate goes beyond `far` in the warm-up, the draws are those of that window.
    """
    values, vectors = np.linalg.eigh(covariance)
    covariance = vectors * np.maximum(values, _LEAST_VARIANCE * values.max()) @ vectors.T
    begin, stretches = _averaging()[0], -(-count // _STRETCH)
    chains = [_Chain(key, np.zeros_like(far), begin(0.1)) for key in keys]  # pyright: ignore
    total = (sum(_WINDOWS) + stretches) * _STRETCH * len(keys)
    with workers(min(cores(), len(keys))) as each, progress_bar("sampling", total, "draws") as bar:

        def window(length: int, tunes: bool) -> Draws:
            def run(chain: _Chain) -> tuple[_Chain, Draws]:
                parts = []
                for _ in range(length):
                    given = target, chain, covariance.astype(far.dtype), np.array(tunes)
                    chain, part = jax.device_get(_stretch(*given, log_density=log_density))
                    parts.append(part)
                    bar.update(_STRETCH)
                return chain, Draws(*map(np.concatenate, zip(*parts)))

            chains[:], parts = zip(*each(run, list(chains)))
            return Draws(*map(np.stack, zip(*parts)))

        for number, length in enumerate(_WINDOWS, 1):
            if np.any(abs((last := window(length, True)).positions) > far):
                return last
            if number < len(_WINDOWS):
                covariance = _renewed(covariance, last.positions)
                restart = lambda x: begin(np.exp(x.tuning.log_step_size_avg) / 5)
                chains[:] = [x._replace(tuning=restart(x)) for x in chains]
        return Draws(*(x[:, :count] for x in window(stretches, False)))


def _renewed(covariance: np.ndarray, positions: Float[np.ndarray, "chains draws d"]) -> np.ndarray:
    centred = np.concatenate(positions - positions.mean(1, keepdims=True))
    weight = _MEMORY * len(covariance)
    return (centred.T @ centred + weight * covariance) / (len(centred) + weight)


def _averaging() -> tuple[Callable, Callable]:
    """Return how the tuning of the step begins from a step, and how it takes in an acceptance."""
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    begin, update, _ = dual_averaging_adaptation(_ACCEPTANCE)
    strong = lambda x: np.asarray(x, jnp.asarray(x).dtype)  # a weak type would compile anew
    return lambda step: jax.tree.map(strong, begin(float(step))), update


@compiled_at_once
def _stretch(
    target: Any,
    chain: _Chain,
    covariance: Float[Array, "d d"],
    tunes: Bool[Array, ""],
    *,
    log_density: LogDensity,
) -> tuple[_Chain, Draws]:
    from blackjax.mcmc import nuts

    kernel, density = nuts.build_kernel(), jax.jit(lambda position: log_density(target, position))

    def transition(last: tuple, key: Array) -> tuple[tuple, Draws]:
        state, tuning = last
        step: Any = jnp.exp(jnp.where(tunes, tuning.log_step_size, tuning.log_step_size_avg))
        state, facts = kernel(key, state, density, step, covariance)
        tuned = _averaging()[1](tuning, facts.acceptance_rate)
        tuning = jax.tree.map(lambda new, old: jnp.where(tunes, new, old), tuned, tuning)
        return (state, tuning), Draws._make([state.position, facts.is_divergent])

    keys = jax.random.split(chain.key, _STRETCH + 1)
    first: Any = nuts.init(chain.position, density), chain.tuning
    (state, tuning), draws = lax.scan(transition, first, keys[1:])
    return _Chain(keys[0], state.position, tuning), draws
