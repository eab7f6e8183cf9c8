"""Starts that no regression can propose: the first laws, other noise, and hidden components."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from .candidate import Candidate, Law, Numbers, Summand, constants_for, slopes_of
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
# A component that only gets doses is first taken to empty within so many typical intervals.
_EMPTIED = 3.0

States = Float[np.ndarray, "knots n"]


def first_laws(frame: Frame) -> Iterator[Trial]:
    """Yield the law with no term, and those with all terms up to the highest feasible degrees."""
    data, scope = frame.recording, frame.scope
    on_offer = [x for x in scope.optional if x.equation < len(data.scale) and not x.term.changes]
    laws = ([x for x in on_offer if x.term.degree <= k] for k in (3, 2, 1))
    feasible = [law for law in laws if len(law) <= min(_DENSE, frame.count / 4)] or [[]]
    stored, outflows = _depots(frame)
    smoothed = np.hstack([data.smooth, stored])
    smooth = Noise.smoothers(data, _process(frame, smoothed, ()))
    # A smoother takes fast motion for noise, so one start believes the samples instead. Their
    # errors would mislead the highest degree.
    samples = np.hstack([np.where(data.measured, data.ys, data.smooth), stored])
    raw = smooth._replace(variances=frame.blur, process=_process(frame, samples, ()) / _DISTURBED)
    starts = [(law, smoothed, smooth) for law in ([], feasible[0])[: 1 + bool(feasible[0])]]
    starts.append((feasible[:2][-1], samples, raw))
    for origin, (law, states, noise) in enumerate(starts):
        given = dict.fromkeys(law, 0.0) | outflows
        yield _start(frame, (), Numbers(given, {}), states, noise)._replace(origin=origin)


def toggled(frame: Frame, trial: Trial) -> Trial:
    """Return the same law without its process noise, or with some."""
    data, candidate = frame.recording, trial.candidate
    other = _disturbed(trial, diffuses=not candidate.diffuses)
    if candidate.diffuses:
        return other._replace(noise=trial.noise._replace(process=0 * trial.noise.process))
    states = np.hstack([data.smooth, trial.states[:, len(data.scale) :]])
    noise = Noise.smoothers(data, _process(frame, states, candidate.anchors))
    return other._replace(states=states, noise=noise)


def varied(frame: Frame, trial: Trial) -> Trial:
    """Return the same law with runs that are alike, or that differ and have no process noise."""
    other = _disturbed(trial, varies=not trial.candidate.varies)
    if trial.candidate.varies:
        return other
    data = frame.recording
    states = np.hstack([data.smooth, trial.states[:, len(data.scale) :]])
    return other._replace(states=states, noise=Noise.smoothers(data, 0 * trial.noise.process))


def _disturbed(trial: Trial, diffuses: bool = False, varies: bool = False) -> Trial:
    candidate = trial.candidate._replace(diffuses=diffuses, varies=varies)
    return trial._replace(candidate=candidate, numbers=trial.numbers._replace(effects={}))


def with_hidden(frame: Frame, trial: Trial) -> Iterator[Trial]:
    """Yield starts at which a new component makes up the slope of another, through an anchor."""
    data, (law, anchors, *_), scope = frame.recording, trial.candidate, frame.larger.scope
    states = np.hstack([data.smooth, trial.states[:, len(data.scale) :]])
    slopes = np.hstack([data.slopes, _slopes(data, states)[:, len(data.scale) :]])
    for anchor in _anchors(frame, trial):
        row, own = anchor.equation, (*anchors, anchor)
        kept = {x: trial.numbers.coefficients[x] for x in law if x.equation != row}
        known = Numbers({anchor: 1.0, **scope.required}, trial.numbers.constants)
        rest, gain = _linear_part(data, known, states, row)
        scarce = _SCARCE**2 * np.mean(gain**2) * (np.ptp(gain) > _SCARCE * np.abs(gain).max())
        hidden = np.nan_to_num(gain * (slopes[:, row] - rest) / (gain**2 + scarce))
        longer = np.column_stack([states, hidden])
        noise = Noise.smoothers(data, _process(frame.larger, longer, own))
        yield _start(frame.larger, own, trial.numbers._replace(coefficients=kept), longer, noise)


def without_hidden(frame: Frame, trial: Trial) -> Iterator[Trial]:
    """Yield the law without its last hidden component, and without all terms that have it."""
    (law, anchors, *_), last = trial.candidate, frame.size - 1
    kept = tuple(x for x in law if last not in x.components)
    states = trial.states[:, :last]
    noise = trial.noise._replace(process=_process(frame, states, anchors[:-1]))
    coefficients, constants, *_ = trial.numbers
    numbers = Numbers({x: coefficients[x] for x in kept}, constants_for(kept, constants))
    yield Trial(Candidate(kept, anchors[:-1], True), numbers, states, noise, origin=anchors)


def _start(frame: Frame, anchors: Law, numbers: Numbers, states: States, noise: Noise) -> Trial:
    """Return the trial with these terms, all that they require, and process noise."""
    scope = frame.scope
    given = {**scope.required, **numbers.coefficients}
    law = tuple(sorted(scope.completed(given, ()) - (set(anchors) - scope.required.keys())))
    numbers = Numbers({x: given.get(x, 0.0) for x in law}, constants_for(law, numbers.constants))
    return Trial(Candidate(law, anchors, True), numbers, states, noise)


def _anchors(frame: Frame, trial: Trial) -> Iterable[Summand]:
    """Return the terms through which a new component may act.

    One that is known comes first. Else the component is a slope, or the rate per head of an amount.
    Failing that, any term on offer serves that is linear in it.
    """
    scope, new, anchors = frame.larger.scope, frame.size, trial.candidate.anchors
    if known := [x for x in scope.required if x.equation != new and new in x.term.variables]:
        return known[:1]
    unseen = [np.inf] * (new - len(frame.recording.scale))
    misses = np.append(trial.noise.variances.mean(0), unseen) + trial.noise.process
    free = scope.terms.keys() - {new, *(anchor.equation for anchor in anchors)}
    suspects = sorted(free, key=lambda row: -misses[row])[:_SUSPECTS]
    usual = [
        Summand(row, Term(monomial))
        for row in suspects
        for monomial in [(new,), (row, new)][: 1 + (row in frame.amounts)]
    ]
    linear = (x for x in scope.optional if x.equation in free and x.term.monomial.count(new) == 1)
    plain = sorted((x for x in linear if not x.term.changes), key=lambda x: x.term.degree)
    return list(filter(scope.offers, usual)) or plain[:_SUSPECTS]


def _linear_part(
    data: Recording, numbers: Numbers, states: States, row: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return one equation's slope where a new component is zero, and its gain where that is one."""
    numbers = numbers._replace(constants=constants_for([*numbers.coefficients], numbers.constants))
    field, shape = slopes_of(Candidate(()), numbers), (states.shape[1] + 1, len(states))
    drivers = data.drivers(0 * data.length, np.s_[:])
    zero, one = (field([*states.T, x, *drivers], shape)[row] for x in (0.0, 1.0))
    return zero, one - zero


