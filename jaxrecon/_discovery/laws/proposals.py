"""From one fit to the laws that its surrogate expects to do better."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..charges import SHARED
from .beam import Choice, Dictionary, grow
from .grammar import Constants, Factor, Powers, Term, factor_values, term_values, values_on_grids
from .law import Law, Numbers, Summand, factors_of, in_order, with_factors
from .offers import is_canonical, replacements, terms_for, unused_copy, variables_for, variations
from .spelling import plainest
from .surrogate import Surrogate

# Empirical. So many sets have their constants tuned: of the best, and of the best of each size. A
# small set may look worse than it is, because its constants lie between the points of their grid.
_TUNED, _TUNED_OF_A_SIZE = 10, 8
_ON_GRID = 0.3  # for the same reason, the cost counts for only this share until they are tuned
_EXCHANGES = 2  # other forms with each number of constants that are tried in place of a factor


class Guess(NamedTuple):
    law: Law
    numbers: Numbers
    score: float  # by the surrogate, up to a constant


class Neighbourhood:
    """The laws near `law`, scored by a surrogate with its noise level estimated afresh."""

    def __init__(
        self, surrogate: Surrogate, law: Law, constants: Constants, heat: float, floor: float
    ):
        """`heat` is the search's temperature, and `floor` the least variance of a residual."""
        self.surrogate, self.frame = surrogate, surrogate.frame
        self.law, self.constants = law, constants
        self.weight, self.least_cost = surrogate.count / heat, surrogate.count * floor
        self.here = self.guess(law, constants)

    def guess(
        self, summands: Iterable[Summand], constants: Constants, tuning: Iterable[Factor] = ()
    ) -> Guess:
        """With the constants of the factors in `tuning` at their best."""
        summands = tuple(dict.fromkeys(summands))
        tuning = [factor for factor in factors_of(summands) if factor in set(tuning)]
        constants = self.surrogate.tuned(summands, constants, tuning)
        numbers = self.surrogate.solved(summands, constants).numbers
        law, constants = in_order(*plainest(summands, numbers, self.surrogate.variables))
        cost, numbers = self.surrogate.solved(law, constants)
        return Guess(law, numbers, float(self.misfit(cost)) + self.frame.charge(law))

    def misfit(self, cost: Any) -> Any:
        """The part of a score that comes from the surrogate's sum of squares, or from several."""
        return self.weight * np.log(np.where(np.isnan(cost), np.inf, cost).clip(self.least_cost))

    def regrown(self, equation: int) -> list[Guess]:
        """With this equation found anew, the best first."""
        others = [summand for summand in self.law if summand.equation != equation]
        terms = terms_for(equation, self.law, self.frame, self.surrogate.ranges)
        grids = self.surrogate.ranges.grids(terms)
        grids |= {factor: values[None] for factor, values in self.constants.items()}
        dictionary = self._dictionary(equation, terms, grids)
        basis = self.surrogate.basis(others, self.constants)
        beyond = lambda rows: rows - (rows @ basis) @ basis.T
        dictionary = dictionary._replace(columns=beyond(dictionary.columns))
        target, weight = beyond(self.surrogate.target), _ON_GRID * self.weight
        choices = grow(dictionary, target, weight, self.least_cost)
        found = []
        for choice in _promising(choices):
            constants, own = dict(self.constants), []
            for term, column in zip(choice.terms, choice.columns):
                point, copies = column - dictionary.starts[term], {}
                for factor in terms[term].factors:
                    is_new = factor not in self.constants
                    copies[factor] = unused_copy(factor, list(constants)) if is_new else factor
                    constants[copies[factor]] = grids[factor][point % len(grids[factor])]
                own.append(with_factors(Summand(equation, terms[term]), copies))
            found.append(self.guess([*others, *own], constants, factors_of(own)))
        return best_first(found)

    def varied(self) -> list[Guess]:
        """With a term fewer, a factor varied, or the constants of two terms shared or parted."""
        everything = factors_of(self.law)
        fewer = ([x for x in self.law if x != gone] for gone in self.law)
        found = [self.guess(law, self.constants, everything) for law in fewer]
        for law, constants in (*self._variations(), *self._exchanges(), *self._sharings()):
            if all(is_canonical(term) for _, term in law):
                found.append(self.guess(law, constants, factors_of(law)))
        return best_first(found)

    def combined(self, guesses: Sequence[tuple[int, Guess]]) -> list[Guess]:
        """With each of these equations from its own guess. Like factors may share constants."""
        taken = {equation for equation, _ in guesses}
        summands = [summand for summand in self.law if summand.equation not in taken]
        constants = dict(self.constants)
        for equation, (law, numbers, _) in guesses:
            own, copies = [summand for summand in law if summand.equation == equation], {}
            for factor in factors_of(own):
                copies[factor] = unused_copy(factor, list(constants))
                constants[copies[factor]] = numbers.constants[factor]
            summands += [with_factors(summand, copies) for summand in own]
        found = [self.guess(summands, constants, factors_of(summands))]
        while shared := [
            self.guess(law, found[-1].numbers.constants, factors_of(law))
            for law in _merged(found[-1].law)
        ]:
            found.append(best_first(shared)[0])
        return best_first(found)

    def mirrored(self, equation: int, guess: Guess) -> list[Guess]:
        """With the new terms of this equation also in those that shared its old ones."""
        terms_in = lambda law, row: {x.term for x in law if x.equation == row}
        old, new, law = terms_in(self.law, equation), terms_in(guess.law, equation), set(guess.law)
        for row in set(self.frame.sought) - {equation}:
            if (gone := old & terms_in(self.law, row) - new) and terms_in(guess.law, row) >= gone:
                law -= {Summand(row, term) for term in gone}
                law |= {Summand(row, term) for term in new - old}
        is_new = law != set(guess.law)
        return [self.guess(sorted(law), guess.numbers.constants, factors_of(law))] if is_new else []

    def _dictionary(
        self, equation: int, terms: Sequence[Term], grids: dict[Factor, np.ndarray]
    ) -> Dictionary:
        frame, rows = self.frame, values_on_grids(terms, self.surrogate.variables, grids)
        elsewhere = [summand for summand in self.law if summand.equation != equation]
        paid = set(factors_of(elsewhere))
        repeated = {x.term for x in elsewhere if frame.kind(x).is_nonlinear}
        own = {x: 0.0 if x in paid else frame.factor_charge(x) for x in grids}
        charges = [
            frame.summand_charge(Summand(equation, term))
            + sum(own[factor] for factor in term.factors)
            + SHARED * (term in repeated)
            for term in terms
        ]
        return Dictionary(
            columns=self.surrogate.columns(equation, np.concatenate(rows)),
            starts=np.cumsum([0, *map(len, rows[:-1])]),
            charges=np.array(charges),
            has_factor=np.array([bool(term.factors) for term in terms]),
            present=len(self.law) - len(elsewhere),
        )

    def _variations(self) -> Iterator[tuple[list[Summand], Constants]]:
        present, ranges = factors_of(self.law), self.surrogate.ranges
        for factor in present:
            rows = {summand.equation for summand in self.law if factor in summand.term.factors}
            near = variables_for(rows, self.law, self.frame)
            for other, grid in variations(factor, self.constants[factor], ranges, near):
                other = unused_copy(other, present)
                law = [with_factors(summand, {factor: other}) for summand in self.law]
                starts = [{**self.constants, other: values} for values in grid]
                yield law, min(starts, key=lambda x: self.surrogate.solved(tuple(law), x).cost)

    def _exchanges(self) -> Iterator[tuple[list[Summand], Constants]]:
        """With a factor that terms share replaced, in all of them, by one of a similar shape."""
        present, ranges = factors_of(self.law), self.surrogate.ranges
        for factor in present:
            users = [summand for summand in self.law if factor in summand.term.factors]
            if len(users) < 2:
                continue
            shape = factor_values(factor, ranges.variables, self.constants[factor])
            found, rest = [], [summand for summand in self.law if summand not in users]
            for other, shift in replacements(factor, ranges):
                other = unused_copy(other, present)
                new = [_shifted(with_factors(x, {factor: other}), shift) for x in users]
                if all(min(term.powers) >= 0 and is_canonical(term) for _, term in new):
                    grid = ranges.grid(other)
                    shapes = np.atleast_2d(factor_values(other, ranges.variables, grid))
                    shapes = shapes * term_values(Term(shift), ranges.variables, {})
                    likeness = np.nan_to_num(abs(shapes @ shape) / np.linalg.norm(shapes, axis=1))
                    best = {other: grid[likeness.argmax()]}
                    found.append((likeness.max(), len(other.roles), [*rest, *new], best))
            # Further constants always give a closer shape, so each number of them has its best.
            for count in sorted({x[1] for x in found}):
                ranked = sorted((x for x in found if x[1] == count), key=lambda x: -x[0])
                yield from (
                    (law, {**self.constants, **own}) for *_, law, own in ranked[:_EXCHANGES]
                )

    def _sharings(self) -> Iterator[tuple[list[Summand], Constants]]:
        yield from ((law, self.constants) for law in _merged(self.law))
        present = factors_of(self.law)
        for factor in present:
            users = [summand for summand in self.law if factor in summand.term.factors]
            other = unused_copy(factor, present)
            for user in users[1:] if factor.roles else ():
                law = [with_factors(x, {factor: other}) if x == user else x for x in self.law]
                yield law, {**self.constants, other: self.constants[factor]}


def _merged(law: Law) -> Iterator[list[Summand]]:
    """With one copy of a factor in place of another."""
    for kept, gone in itertools.combinations(factors_of(law), 2):
        if kept._replace(copy=0) == gone._replace(copy=0):
            yield [with_factors(summand, {gone: kept}) for summand in law]


def _shifted(summand: Summand, shift: Powers) -> Summand:
    """Times this monomial."""
    powers = tuple(map(sum, zip(summand.term.powers, shift)))
    return summand._replace(term=summand.term._replace(powers=powers))


def _promising(choices: Sequence[Choice]) -> list[Choice]:
    ranked = sorted(choices, key=lambda choice: choice.score)
    sizes = range(len(ranked[0].terms) + 1)
    smaller = ([x for x in ranked if len(x.terms) == size][:_TUNED_OF_A_SIZE] for size in sizes)
    return list(dict.fromkeys(itertools.chain(ranked[:_TUNED], *smaller)))


def best_first(guesses: Iterable[Guess]) -> list[Guess]:
    """Each law once."""
    found: dict[Law, Guess] = {}
    for guess in sorted(guesses, key=lambda guess: guess.score):
        found.setdefault(guess.law, guess)
    return list(found.values())
