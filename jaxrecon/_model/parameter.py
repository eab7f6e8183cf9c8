"""How a parameter is fitted."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._base.arrays import as_floats, is_traced
from .._data.series import check_name

_FLAGS = "log", "per_run", "random"


@dataclass(frozen=True, eq=False)
class Parameter:
    """A starting value for `Model.from_equations`, with what is known about the parameter.

    Values and errors are reported in your units, whatever is set here.

    Args:
        value: Where a fit starts. With `per_run`, one value for all runs or one for each.
        log: Whether its logarithm is fitted, which keeps it positive.
        bounds: `(lower, upper)`, either of them `None`.
        prior: `(centre, spread)` of a normal prior. With `log` it is log-normal, with that median,
            and that spread of the natural logarithm.
        per_run: Whether each run has its own value.
        random: Whether each run draws its own value from a normal distribution, or with `log` from
            a log-normal one. The value, its bounds and its prior are then those of the median, and
            `refine` estimates the spread too.
    """

    value: ArrayLike
    _: KW_ONLY
    log: bool = False
    bounds: tuple[float | None, float | None] | None = None
    prior: tuple[float, float] | None = None
    per_run: bool = False
    random: bool = False


def read_parameters(parameters: Mapping[str, Any] | None) -> dict[str, Parameter]:
    """The `parameters` argument, checked, with arrays for values."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError('parameters must be a mapping to starting values, such as {"k": 1.0}.')
    return {
        name: _checked(name, given if isinstance(given, Parameter) else Parameter(given))
        for name, given in (parameters or {}).items()
    }


def checked_limits(name: str, pair: Any) -> tuple[float | None, float | None]:
    try:
        lower, upper = pair
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name!r} must be (lower, upper), each a number or None, not {pair!r}."
        ) from None
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        raise ValueError(f"The bounds of {name!r} leave no value: {pair!r}.")
    return (lower if math.isfinite(lower) else None, upper if math.isfinite(upper) else None)


def log_limits(name: str, lower: float | None, upper: float | None) -> tuple[float | None, ...]:
    """The same bounds on the logarithm."""
    if upper is not None and upper <= 0:
        raise ValueError(f"The bounds of {name!r} leave no positive value, as log=True needs.")
    return tuple(None if x is None or x <= 0 else math.log(x) for x in (lower, upper))


def check_positive(name: str, value: Any) -> None:
    if not is_traced(value) and np.any(value <= 0):
        raise ValueError(f"Parameter {name!r} has log=True, so it must be positive, not {value}.")


def check_variance(name: str, value: Any) -> None:
    if not is_traced(value) and value < 0:
        raise ValueError(f"{name} must not be negative, but is {value}.")


def _checked(name: str, given: Parameter) -> Parameter:
    check_name(name, "parameter")
    for option in _FLAGS:
        if not isinstance(getattr(given, option), bool | np.bool_):
            raise TypeError(f"{option} of parameter {name!r} must be True or False.")
    if given.per_run and given.random:
        raise ValueError(f"Parameter {name!r} can be per_run or random, but not both.")
    value = as_floats(given.value, f"Parameter {name!r}")
    is_finite = is_traced(value) or np.isfinite(value).all()
    if value.ndim > given.per_run or not value.size or not is_finite:
        several = ", or one for each run" if given.per_run else ""
        raise ValueError(
            f"Parameter {name!r} must be one finite number{several}, not {given.value!r}."
        )
    bounds = None if given.bounds is None else checked_limits(name, given.bounds)
    if given.log:
        check_positive(name, value)
        log_limits(name, *bounds or (None, None))
    prior = None if given.prior is None else _checked_prior(name, given.prior, given.log)
    flags = {option: bool(getattr(given, option)) for option in _FLAGS}
    return Parameter(value, bounds=bounds, prior=prior, **flags)


def _checked_prior(name: str, prior: Any, log: bool) -> tuple[float, float]:
    try:
        centre, spread = map(float, prior)
    except (TypeError, ValueError):
        raise ValueError(
            f"The prior of {name!r} must be (centre, spread), two plain numbers, not {prior!r}."
        ) from None
    if not (math.isfinite(centre) and 0 < spread < math.inf and (centre > 0 or not log)):
        needs = "a positive median" if log else "a finite centre"
        raise ValueError(f"The prior of {name!r} needs {needs} and a positive spread: {prior!r}.")
    return centre, spread
