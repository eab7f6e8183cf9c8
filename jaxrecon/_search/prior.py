"""The charge for a candidate: minus twice the log of its prior, as its length in the grammar.

Only a balance depends on units, since its amounts must share theirs.
The charge is linear in the numbers of the `Prior`.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .candidate import Candidate, Summand, factors_of, unknowns_of
from .frame import Frame
from .grammar import FAMILIES, FREE, TIME, WAVES, Factor, Term

# A score within this of the best is like odds under 20: not enough to choose.
TIE = 6.0


class Prior(NamedTuple):
    """Each fitted number also costs the log of the number of samples, as Schwarz has it.

    `python -m bench prior` fits these numbers, and docs/benchmarks.md says which were chosen
    instead. `cancellation` is kept small, to choose between spellings of one law.
    """

    term: float = 6.5
    source: float = 4.5  # for a term that has no variable
    degree: float = 4.5  # for each degree above the first
    partner: float = 2.5  # for each variable but the equation's own, beside the choice of it
    repeat: float = -5.5  # for a nonlinear term that is also in another equation
    echo: float = -3.0  # for a term whose form, as its own equation sees it, is also in another
    idle: float = 5.0  # for an equation with no term, unless none has any
    conversion: float = -3.5  # for an amount that feeds another and itself decays
    balance: float = -4.0  # for a loss that is just what other amounts gain, beside its number
    cancellation: float = 0.5  # for the log of how far the terms of an equation exceed its slope
    drain: float = 8.0  # for a term that takes from an amount even where none is left
    function: float = 11.0  # for each factor, however many terms share it
    constant: float = 4.5  # for each constant that is fitted inside a factor
    wave: float = 9.0  # for a wave in time, an input or an amount, which can imitate any term
    hidden: float = 24.0  # for each hidden component
    mixture: float = (
        7.0  # for x' = z - a*x, which is mostly another spelling of an equation for x''
    )
    diffusion: float = 12.0  # for process noise

    def of(
        self, frame: Frame, candidate: Candidate, strengths: Mapping[Summand, float], balances: int
    ) -> float:
        """`strengths` are the sizes of the terms beside their equations' slopes, with signs."""
        law, anchors, diffuses = candidate
        factors = factors_of(law)
        unknowns = len(unknowns_of(law))
        count = len(law) + sum(len(factor.roles) for factor in factors) + unknowns
        count -= balances + len(frame.scope.held)
        # This is Hurvich and Tsai's correction, for when the numbers nearly use up the data.
        room = frame.count - count - frame.size * frame.recording.runs - 1
        found = 2 * count * (count + 1) / max(room, 0.1)
        found += sum(self.of_summand(frame, x) for x in (*law, *anchors))
        found += sum(self.of_factor(frame, x) for x in factors)
        found += (_number(frame) + self.constant) * unknowns
        terms = Counter(term for _, term in (*law, *anchors) if is_nonlinear(term))
        found += self.repeat * (terms.total() - len(terms))
        forms = {(x.equation, form_of(x)) for x in (*law, *anchors)}
        found += self.echo * (len(forms) - len({form for _, form in forms}))
        changed = {row for x in (*law, *anchors) for row, _ in x.changes}
        found += self.idle * (frame.size - len(changed)) * bool(changed)
        for summand in (x for x in law if is_supply(frame, x)):
            source = Summand(min(summand.term.variables, default=TIME), summand.term)
            is_conversion = strengths.get(source, 0) < 0 and not is_nonlinear(summand.term)
            found += self.drain if strengths[summand] < 0 else self.conversion * is_conversion
        totals = np.zeros(frame.size)
        for summand in law:
            totals[summand.equation] += abs(strengths[summand])
        found += self.cancellation * np.log1p(totals).sum()
        found += self.of_balance(frame) * balances
        slopes = (x.equation for x in anchors if len(x.term.monomial) == 1)
        found += self.mixture * sum(Summand(row, Term((row,))) in law for row in slopes)
        found += (self.hidden - _number(frame)) * len(anchors)
        return found + diffuses * (self.diffusion + _number(frame) * (frame.size - len(anchors)))

    def of_balance(self, frame: Frame) -> float:
        return self.balance - _number(frame)

    def of_summand(self, frame: Frame, summand: Summand) -> float:
        """Return its charge without those for its factors."""
        equation, term = summand
        degree, partners = term.degree, len(term.variables - {equation, TIME})
        if term.changes:  # a second product counts as a second reactant does
            degree = max(degree, 1) + max(
                len(term.monomial) + sum(dict(term.changes).values()) - 1, 0
            )
            partners = len(term.variables | summand.components) - 1
        choice = 2 * math.log(max(len(frame.variables) - 1, 1))
        shape = self.source * (not term.variables) + self.degree * max(degree - 1, 0)
        return _number(frame) + self.term + shape + partners * (self.partner + choice)

    def of_factor(self, frame: Frame, factor: Factor) -> float:
        ranks = [list(FAMILIES).index(factor.family)]
        roles = zip(FAMILIES[factor.family].roles, factor.plain)
        ranks += [role.plain.index(value) for role, value in roles if value != FREE]
        choices = sum(2 * math.log(rank + 1) for rank in ranks)
        is_wave = factor.family in WAVES and (
            factor.variable < 0 or factor.variable in frame.amounts
        )
        constants = (_number(frame) + self.constant) * len(factor.roles)
        return self.function + choices + constants + self.wave * is_wave


PRIOR = Prior()


def is_nonlinear(term: Term) -> bool:
    return term.degree > 1 or bool(term.factors)


def form_of(summand: Summand) -> tuple:
    """Return the term without the names of its variables, but for which is the equation's own."""
    equation, term = summand
    powers = sorted((k == equation, k < 0, power) for k, power in Counter(term.monomial).items())
    factors = sorted((x.family, x.variable == equation) for x in term.factors)
    return *powers, *factors, *term.formulas


def is_supply(frame: Frame, summand: Summand) -> bool:
    """Return whether the term is positive where the amount that it changes is used up."""
    equation, term = summand
    is_plain = not (term.formulas or term.changes or any(x.family in WAVES for x in term.factors))
    are_amounts = {equation, *term.variables} <= frame.amounts
    return is_plain and are_amounts and equation not in term.bent


def _number(frame: Frame) -> float:
    return math.log(frame.count)
