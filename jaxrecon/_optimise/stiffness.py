"""Compiling the default solver's implicit steps only for a fit that turns out to need them.

They add about a third to the time of a first fit. Under a trace there is no choice.
"""

import dataclasses
from collections.abc import Callable

import diffrax

from .._compile.tracing import compiled_lightly, under_trace
from .._integrate.automatic import Automatic
from .._problem.posing import Posed
from .._problem.problem import Problem
from .fit import UNSOLVED, Fit


def sparingly(optimise: Callable[[Problem], Fit], posed: Posed) -> tuple[Posed, Fit]:
    """Return the problem as it was solved, and its fit: by explicit steps if those suffice."""
    problem, solver = posed.problem, posed.problem.solver
    if type(solver) is not Automatic or under_trace() or posed.starts_stiff:
        return posed, optimise(problem)
    explicit = dataclasses.replace(problem, solver=diffrax.Tsit5())
    fit = optimise(explicit)
    if (
        fit.converged
        or posed.hopeless
        or fit.objective < UNSOLVED
        and not _ends_stiff(problem, fit.point)
    ):
        return posed._replace(problem=explicit), fit
    return posed, optimise(problem)


_ends_stiff = compiled_lightly(Problem.looks_stiff)
