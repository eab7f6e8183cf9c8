"""What `Refinement.sample` returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._base.extras import from_extra
from ..._base.presentation import Result
from ..._base.status import Status
from ..._data.series import Series, labels_of
from ..._data.stacking import listed_runs
from ..._model.model import Model, structure_of, up_to_date
from ..._problem.posing import Task
from ..._system.effects import Effects
from ..arguments import checked_columns, checked_level, checked_run
from ..details import Details
from ..new_runs import template_for
from ..population import Population
from ..prediction import Prediction, Scenario, new_values, simulations
from ..quantities import Derived, quantity_of

# A forecast simulates at most so many draws.
_SIMULATED = 1000


class Origin(eqx.Module):
    """What a posterior keeps of its fit."""

    model: Model
    data: Series | list[Series]
    details: Details
    noise: Float[Array, " c"]
    task: Task = eqx.field(static=True)


class Sample(NamedTuple):
    """One draw, or all of them on leading axes."""

    shared: Float[Array, "*draws unknowns"]
    states: Float[Array, "*draws r n"]  # the first ones, as they are fitted
    factors: Float[Array, "*draws c"]  # on the fit's noise
    diffusion: Float[Array, "*draws n"]


class Posterior(Result):
    """Draws from the posterior of a fit. Each array of them has the leading axes (chains, draws).

    `plot()` is a corner plot, and `plot("trace")` shows each chain.

    Attributes:
        r_hat: For each unknown by name, the rank-normalised split R̂.
        effective_draws: Likewise, their number in the bulk or in the tails, whichever is less.
        diverged: Whether the transition to each draw diverged.
        status: It is `ok` if the chains have mixed, there are enough effective draws, next to no
            transition has diverged, and no unknown has run off.
    """

    r_hat: dict[str, Float[Array, ""]]
    effective_draws: dict[str, Float[Array, ""]]
    diverged: Bool[Array, "chains draws"]
    status: Status
    _table: Float[Array, "chains draws names"]
    _sample: Sample
    _origin: Origin
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def parameters(self) -> dict[str, Float[Array, "chains draws *runs"]]:
        """The draws of each parameter. One that is `per_run` has a last axis of runs."""
        structure, sample = structure_of(self._origin.model), self._sample
        shared = np.moveaxis(np.asarray(sample.shared)[..., structure.coefficient_count :], -1, 0)
        found: dict = dict(zip(structure.shared, shared))
        for k, name in enumerate(structure.per_run, len(structure.names)):
            own = self._of_runs(sample.states)[..., k]
            found[name] = np.exp(own) if name in structure.logs else own
        return dict(sorted(found.items()))

    @property
    def coefficients(self) -> Float[Array, "chains draws n terms"]:
        """The draws of the model's coefficients."""
        given, shared = self._origin.model.coefficients, self._sample.shared
        return shared[..., : given.size].reshape(*shared.shape[:2], *given.shape)

    @property
    def initial_state(self) -> Float[Array, "chains draws *runs n"]:
        """The draws of the initial state, or of where the search for a steady state begins."""
        return self._of_runs(self._sample.states)[..., : len(self._origin.model.names)]

    @property
    def noise(self) -> Float[Array, "chains draws c"]:
        """The draws of each column's noise level, in the sense of `Refinement.noise`."""
        return self._sample.factors * self._origin.noise

    @property
    def process_noise(self) -> Float[Array, "chains draws n"]:
        """The draws of each component's diffusion."""
        return self._sample.diffusion[..., : len(self._origin.model.names)]

    @property
    def population(self) -> Population | None:
        """The draws of the spreads, the correlations and each run's values of the parameters."""
        structure, sample = structure_of(self._origin.model), self._sample
        if (effects := structure.effects) is None:
            return None
        own, each = sample.states[..., -effects.size :], lambda f: jax.vmap(jax.vmap(f))
        named = lambda table: dict(zip(structure.random, np.moveaxis(np.asarray(table), -1, 0)))
        return Population(
            spread=named(each(effects.spreads)(sample.shared)),
            stderr=None,
            correlation=each(effects.correlation)(sample.shared),
            correlation_stderr=None,
            individual=named(each(effects.individual)(sample.shared, own)),
            effects=named(own),
            shrinkage=None,
            labels=labels_of(listed_runs(self._origin.data)),
        )

    def derive(
        self,
        quantity: str | Callable[[Model], ArrayLike],
        level: float = 0.95,
        *,
        run: int | str | None = None,
    ) -> Derived:
        """The median of a quantity, its standard deviation, and its central interval.

        The arguments are as for `Refinement.derive`.
        """
        model, data, task = self._origin.model, self._origin.data, self._origin.task
        level, place, sample = checked_level(level), checked_run(run, data), self._flat()
        own = quantity_of(quantity, up_to_date(model), task, None if run is None else place)
        return summary_of(np.asarray(_each(own, sample.shared, sample.states[:, place])), level)

    def predict(
        self,
        ts: ArrayLike,
        *,
        level: float = 0.95,
        with_noise: bool = False,
        columns: Sequence[str] | str | None = None,
        run: int | str | None = None,
        initial_state: Any = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """The mean of the solutions of up to 1,000 draws, and the central band that they fill.

        The arguments are as for `Refinement.predict`.
        """
        origin = self._origin
        model, data, details, task = origin.model, origin.data, origin.details, origin.task
        if task.setting.diffusing or task.setting.steady_states and initial_state is None:
            raise ValueError(
                "A posterior cannot predict with process noise, or from a steady state. The "
                "`predict` of its fit can."
            )
        effects = structure_of(model).effects if run is None else None  # of a new run
        level, run, sample = checked_level(level), checked_run(run, data), self._flat()
        names = checked_columns(columns, model, task)
        sample = jax.tree.map(lambda x: x[:: -(-len(x) // _SIMULATED)], sample)
        scenario = Scenario(ts, names, run, initial_state, inputs, doses)
        states: Any = sample.states[:, run]
        if effects is not None:
            run = template_for(model, listed_runs(data), task.setting, scenario)
            states = _new_states(effects, sample)
        given = model, listed_runs(data)[run], details, task.setting, scenario._replace(run=run)
        means = values = simulations(*given, sample.shared, states)
        if with_noise:
            values = new_values(means, sample.factors, names, details, run, task.setting)
        shares = (1 - level) / 2, (1 + level) / 2
        lower, upper = np.quantile(values, shares, 0, method="inverted_cdf")
        return Prediction(np.mean(means, 0), lower, upper)

    def to_arviz(self) -> Any:
        """The draws of all unknowns by name, with their divergences, as ArviZ keeps them."""
        arviz = from_extra("arviz", "bayes")
        groups = {"posterior": draws_of(self), "sample_stats": {"diverging": self.diverged}}
        return arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)

    def _flat(self) -> Sample:
        return jax.tree.map(lambda x: x.reshape(self.diverged.size, *x.shape[2:]), self._sample)

    def _of_runs(self, states: Any) -> Any:
        return states[:, :, 0] if isinstance(self._origin.data, Series) else states


def _new_states(effects: Effects, sample: Sample) -> Float[np.ndarray, "draws n"]:
    """Return the first states of the runs in turn, each with effects that are drawn anew."""
    count, runs, _ = sample.states.shape
    states = np.array(sample.states[np.arange(count), np.arange(count) % runs])
    deviates = np.random.default_rng(0).standard_normal((count, effects.size))
    states[:, -effects.size :] = np.einsum(
        "dab,db->da", jax.vmap(effects.root)(sample.shared), deviates
    )
    return states


def draws_of(posterior: Posterior) -> dict[str, Float[np.ndarray, "chains draws"]]:
    """Return those of all that was sampled, by the names of a report."""
    return dict(zip(posterior._names, np.moveaxis(np.asarray(posterior._table), -1, 0)))


def origin_of(posterior: Posterior) -> Origin:
    return posterior._origin


def summary_of(draws: Float[np.ndarray, " draws *shape"], level: float) -> Derived:
    median, lower, upper = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], 0)
    return Derived(median, draws.std(0, ddof=1), lower, upper)


@eqx.filter_jit
def _each(quantity: Callable, shared: Array, states: Array) -> Array:
    return jax.lax.map(lambda draw: quantity(*draw), (shared, jnp.asarray(states)))
