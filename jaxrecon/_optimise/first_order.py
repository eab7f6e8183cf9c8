"""Any optax optimiser as a method. It descends the objective by reverse mode."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import choose, ratio, safe_sqrt
from .._formulations.linearisation import Effort, Gaps
from .._formulations.multiple import MultipleShooting
from .._integrate.restarts import as_doses
from .._integrate.solve import integrate
from .._numerics.linalg import matmul
from .._numerics.objective import Outcome, first_outcome
from .._numerics.quadratic import null_projector
from .._problem.layout import Unknowns
from .._problem.problem import Point, Problem
from .fit import Fit, weights_of, with_weights
from .history import History
from .method import Attempt, Traits
from .rollouts import closing, ended, opening, settled

# The unit of an initial value is this share of its component's scale (empirical).
_INITIAL_STATE_UNIT = 0.3
# A correction counts as trained when the gradient by its weights is below this.
_FLAT = 1e-4
# After a blow-up the steps shrink by this factor.
_SHRINK = 0.25
# They then grow again by this factor at each step.
_REGROW = 1.05
# The descent ends if they have shrunk to this share.
_LEAST_CAUTION = 1e-8

# For line searches, for second-order optimisers, for sharpness-aware ones, and for the others.
_EXTRA_ARGUMENTS = ("value", "grad", "value_fn"), ("obj_fn",), ("grad_fn",), ()


class _Variables(NamedTuple):
    """What optax moves."""

    shift: Unknowns  # from the start, in the units of `_Coordinates`
    weights: tuple[Array, ...]


class _Coordinates(NamedTuple):
    """Units in which a change of one moves the solution by about the size of the signal.

    Equalities are built into them: most optimisers stray if their steps are projected.
    """

    origin: Unknowns
    unit: Unknowns
    projector: Float[Array, "x x"] | None

    @classmethod
    def around(cls, problem: Problem, point: Point) -> "_Coordinates":
        gaps, effort = Gaps.closed(problem.scale.dtype), Effort.full(problem)
        linear = MultipleShooting().linearise(problem, point, gaps, effort)
        deviations = problem.noise.working(problem.compare(point), point.levels).deviations
        signal = problem.measurements.total(
            (problem.noise.scale[None, None] / deviations) ** 2
        ).sum()
        constraints = problem.layout.limits(point.unknowns)
        shared = safe_sqrt(ratio(signal, jnp.diagonal(linear.normal.shared), 1.0))
        shared = jnp.where(constraints.free, jnp.where(jnp.isfinite(shared), shared, 1), 0)
        per_run = problem.layout.per_run.free * _INITIAL_STATE_UNIT * problem.scale[None]
        projector = None
        if len(constraints.targets):
            projector, _ = null_projector(constraints.equalities * shared[None])
        return cls(point.unknowns, Unknowns(shared, per_run), projector)

    def unknowns(self, shift: Unknowns) -> Unknowns:
        if self.projector is not None:
            shift = shift._replace(shared=matmul(self.projector, shift.shared))
        return jax.tree.map(lambda a, b, c: a + b * c, self.origin, self.unit, shift)

    def shift(self, unknowns: Unknowns) -> Unknowns:
        return jax.tree.map(lambda a, b, c: ratio(c - a, b), self.origin, self.unit, unknowns)


class _Evaluation(NamedTuple):
    variables: _Variables
    value: Float[Array, ""]
    levels: Float[Array, " c"]  # updated
    weight_slope: Float[Array, ""]  # the norm of the gradient by the weights


class _State(NamedTuple):
    variables: _Variables
    inner: Any  # the optimiser's
    best: _Evaluation
    caution: Float[Array, ""]  # a factor on the steps
    done: Bool[Array, ""]
    steps: Int[Array, ""]
    history: History


@dataclass(frozen=True)
class FirstOrder:
    """It shoots each run in one go, and trains a correction beside the unknowns."""

    optimiser: Any
    traits = Traits(1000, ("rms", "gradient"), trains_correction=True)

    def minimise(self, problem: Problem, attempt: Attempt, history: History) -> Fit:
        if problem.layout.is_curved:
            raise ValueError(
                "An optax optimiser cannot keep to constraints where a parameter has log=True. "
                "Use the default method."
            )
        return settled(self._train, problem, attempt, history, weights=weights_of(problem))

    def _train(
        self, problem: Problem, start: Point, max_steps: Int[Array, ""], history: History
    ) -> Fit:
        problem, point = opening(problem, start)
        coordinates = _Coordinates.around(problem, point)
        variables = _Variables(jax.tree.map(jnp.zeros_like, point.unknowns), weights_of(problem))
        update = _updater(self.optimiser, variables)
        infinite, one = jnp.array([jnp.inf, 1], point.levels.dtype)
        first = _State(
            variables=variables,
            inner=self.optimiser.init(variables),
            best=_Evaluation(variables, infinite, point.levels, infinite),
            caution=one,
            done=jnp.array(False),
            steps=jnp.int32(0),
            history=history,
        )
        descend = lambda state: _descend(problem, coordinates, update, state)
        end = lax.while_loop(lambda state: ~state.done & (state.steps < max_steps), descend, first)
        (shift, weights), value, levels, weight_slope = end.best
        trained = with_weights(problem, weights)
        last, stationary = closing(trained, coordinates.unknowns(shift), levels)
        outcome = first_outcome(
            (jnp.isinf(value), Outcome.NO_START),
            (stationary & (weight_slope < _FLAT), Outcome.CONVERGED),
            (jnp.array(True), Outcome.OUT_OF_STEPS),
        )
        return ended(trained, last, outcome, end.history)._replace(weights=weights)


def _updater(given: Any, variables: _Variables) -> Callable:
    """`update(loss, value, gradient, state, variables)`, with the further arguments that this
    optimiser takes. optax does not declare them, so each set is tried on shapes alone."""

    def update(names: tuple, loss: Callable, value: Any, gradient: Any, state: Any, x: Any) -> Any:
        extras = {"value": value, "grad": gradient, "value_fn": loss, "obj_fn": loss}
        extras["grad_fn"] = lambda x, *_: jax.grad(loss)(x)
        return given.update(gradient, state, x, **{name: extras[name] for name in names})

    def rehearse(names: tuple, x: _Variables) -> Any:
        loss = lambda x: _norm(x) ** 2
        return update(names, loss, loss(x), x, given.init(x), x)

    errors = []
    for names in _EXTRA_ARGUMENTS:
        try:
            jax.eval_shape(functools.partial(rehearse, names), variables)
            return functools.partial(update, names)
        except Exception as error:  # each fails in its own way
            errors.append(error)
    # optax's optimisers have no names but those of the functions that made them.
    name = getattr(given.init, "__qualname__", type(given).__name__).partition(".")[0]
    raise ValueError(
        f"The optax optimiser made by {name} cannot be used. refine gives an optimiser plain "
        "parameters, their gradient, and the objective and its value, and this one needs something "
        f"else ({type(errors[-1]).__name__}: {errors[-1]}). Take one like optax.adam(1e-2)."
    ) from errors[-1]


def _descend(
    problem: Problem, coordinates: _Coordinates, update: Callable, state: _State
) -> _State:
    levels, schedule, layout = state.best.levels, problem.schedule, problem.layout

    def loss(variables: _Variables) -> tuple[Array, tuple[Array, Array]]:
        unknowns = coordinates.unknowns(variables.shift)
        system = with_weights(problem, variables.weights).system_at(unknowns)
        dosed = as_doses(system, schedule, problem.solver)
        states = integrate(system, dosed, schedule.knots, problem.solver, quick=True).ys
        point = Point(unknowns, states, levels)
        costs = problem.costs(point)
        value = problem.objective(costs, levels) + layout.penalty(unknowns)
        facts = problem.compare(point).rms(), problem.updated_levels(levels, costs)
        return value / problem.measurements.counts.sum(), lax.stop_gradient(facts)

    (value, (rms, updated)), gradient = jax.value_and_grad(loss, has_aux=True)(state.variables)
    slope = _norm(gradient)
    sound = jnp.isfinite(value + slope)
    here = _Evaluation(state.variables, value, updated, _norm(gradient.weights))
    best = choose(sound & (value <= state.best.value), here, state.best)
    updates, inner = update(lambda x: loss(x)[0], value, gradient, state.inner, state.variables)
    ahead = jax.tree.map(lambda old, change: old + state.caution * change, state.variables, updates)
    feasible = layout.feasible(coordinates.unknowns(ahead.shift), coordinates.unit.shared)
    ahead = ahead._replace(shift=coordinates.shift(feasible))
    # After a blow-up, go back to the best point and take shorter steps for a while.
    variables, inner = choose(sound, (ahead, inner), (best.variables, state.inner))
    caution = jnp.where(sound, jnp.minimum(_REGROW * state.caution, 1), _SHRINK * state.caution)
    flat = slope < jnp.finfo(slope.dtype).eps ** 0.45
    done = flat | (caution < _LEAST_CAUTION) | jnp.isinf(best.value)
    history = state.history.append(rms, slope)
    return _State(variables, inner, best, caution, done, state.steps + 1, history)


def _norm(tree: Any) -> Float[Array, ""]:
    import optax  # it takes long to load, and the other methods do without

    return optax.tree.norm(tree)  # type: ignore[return-value]
