"""The `solver` argument."""

from typing import Any

import diffrax

# Empirical: a solver of order two or less would need millions of steps for more digits.
_LOW_ORDER, _LOW_ORDER_TOLERANCE = 2, 1e-7


def checked_solver(solver: Any) -> diffrax.AbstractSolver:
    if solver is None:
        return diffrax.Tsit5()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver such as diffrax.Kvaerno5(), not {solver}."
        )
    if type(solver) is diffrax.HalfSolver:
        return checked_solver(solver.solver)
    # Without an error estimate, nothing would vouch for the answer.
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def attainable(solver: diffrax.AbstractSolver, tolerance: float) -> float:
    """The relative tolerance nearest to this one that the solver can meet."""
    order = solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1
    return max(tolerance, _LOW_ORDER_TOLERANCE) if order <= _LOW_ORDER else tolerance
