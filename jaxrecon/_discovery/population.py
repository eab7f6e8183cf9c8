"""A law whose coefficients differ between runs, as a model with a random parameter for each."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import float_dtype
from .._model.model import Model, functions_of, structure_of
from .._model.structure import Knowledge
from .._search.candidate import Summand
from .._search.fit import Trial
from .._system.expression import ONE, Apply, Expression, Number, Symbol, factors, product, symbols

# The effects are correlated if there are so many runs for each of them.
_RUNS_TO_CORRELATE = 4


class Varying(NamedTuple):
    model: Model
    places: dict[str, int]  # of its parameters among the coefficients that they stand for


def as_population(model: Model, places: Mapping[Summand, int], trial: Trial) -> Varying:
    """Return the model with parameters k1, k2, … in place of the coefficients that vary.

    One that has the same sign in all runs is positive and log-normal, and the sign is written out.
    """
    old, effects = structure_of(model), trial.numbers.effects
    taken = {*old.names, *old.inputs, *old.parameters}
    unused = (name for k in itertools.count(1) if (name := f"k{k}") not in taken)
    varying = dict(sorted((places[x], x) for x in effects if x in places))
    names = dict(zip(varying, unused))
    values: dict[str, Any] = dict(model.parameters)
    variances, logs = {}, list(old.logs)
    rows: list[list] = [[(False, known)] if known else [] for known in old.known]
    for place in np.flatnonzero(model.coefficients).tolist():
        row, column = divmod(place, len(old.terms))
        value = float(np.ravel(model.coefficients)[place])
        size: Expression = Number(abs(value))
        if name := names.get(place):
            size, values[name] = Symbol(name), np.asarray(abs(value), float_dtype())
            is_log = bool(np.all(effects[varying[place]] > -1))
            variances[name] = trial.noise.variation[varying[place]] * (1 if is_log else value**2)
            logs += [name] * is_log
        term = old.terms[column]
        rows[row].append((value < 0, size if term == ONE else product({size: 1, **factors(term)})))
    known = tuple(map(_sum, rows))
    random, runs = tuple(sorted(variances)), len(next(iter(effects.values())))
    used = symbols(*known)
    structure = dataclasses.replace(
        old,
        terms=(),
        known=known,
        knowledge=Knowledge(),
        parameters=tuple(sorted(used & values.keys())),
        logs=tuple(sorted(used & {*logs})),
        random=random,
        correlated=random if 1 < len(random) <= runs / _RUNS_TO_CORRELATE else (),
    )
    variation = np.zeros(len(structure.variation), float_dtype())
    variation[: len(random)] = [variances[name] for name in random]
    arrays: Any = np.zeros((len(known), 0)), {name: values[name] for name in structure.parameters}
    whole = Model(*arrays, functions_of(model), None, structure, None, variation)  # pyright: ignore
    return Varying(whole, {name: place for place, name in names.items()})


def _sum(parts: list[tuple[bool, Expression]]) -> Expression:
    """Return the sum of these parts, each of which says whether it is subtracted."""
    if not parts:
        return Number(0.0)
    (is_negative, first), *others = parts
    joined = lambda total, part: Apply("-" if part[0] else "+", (total, part[1]))
    return functools.reduce(joined, others, Apply("neg", (first,)) if is_negative else first)
