"""The paper's smoother: a truncated Chebyshev series.

A series is g(x) = Σ a_k T_k(x) on [−1, 1], so a_0 is half of the paper's. Every transform is
linear, works along the last axis, and depends only on the settings; their matrices are formed
once, in float64, and a dataset then costs two matrix products.
"""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import check_integer, ratio
from .._data.runs import Runs
from .._numerics.linalg import matmul
from . import interpolation
from .samples import distinct
from .spline import fit_spline, measurements

# These are the ways to interpolate between samples, by their names in `resample`.
_TABLE_READERS = {
    "nearest": interpolation.nearest,
    "linear": interpolation.linear,
    "cubic": interpolation.cubic,
}


def nodes(order: int) -> Float[np.ndarray, " nodes"]:
    """The `order + 1` roots of T_(order + 1), from right to left."""
    return np.cos(np.pi * (np.arange(order + 1) + 0.5) / (order + 1))


def coefficients(values: Float[np.ndarray, "*batch nodes"]) -> Float[np.ndarray, "*batch nodes"]:
    """The series that takes `values` at the nodes."""
    count = values.shape[-1]
    angles = np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count
    return values @ (np.cos(angles) * np.where(np.arange(count), 2, 1) / count)


def derivative(series: Float[np.ndarray, "*batch k"]) -> Float[np.ndarray, "*batch k"]:
    slope = np.polynomial.chebyshev.chebder(series, axis=-1)
    return np.concatenate([slope, np.zeros_like(series[..., :1])], -1)


def truncate(series: Float[np.ndarray, "*batch k"], degree: int) -> np.ndarray:
    return series[..., : degree + 1]


def evaluate(series: Float[np.ndarray, "*batch k"], x: Float[np.ndarray, " p"]) -> np.ndarray:
    return series @ np.polynomial.chebyshev.chebvander(x, series.shape[-1] - 1).T


@dataclass(frozen=True)
class Chebyshev:
    """Approximate each component by one Chebyshev series, as the paper does.

    Args:
        order: The series is formed from `order + 1` nodes.
        degree: Values and slopes are cut after T_degree; the slopes after differentiating the
            whole series. By default the paper's 11, or `order` if that is less.
        resample: How values at the nodes come from the samples: `"nearest"` (table look-up),
            `"linear"`, `"cubic"` (a spline) or `"smoothing"` (the default smoother). Only that
            can weigh the samples, so the others refuse data whose `sigma` varies.
    """

    _: KW_ONLY
    order: int = 80
    degree: int | None = None
    resample: Literal["nearest", "linear", "cubic", "smoothing"] = "linear"

    def __post_init__(self) -> None:
        check_integer(self.order, "The order of a Chebyshev series", 1, 4096)
        if self.degree is None:
            object.__setattr__(self, "degree", min(11, self.order))
        check_integer(self.degree, "The degree of a Chebyshev series", 1, self.order)
        if self.resample not in (options := [*_TABLE_READERS, "smoothing"]):
            raise ValueError(f"resample must be one of {options}, not {self.resample!r}.")


def chebyshev_curves(
    smoother: Chebyshev,
    runs: Runs,
    start: Float[Array, " r"],
    length: Float[Array, " r"],
    points: int,
) -> tuple[Float[Array, "r n p"], Float[Array, "r n p"]]:
    """Values and slopes over each run's window, at `points` equidistant times."""
    dtype = start.dtype
    at_nodes = (
        start[:, None] + length[:, None] * ((nodes(smoother.order) + 1) / 2).astype(dtype)[None]
    )
    if smoother.resample == "smoothing":
        spline = fit_spline(runs)
        samples, table = spline.samples, spline(at_nodes)[0]
    else:
        read = _TABLE_READERS[smoother.resample]
        samples = jax.vmap(jax.vmap(distinct))(*measurements(runs))
        table = jax.vmap(jax.vmap(read, (0, None)))(samples, at_nodes)
    # Without its level, a constant has a slope of exactly zero.
    level = samples.ys[..., :1]
    to_series, basis = _transforms(smoother.order, smoother.degree, points)
    values, slopes = (
        matmul(matmul(table - level, x.astype(dtype)), basis.astype(dtype)) for x in to_series
    )
    return values + level, slopes * ratio(2, length)[:, None, None]


@functools.lru_cache(maxsize=16)
def _transforms(order: int, degree: int, points: int) -> tuple[Any, Any]:
    """Return the maps from nodes to the cut series of curve and slope, and from those to points."""
    series = coefficients(np.eye(order + 1))
    to_series = truncate(series, degree), truncate(derivative(series), degree)
    return to_series, evaluate(np.eye(degree + 1), np.linspace(-1, 1, points))
