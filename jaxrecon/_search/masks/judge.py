"""The score of a mask: the search's blur, pattern and prior, on the arrays of a `Problem`."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import ratio
from ..._numerics.span import Span
from ..._problem.problem import Point, Problem
from ..frame import Extent
from ..ledger import Ledger
from ..noise import blur_of
from ..pattern import Samples, pattern_in
from ..prior import PRIOR, Prior

Mask = Bool[Array, "n terms"]


class Offer(NamedTuple):
    """The laws that may be chosen."""

    optional: Mask
    required: Mask
    ledger: Ledger  # of the coefficients row by row, and then of the known parts


class Judge(NamedTuple):
    """What the score needs to know of one dataset, whatever the law."""

    offer: Offer
    extent: Extent
    blur: Float[Array, "m r c"]
    order: Int[Array, "samples c"]  # of the knots, run after run, with the measured ones first
    sizes: Float[Array, "n terms"]  # of each term, beside the typical slope of its equation

    @classmethod
    def of(cls, problem: Problem, offer: Offer, states: Float[Array, "m r n"]) -> "Judge":
        """Return the judge. The `states` follow the data."""
        data, inputs = problem.measurements, problem.schedule.intervals.inputs
        ys = _by_run(data.ys) / problem.noise.scale[None]
        blur: Any = blur_of(ys, data.counts)  # pyright: ignore[reportArgumentType]
        blur = blur.reshape(-1, *data.ys.shape[::2]).swapaxes(0, 1)
        values = jnp.where(data.measured, data.ys, jnp.nan)
        values = jnp.concatenate([values, jnp.moveaxis(inputs, 0, -1)[..., ::-1]], -1)
        is_amount = Span(jnp.nanmin(values, (0, 1)), jnp.nanmax(values, (0, 1))).is_amount  # pyright: ignore
        runs = data.measured.any((0, 2)).sum(dtype=ys.dtype)
        extent = Extent(data.counts.sum(), runs, jnp.append(is_amount, False))  # pyright: ignore
        order = jnp.argsort(~_by_run(data.measured), 0, stable=True)
        return cls(offer, extent, blur, order, _sizes(problem, states))

    def blurred(self, problem: Problem) -> Problem:
        """Return the problem in which no noise level is below the typical blur of its column."""
        noise = problem.noise
        least = noise.scale * jnp.exp(problem.measurements.mean(jnp.log(self.blur)) / 2)
        floor = jnp.maximum(noise.floor, least)
        noise = dataclasses.replace(noise, floor=floor, levels=jnp.maximum(noise.levels, floor))
        return dataclasses.replace(problem, noise=noise)

    def score(
        self, problem: Problem, mask: Mask, point: Point, misfit: Float[Array, ""]
    ) -> Float[Array, ""]:
        """Return the score of a law that has this misfit at this point; infinite if it has none."""
        values = problem.layout.values(point.unknowns.shared)[: mask.size].reshape(mask.shape)
        score = misfit + self._pattern(problem, point) + self.charge(mask, values * self.sizes)
        return jnp.where(jnp.isnan(score) | problem.layout.violated(point.unknowns), jnp.inf, score)

    def charge(
        self, mask: Mask, strengths: Float[Array, "n terms"], prior: Prior = PRIOR
    ) -> Float[Array, ""]:
        ledger = self.offer.ledger
        known = 0, len(ledger.is_fitted) - mask.size
        present = jnp.pad(mask.ravel().astype(strengths.dtype), known, constant_values=1)
        return prior.of_subset(self.extent, ledger, present, jnp.pad(strengths.ravel(), known))

    def _pattern(self, problem: Problem, point: Point) -> Float[Array, ""]:
        scale, measured = problem.noise.scale[None, None], problem.measurements.measured
        residuals, deviations = problem.noise.working(problem.compare(point), point.levels)
        runs = measured.shape[1]
        run = jnp.where(measured, jnp.arange(runs)[None, :, None], -1)
        tables = residuals / scale, (deviations / scale) ** 2, self.blur, run
        tables = [jnp.take_along_axis(_by_run(x), self.order, 0).T for x in tables]
        return jnp.asarray(pattern_in([Samples(*own) for own in zip(*tables)], runs).cost)


def among_unknowns(table: Array, problem: Problem, filler: bool | float) -> Array:
    """Return an entry for each shared unknown: the table's, and for a parameter the filler."""
    missing = len(problem.layout.unit) - table.size
    return jnp.pad(table.ravel(), (0, missing), constant_values=filler)


def _by_run(table: Float[Array, "m r c"]) -> Float[Array, "samples c"]:
    return table.swapaxes(0, 1).reshape(-1, table.shape[-1])


def _sizes(problem: Problem, states: Float[Array, "m r n"]) -> Float[Array, "n terms"]:
    intervals, states = problem.schedule.intervals, jnp.moveaxis(states, -1, 0)
    is_real = (intervals.length > 0)[None]
    rms = lambda x: jnp.sqrt(ratio(jnp.where(is_real, x**2, 0).sum((1, 2)), is_real.sum()))
    terms, _ = problem.system.field.parts(intervals.start, states, intervals.inputs)
    changes = jnp.roll(states, -1, 1) - problem.system.jump(states, intervals.doses, None)
    typical = rms(ratio(changes, intervals.length[None])) + problem.scale / intervals.length.sum()
    return jnp.nan_to_num(rms(terms), posinf=0)[None] / typical[:, None]
