"""Which terms of the grammar an equation is offered, and how a factor may be varied."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from .grammar import FAMILIES, FREE, HALF_LEVEL, LOAD, TIME, Factor, Powers, Term
from .law import Frame, Law, factors_of
from .ranges import Ranges

# Empirical. With more variables an equation is offered functions only of those that it has, and
# with more of those, a function is multiplied by at most one variable.
MANY_VARIABLES, _FEW_VARIABLES = 4, 2
_STILL = 1e-6  # the range of a variable, as a share of its size, within which it is a constant


def terms_for(equation: int, law: Law, frame: Frame, ranges: Ranges) -> list[Term]:
    """Its present terms, the monomials, and each factor times each multiplier.

    A factor that the law has is offered both as it is and as a new copy.
    """
    own = [term for row, term in law if row == equation]
    variables = variables_for({equation}, law, frame)
    monomials = [x.term for x in frame.optional if x.equation == equation]
    monomials = [term for term in monomials if term.variables <= set(variables)]
    most = 2 if len(variables) <= _FEW_VARIABLES else 1
    multipliers = [term for term in monomials if term.degree <= most]
    multipliers += [term for term in own if len(term.factors) < 2]
    present = factors_of(law)
    fresh = [unused_copy(factor, present) for factor in _factors(variables, ranges)]
    plain = [x for x in fresh if not x.roles and x.plain in ((1.0,), (1.0, 0.0), (-1.0,))]
    pairs = itertools.chain(
        itertools.product(multipliers, [*present, *fresh]),
        itertools.product([Term((0,) * len(frame.variables), (x,)) for x in plain], plain),
    )
    products = (Term(x.powers, tuple(sorted((*x.factors, factor)))) for x, factor in pairs)
    return list(dict.fromkeys([*own, *monomials, *filter(is_canonical, products)]))


def variables_for(equations: set[int], law: Law, frame: Frame) -> list[int]:
    """Those that new terms in these equations may hold."""
    variables = set(range(len(frame.variables)))
    if len(variables) > MANY_VARIABLES:
        own = (term.variables for row, term in frame.whole(law) if row in equations)
        variables &= equations.union(*own)
    return sorted(variables)


def variations(
    factor: Factor,
    constants: Float[np.ndarray, " roles"],
    ranges: Ranges,
    variables: Sequence[int],
) -> Iterator[tuple[Factor, Float[np.ndarray, "grid roles"]]]:
    """With one constant made plain or free, or with one further monomial more or less."""
    family, fitted = FAMILIES[factor.family], iter(constants.tolist())
    values = [next(fitted) if value == FREE else value for value in factor.plain]
    weights = dict(zip(factor.more, fitted))

    def starts(other: Factor, grid: Sequence[float] = (0.0,)) -> tuple[Factor, np.ndarray]:
        own = [value for value, plain in zip(values, other.plain) if plain == FREE]
        rows = [own + [weights.get(powers, new) for powers in other.more] for new in grid]
        return other, np.array(rows, float).reshape(len(grid), len(other.roles))

    for k, role in enumerate(family.roles):
        nearest = sorted(role.plain, key=lambda plain: abs(plain - values[k]))[:2]
        for plain in sorted({*nearest, FREE} - {factor.plain[k]}):
            if plain != FREE or values[k] or not role.is_positive:
                yield starts(
                    factor._replace(plain=(*factor.plain[:k], plain, *factor.plain[k + 1 :]))
                )
    for gone in factor.more:
        yield starts(factor._replace(more=tuple(x for x in factor.more if x != gone)))
    for powers in _further(factor, variables, ranges):
        other = factor._replace(more=tuple(sorted((*factor.more, powers))))
        yield starts(other, ranges.of_weight(other, powers).grid.tolist())


def replacements(factor: Factor, ranges: Ranges) -> Iterator[tuple[Factor, Powers]]:
    """The other factors of its variables, each with powers of both arguments to go with it."""
    for other in _factors(sorted(factor.variables - {TIME}), ranges):
        arguments = {factor.argument[0], other.argument[0]}
        if other != factor._replace(copy=0) and (TIME not in arguments or len(arguments) == 1):
            each = (
                (0, 1, -1) if k in arguments else (0,) for k in range(len(ranges.variables) - 1)
            )
            yield from ((other, shift) for shift in itertools.product(*each))


def is_canonical(term: Term) -> bool:
    """False for a term that has a simpler spelling, or no meaning."""
    arguments = [factor.argument for factor in term.factors if not _is_wave(factor)]
    return len(set(arguments)) == len(arguments) and all(
        _suits(factor, term.powers) for factor in term.factors
    )


def unused_copy(factor: Factor, present: Sequence[Factor]) -> Factor:
    copies = (factor._replace(copy=k) for k in itertools.count())
    return next(x for x in copies if x not in present or not x.roles)


def _suits(factor: Factor, powers: Powers) -> bool:
    variable, *others = factor.argument
    own = 0 if others or variable == TIME else powers[variable]
    match factor.family, factor.plain:
        case "power", _:
            return not own
        case "falling", (_, hill):  # else it is a rising one, and if of first order, has its loads
            return own < hill
        case "rising", (level, hill):
            is_ratio = any(sum(more) > more[variable] for more in factor.more)
            return (level != HALF_LEVEL.plain[0] or is_ratio) and (hill == 1 or not factor.more)
        case (("sine" | "cosine"), (frequency, *_)):
            return variable != TIME or frequency == FREE
    return True


def _is_wave(factor: Factor) -> bool:
    return factor.family in ("sine", "cosine")


def _factors(variables: Sequence[int], ranges: Ranges) -> Iterator[Factor]:
    """Those that a search begins with. The others are variations of them."""
    spans = {k: ranges.span((k,)) for k in variables}
    moving = [k for k, span in spans.items() if span.width > _STILL * span.size]
    for k in moving:
        span, of = spans[k], lambda family, *plain: Factor(family, (k,), plain)  # noqa: B023
        for hill in (1.0, 2.0, 3.0, 4.0, FREE) if span.is_amount else (2.0,):
            yield from (of(family, FREE, hill) for family in ("rising", "falling"))
        if span.is_amount:
            saturating = of("rising", FREE, 1.0)
            further = _further(saturating, moving, ranges)
            yield from (saturating._replace(more=(x,)) for x in further if max(x) == sum(x))
            yield from (of("power", power) for power in (0.5, 1.5, FREE))
            yield of("logarithm", FREE)  # even if a fit dips below zero, where x*log(x) is mild
        else:
            yield from (of("magnitude"), of("tanh", FREE))
        if span.low > 0:
            yield from (of("power", power) for power in (-1.0, -2.0, -3.0))
            yield of("activation", FREE)._replace(origin=span.origin)
        yield from (
            of("exponential", FREE)._replace(origin=span.origin),
            of("logistic", FREE, FREE),
        )
        for frequency in (1.0, FREE):
            yield from (of("sine", frequency, 0.0), of("cosine", frequency))
    for pair in itertools.permutations(moving, 2):
        if pair[0] < pair[1]:
            yield from (Factor("sine", pair, (1.0, 0.0)), Factor("cosine", pair, (1.0,)))
        if ranges.span(pair).is_amount:
            yield Factor("power", pair, (0.5,))
    if len(ranges.rhythms):
        origin = ranges.span((TIME,)).origin
        yield Factor("sine", (TIME,), (FREE, FREE), origin=origin)
        if not origin:
            yield from (Factor("sine", (TIME,), (FREE, 0.0)), Factor("cosine", (TIME,), (FREE,)))


def _further(factor: Factor, variables: Sequence[int], ranges: Ranges) -> list[Powers]:
    """The monomials that it may take as `more`. A load is never negative, so it makes no pole."""
    weight, own = FAMILIES[factor.family].weight, factor.argument[0]
    others = [k for k in variables if k != own]
    choices = [(k,) for k in others] if weight else []
    if weight == LOAD:
        amounts = [k for k in others if ranges.span((k,)).is_amount]
        choices = [*((k,) for k in amounts), *((k, k) for k in others)]
        if factor.plain[1] == 1:
            choices += [(own, own), *((own, k) for k in amounts)]
    count = len(ranges.variables) - 1
    found = (tuple(choice.count(k) for k in range(count)) for choice in choices)
    return [powers for powers in found if powers not in factor.more]
