"""The search: it makes the most promising move, fits what that proposes, and begins again."""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .candidate import Candidate, factors_of
from .edits import edited, swapped
from .fit import Trial, fitted
from .frame import Frame
from .grammar import TIME
from .prior import TIE
from .proposer import TRUST, Proposer, ranked
from .regrowth import regrown
from .seeds import first_laws, toggled, varied, with_hidden, without_hidden

# The search ends when every move that is left would be later than this.
_PATIENCE = 6.5
# The patience falls by one with so much work, which takes about half a minute on one core.
_WORK = 4e5
# A move on any recording counts as if that had so many more knots.
_OVERHEAD = 1000
# This is its patience with candidates that only lead the way.
_BRIEF = 4.0
# With each move, a new line keeps this share of its exemption from the distance to the best.
_YOUTH = 0.7
# A gain makes up for at most this share of the moves that led to it.
_RENEWAL = 0.8
# Of a move's guesses, so many are fitted for each weight on their misfit.
_FITTED = 3
# A candidate is fitted only while it is expected within so much of the best of its kind.
_MARGIN = 12.0


class Move(NamedTuple):
    make: Callable[[Frame, Trial], Iterable[Trial]]
    delay: float  # by so much it is put off at first, and again whenever it brings nothing
    applies: Callable[[Frame, Trial], bool] = lambda frame, trial: True
    guesses: bool = True  # whether what it makes has an expected score


def leaves_pattern(trial: Trial) -> bool:
    return bool(trial.pattern.evidence > 2 * TIE)


def _is_lacking(frame: Frame, trial: Trial) -> bool:
    """Return whether the law leaves a pattern, or explains it by a cause outside."""
    is_forced = any(x.variable == TIME for x in factors_of(trial.candidate.law))
    return trial.candidate.diffuses or is_forced or leaves_pattern(trial)


def _may_vary(frame: Frame, trial: Trial) -> bool:
    return bool(trial.candidate.law) and (trial.candidate.varies or _is_lacking(frame, trial))


def _with_functions(proposer: Proposer) -> list[Trial]:
    return regrown(proposer, with_functions=True) + swapped(proposer)


def _has_grammar(frame: Frame, trial: Trial) -> bool:
    return frame.scope.has_functions


TOGGLE = Move(lambda *x: [toggled(*x)], 1.0, _is_lacking, guesses=False)
VARY = Move(lambda *x: [varied(*x)], 1.0, _may_vary, guesses=False)
TERMS = Move(lambda *x: regrown(Proposer(*x), with_functions=False), 1.3)
EDIT = Move(lambda *x: edited(Proposer(*x)), 1.4)
FUNCTIONS = Move(lambda *x: _with_functions(Proposer(*x)), 2.4, _has_grammar)
HIDDEN = Move(with_hidden, 2.6, _is_lacking, guesses=False)
UNHIDE = Move(without_hidden, 2.6, guesses=False)


class Goal(NamedTuple):
    """Which candidates are answers."""

    hidden: range = range(1)  # the numbers of hidden components
    diffuses: bool | None = None
    may_vary: bool = False  # whether the runs may have coefficients of their own


