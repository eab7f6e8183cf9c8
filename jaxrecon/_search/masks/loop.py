"""Fit all terms, guess the best masks from that fit, fit the best guess, and guess again.

The gaps of multiple shooting are open at first, so that even a wrong law stays near the data and
leads to better ones. Once no guess promises more, they close, and the search goes on from the best.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import choose
from ..._formulations.linearisation import Gaps
from ..._formulations.multiple import MultipleShooting
from ..._optimise.descent import COARSE
from ..._optimise.fit import Fit
from ..._optimise.fitting import BRIEF, Descent
from ..._optimise.history import History
from ..._problem.layout import Prior
from ..._problem.problem import Point, Problem
from ..._problem.verdict import Verdict
from ..prior import TIE
from .guesses import Guess, Vicinity, guess_count
from .judge import Judge, Mask, Offer, among_unknowns
from .verdict import Lack, lack_in

# The search makes at most so many fits, which bounds the time of a batch.
_MOST_FITS = 12
# At most so many of them have open gaps.
_MOST_OPEN_FITS = 6
# A fit takes at most so many steps.
_MOST_STEPS = 25
# It stops so many standard errors from its optimum.
_TOLERANCE = 0.1
# In the fit of all terms, one that is as large as the typical slope costs so much.
_RIDGE = 0.01


class Choice(NamedTuple):
    """The best law, and what the other masks say of its terms."""

    mask: Mask
    point: Point
    score: Float[Array, ""]  # infinite if no law could be fitted
    probability: Float[Array, "n terms"]
    support: Float[Array, "n terms"]
    lack: Lack


class _Tried(NamedTuple):
    """The masks that have been fitted with the present gaps."""

    masks: Bool[Array, "fits n terms"]
    scores: Float[Array, " fits"]  # NaN in a place that is empty


class _State(NamedTuple):
    best: Guess  # as it was fitted
    guesses: Guess  # a stack of those from the best; a score is infinite once it has been tried
    tried: _Tried
    fits: Int[Array, ""]
    is_open: Bool[Array, ""]

    @classmethod
    def at(cls, start: Guess, fits: Int[Array, ""], is_open: bool) -> "_State":
        """Return the state in which nothing has been tried, and `start` is next."""
        zero, count = jnp.zeros_like(start.score), guess_count(start.mask)
        stacked = lambda x, count: jnp.broadcast_to(x, (count, *x.shape))
        guesses = jax.tree.map(lambda x: stacked(x, count), start._replace(score=zero))
        tried = _Tried(stacked(start.mask, _MOST_FITS), stacked(zero + jnp.nan, _MOST_FITS))
        return cls(start._replace(score=zero + jnp.inf), guesses, tried, fits, jnp.array(is_open))

    @property
    def promise(self) -> Float[Array, ""]:
        """By so much the best guess is expected to beat the best fit."""
        return self.best.score - self.guesses.score.min()


def first_point(problem: Problem) -> Point:
    """Return the problem's start, with states that follow the data."""
    gaps = _gaps(problem, jnp.array(True))
    return MultipleShooting().trajectory(problem, problem.start(), gaps, jnp.int32(BRIEF)).point


def best_mask(problem: Problem, offer: Offer, start: Point, is_wanted: Bool[Array, ""]) -> Choice:
    """Return the best law that the search finds. In `problem`, all that is on offer is free."""
    with jax.default_matmul_precision("highest"):
        judge = Judge.of(problem, offer, start.states)
        problem = _tethered(judge.blurred(problem), start)
        start = start._replace(levels=problem.noise.levels)
        dense = Guess(jnp.asarray(offer.optional | offer.required), start, problem.scale[0])
        going = lambda now: is_wanted & (now.promise > -TIE) & (now.fits < _MOST_FITS)
        advance = lambda now: _advanced(problem, judge, now)
        end = lax.while_loop(going, advance, _State.at(dense, jnp.int32(0), True))
        return _concluded(problem, judge, end)


def _tethered(problem: Problem, start: Point) -> Problem:
    """Return the problem with a weak prior on the initial states.

    One that was not measured could else run off, and so excuse any first interval.
    """
    prior = Prior(start.unknowns.per_run, problem.size[None] ** -2)
    return dataclasses.replace(problem, layout=dataclasses.replace(problem.layout, run_prior=prior))


