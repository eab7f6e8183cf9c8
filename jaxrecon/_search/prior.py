"""The charge for a candidate: minus twice the log of its prior, as its length in the grammar.

Only a balance depends on units, since its amounts must share theirs.
The charge is linear in the numbers of the `Prior`.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from .._base.arrays import namespace
from .candidate import Candidate, Summand, factors_of
from .frame import Extent, Frame
from .grammar import FAMILIES, FREE, WAVES, Factor, Term
from .ledger import Form, Ledger, form_of, ledger_of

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
    diffusion: float = 12.0  # for process noise, or for differences between the runs

    def of(
        self, frame: Frame, candidate: Candidate, strengths: Mapping[Summand, float], balances: int
    ) -> float:
        """`strengths` are the sizes of the terms beside their equations' slopes, with signs."""
        law, anchors, diffuses, varies = candidate
        summands, factors, extent = (*law, *anchors), factors_of(law), frame.extent
        ledger = ledger_of(summands, frame.scope.held, frame.size, len(frame.recording.inputs))
        ledger = ledger._replace(is_fitted=ledger.is_fitted * (np.arange(len(summands)) < len(law)))
        sizes = np.array([*(strengths[x] for x in law), *[0.0] * len(anchors)])
        further = sum(len(factor.roles) for factor in factors) - balances
        found = self.of_subset(extent, ledger, np.ones(len(summands)), sizes, further)
        found += sum(self._of_function(frame, x) for x in factors) + self.balance * balances
        slopes = (x.equation for x in anchors if len(x.term.monomial) == 1)
        found += self.mixture * sum(Summand(row, Term((row,))) in law for row in slopes)
        found += self.hidden * len(anchors)
        found += varies * (self.diffusion + math.log(extent.runs) * len(law))
        return found + diffuses * (self.diffusion + _number(frame) * (frame.size - len(anchors)))

    def of_subset(
        self,
        extent: Extent,
        ledger: Ledger,
        present: Float[ArrayLike, " summands"],
        strengths: Float[ArrayLike, " summands"],
        further: int = 0,
    ) -> Any:
        """Return the charge for the summands that are `present`, as a one. It can be traced.

        The law has so many `further` numbers, beside its coefficients and the user's parameters.
        """
        xp = namespace(extent.count, present)
        weights: Any = present
        distinct = lambda groups: xp.minimum(groups @ weights, 1).sum()
        unknowns, changed = distinct(ledger.unknowns), distinct(ledger.changes)
        count = ledger.is_fitted @ weights + unknowns + further
        # This is Hurvich and Tsai's correction, for when the numbers nearly use up the data.
        room = extent.count - count - len(ledger.equations) * extent.runs - 1
        found = count * xp.log(extent.count) + 2 * count * (count + 1) / xp.maximum(room, 0.1)
        found += self._of_form(ledger.forms, extent) @ weights + self.constant * unknowns
        found += self.repeat * (ledger.repeats.sum(0) @ weights - distinct(ledger.repeats))
        found += self.echo * (distinct(ledger.own_echoes) - distinct(ledger.echoes))
        found += self.idle * (len(ledger.changes) - changed) * (changed > 0)
        falls = weights * (strengths < 0)  # pyright: ignore
        supplies = weights * ledger.may_supply * (ledger.needs @ ~extent.is_amount == 0)
        found += supplies @ xp.where(falls, self.drain, self.conversion * (ledger.decays @ falls))
        return found + self.cancellation * xp.log1p(ledger.equations @ xp.abs(strengths)).sum()

    def of_balance(self, frame: Frame) -> float:
        return self.balance - _number(frame)

    def of_summand(self, frame: Frame, summand: Summand) -> float:
        """Return its charge without those for its factors."""
        return _number(frame) + self._of_form(form_of(summand), frame.extent)

    def of_factor(self, frame: Frame, factor: Factor) -> float:
        return self._of_function(frame, factor) + _number(frame) * len(factor.roles)

    def _of_form(self, form: Form, extent: Extent) -> Any:
        choice = 2 * math.log(max(len(extent.is_amount) - 2, 1))  # not of time, or the own variable
        shape = self.source * form.is_source + self.degree * form.degree
        return self.term + shape + form.partners * (self.partner + choice)

    def _of_function(self, frame: Frame, factor: Factor) -> float:
        ranks = [list(FAMILIES).index(factor.family)]
        roles = zip(FAMILIES[factor.family].roles, factor.plain)
        ranks += [role.plain.index(value) for role, value in roles if value != FREE]
        choices = sum(2 * math.log(rank + 1) for rank in ranks)
        is_wave = factor.family in WAVES and (
            factor.variable < 0 or factor.variable in frame.amounts
        )
        return self.function + choices + self.constant * len(factor.roles) + self.wave * is_wave


PRIOR = Prior()


def _number(frame: Frame) -> float:
    return math.log(frame.count)