class Search:
    """A *line* is the trials with the same anchors, or without any, those from the same seed.

    Within a line, trials of one *kind* are disturbed alike: by process noise, by differences
    between the runs, or not at all.

    A move from a trial is the later, the further the trial is from the best, and the more often
    that move has been made in vain for its kind. So each kind is pursued while it improves.
    """

    def __init__(
        self, frame: Frame, deadline: float = math.inf, show: Callable[[Trial], None] | None = None
    ):
        """After each fit, `show` gets the best trial so far."""
        self._first, self._deadline, self._show = frame, deadline, show
        self._moves, self._hidden = [TOGGLE, TERMS, EDIT, FUNCTIONS], range(1)
        self.timed_out = False
        self.trials: dict[Candidate, Trial] = {}
        self._made: set[tuple[Candidate, Move]] = set()
        self._wear: dict[tuple[tuple, Move], float] = defaultdict(float)
        self._age: Counter[tuple] = Counter()  # the moves that were made in each line

    def run(self, goal: Goal) -> list[Trial]:
        """Return all answers, the best first.

        Candidates with too few components, or with other noise, lead the way to them. The first
        sparse laws are fitted whatever the deadline.
        """
        self._moves += [VARY] * goal.may_vary
        with np.errstate(all="ignore"):
            self._begin(first_laws(self._first), TERMS)
            for count in range(1, goal.hidden.start + 1):
                self._explore(_BRIEF)
                best, self._hidden = ranked(self.trials.values())[0], range(count, count + 1)
                if not (starts := list(with_hidden(self._frame(best), best))):
                    raise ValueError(
                        "Nothing on offer lets a hidden component act on what was measured. Give "
                        f"the ansatz a term that is linear in each, such as z{count}."
                    )
                self._begin(starts, TERMS)
            self._hidden = goal.hidden
            self._explore(_PATIENCE)
            if goal.diffuses is not None:
                self._moves, self._hidden = [x for x in self._moves if x is not TOGGLE], range(0)
                self._begin(self._with_noise(goal.diffuses))
                self._explore(_PATIENCE)
        trials = ranked(self.trials.values())
        return [x for x in trials if not _only_leads(x)] or trials

    def _frame(self, trial: Trial) -> Frame:
        return self._first.holding(trial.candidate)

    def _begin(self, starts: Iterable[Trial], move: Move | None = None) -> None:
        """Put these in the place of all trials, and make a move from the best."""
        trials = [fitted(self._frame(x), x) for x in starts]
        self.trials = {}
        for trial in trials:
            self._keep(trial)
        self._made.clear()
        self._wear.clear()
        if not self.trials:
            raise ValueError(
                "No first law could be fitted to these data. Check that the known parts and the "
                "terms on offer have moderate values there."
            )
        if move:
            self._make(ranked(self.trials.values())[0], move, math.inf)

    def _with_noise(self, diffuses: bool) -> Iterator[Trial]:
        """Yield the best few trials of each kind, with process noise or without."""
        for kind in (False, True):
            own = [x for x in ranked(self.trials.values()) if x.candidate.diffuses == kind]
            for trial in own[:_FITTED]:
                yield trial if kind == diffuses else toggled(self._frame(trial), trial)

    def _explore(self, patience: float) -> None:
        work = 0.0
        while task := self._next(patience - work / _WORK):
            if time.monotonic() > self._deadline:
                self.timed_out = True
                return
            trial, move = task
            self._make(trial, move, self._deadline)
            knots, size = trial.states.shape
            work += move.guesses * move.delay**2 * (knots + _OVERHEAD) * size

    def _next(self, patience: float) -> tuple[Trial, Move] | None:
        trials, leads = ranked(self.trials.values()), {}
        found, least = None, patience
        for trial in trials:
            anchors, line = trial.candidate.anchors, _line(trial)
            lead, maturity = leads.setdefault(line, trial.score), 1 - _YOUTH ** self._age[line]
            distance = _far(trial.score - lead) + maturity * _far(lead - trials[0].score)
            moves = list(self._moves)
            moves += [HIDDEN] * (len(anchors) + 1 in self._hidden and trial is trials[0])
            moves += [UNHIDE] * (len(anchors) - 1 in self._hidden and trial is trials[0])
            for move in moves if distance < least else ():
                lateness = distance + move.delay * (1 + self._wear[_kind(trial), move])
                is_new = (trial.candidate, move) not in self._made
                if lateness < least and is_new and move.applies(self._frame(trial), trial):
                    found, least = (trial, move), lateness
        return found

    def _make(self, trial: Trial, move: Move, deadline: float) -> None:
        self._made.add((trial.candidate, move))
        self._wear[_kind(trial), move] += 1
        self._age[_line(trial)] += move.guesses
        try:
            starts = list(move.make(self._frame(trial), trial))
        except np.linalg.LinAlgError:  # the trial's last step has led to where nothing is finite
            return
        if move.guesses and starts and (met := self.trials.get(ranked(starts)[0].candidate)):
            trial = self._join(trial, met)
            starts = [x._replace(origin=trial.origin) for x in starts]
        for start in self._promising(trial, starts) if move.guesses else starts:
            if time.monotonic() > deadline:
                self.timed_out = True
                return
            if move in (TOGGLE, VARY) and not (trial.candidate.diffuses and move is VARY):
                self._made.add((start.candidate, move))  # that would lead straight back
            self._keep(fitted(self._frame(start), start, self._lead(start) + _MARGIN))

    def _join(self, trial: Trial, met: Trial) -> Trial:
        """Make the trial's line part of one that it has run into, and return the trial."""
        joined = lambda x: x._replace(origin=met.origin) if _line(x) == _line(trial) else x
        self.trials = {candidate: joined(x) for candidate, x in self.trials.items()}
        return joined(trial)

    def _promising(self, parent: Trial, guesses: list[Trial]) -> Iterator[Trial]:
        for trust in TRUST:
            new: dict[Candidate, Trial] = {}
            for guess in ranked(guesses, trust):
                if guess.candidate not in self.trials and len(new) < _FITTED:
                    new.setdefault(guess.candidate, guess)
            for guess in new.values():
                expected = guess.score + (trust - 1) * (guess.misfit - parent.misfit)
                if expected < self._lead(parent) + _MARGIN:
                    yield guess

    def _keep(self, trial: Trial) -> None:
        known, gain = self.trials.get(trial.candidate), self._lead(trial) - trial.score
        if trial.score < (known.score if known else math.inf):
            self.trials[trial.candidate] = trial
        if self._show and self.trials:
            self._show(min(self.trials.values(), key=lambda x: x.score))
        # What a kind gains of its distance from the best makes up for the moves that were made.
        if 0 < gain < math.inf:
            behind = trial.score - min(x.score for x in self.trials.values())
            for kind, move in self._wear:
                if kind == _kind(trial) and move not in (HIDDEN, UNHIDE):
                    self._wear[kind, move] *= 1 - _RENEWAL * gain / (gain + TIE + behind)

    def _lead(self, trial: Trial) -> float:
        """Return the best score of this trial's kind."""
        own = (x.score for x in self.trials.values() if _kind(x) == _kind(trial))
        return min(own, default=math.inf)


def _only_leads(trial: Trial) -> bool:
    """Return whether it has a law, but a hidden component that only process noise moves."""
    (law, anchors, diffuses, _), size = trial.candidate, trial.states.shape[1]
    moved = {x.equation for x in (*law, *anchors)}
    return diffuses and bool(law) and not moved >= set(range(size - len(anchors), size))


def _far(gap: float) -> float:
    return math.log1p(gap / TIE)


def _line(trial: Trial) -> tuple:
    return trial.candidate.anchors, None if trial.candidate.anchors else trial.origin


def _kind(trial: Trial) -> tuple:
    return _line(trial), trial.candidate.diffuses, trial.candidate.varies