def _advanced(problem: Problem, judge: Judge, state: _State) -> _State:
    """Return the state after a fit of the best guess."""
    guess = jax.tree.map(lambda x: x[jnp.argmin(state.guesses.score)], state.guesses)
    problem, is_dense = problem.following(guess.point), state.fits == 0
    # With open gaps a state may be below zero, which some kinds of noise do not allow.
    is_rough = state.is_open & any(x.is_positive for x in problem.noise.distributions)
    problem = dataclasses.replace(problem, noise=problem.noise.standing_in(is_rough))
    fit = _fitted(problem, judge, guess, state)
    vicinity = Vicinity.of(problem, judge, fit)
    score = judge.score(problem, guess.mask, fit.point, vicinity.misfit(0.0))
    # The law with all terms only leads the way. With closed gaps, the states must be a solution.
    is_scored = ~is_dense & jnp.where(state.is_open, jnp.isfinite(fit.objective), fit.is_solution)
    score = jnp.where(is_scored, score, jnp.inf)
    is_best = is_dense | (score < state.best.score)
    best = choose(is_best, Guess(guess.mask, fit.point, score), state.best)
    guesses = lax.cond(is_best, lambda: vicinity.guesses(guess.mask), lambda: state.guesses)

    entry = _Tried(guess.mask, jnp.where(is_dense, jnp.nan, score))
    tried = jax.tree.map(lambda all_, new: all_.at[state.fits].set(new), state.tried, entry)
    is_tried = _are_same(guesses.mask, tried.masks) & ~jnp.isnan(tried.scores)[None]
    guesses = guesses._replace(score=jnp.where(is_tried.any(1), jnp.inf, guesses.score))
    state = _State(best, guesses, tried, state.fits + 1, state.is_open)
    closes = state.is_open & ~((state.promise > 0) & (state.fits < _MOST_OPEN_FITS))
    closed = _State.at(best, state.fits, False)
    # Without a sparse law to close them on, the search has failed.
    closed = closed._replace(fits=jnp.where(jnp.isinf(best.score), _MOST_FITS, state.fits))
    return choose(closes, closed, state)


def _fitted(problem: Problem, judge: Judge, guess: Guess, state: _State) -> Fit:
    shared, gaps = guess.point.unknowns.shared, _gaps(problem, state.is_open)
    strengths = among_unknowns(judge.sizes * judge.offer.optional, problem, 0) * problem.layout.unit
    ridge = Prior(jnp.zeros_like(shared), (state.fits == 0) * _RIDGE * strengths**2)
    layout = problem.layout.freeing(among_unknowns(guess.mask, problem, True))
    problem = dataclasses.replace(problem, layout=dataclasses.replace(layout, prior=ridge))
    descent = Descent(_TOLERANCE, gaps, gaps.width, accuracy=COARSE, max_substeps=BRIEF)
    steps = jnp.int32(_MOST_STEPS)
    return descent.minimise(problem, MultipleShooting(), guess.point, steps, History.empty())


def _gaps(problem: Problem, is_open: Bool[Array, ""]) -> Gaps:
    width = is_open.astype(problem.scale.dtype)
    return Gaps(width, jnp.ones_like(width))


def _concluded(problem: Problem, judge: Judge, state: _State) -> Choice:
    """Return the best law, with the evidence of all masks that were fitted or guessed from it."""
    best, tried, guesses = state.best, state.tried, state.guesses
    masks = jnp.concatenate([tried.masks, guesses.mask])
    scores = jnp.nan_to_num(jnp.append(tried.scores, guesses.score), nan=jnp.inf, posinf=jnp.inf)
    is_repeated = jnp.tril(_are_same(masks, masks) & jnp.isfinite(scores)[None], -1).any(1)
    behind = jnp.where(is_repeated, jnp.inf, scores - best.score)[:, None, None]
    probability = jnp.sum(masks * jax.nn.softmax(-behind / 2, 0), 0)
    support = jnp.where(masks, jnp.inf, behind).min(0)
    evidence = (jnp.where(best.mask, x, 0) for x in (probability, support))
    comparison = Verdict.at(problem, best.point).comparison
    charges = [judge.charge(x, 0 * judge.sizes) for x in (best.mask, judge.offer.required)]
    charge = charges[0] - charges[1]
    lack = lack_in(problem, comparison, charge, jnp.isfinite(best.score))
    return Choice._make([*best, *evidence, lack])


def _are_same(
    first: Bool[Array, "a n terms"], second: Bool[Array, "b n terms"]
) -> Bool[Array, "a b"]:
    return jnp.all(first[:, None] == second[None], (2, 3))
