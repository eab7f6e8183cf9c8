"""A fit's results in the unknowns of another model, which is the same system written otherwise."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Int

from .._model.model import Model, structure_of
from .._problem.layout import places_for
from .._results.details import Details
from .._results.intervals import estimates


def relabelled(
    fields: dict[str, Any], model: Model, places: Int[np.ndarray, " x"]
) -> dict[str, Any]:
    """The fields of a `Refinement`, as `refine` would lay them out for `model`.

    `places` are those of the fit's shared unknowns among the model's, and −1 for any that it lacks.
    """
    details: Details = fields["_details"]
    known, count = details.uncertainty, len(structure_of(model).unknowns)
    wanted = places_for(np.asarray(model.coefficients) != 0, len(model.parameters))
    wanted = np.arange(count, dtype=np.int32) if wanted is None else wanted
    matches = wanted[:, None] == places

    def moved(values: Any, axis: int = 0, absent: float = 0) -> Any:
        picked = np.moveaxis(np.take(values, matches.argmax(1), axis), axis, -1)
        return np.moveaxis(np.where(matches.any(1), picked, picked.dtype.type(absent)), -1, axis)

    null_space = moved(known.null_space)
    null_space = null_space[:, np.argsort(~null_space.any(0), kind="stable")[: len(wanted)]]
    known = known._replace(
        covariance=moved(moved(known.covariance), 1),
        null_space=np.pad(null_space, ((0, 0), (0, len(wanted) - null_space.shape[1]))),
        regression=moved(known.regression, 2),
        errors=known.errors._replace(shared=moved(known.errors.shared)),
    )
    slopes, errors = moved(details.slopes, absent=1), np.zeros(count, details.slopes.dtype)
    errors[wanted] = known.errors.shared * abs(slopes)
    run_errors = fields["stderr"].initial_state
    errors[:] = errors if np.isfinite(fields["rms"]) else np.nan
    stderr = estimates(model, errors, run_errors, single=False)  # type: ignore[arg-type]
    at_bound = details.at_bound._replace(shared=moved(details.at_bound.shared))
    if (track := details.track) is not None:
        belief = track.belief._replace(by_shared=moved(track.belief.by_shared, 3))
        track = track._replace(belief=belief)
    details = dataclasses.replace(
        details, uncertainty=known, slopes=slopes, places=wanted, at_bound=at_bound, track=track
    )
    return fields | {"model": model, "stderr": stderr, "_details": details}
