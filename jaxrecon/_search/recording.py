"""The data as the search reads them: the knots of all runs in one list, on the host."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.experiments import Experiments
from .._smoothing.spline import Smoothed


class Recording(NamedTuple):
    """The knots run after run, without the padding that compiled fits need."""

    times: Float[np.ndarray, " knots"]
    length: Float[np.ndarray, " knots"]  # of the interval to the next knot
    goes_on: Bool[np.ndarray, " knots"]  # whether that is of the same run
    inputs: Float[np.ndarray, "k knots"]
    input_slopes: Float[np.ndarray, "k knots"]
    ys: Float[np.ndarray, "knots c"]  # zero where nothing was measured
    measured: Bool[np.ndarray, "knots c"]  # and not censored
    censored: Int[np.ndarray, "knots c"]  # as in `Series`
    sigma: Float[np.ndarray, "knots c"] | None
    # These are given at the start of the interval. Components that only get doses come last.
    doses: Float[np.ndarray, "knots dosed"]
    smooth: Float[np.ndarray, "knots c"]  # the smoother's values
    slopes: Float[np.ndarray, "knots c"]
    scatter: Float[np.ndarray, " c"]  # the smoother's noise
    scale: Float[np.ndarray, " c"]  # how much each column varies

    @classmethod
    def of(cls, experiments: Experiments, smoothed: Smoothed, scale: Any) -> "Recording":
        schedule, data, _ = jax.device_get(experiments)
        by_run = lambda x: np.concatenate(np.swapaxes(x, 0, 1))
        intervals = jax.tree.map(lambda x: x.mT.astype(float), schedule.intervals).flattened()
        measured, (knots, runs) = by_run(data.measured), schedule.knots.shape
        run = np.repeat(np.arange(runs), knots)
        sources, kept = _merged(intervals.length == 0, np.sum(measured, 1) > 0, run)
        ys, smooth, slopes = (by_run(x).astype(float) for x in (data.ys, *smoothed[:2]))
        goes_on = np.append(np.diff(run[kept]) == 0, False)
        censored = measured * (0 if data.censored is None else by_run(data.censored))
        doses = 0 * ys if intervals.doses is None else intervals.doses.T
        return cls(
            times=intervals.start[kept],
            length=intervals.length[kept] * goes_on,
            goes_on=goes_on,
            inputs=intervals.inputs[:, kept],
            input_slopes=intervals.input_slopes[:, kept],
            ys=ys[sources],
            measured=(measured & (censored == 0))[sources],
            censored=censored[sources],
            sigma=None if data.sigma is None else by_run(data.sigma).astype(float)[sources],
            doses=np.add.reduceat(doses, sources) * goes_on[:, None],
            smooth=smooth[kept],
            slopes=slopes[kept],
            scatter=np.asarray(smoothed.noise, float),
            scale=np.asarray(scale, float),
        )

    @property
    def run(self) -> Int[np.ndarray, " knots"]:
        return np.cumsum(~np.roll(self.goes_on, 1)) - 1

    @property
    def runs(self) -> int:
        return int(np.sum(~self.goes_on))

    @property
    def counts(self) -> Int[np.ndarray, " c"]:
        return self.measured.sum(0)

    def drivers(self, offsets: np.ndarray, knots: Any) -> list[np.ndarray]:
        """Return the inputs from the last to the first, and the time, so far beyond these knots."""
        pairs = zip(self.inputs[::-1], self.input_slopes[::-1])
        inputs = [value[knots] + slope[knots] * offsets for value, slope in pairs]
        return [*inputs, self.times[knots] + offsets]

    def dosed(self, states: Float[np.ndarray, "knots n"]) -> Float[np.ndarray, "knots n"]:
        """Return the states just after the doses of their knots."""
        after = states.copy()
        after[:, : self.doses.shape[1]] += self.doses
        return after

    def changes(self, states: Float[np.ndarray, "knots n"]) -> Float[np.ndarray, "knots n"]:
        """Return what the law has to add to the states over each interval."""
        return (np.roll(states, -1, 0) - self.dosed(states)) * self.goes_on[:, None]

    def scale_with(self, states: Float[np.ndarray, "knots n"]) -> Float[np.ndarray, " n"]:
        """Return the scales of the columns, and then those of the states beyond them."""
        hidden = np.sqrt(np.mean(states[:, len(self.scale) :] ** 2, 0))
        return np.append(self.scale, np.where(hidden > 0, hidden, 1))


def _merged(
    is_idle: Bool[np.ndarray, " all"],
    has_data: Bool[np.ndarray, " all"],
    run: Int[np.ndarray, " all"],
) -> tuple[Int[np.ndarray, " knots"], Int[np.ndarray, " knots"]]:
    """Join the knots of one time as far as they can be. Return whose data and interval each has."""
    is_first = np.diff(run, prepend=-1) > 0
    begins = np.flatnonzero(is_first | has_data | ~np.roll(is_idle, 1))
    return begins, np.append(begins[1:], len(run)) - 1
