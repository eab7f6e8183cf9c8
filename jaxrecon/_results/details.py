"""What a `Refinement` keeps for its methods, its report and its plots."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import namespace
from .._optimise.fit import Ends
from .._optimise.history import History
from .._problem.initial_state import InitialState
from .._problem.layout import Unknowns
from .._problem.noise import Growth
from .population import Mixture
from .track import Track
from .uncertainty import Uncertainty


class Estimates(NamedTuple):
    """This has one number for each unknown: a fit's `stderr`, or one end of its `intervals`.

    Attributes:
        coefficients: Shaped like the model's.
        parameters: By name. One that is `per_run` has a number for each run.
        initial_state: Shaped like the fit's.
        process_noise: In `intervals`, an end for each component's diffusion. It is `None`
            in a fit without process noise, and in `stderr`.
        spread: In the `intervals` of a population, an end for the spread of each random parameter.
        correlation: Likewise, the ends for the correlations of their effects.
    """

    coefficients: Float[Array, "n terms"]
    parameters: dict[str, Float[Array, "*runs"]]
    initial_state: Float[Array, "*runs n"]
    process_noise: Float[Array, " n"] | None = None
    spread: dict[str, Float[Array, ""]] | None = None
    correlation: Float[Array, "e e"] | None = None


class Details(eqx.Module):
    """This is what a fit keeps for its methods. The columns are those of the fit's `Setting`."""

    uncertainty: Uncertainty
    slopes: Float[Array, " x"]  # derivatives of the model's values by the shared unknowns
    places: Int[Array, " x"]  # of the shared unknowns among the model's
    initial: InitialState  # as it was fitted; NaN where it follows a formula
    at_bound: Unknowns
    fitted: Float[Array, "r rows c"]
    standardised: Float[Array, "r rows c"]  # residuals; NaN where nothing was measured
    least_scatter: Float[Array, " c"]  # that they can be taken to have
    is_beyond_rounding: Bool[Array, " c"]  # whether the residuals exceed the integrator's errors
    poor: Bool[Array, " c"]
    is_optimum: Bool[Array, ""]  # whether nothing is wrong, except perhaps that the fit is poor
    autocorrelation: Float[Array, " c"]  # of the weighted residuals; zero where it is negligible
    spread: Growth  # of the distributions
    run_factors: Float[Array, "r c"]  # on `spread`, where each run has its own level
    ends: Ends | None
    track: Track | None  # if there is process noise
    mixture: Mixture | None  # if there are random effects
    history: History
    history_columns: tuple[str, ...] = eqx.field(static=True)
    relative: tuple[bool, ...] = eqx.field(static=True)  # of the noise

    def with_effects(self, states: Float[Array, "r n"], runs: Any = slice(None)) -> Any:
        """Return the first states of these runs with their fitted effects, if there are any."""
        if self.mixture is None:
            return states
        effects = self.mixture.effects[runs]
        return namespace(states, effects).concatenate([states[:, : -effects.shape[1]], effects], 1)

    def spread_in(self, run: int) -> Growth:
        return self.spread._replace(constant=self.spread.constant * self.run_factors[run])

    def spread_at(self, values: Float[Array, "times c"], run: int) -> Any:
        """Return the spread of a new measurement of these values."""
        constant, slope = self.spread_in(run)
        return namespace(self, values).hypot(constant[None], slope[None] * values)
