"""From the user's runs to the `Recording` that a search reads, with the checks that they need."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import bucket, pad_to
from .._base.status import Status, first_failure, raise_bad_input
from .._compile.tracing import compiled_lightly
from .._data.experiments import Experiments, arrange
from .._data.runs import Runs, data_checks, padded_inputs, sample_times, spans
from .._data.series import Series
from .._data.stacking import stack_runs
from .._model.checks import definition_check
from .._model.model import Model
from .._model.template import Template
from .._problem.posing import check_size, scale_of
from .._search.recording import Recording
from .._search.thinning import thinned
from .._smoothing.points import span_checks
from .._smoothing.spline import Smoothed, smooth


def recording_of(
    items: Sequence[Series], template: Template, measured: tuple[str, ...], depots: tuple[str, ...]
) -> Recording:
    model, rows = template.model, bucket(max(len(item.ys) for item in items))
    runs = padded_inputs(stack_runs(items, measured, model.inputs, rows, (*measured, *depots)))
    check_size(runs, len(template.constraints.free), "discover")
    experiments, scale, undosed = _arranged(runs)
    smoothed = _filled(smooth(undosed, experiments.schedule.knots), experiments)
    raise_bad_input(_status(model, runs, experiments, smoothed.values, measured=measured))
    return thinned(Recording.of(experiments, smoothed, scale))


@compiled_lightly
def _arranged(runs: Runs) -> tuple[Experiments, Float[Array, " c"], Runs]:
    """Return the runs in order, their scale, and the runs without the jumps of their doses."""
    experiments, (times, _) = arrange(runs), sample_times(runs)
    given = jnp.zeros_like(runs.ys)
    for column, doses in enumerate(runs.doses[: given.shape[-1]]):
        if doses is not None:
            is_past = doses.offsets[:, None] < times[..., column, None]
            given = given.at[..., column].set(jnp.where(is_past, doses.amounts[:, None], 0).sum(-1))
    data, undosed = experiments.measurements, runs._replace(ys=runs.ys - given, doses=())
    return experiments, scale_of(data.spread(), data.size()), undosed


def _filled(smoothed: Smoothed, experiments: Experiments) -> Smoothed:
    """Return it with the doses again. In a run that lacks a component, that stays at its mean."""
    (values, slopes, noise), (schedule, data, _) = jax.device_get((smoothed, experiments))
    if (doses := schedule.intervals.doses) is not None:
        doses = np.moveaxis(doses, 0, -1)[..., : values.shape[-1]]
        values = values + doses.cumsum(0) - doses
    present, counts = data.measured.any(0), data.measured.sum((0, 1), dtype=values.dtype)
    mean = np.where(counts > 0, data.ys.sum((0, 1)) / np.maximum(counts, 1), 1)
    arrays: Any = np.where(present, values, mean), np.where(present, slopes, 0), noise
    return Smoothed(*arrays)


@compiled_lightly
def _status(
    model: Model,
    runs: Runs,
    experiments: Experiments,
    states: Float[Array, "m r c"],
    *,
    measured: tuple[str, ...],
) -> Status:
    """Check that the data can support a search. A component may be missing from some runs."""
    exact = runs.ys if runs.censored is None else jnp.where(runs.censored == 0, runs.ys, jnp.nan)
    first, last = spans(runs._replace(ys=exact))
    lacking = (first > last) & (first < last).any(1, keepdims=True) & (first < last).any(0)[None]
    intervals = experiments.schedule.intervals.flattened()
    states = pad_to(states.reshape(len(intervals.start), -1).T, len(model.names), 1)
    first, last = jnp.where(lacking, -jnp.inf, first), jnp.where(lacking, jnp.inf, last)
    return first_failure(
        *data_checks(runs, model.inputs),
        *span_checks(first, last, measured),
        definition_check(model, intervals.start, states, intervals.inputs),
    )
