"""Large changes to a law: each equation found anew among all terms on offer."""

import itertools
from collections.abc import Iterator

import numpy as np

from . import beam
from .candidate import (
    Constants,
    Summand,
    factors_of,
    tunable,
    unknowns_of,
    unused_copy,
    with_factors,
)
from .edits import merged
from .fit import Trial
from .grammar import Term
from .ledger import echo_of, is_nonlinear
from .offers import functions_for
from .prior import PRIOR
from .proposer import TRUST, Proposer, ranked
from .ranges import Ranges, rhythms_of

# Of the beam's sets, those go on that fewer than so many others beat in both cost and charge.
_DEPTH = 4
# At most so many do, for each weight and for each number of constants on a grid.
_BEST = 6
# A set may have so many constants on a grid for that.
_MOST_LOOSE = 3
# The cost on a grid says little of the cost once tuned, so the misfit there has this weight.
_ON_GRID = 0.03


def regrown(proposer: Proposer, with_functions: bool) -> list[Trial]:
    """Return laws with one equation found anew, and with all of them."""
    ranges = _ranges(proposer) if with_functions else None
    each = {row: _regrown(proposer, row, ranges) for row in proposer.frame.scope.terms}
    found = list(itertools.chain(*each.values()))
    for trust in TRUST if len(each) > 1 else ():
        best = {row: ranked(guesses, trust)[0] for row, guesses in each.items()}
        found += _combined(proposer, best)
        found += [x for row, guess in best.items() for x in _mirrored(proposer, row, guess)]
    return found


def _regrown(proposer: Proposer, equation: int, ranges: Ranges | None) -> list[Trial]:
    law, present, regression = proposer.law, proposer.constants, proposer.regression
    scope = proposer.frame.scope
    others = [x for x in law if x.equation != equation or x in scope.required]
    terms = [x.term for x in law if x not in others] + scope.terms[equation]
    terms += [term for _, term in others if term.factors]
    terms += functions_for(equation, law, proposer.frame, ranges) if ranges else []
    terms = [x for x in dict.fromkeys(terms) if proposer.allows(Summand(equation, x))]
    if not terms:
        return [proposer.guess(law, present)]
    grids = {factor: values[None] for factor, values in present.items()}
    if ranges:
        new = {factor for term in terms for factor in term.factors} - set(grids)
        grids |= {factor: ranges.grid(factor) for factor in new}

    # The other equations may adapt their numbers, so whatever those can explain is taken out.
    basis = regression.basis(others, proposer.here.numbers)
    held = {x: proposer.here.numbers.coefficients[x] for x in others if x in scope.held}
    target = regression.target - np.array([*held.values()]) @ regression.design([*held], present)
    beyond = lambda rows: rows - (rows @ basis) @ basis.T
    rows = regression.on_grids(terms, grids)
    dictionary = beam.Dictionary(
        columns=beyond(regression.columns_of([Summand(equation, x) for x in terms], rows)),
        starts=np.cumsum([0, *map(len, rows[:-1])]),
        charges=_charges(proposer, equation, terms, others),
        present=len(law) - len(others),
        is_positive=bool(terms[0].changes),
    )
    eager = lambda cost: max(TRUST) * proposer.misfit(cost)
    choices = beam.choices(dictionary, beyond(target), eager)
    unset = lambda term: (x for x in tunable([Summand(equation, term)]) if x not in present)
    loose = [sum(len(getattr(x, "roles", [x])) for x in unset(term)) for term in terms]

    def guess(choice: beam.Choice) -> Trial:
        constants, own = dict(present), []
        for k, column in zip(choice.terms, choice.columns):
            points = {
                x: grids[x][column - dictionary.starts[k]]
                for x in terms[k].factors
                if x not in present
            }
            own += _with_own_constants([Summand(equation, terms[k])], points, constants)
        return proposer.guess([*others, *own], constants, equation)

    return list(map(guess, _worth_tuning(proposer, choices, loose)))


