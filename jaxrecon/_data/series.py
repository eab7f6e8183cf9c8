"""Measurements: one run of a system."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.arrays import as_floats, is_traced, namespace, pad_to, ratio
from .doses import Doses, parse_doses


class Input(eqx.Module):
    """A measured input, on times relative to the origin of its run. NaN marks a gap."""

    offsets: Float[Array, " k"]
    values: Float[Array, " k"]
    hold: bool = eqx.field(static=True)

    def at(self, ts: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """The value and the slope just after each time."""
        known = jnp.isfinite(self.values) & jnp.isfinite(self.offsets)
        order = jnp.argsort(jnp.where(known, self.offsets, jnp.inf), stable=True)
        knots, values = (jnp.where(known, x, 0)[order] for x in (self.offsets, self.values))
        known = known[order]
        slopes = jnp.where(known[1:] & (not self.hold), ratio(jnp.diff(values), jnp.diff(knots)), 0)
        slopes = jnp.pad(slopes, (0, 1))
        last = jnp.searchsorted(jnp.where(known, knots, jnp.inf), ts, side="right") - 1
        last = jnp.maximum(last, 0)
        return values[last] + slopes[last] * (ts - knots[last]), slopes[last]

    def covers(self, first: Float[Array, ""], last: Float[Array, ""]) -> Bool[Array, ""]:
        """Whether it is known from `first` to `last`. A held input lasts beyond its last value."""
        ts = jnp.where(jnp.isnan(self.values), jnp.nan, self.offsets)
        slack = 8 * jnp.finfo(ts.dtype).eps * jnp.maximum(abs(first), abs(last))
        return (jnp.nanmin(ts) <= first + slack) & (self.hold | (jnp.nanmax(ts) >= last - slack))


class Series(eqx.Module):
    """One run of a system: values of `n` components at `m` times.

    Args:
        ts: Times, `(m,)`, or `(m, n)` if each component has its own. They may repeat and come in
            any order.
        ys: Values, `(m, n)` or `(m,)`. NaN means not measured.
        names: The components' names; those of a data frame's columns, or else `y0, y1, …`.
        sigma: Known standard deviations of the values: a number, one per component, or one per
            value.
        inputs: Measured inputs by name. `(ts, values)` is interpolated linearly, and
            `(ts, values, "hold")` keeps each value until the next. A number is a constant.
        doses: `(times, amounts)` by the name of the component that they are added to. A sample at
            the time of a dose is taken just before it. A run begins at its first time or dose.
            `(times, amounts, durations)` are infusions, unless a duration is zero. A fourth part
            gives intervals: a dose with a positive one meets the steady state of such doses at that
            interval, and with an infinite one the model's initial state.
        censored: Shaped like `ys`: −1 where the value is only known to lie below what `ys` holds,
            +1 where it lies above, and else 0.
        units: Labels for plots and reports, by the name of a component, an input or `"t"`.
        label: The name of the run, as text. Reports and plots show it, and `run=` takes it.

    Each argument is an attribute too. A `Series` is a pytree and can be built from traced arrays.
    Bad values then give a failed status in each stage instead of an error here.
    """

    # Times are kept as origin + offsets, so that Unix times survive a cast to float32. The origin
    # is itself the sum of two numbers, since a transformation casts it too.
    _origin: Float[Array, " 2"]
    _offsets: Float[Array, " m"] | Float[Array, "m n"]
    ys: Float[Array, "m n"]
    sigma: Float[Array, "m n"] | None
    censored: Int[Array, "m n"] | None
    _inputs: dict[str, Input]
    _doses: dict[str, Doses]
    names: tuple[str, ...] = eqx.field(static=True)
    _units: tuple[tuple[str, str], ...] = eqx.field(static=True)
    label: str | None = eqx.field(static=True)

    def __init__(
        self,
        ts: Any,
        ys: Any,
        *,
        names: Sequence[str] | None = None,
        sigma: Any = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Any] | None = None,
        censored: Any = None,
        units: Mapping[str, str] | None = None,
        label: str | int | None = None,
    ):
        if names is None and all(isinstance(x, str) for x in getattr(ys, "columns", [None])):
            names = list(ys.columns)
        ts, ys = _checked_shapes(as_floats(ts, "ts"), as_floats(ys, "ys"))
        self.names = _checked_names(names, ys.shape[1])
        origin = time_origin(ts)
        self._origin, self._offsets = _split(origin), ts - origin
        self.ys = ys
        self.sigma = None if sigma is None else _broadcast_sigma(sigma, ys.shape)
        self.censored = None if censored is None else _checked_censored(censored, ys, self.names)
        self._doses = parse_doses(doses, origin)
        dosed = [given.offsets + origin for given in self._doses.values()]
        times = namespace(ts, dosed).concatenate([ts.ravel(), *dosed]) if dosed else ts
        _check_values(ts, ys, self.sigma, self.names)
        _check_span(ts, ys, dosed)
        self._inputs = parse_inputs(inputs, times, origin)
        self._units = tuple((units or {}).items())
        self.label = None if label is None else str(label)
        if clash := set(self._inputs) & {*self.names, "t"}:
            raise ValueError(f"Input {clash.pop()!r} has the name of a component or of time.")

    @classmethod
    def from_components(
        cls,
        components: Mapping[str, tuple[ArrayLike, ArrayLike]],
        *,
        sigma: Mapping[str, ArrayLike] | None = None,
        inputs: Mapping[str, Any] | None = None,
        doses: Mapping[str, Any] | None = None,
        censored: Mapping[str, ArrayLike] | None = None,
        units: Mapping[str, str] | None = None,
        label: str | int | None = None,
    ) -> "Series":
        """Each component on its own times: `{"x": (ts, values), …}`.

        `sigma` and `censored` are by name too.
        """
        if not isinstance(components, Mapping) or not components:
            raise ValueError('components must be a mapping such as {"x": (ts, values)}.')
        pairs = [_samples(f"component {name!r}", pair) for name, pair in components.items()]
        length = max(len(ts) for ts, _ in pairs)

        def table(columns: list) -> Any:
            return namespace(columns).stack([pad_to(column, length) for column in columns], 1)

        levels = None
        if sigma is not None:
            if not isinstance(sigma, Mapping) or set(sigma) != set(components):
                raise ValueError(f"sigma must have an entry for each of {list(components)}.")
            shapes = {name: (len(ts), 1) for name, (ts, _) in zip(components, pairs)}
            levels = table([_broadcast_sigma(sigma[name], shapes[name])[:, 0] for name in shapes])
        sides = None
        if censored is not None:
            if not isinstance(censored, Mapping) or not set(censored) <= set(components):
                raise ValueError(f"censored must have entries for some of {list(components)}.")
            given = {x: censored.get(x, np.zeros(len(ts))) for x, (ts, _) in zip(components, pairs)}
            flags = [
                _checked_censored(given[name], values[:, None], (name,))[:, 0]
                for name, (_, values) in zip(components, pairs)
            ]
            sides = namespace(flags).stack([pad_to(column, length, 0) for column in flags], 1)
        ts, ys = (table(list(columns)) for columns in zip(*pairs))
        options: Any = {"inputs": inputs, "doses": doses, "censored": sides, "units": units}
        return cls(ts, ys, names=tuple(components), sigma=levels, label=label, **options)

    @property
    def ts(self) -> Float[Array, " m"] | Float[Array, "m n"]:
        """The times, in the order in which they were given."""
        return self._absolute(self._offsets)

    @property
    def inputs(self) -> dict[str, tuple]:
        """Each input as `(ts, values, "linear")` or `(ts, values, "hold")`."""
        return {
            name: (self._absolute(given.offsets), given.values, "hold" if given.hold else "linear")
            for name, given in self._inputs.items()
        }

    @property
    def doses(self) -> dict[str, tuple]:
        """`(times, amounts)` by component, with durations and intervals if those were given."""
        return {name: (self._absolute(x.offsets), *x.given[1:]) for name, x in self._doses.items()}

    @property
    def units(self) -> dict[str, str]:
        """The labels that were given, by name."""
        return dict(self._units)

    def __repr__(self) -> str:
        if not hasattr(self.ys, "shape"):  # a tree of axes or of flags
            return super().__repr__()
        *batch, rows, _ = self.ys.shape
        parts = [f"{rows} rows", f"names={self.names}"]
        if batch:
            parts.insert(0, f"{' × '.join(map(str, batch))} datasets")
        if self._inputs:
            parts.append(f"inputs={tuple(self._inputs)}")
        if self._doses:
            parts.append(f"doses={tuple(self._doses)}")
        if self.label is not None:
            parts.append(f"label={self.label!r}")
        return f"Series({', '.join(parts)})"

    def _absolute(self, offsets: Array) -> Array:
        origin = times_of(self).origin
        return as_floats(offsets, "ts") + origin[(..., *[None] * (offsets.ndim - origin.ndim))]


class Times(NamedTuple):
    """The times of a `Series` as it keeps them: `origin + offsets`."""

    origin: Float[Array, "*batch"]
    offsets: Float[Array, "*batch m"] | Float[Array, "*batch m n"]


def times_of(series: Series) -> Times:
    return Times(as_floats(series._origin, "ts").sum(-1), series._offsets)


def offset_in(series: Series, time: Any) -> Any:
    """A time relative to the origin of a single run, without the rounding of either in float32."""
    parts = _split(as_floats(time, "ts")) - as_floats(series._origin, "ts")
    return parts[0] + parts[1]


def inputs_of(series: Series) -> dict[str, Input]:
    return series._inputs


def doses_of(series: Series) -> dict[str, Doses]:
    return series._doses


def is_dated(series: Series) -> bool:
    """Whether its times were dates, for which `read_table` gives a unit such as "days since …"."""
    return " since " in series.units.get("t", "")


def first_time(series: Series) -> Any:
    """Return when a single run begins, which is at its first time or dose."""
    times = [series.ts.ravel(), *(times for times, *_ in series.doses.values())]
    return namespace(times).nanmin(namespace(times).concatenate(times))


def is_censored(series: Series) -> bool:
    """Whether some value is, or under a trace may be."""
    sides = series.censored
    return sides is not None and (is_traced(sides) or bool(np.any(sides)))


def unchecked_series(
    times: Times,
    ys: Array,
    sigma: Array | None,
    censored: Array | None,
    inputs: dict[str, Input],
    doses: dict[str, Doses],
    names: tuple[str, ...],
    units: Mapping[str, str],
    label: str | None = None,
) -> Series:
    """Build a `Series` from finished parts, which may have a leading axis, without any check."""
    fields = {"_origin": _split(times.origin), "_offsets": times.offsets, "ys": ys}
    fields |= {"sigma": sigma, "censored": censored, "_inputs": inputs, "_doses": doses}
    fields |= {"names": names, "_units": tuple(units.items()), "label": label}
    series = object.__new__(Series)
    for name, value in fields.items():
        object.__setattr__(series, name, value)
    return series


def labelled(series: Series, label: str) -> Series:
    """Return the same run under this label."""
    parts = series.ys, series.sigma, series.censored, series._inputs, series._doses
    return unchecked_series(times_of(series), *parts, series.names, series.units, label)


def labels_of(runs: Sequence[Series]) -> tuple[str, ...]:
    """Return what the runs are called: their labels if those tell them apart, or else 1, 2, …"""
    labels = tuple(run.label or str(number) for number, run in enumerate(runs, 1))
    numbers = tuple(str(number) for number in range(1, len(runs) + 1))
    return labels if len(set(labels)) == len(labels) else numbers


def in_run(name: str, run: int, labels: Sequence[str]) -> str:
    """Return the name of something that belongs to one of these runs."""
    return name + f" in run {labels[run]}" * (len(labels) > 1)


def time_origin(ts: Any) -> Any:
    """The first time if the times lie far from zero, else zero. Subtracting it is exact."""
    if is_traced(ts):
        return jnp.zeros((), ts.dtype)
    finite = ts[np.isfinite(ts)]
    far = finite.size and is_far(finite.min(), np.ptp(finite))
    return np.asarray(finite.min() if far else 0.0)


def is_far(first: Any, span: Any) -> Any:
    """Whether times that begin at `first` lie far from zero, for the span that they have."""
    return abs(first) > 4 * span


def _split(time: Float[Array, "*batch"]) -> Float[Array, "*batch 2"]:
    """The nearest float32, and the rest."""
    if is_traced(time):
        return jnp.stack([time, jnp.zeros_like(time)], -1)
    exact, largest = np.asarray(time, np.float64), np.finfo(np.float32).max
    rounded = exact.clip(-largest, largest).astype(np.float32).astype(np.float64)
    return np.stack([rounded, exact - rounded], -1)  # pyright: ignore[reportReturnType]


def parse_inputs(inputs: Mapping[str, Any] | None, times: Any, origin: Any) -> dict[str, Input]:
    if inputs is not None and not isinstance(inputs, Mapping):
        raise TypeError('inputs must be a mapping such as {"u": (ts, values)}.')
    parsed = {}
    for name, entry in sorted((inputs or {}).items()):
        mode = "linear"
        if isinstance(entry, numbers.Real) or getattr(entry, "shape", None) == ():
            first = namespace(times).nanmin(times)
            entry = first[None], as_floats(entry, f"input {name!r}")[None], "hold"
        if isinstance(entry, tuple | list) and len(entry) == 3 and isinstance(entry[2], str):
            *entry, mode = entry
        if mode not in ("linear", "hold"):
            raise ValueError(f"Input {name!r} must be 'linear' or 'hold', not {mode!r}.")
        ts, values = _samples(f"input {name!r}", entry)
        if not is_traced(ts, values):
            if np.isinf(values).any() or not np.isfinite(ts[~np.isnan(values)]).all():
                raise ValueError(f"Input {name!r} has an infinite value, or one without a time.")
            if np.isnan(values).all():
                raise ValueError(f"Input {name!r} has no values.")
        parsed[name] = Input(ts - origin, values, mode == "hold")
    return parsed


def _samples(what: str, pair: Any) -> tuple[Any, Any]:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"Give {what} as a pair (ts, values).")
    ts, values = (as_floats(part, what) for part in pair)
    if ts.ndim != 1 or ts.shape != values.shape:
        raise ValueError(
            f"The times and values of {what} must be vectors of one length, but have shapes "
            f"{ts.shape} and {values.shape}."
        )
    return ts, values


def _checked_shapes(ts: Any, ys: Any) -> tuple[Any, Any]:
    given = ys.shape
    ys = ys[:, None] if ys.ndim == 1 else ys
    if ys.ndim != 2 or not ys.shape[1]:
        raise ValueError(f"ys must have shape (times, components) or (times,), not {given}.")
    if ts.shape == (len(ys), 1):
        ts = ts[:, 0]
    if ts.shape not in (ys.shape, ys.shape[:1]):
        hint = " Transpose ys: it needs one row per time." if ts.shape == ys.shape[1:] else ""
        raise ValueError(f"ts has shape {ts.shape}, which does not match ys, {given}.{hint}")
    return ts, ys


def _checked_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"y{index}" for index in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != count:
        raise ValueError(f"There are {len(names)} names for {count} components: {names}.")
    for name in names:
        check_name(name, "component")
        if names.count(name) > 1:
            raise ValueError(f"The name {name!r} is used for two components.")
    return tuple(map(str, names))


def check_name(name: Any, kind: str) -> None:
    if not isinstance(name, str) or not name.strip() or "`" in name:
        raise ValueError(f"The name of a {kind} must be text without a backtick, not {name!r}.")
    if name == "t":
        raise ValueError(f"The name 't' stands for time. Give the {kind} another name.")


def _broadcast_sigma(sigma: Any, shape: tuple[int, ...]) -> Any:
    sigma = as_floats(sigma, "sigma")
    if shape[1] == 1 and sigma.ndim == 1:
        sigma = sigma[:, None]
    try:
        return namespace(sigma).broadcast_to(sigma, shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"sigma has shape {sigma.shape}. Give a number, one per component, or one per value, "
            f"{shape}."
        ) from None


def _checked_censored(censored: Any, ys: Any, names: tuple[str, ...]) -> Any:
    if getattr(censored, "dtype", None) == np.bool_:
        raise ValueError("censored needs a side: give -1 * is_below, or 1 * is_above.")
    sides = as_floats(censored, "censored")
    sides = sides[:, None] if sides.ndim == 1 else sides
    if sides.shape != ys.shape:
        raise ValueError(f"censored must have the shape of ys, {ys.shape}, not {sides.shape}.")
    if not is_traced(sides) and (odd := ~np.isin(sides, (-1, 0, 1))).any():
        row, column = np.argwhere(odd)[0]
        raise ValueError(
            f"censored must be -1, 0 or 1, but is {sides[row, column]:g} for {names[column]!r} in "
            f"row {row}."
        )
    return namespace(sides).sign(sides).astype(np.int8)


def _check_values(ts: Any, ys: Any, sigma: Any, names: tuple[str, ...]) -> None:
    def refuse(bad: np.ndarray, what: str) -> None:
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise ValueError(f"Component {names[column]!r} has {what} in row {row}.")

    if not is_traced(ys):
        refuse(np.isinf(ys), "an infinite value (mark a missing value as NaN)")
    if is_traced(ts, ys) or not len(ys):
        return
    measured = ~np.isnan(ys)
    times = np.broadcast_to(ts.reshape(len(ys), -1), ys.shape)
    refuse(np.isinf(times), "an infinite time")
    refuse(measured & np.isnan(times), "a value whose time is NaN")
    if sigma is not None and not is_traced(sigma):
        refuse(measured & ~(np.isfinite(sigma) & (sigma > 0)), "a sigma that is not positive")


def _check_span(ts: Any, ys: Any, dose_times: list) -> None:
    if not len(ys) or ts.size < 2 and not dose_times:
        raise ValueError(f"A Series needs at least two distinct times, but has {len(ys)}.")
    if is_traced(ts, ys, dose_times):
        return
    times = np.broadcast_to(ts.reshape(len(ys), -1), ys.shape)[~np.isnan(ys)]
    if not times.size:
        raise ValueError("The data have no measured values: every entry of ys is NaN.")
    if np.nanmin(np.concatenate([times, *dose_times])) == times.max():
        raise ValueError(f"A Series needs at least two distinct times, but all equal {times[0]:g}.")
