"""What a fit says of a population: the spreads of its random parameters, and each run's values."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import namespace, ratio, safe_sqrt
from .._base.presentation import report
from .._formulations.mixed.expansion import effects_of, inner_of
from .._formulations.mixed.formulation import without_runs
from .._formulations.mixed.modes import Inner, Quadratic
from .._numerics.linalg import matmul
from .._optimise.fit import Fit
from .._problem.layout import Unknowns
from .._problem.problem import Problem
from .dispersion import Dispersion
from .influence import inverses_at
from .uncertainty import Uncertainty, Widening, degrees_of_freedom, propagated, quantile

# A first state is unidentified if its error is so many times its scale.
_BOUNDLESS = 300


class Population(eqx.Module):
    """This is how the random parameters vary between runs: the `population` of a fit.

    The *effect* of a parameter in a run is its distance from the median, in the logarithm if that
    is fitted. The dictionaries have an entry for each random parameter. In a `Posterior` all
    numbers are draws, and there are no errors and no shrinkage.

    Attributes:
        spread: The standard deviation of the effects. It may be zero. For a logarithm, 0.3 is a
            variation of about 30 %.
        stderr: The standard error of each spread. The fit's `intervals` have their ends.
        correlation: That of the effects, in the order of `spread`, which is that of the fitted
            model's `parameters`.
        correlation_stderr: Its standard errors.
        individual: The likeliest value in each run, given its data and the population.
        effects: The effects that give those values.
        shrinkage: One minus the ratio of the standard deviation of those effects to the spread.
            Near zero, the data of a run tell its value. Near one, it is little but the median.
        labels: The names of the runs.
    """

    spread: dict[str, Float[Array, ""]]
    stderr: dict[str, Float[Array, ""]] | Any
    correlation: Float[Array, "e e"]
    correlation_stderr: Float[Array, "e e"] | Any
    individual: dict[str, Float[Array, " runs"]]
    effects: dict[str, Float[Array, " runs"]]
    shrinkage: dict[str, Float[Array, ""]] | Any
    labels: tuple[str, ...] = eqx.field(static=True, default=())

    def to_pandas(self) -> Any:
        """A table with a row for each run: its values, and then their effects."""
        return report("frames").individuals(self)


class Mixture(NamedTuple):
    """This is what a fit keeps of its population."""

    population: Population  # without labels
    effects: Float[Array, "r e"]
    variance_errors: Float[Array, " e"]  # of the squared spreads
    quadratic: Quadratic  # these two are as in `Laplace`
    coupling: Float[Array, "r w x"]

    def variances_at(self, deviates: Float[Array, "*points e"]) -> Float[Array, "*points e"]:
        """Return the squared spreads that lie so many standard errors from their estimates.

        Together with what the noise adds to it, such a variance is taken to be a multiple of χ²
        with one degree of freedom less than there are runs. Its cube root is nearly normal.
        """
        xp, runs, lead = namespace(self, deviates), len(self.effects), (None,) * (deviates.ndim - 1)
        dof = max(runs - 1, 1)
        cube = xp.maximum(1 - 2 / (9 * dof) - deviates * (2 / (9 * dof)) ** 0.5, 0.05) ** 3
        squares = xp.stack(list(self.population.spread.values())) ** 2
        change = self.variance_errors[lead] * (runs / 2) ** 0.5 * (runs / (dof * cube) - 1)
        return xp.maximum(squares[lead] + change, 0)

    def ends(self, deviate: Float[Array, ""]) -> tuple[dict[str, Array], Float[Array, "e e"]]:
        """Return the spreads and the correlations, so many standard errors from their estimates."""
        own, xp = self.population, namespace(self, deviate)
        squares = self.variances_at(deviate + xp.zeros_like(self.variance_errors))
        spreads = xp.sqrt(xp.where(squares > 0, squares, 1)) * (squares > 0)
        # Fisher's z gives the error that the number of runs leaves, and the noise adds the rest.
        errors, inside = own.correlation_stderr, xp.clip(own.correlation, -1 + 1e-6, 1 - 1e-6)
        sampling = len(self.effects) ** -0.5
        moved = xp.tanh(xp.arctanh(inside) + deviate * sampling) - inside
        rest = xp.maximum(errors**2 - (sampling * (1 - inside**2)) ** 2, 0)
        moved = xp.sign(deviate) * xp.sqrt(moved**2 + deviate**2 * rest) * (errors > 0)
        return dict(zip(own.spread, spreads)), xp.clip(own.correlation + moved, -1, 1)


def mixture_of(problem: Problem, fit: Fit, known: Uncertainty, names: tuple[str, ...]) -> Mixture:
    """Return it for random parameters of these names."""
    effects, shared, layout = effects_of(problem), fit.point.unknowns.shared, problem.layout
    values, own = layout.values(shared), fit.point.unknowns.per_run[:, -effects.size :]

    def errors(function: Any) -> Array:
        slopes = jax.jacfwd(lambda x: function(layout.values(x)))(shared)
        flat = slopes.reshape(1, -1, len(shared))
        by_run = jnp.zeros((*flat.shape[:2], len(problem.scale)), flat.dtype)
        return propagated(known, 0, flat, by_run).error.reshape(slopes.shape[:-1])

    spreads = effects.spreads(values)
    variance_errors = errors(lambda x: effects.covariance(x).diagonal())
    # At a spread of zero, the error of its square still says how large it could be.
    least = safe_sqrt(jnp.nan_to_num(variance_errors, posinf=1))
    stderr = variance_errors * ratio(1, jnp.maximum(2 * spreads, least))
    shown = safe_sqrt(own.var(0, ddof=min(len(own) - 1, 1)))
    named = lambda table: dict(zip(names, table.T))
    population = Population(
        spread=named(spreads),
        stderr=named(stderr),
        correlation=effects.correlation(values),
        correlation_stderr=errors(effects.correlation),
        individual=named(effects.individual(values, own)),
        effects=named(own),
        shrinkage=named(jnp.maximum(1 - ratio(shown, spreads), 0)),
    )
    here = fit.filtered
    return Mixture(
        population, own, variance_errors, here.quadratic, here.coupling[..., : len(shared)]
    )


def population_uncertainty(problem: Problem, fit: Fit) -> Uncertainty:
    """Return the errors by Fisher's information of the marginal likelihood.

    The part of a variance that comes from differences between the runs has only as many degrees of
    freedom as those leave.
    """
    here = fit.filtered
    unknowns = fit.point.unknowns
    layout = problem.layout
    data = problem.measurements
    inverses, count = inverses_at(without_runs(problem), fit), len(unknowns.shared)
    covariance, before = inverses.shared.inverse, (inner_of(problem).start, 0)
    dof = jnp.maximum(data.uncensored_counts.sum() - inverses.shared.rank, 1)
    few = jnp.minimum(max(len(unknowns.per_run) - 1, 1), dof)
    between = matmul(matmul(covariance, here.between), covariance)

    def onward(change: Float[Array, " x"]) -> Float[Array, "r w"]:
        gradient = here.quadratic.gradient + matmul(here.coupling[..., :count], change)
        inner = Inner.at(problem, unknowns._replace(shared=unknowns.shared + change))
        return inner.newton(here.quadratic._replace(gradient=gradient)).step

    regression = jnp.nan_to_num(jax.jacfwd(onward)(jnp.zeros_like(unknowns.shared)))
    regression = jnp.pad(regression, ((0, 0), before, (0, 0)))
    own = jnp.pad(here.newton.covariance, ((0, 0), before, before))
    through_shared = jnp.sum(matmul(regression, covariance) * regression, -1)
    run_errors = safe_sqrt(jnp.diagonal(own, axis1=1, axis2=2) + through_shared)
    dragged = jnp.any(
        abs(matmul(regression, inverses.shared.null_space)) > 1e-3 * run_errors[..., None], -1
    )
    dragged &= np.arange(len(problem.scale))[None] < len(problem.scale) - effects_of(problem).size
    is_lost = dragged | (run_errors > _BOUNDLESS * problem.scale[None])
    errors = Unknowns(
        jnp.where(inverses.shared.lost, jnp.inf, safe_sqrt(jnp.diagonal(covariance))),
        jnp.where(layout.per_run.free & is_lost, jnp.inf, run_errors),
    )
    ones = jnp.ones_like(fit.point.levels)
    return Uncertainty(
        covariance=jnp.stack([covariance, between / few + (covariance - between) / dof], -1),
        null_space=inverses.shared.null_space,
        regression=regression,
        run_covariance=jnp.stack([own, own / dof], -1),
        run_null_space=jnp.zeros_like(own),
        dragged=dragged,
        errors=errors,
        levels=jnp.where(data.counts > 0, fit.point.levels, jnp.nan),
        level_dof=ones * dof,
        dof=dof,
        error_dof=few,
        most_dof=dof,
        widening=Widening(0 * ones, ones, Dispersion(ones, 0 * ones), jnp.ones(2, ones.dtype)),
    )


def population_thresholds(known: Uncertainty, level: Array) -> Float[Array, " all"]:
    """Return the rise in the objective at the ends of each unknown's interval, by Student's t."""
    dof = jnp.append(*degrees_of_freedom(known))
    return (dof + 1) * jnp.log1p(quantile(level, dof) ** 2 / dof)