def _worth_tuning(
    proposer: Proposer, choices: list[beam.Choice], loose: list[int]
) -> list[beam.Choice]:
    """Return the best sets, and those that may be once their constants are off the grid.

    `loose` counts such constants for each term.
    """

    def best(among: list[beam.Choice], trust: float) -> list[beam.Choice]:
        return sorted(among, key=lambda x: trust * proposer.misfit(x.cost) + x.charge)[:_BEST]

    front = beam.front(choices, _DEPTH)
    found = [x for trust in TRUST for x in best(front, trust)]
    # A weak term shows in the pattern, which the cost foretells as if there were no blur.
    sharp = lambda x: proposer.frame.count * np.log(x.cost) + x.charge
    found += sorted(front, key=sharp)[:_BEST]
    for count in range(1, 1 + _MOST_LOOSE):
        own = [x for x in choices if sum(loose[k] for k in x.terms) == count]
        found += best(beam.front(own, _DEPTH), _ON_GRID)
    return list(dict.fromkeys(found))


def _charges(
    proposer: Proposer, equation: int, terms: list[Term], others: list[Summand]
) -> np.ndarray:
    """Return what each term would add to the charge by itself."""
    frame, paid, elsewhere = proposer.frame, set(factors_of(others)), {x.term for x in others}
    factors = {factor for term in terms for factor in term.factors} - paid
    echoes = set(map(echo_of, others))
    own = {factor: PRIOR.of_factor(frame, factor) for factor in factors}
    charge = lambda term: (
        PRIOR.of_summand(frame, Summand(equation, term))
        + sum(own.get(factor, 0) for factor in term.factors)
        + PRIOR.repeat * (term in elsewhere and is_nonlinear(term))
        + PRIOR.echo * (echo_of(Summand(equation, term)) in echoes)
    )
    return np.array([charge(term) for term in terms])


def _ranges(proposer: Proposer) -> Ranges:
    """Return them with the rhythms of the slopes and of what the law misses."""
    regression, data = proposer.regression, proposer.frame.recording
    moving = data.length > 0
    signals = np.hstack([regression.slopes, regression.errors(proposer.here)])[moving].T
    rhythms = rhythms_of(data.times[moving], signals, float(np.median(data.length[moving])))
    return Ranges(regression.course.variables, rhythms)


def _combined(proposer: Proposer, guesses: dict[int, Trial]) -> list[Trial]:
    """Return the law with each equation from its own guess. Like factors may be merged."""
    summands, constants = [], {x: proposer.constants[x] for x in unknowns_of(proposer.law)}
    for equation, guess in guesses.items():
        own = [x for x in guess.candidate.law if x.equation == equation]
        constants |= {x: guess.numbers.constants[x] for x in unknowns_of(own)}
        values = {factor: guess.numbers.constants[factor] for factor in factors_of(own)}
        summands += _with_own_constants(own, values, constants)
    found = [proposer.guess(summands, constants)]
    while laws := list(merged(found[-1].candidate.law)):
        found.append(ranked([proposer.guess(x, found[-1].numbers.constants) for x in laws])[0])
    return found


def _mirrored(proposer: Proposer, equation: int, guess: Trial) -> Iterator[Trial]:
    """Yield the guess with its new terms also in the equations that shared the old ones."""
    terms_in = lambda law, row: {x.term for x in law if x.equation == row}
    law = set(guess.candidate.law)
    old, new = terms_in(proposer.law, equation), terms_in(law, equation)
    for row in proposer.frame.scope.terms.keys() - {equation}:
        if gone := (old - new) & terms_in(law, row):
            law -= {Summand(row, term) for term in gone}
            law |= {Summand(row, term) for term in new - old}
    if law != set(guess.candidate.law) and all(map(proposer.allows, law)):
        yield proposer.guess(law, guess.numbers.constants)


def _with_own_constants(summands: list[Summand], values: Constants, taken: dict) -> list[Summand]:
    """Return the summands with an unused copy of each factor in `values`, which joins `taken`."""
    copies = {}
    for factor, own in values.items():
        copies[factor] = unused_copy(factor, list(taken))
        taken[copies[factor]] = own
    return [with_factors(summand, copies) for summand in summands]
