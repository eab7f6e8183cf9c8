"""The terms of the grammar that an equation is offered, and the variations of a factor."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .candidate import Law, factors_of, unused_copy
from .frame import Frame
from .grammar import FAMILIES, FREE, PARTNER, TIME, WAVES, Factor, Monomial, Term
from .ranges import Ranges

# Among more variables than this, an equation's functions are of those that it already has.
_MANY = 4
# A variable that changes by less than this share of its size gets no function.
_STILL = 1e-6
# Dry friction is rounded over about this share of the largest speed.
_ROUNDING = 0.01


def functions_for(equation: int, law: Law, frame: Frame, ranges: Ranges) -> list[Term]:
    """Return each factor, new or present, times each plain monomial and each present term."""
    variables = variables_for({equation}, law, frame)
    own = [term for row, term in law if row == equation and len(term.factors) < 2]
    plain = [Term(), *(Term((k,)) for k in variables)]
    pairs = [Term(x) for x in itertools.combinations_with_replacement(sorted(variables), 2)]
    present, found = factors_of(law), []
    for factor in (*present, *(unused_copy(x, present) for x in first_factors(variables, ranges))):
        is_light = factor in present or not factor.roles or factor.plain == (FREE, 1.0)
        is_light |= factor.family == "falling" and factor.plain == (FREE, 2.0)
        multipliers = [*plain, *pairs, *own] if is_light and not factor.more else [*plain, *own]
        for term in multipliers[:1] if factor.more and factor not in present else multipliers:
            found.append(term._replace(factors=tuple(sorted((*term.factors, factor)))))
    return list(filter(is_canonical, dict.fromkeys(found)))


def variables_for(equations: set[int], law: Law, frame: Frame) -> list[int]:
    if len(frame.variables) <= _MANY:
        return list(frame.variables)
    own = (term.variables for row, term in law if row in equations)
    return sorted(equations.union(*own) - {TIME})


def variations(
    factor: Factor, constants: Float[np.ndarray, " roles"], variables: Sequence[int], ranges: Ranges
) -> Iterator[tuple[Factor, Float[np.ndarray, "grid roles"]]]:
    """Yield it with a constant made plain or free, or with a further monomial more or less."""
    family, fitted = FAMILIES[factor.family], iter(constants.tolist())
    values = [next(fitted) if value == FREE else value for value in factor.plain]
    weights = dict(zip(factor.more, fitted))

    def started(other: Factor) -> tuple[Factor, np.ndarray]:
        axes = [[value] for value, plain in zip(values, other.plain) if plain == FREE]
        for monomial, axis in zip(other.more, ranges.axes(other)[len(axes) :]):
            axes.append([weights[monomial]] if monomial in weights else axis.tolist())
        points = list(itertools.product(*axes))
        return other, np.array(points, float).reshape(len(points), len(axes))

    for k, role in enumerate(family.roles):
        nearest = sorted(role.plain, key=lambda plain: abs(plain - values[k]))[:2]
        for plain in sorted({*nearest, FREE} - {factor.plain[k]}):
            if plain != FREE or values[k] or not role.is_positive:
                own = (*factor.plain[:k], plain, *factor.plain[k + 1 :])
                yield started(factor._replace(plain=own))
    for gone in factor.more:
        yield started(factor._replace(more=tuple(x for x in factor.more if x != gone)))
    for monomial in _further(factor, variables, ranges):
        yield started(factor._replace(more=tuple(sorted((*factor.more, monomial)))))


def complements(
    factor: Factor, constants: Float[np.ndarray, " roles"]
) -> Iterator[tuple[Factor, Float[np.ndarray, " roles"]]]:
    """Yield one minus this factor with its constants, if that is a factor too."""
    opposites = {"rising": "falling", "falling": "rising"}
    if factor.family == "logistic":
        yield factor, np.append(-constants[0], constants[1:])
    elif factor.family in opposites and not factor.more:
        yield factor._replace(family=opposites[factor.family]), constants


def is_canonical(term: Term) -> bool:
    """Return false for a term that has a simpler spelling, or no meaning."""
    variables = [x.variable for x in term.factors if x.family not in WAVES]
    is_apart = len(set(variables)) == len(variables)
    return is_apart and all(_suits(x, term.monomial.count(x.variable)) for x in term.factors)


def _suits(factor: Factor, power: int) -> bool:
    """Return whether the factor may stand beside this power of its own variable."""
    match factor.family, factor.plain:
        case "power" | "sign", _:
            return not power or bool(factor.more)
        case "falling", (_, hill):  # else it is a rising one
            return power < hill
        case "rising", (level, hill):
            is_ratio = any(set(more) != {factor.variable} for more in factor.more)
            return (level != 0 or is_ratio) and (hill == 1 or not factor.more)
    return True


def first_factors(variables: Sequence[int], ranges: Ranges) -> Iterator[Factor]:
    """Yield those that a search begins with. The others are variations of them."""
    moving = [k for k in variables if ranges.spans[k].width > _STILL * ranges.spans[k].size]
    for k in moving:
        span, of = ranges.spans[k], lambda family, *plain, k=k: Factor(family, k, plain)
        for hill in (1.0, 2.0, FREE) if span.is_amount else (2.0,):
            yield from (of(family, FREE, hill) for family in ("rising", "falling"))
        if span.is_amount:
            yield of("rising", FREE, 1.0)._replace(more=((k, k),))
            yield from (of("power", 0.5), of("power", FREE), of("logarithm", FREE))
        else:
            rounding = 2.0 ** round(np.log2(_ROUNDING * span.size))
            yield from (of("magnitude"), of("tanh", FREE), of("sign")._replace(origin=rounding))
        if span.low > 0:
            yield from (of("power", -1.0), of("power", -2.0))
            yield of("activation", FREE)._replace(origin=span.origin)
        yield of("exponential", FREE)._replace(origin=span.origin)
        yield from (of("logistic", FREE, FREE), of("sine", FREE, 0.0), of("cosine", FREE))
    for k, other in itertools.permutations(moving, 2):
        if 0 <= k < other:  # a phase difference
            yield Factor("sine", k, (FREE, 0.0), ((other,),))
        if ranges.spans[k].is_amount and ranges.spans[other].is_amount:
            yield Factor("rising", k, (FREE, 1.0), ((other,),))
        if (ranges.variables[k] > ranges.variables[other]).mean() > 0.9:
            yield Factor("power", k, (0.5,), ((other,),))
    if (time := ranges.spans[TIME]).rhythms:
        yield Factor("sine", TIME, (FREE, FREE), origin=time.origin)
        if not time.origin:
            yield from (Factor("sine", TIME, (FREE, 0.0)), Factor("cosine", TIME, (FREE,)))


def _further(factor: Factor, variables: Sequence[int], ranges: Ranges) -> list[Monomial]:
    """Return the monomials that it may take as `more`. None makes a pole in a denominator."""
    weight, own = FAMILIES[factor.family].weight, factor.variable
    if weight is None or own == TIME:
        return []
    others = [k for k in variables if k != own and ranges.spans[k].width > 0]
    if factor.family in WAVES:  # a wave in an input and a state can imitate a switch
        others = [k for k in others if min(k, own) >= 0]
    found: list[Monomial] = [(k,) for k in others]
    if weight != PARTNER:
        amounts = [k for k in others if ranges.spans[k].is_amount]
        found = [*((k,) for k in amounts), *((k, k) for k in others)]
        if factor.plain[1] == 1:
            found += [tuple(sorted((own, k))) for k in (own, *amounts)]
    return [monomial for monomial in found if monomial not in factor.more]
