"""The noise models that `noise=` can name.

To add one, write a `Distribution` and give it a line in `NOISE_MODELS`. Weights, gradients, the
estimate of its levels and the error bars all follow from its three formulas.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import is_traced
from .._data.series import Series
from .continuous import LogNormal, Normal, StudentT
from .counts import NegativeBinomial, Poisson
from .distribution import Distribution


class NoiseModel(NamedTuple):
    """A distribution, and how its spread varies over the data."""

    distribution: Distribution
    pooled: bool = False  # one spread for all columns, rather than one for each
    relative: bool = False  # in proportion to the prediction
    combined: bool = False  # the root of a² + (b·prediction)²
    per_run: bool = False  # a level for each run


NOISE_MODELS = {
    "component": NoiseModel(Normal()),
    "equal": NoiseModel(Normal(), pooled=True),
    "relative": NoiseModel(Normal(), relative=True),
    "combined": NoiseModel(Normal(), combined=True),
    "per_run": NoiseModel(Normal(), per_run=True),
    "lognormal": NoiseModel(LogNormal()),
    "robust": NoiseModel(StudentT()),
    "robust_combined": NoiseModel(StudentT(), combined=True),
    "robust_per_run": NoiseModel(StudentT(), per_run=True),
    "poisson": NoiseModel(Poisson()),
    "negative_binomial": NoiseModel(NegativeBinomial()),
}


def noise_model_named(name: Any) -> NoiseModel:
    if not isinstance(name, str) or name not in NOISE_MODELS:
        raise ValueError(f"noise must be one of {list(NOISE_MODELS)}, not {name!r}.")
    return NOISE_MODELS[name]


def name_of(model: NoiseModel) -> str:
    """Those that only a PEtab problem can have go by their distribution."""
    names = (name for name, known in NOISE_MODELS.items() if known == model)
    return next(names, type(model.distribution).__name__.lower())


def read_noise(
    noise: Any, columns: tuple[str, ...], items: Sequence[Series]
) -> tuple[NoiseModel, ...]:
    """The `noise` argument as a model for each column, which must be able to give its data."""
    if isinstance(noise, Mapping):
        if strangers := [name for name in noise if name not in columns]:
            raise ValueError(f"noise names {strangers[0]!r}, but the columns are {list(columns)}.")
        models = tuple(noise_model_named(noise.get(name, "component")) for name in columns)
    else:
        models = (noise_model_named(noise),) * len(columns)
    if any(model.pooled for model in models) and len(set(models)) > 1:
        raise ValueError('The noise "equal" gives all columns one level, so it cannot be mixed.')
    for number, item in enumerate(items, 1):
        for column, name in enumerate(item.names):
            _check(
                models[columns.index(name)], item, column, f" of run {number}" * (len(items) > 1)
            )
    return models


def by_column(distributions: Sequence[Distribution], formula: Callable, *arguments: Any) -> Any:
    """`formula(distribution, *arguments)`, on arrays that have the columns on their last axis."""
    if len(set(distributions)) == 1:
        return formula(distributions[0], *arguments)
    groups = {x: np.flatnonzero([x == y for y in distributions]) for x in distributions}
    own = lambda places: jax.tree.map(lambda array: array[..., places], arguments)
    parts = [formula(distribution, *own(places)) for distribution, places in groups.items()]
    order = np.argsort(np.concatenate(list(groups.values())))
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, -1)[..., order], *parts)


def _check(model: NoiseModel, item: Series, column: int, run: str) -> None:
    name, distribution = item.names[column], model.distribution
    if item.sigma is not None and distribution.is_count:
        raise ValueError(
            f"Column {name!r} has {name_of(model)} noise, which takes no `sigma`: its size follows "
            "from the fit. Leave out `sigma`, or choose normal, log-normal or robust noise."
        )
    if is_traced(item.ys, item.censored):
        return
    values: Any = item.ys[:, column]
    sides: Any = np.zeros(len(values)) if item.censored is None else item.censored[:, column]
    if (bad := ~np.isnan(values) & distribution.impossible(values, sides)).any():
        row = int(bad.argmax())
        ts = item.ts if item.ts.ndim == 1 else item.ts[:, column]
        time = "" if is_traced(ts) else f", at t = {ts[row]:g}"
        needs = "counts: whole numbers from zero up" if distribution.is_count else "positive values"
        remedy = "" if distribution.is_count else " Mark one below a limit as censored, or as NaN."
        raise ValueError(
            f"Column {name!r} has {['', '> ', '< '][int(sides[row])]}{values[row]:g} in row {row}"
            f"{run}{time}, but {name_of(model)} noise needs {needs}.{remedy}"
        )
