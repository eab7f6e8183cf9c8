"""The default solver: Tsit5, and a linearly implicit method for as long as the system is stiff."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio
from .._compile.tracing import any_in_batch
from .rosenbrock import MAYBE_STIFF, STIFF, between, implicit_step, time_scales

# So many steps pass between two looks at the stiffness (empirical).
PATIENCE = 24
# After so many steps an implicit one is worth a try (empirical).
_SUSPICIOUS = 10_000
# A step may grow the state by this power of the largest number.
_HEADROOM = 1 / 12


class _State(NamedTuple):
    inner: Any
    steps: Int[Array, ""]
    is_stiff: Bool[Array, ""]  # whether the last step was implicit


class _Interpolation(diffrax.AbstractLocalInterpolation):
    """That of the method which took the step. An implicit one keeps its own terms in `k`."""

    t0: Float[Array, ""]
    t1: Float[Array, ""]
    y0: Float[Array, " n"]
    y1: Float[Array, " n"]
    k: Float[Array, "stages n"]
    is_stiff: Float[Array, ""]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        parts = {"t0": self.t0, "t1": self.t1, "y0": self.y0, "y1": self.y1, "k": self.k}
        implicit = between(self.y0, self.y1, self.k, ratio(t0 - self.t0, self.t1 - self.t0))
        explicit = diffrax.Tsit5.interpolation_cls(**parts).evaluate(t0)
        return jnp.where(self.is_stiff > 0, implicit, explicit)


class Automatic(diffrax.Tsit5):
    """Both are compiled, so it works under every transformation, and for each dataset by itself."""

    interpolation_cls = _Interpolation  # pyright: ignore[reportAssignmentType]

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        return _State(super().init(terms, t0, t1, y0, args), jnp.int32(0), jnp.array(False))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        (inner, steps, was_stiff), h = solver_state, (t1 - t0)[None]
        slope_for = lambda t0, args: lambda x, y: terms.vf(t0 + x[0], y[:, 0], args)[:, None]

        def look() -> Array:
            start, y, length, still = lax.stop_gradient((t0, y0[:, None], h, args))
            least = jnp.where((steps > _SUSPICIOUS) & ~was_stiff, MAYBE_STIFF, STIFF)
            return time_scales(slope_for(start, still), y, length, 1 + abs(y))[0] > least

        def implicit() -> tuple[Array, Array, Array]:
            end, error, dense_terms = implicit_step(slope_for(t0, args), y0[:, None], h)
            return end[:, 0], error[:, 0], dense["k"].at[:3].set(dense_terms[..., 0])

        is_due = steps % PATIENCE == PATIENCE - 1
        stiff = jnp.where(is_due, lax.cond(any_in_batch(is_due), look, lambda: is_due), was_stiff)
        # An explicit step that overflows would spoil gradients, even though it is rejected.
        limit = lax.stop_gradient(jnp.finfo(y0.dtype).max ** _HEADROOM * (1 + abs(y0).max()))
        tamed = diffrax.ODETerm(lambda t, y, args: terms.vf(t, jnp.clip(y, -limit, limit), args))
        y1, error, dense, inner, result = super().step(
            tamed, t0, jnp.where(stiff, t0, t1), y0, args, inner, made_jump | was_stiff & ~stiff
        )
        error = jnp.where(abs(y1) < limit, error, jnp.inf)
        explicit = y1, error, dense["k"]
        y1, error, k = choose(
            stiff, lax.cond(any_in_batch(stiff), implicit, lambda: explicit), explicit
        )
        dense = {"y0": y0, "y1": y1, "k": k, "is_stiff": stiff.astype(y1.dtype)}
        return y1, error, dense, _State(inner, steps + 1, stiff), result


class Rosenbrock(Automatic):
    """The solver for a model that is known to be stiff, like a reaction network.

    The interval stepper then takes implicit steps alone. Within diffrax it is the default solver.
    """
