"""Starts that no regression can propose: the first laws, other noise, and hidden components."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .candidate import Candidate, Law, Numbers, Summand, factors_of
from .fit import Trial
from .frame import Frame
from .grammar import Term
from .noise import Noise
from .recording import Recording

# The dense law has at most so many terms, and at most one for every four samples.
_DENSE = 100
# Process noise starts at this share of the variance of a state's change over an interval.
_DISTURBED = 0.1
# Where an amount is below this share of its usual size, its rate per head says little.
_SCARCE = 0.1
# A hidden component is tried in so many equations, of those that the law misses most.
_SUSPECTS = 3


def first_laws(frame: Frame) -> Iterator[Trial]:
    """Yield the law with no term, and those with all terms up to the highest feasible degrees."""
    data = frame.recording
    summands = sorted(
        itertools.starmap(Summand, itertools.product(range(frame.size), frame.monomials))
    )
    laws = (tuple(x for x in summands if len(x.term.monomial) <= k) for k in (3, 2, 1))
    feasible = [law for law in laws if len(law) <= min(_DENSE, frame.count / 4)] or [()]
    smooth = Noise.smoothers(data, _process(data, data.smooth, ()))
    # A smoother takes fast motion for noise, so one start believes the samples instead. Their
    # errors would mislead the highest degree.
    samples = np.where(data.measured, data.ys, data.smooth)
    raw = smooth._replace(variances=frame.blur, process=_process(data, samples, ()) / _DISTURBED)
    starts = [(law, data.smooth, smooth) for law in ((), feasible[0])]
    starts.append((feasible[:2][-1], samples, raw))
    for origin, (law, states, noise) in enumerate(starts):
        numbers = Numbers(dict.fromkeys(law, 0.0), {})
        yield Trial(Candidate(law, (), True), numbers, states, noise, origin=origin)


def toggled(frame: Frame, trial: Trial) -> Trial:
    """Return the same law without its process noise, or with some."""
    data, candidate = frame.recording, trial.candidate
    other = trial._replace(candidate=candidate._replace(diffuses=not candidate.diffuses))
    if candidate.diffuses:
        return other._replace(noise=trial.noise._replace(process=0 * trial.noise.process))
    states = np.hstack([data.smooth, trial.states[:, len(data.scale) :]])
    noise = Noise.smoothers(data, _process(data, states, candidate.anchors))
    return other._replace(states=states, noise=noise)


def with_hidden(frame: Frame, trial: Trial) -> Iterator[Trial]:
    """Yield starts at which a new component is the slope of another, or its rate per head."""
    data, (law, anchors, _), new = frame.recording, trial.candidate, frame.size
    states = np.hstack([data.smooth, trial.states[:, len(data.scale) :]])
    slopes = np.hstack([data.slopes, _slopes(data, states)[:, len(data.scale) :]])
    misses = np.append(trial.noise.variances.mean(0), [np.inf] * len(anchors)) + trial.noise.process
    free = set(range(frame.size)) - {anchor.equation for anchor in anchors}
    suspects = sorted(free, key=lambda row: -misses[row])[:_SUSPECTS]
    for row, per_head in itertools.product(suspects, (False, True)):
        if per_head and row not in frame.amounts:
            continue
        gain = states[:, row] if per_head else np.ones(len(states))
        hidden = gain * slopes[:, row] / (gain**2 + per_head * _SCARCE**2 * np.mean(gain**2))
        kept = tuple(x for x in law if x.equation != row)
        own = (*anchors, Summand(row, Term((row, new) if per_head else (new,))))
        longer = np.column_stack([states, hidden])
        noise = Noise.smoothers(data, _process(data, longer, own))
        yield Trial(Candidate(kept, own, True), _numbers_for(kept, trial), longer, noise)


def without_hidden(frame: Frame, trial: Trial) -> Iterator[Trial]:
    """Yield the law without its last hidden component, and without all terms that have it."""
    (law, anchors, _), last = trial.candidate, frame.size - 1
    kept = tuple(x for x in law if last not in {x.equation, *x.term.variables})
    states = trial.states[:, :last]
    noise = trial.noise._replace(process=_process(frame.recording, states, anchors[:-1]))
    candidate = Candidate(kept, anchors[:-1], True)
    yield Trial(candidate, _numbers_for(kept, trial), states, noise, origin=anchors)


def _numbers_for(part: Law, trial: Trial) -> Numbers:
    coefficients, constants, _ = trial.numbers
    return Numbers({x: coefficients[x] for x in part}, {x: constants[x] for x in factors_of(part)})


def _process(data: Recording, states: np.ndarray, anchors: Law) -> Float[np.ndarray, " n"]:
    """Return a start for the process noise. An equation with an anchor has none."""
    scale = data.scale_with(states)
    found = _DISTURBED * np.mean((np.diff(states, axis=0) / scale)[data.goes_on[:-1]] ** 2, 0)
    found[[anchor.equation for anchor in anchors]] = 0
    return found


def _slopes(data: Recording, states: np.ndarray) -> Float[np.ndarray, "knots n"]:
    changes = (np.roll(states, -1, 0) - states) * data.goes_on[:, None]
    rise, run = (x + np.roll(x, 1, 0) for x in (changes, data.length))
    return rise / np.where(run > 0, run, np.inf)[:, None]
