"""Which formulations serve a problem. This is the one place that tells them apart."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._base.arrays import choose
from .._compile.tracing import any_in_batch
from .._integrate.flow import advance
from .._problem.problem import Point, Problem
from .interface import Formulation, Opening
from .linearisation import Effort, Gaps, Linearisation
from .marginal import Marginal
from .mixed.formulation import MixedEffects
from .multiple import MultipleShooting
from .single import SingleShooting

# Beyond so many knots in a run, it is cheaper to integrate all intervals at once (empirical).
_KNOTS = 256
# The same holds beyond so many unknowns, whose sensitivities single shooting carries along.
_UNKNOWNS = 64
# What two formulations must have in common if the choice between them is to be made at run time.
_SHARED = (
    "blank",
    "coordinates",
    "cost",
    "fits_levels",
    "leeway",
    "moved",
    "solves_model",
    "step",
    "summary",
)


class Formulations(NamedTuple):
    """Those that a problem can be fitted by. At least one of the first two is there.

    If both are, they have the same optimum, and override only `linearise` and `trajectory`, since
    one loop serves both. Another objective goes alone into either place, or into `final`.

    Attributes:
        single: The one in which the states follow from the unknowns.
        multiple: The one in which they are variables, with gaps between them.
        final: The one that ends every attempt, if the objective is not that of the others.
    """

    single: Formulation | None
    multiple: Formulation | None
    final: Formulation | None = None

    @property
    def exact(self) -> Formulation:
        """The one that has the problem's objective, and serves at any optimum."""
        return next(x for x in (self.final, self.multiple, self.single) if x is not None)

    def searching(self, is_single: Bool[Array, ""] | bool) -> Formulation:
        """Return the first or the second, or whichever there is. The choice may be traced."""
        if self.single is None or self.multiple is None:
            return self._replace(final=None).exact
        for name in _SHARED:
            if getattr(type(self.single), name) is not getattr(type(self.multiple), name):
                raise TypeError(f"Two formulations that share a loop must have the same {name}.")
        if isinstance(is_single, bool):
            return self.single if is_single else self.multiple
        return _Either(is_single, self.single, self.multiple)


def formulations_of(
    problem: Problem, is_wary: Array | bool = False, has_slack: Array | bool = True
) -> Formulations:
    """Return the formulations for this problem. The options are those of the two kinds of shooting.

    Gaps need an initial state that a formula gives, and noise levels to be measured in.
    """
    single, multiple = SingleShooting(is_wary), MultipleShooting(has_slack)
    if problem.system.effects:
        return Formulations(MixedEffects(), None)
    if problem.diffusing:
        return Formulations(None, multiple, Marginal())
    if problem.steady_states or problem.system.spreads:
        return Formulations(SingleShooting(), None)
    unknowns = len(problem.layout.unit) + len(problem.scale)
    is_small = len(problem.schedule.knots) <= _KNOTS and unknowns <= _UNKNOWNS
    # diffrax locates switches, and is far cheaper for all intervals at once than for each in turn.
    is_cheap = is_small and not problem.system.field.switches
    # Without data on all states, closed gaps are no substitute for it.
    return Formulations(single if is_cheap or problem.has_hidden_states else None, multiple)


def check_plain_shooting(problem: Problem) -> None:
    """Refuse a problem that a method cannot fit by shooting from the initial states alone."""
    if not isinstance(formulations_of(problem).exact, MultipleShooting):
        raise ValueError(
            "This problem needs the default method, LevenbergMarquardt(). The others do their "
            "own shooting, so they take no process_noise, random effects or steady state."
        )


class _Either(Formulation):
    """One of two that keep the default steps, chosen at run time, so that one loop serves both."""

    takes_first: Bool[Array, ""]
    first: Formulation
    second: Formulation

    def linearise(
        self,
        problem: Problem,
        point: Point,
        gaps: Gaps,
        effort: Effort,
        last: Linearisation | None = None,
        integrator: Callable = advance,
    ) -> Linearisation:
        def by(formulation: Formulation, is_taken: Bool[Array, ""]) -> Linearisation:
            own = effort._replace(steps=jnp.where(is_taken, effort.steps, 0))
            run = lambda: formulation.linearise(problem, point, gaps, own, last, integrator)
            return lax.cond(any_in_batch(is_taken), run, lambda: self.blank(problem))

        first, second = by(self.first, self.takes_first), by(self.second, ~self.takes_first)
        return choose(self.takes_first, first, second)

    def trajectory(self, problem: Problem, start: Point, gaps: Gaps, max_steps: Array) -> Opening:
        first = self.first.trajectory(problem, start, gaps, max_steps * self.takes_first)
        second = self.second.trajectory(problem, start, gaps, max_steps * ~self.takes_first)
        return choose(self.takes_first, first, second)