def _depots(frame: Frame) -> tuple[States, dict[Summand, float]]:
    """Return a first course of the components that only get doses, and their first terms."""
    data, columns = frame.recording, len(frame.recording.scale)
    rate = 1 / (_EMPTIED * np.median(data.length[data.length > 0]))
    states = np.zeros_like(data.doses[:, columns:])
    for k in np.flatnonzero(data.goes_on) if states.size else ():
        states[k + 1] = (states[k] + data.doses[k, columns:]) * np.exp(-rate * data.length[k])
    terms = {}
    for depot in range(columns, frame.size):
        own = [
            x for x in frame.scope.optional if x.term.monomial == (depot,) and not x.term.formulas
        ]
        terms |= {x: 0.0 for x in own if x.equation < columns and not x.term.changes}
        if not any(x.equation == depot for x in frame.scope.required):
            drains = [x for x in own if dict(x.changes).get(depot) == (-1 if x.term.changes else 1)]
            terms |= {x: -rate / dict(x.changes)[depot] / len(drains) for x in drains}
    return states, terms


def _process(frame: Frame, states: States, anchors: Law) -> Float[np.ndarray, " n"]:
    """Return a start for the process noise. A depot has none, nor has an anchor's equation."""
    data = frame.recording
    found = _DISTURBED * np.mean(
        (data.changes(states) / data.scale_with(states))[data.goes_on] ** 2, 0
    )
    found[[anchor.equation for anchor in anchors]] = 0
    found[len(data.scale) : data.doses.shape[1]] = 0
    return found


def _slopes(data: Recording, states: States) -> States:
    rise, run = (x + np.roll(x, 1, 0) for x in (data.changes(states), data.length))
    return rise / np.where(run > 0, run, np.inf)[:, None]
