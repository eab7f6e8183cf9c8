"""The `solver` and `adjoint` arguments: which ones can serve, and how."""

import dataclasses
import typing
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix

from .._system.field import Field
from .automatic import Automatic

# A solver of at most this order would need millions of steps for many digits.
_LOW_ORDER = 2
# So no finer relative tolerance than this is asked of it.
_LOW_ORDER_TOLERANCE = 1e-7
# A Newton correction of this share of the tolerance is as good as none.
_SOLVED = 1e-2

_REFUSED_ADJOINTS = {
    diffrax.BacksolveAdjoint: "it integrates backwards, which is unstable where solutions decay, "
    "and cannot pass knots or switches",
    diffrax.ImplicitAdjoint: "it is for steady states, and a simulation has times",
}


def checked_solver(solver: Any) -> diffrax.AbstractSolver:
    """The solver, given an error estimate if need be, since only that vouches for an answer."""
    if solver is None:
        return Automatic()
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver such as diffrax.Kvaerno5(), not {solver}."
        )
    if type(solver) is diffrax.HalfSolver:
        return checked_solver(solver.solver)
    if reason := _objection(solver):
        raise ValueError(
            f"The solver {type(solver).__name__} cannot be used: {reason}. Leave it out, or take "
            "diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff model."
        )
    adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    return solver if adaptive else diffrax.HalfSolver(solver)


def suited(solver: diffrax.AbstractSolver, field: Field) -> diffrax.AbstractSolver:
    """An implicit step needs forward derivatives, which a Python function may not have."""
    has_python = bool(field.functions) or field.correction is not None
    return diffrax.Tsit5() if type(solver) is Automatic and has_python else solver


def checked_adjoint(adjoint: Any) -> diffrax.AbstractAdjoint | None:
    if adjoint is not None and not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise TypeError(f"adjoint must be like diffrax.ForwardMode(), not {adjoint!r}.")
    for kind, reason in _REFUSED_ADJOINTS.items():
        if isinstance(adjoint, kind):
            raise ValueError(
                f"The adjoint {kind.__name__} cannot be used: {reason}. Leave it out for reverse "
                "mode, or take diffrax.ForwardMode() or diffrax.DirectAdjoint()."
            )
    return adjoint


def is_split(solver: diffrax.AbstractSolver) -> bool:
    """Whether it takes an explicit and an implicit term."""
    return isinstance(getattr(solver, "tableau", None), diffrax.MultiButcherTableau)


def steps_by_tableau(solver: diffrax.AbstractSolver) -> bool:
    """Return whether its Butcher tableau says all about it."""
    has_tableau = isinstance(getattr(solver, "tableau", None), diffrax.ButcherTableau)
    return has_tableau and not _has_own_newton(solver)


def is_low_order(solver: diffrax.AbstractSolver) -> bool:
    return (solver.order(diffrax.ODETerm(lambda t, y, args: y)) or 1) <= _LOW_ORDER


def attainable(solver: diffrax.AbstractSolver, tolerance: Any) -> Any:
    """The relative tolerance nearest to this one that the solver can meet."""
    return jnp.maximum(tolerance, _LOW_ORDER_TOLERANCE) if is_low_order(solver) else tolerance


def with_patient_newton(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """An implicit solver with `_PatientChord`, unless the user chose its root finder."""
    if not isinstance(solver, diffrax.AbstractImplicitSolver) or _has_own_newton(solver):
        return solver
    usual: Any = solver.root_finder
    finder = _PatientChord(usual.rtol, usual.atol, usual.norm)
    return eqx.tree_at(lambda x: x.root_finder, solver, finder)


class _PatientChord(diffrax.VeryChord):
    """diffrax's own calls it divergence when corrections are too small to shrink any further.

    That is the rule on very short steps, such as those that end at an event.
    """

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        done, result = super().terminate(fn, y, args, options, state, tags)
        solved = (state.step >= 2) & (state.diffsize < _SOLVED)
        return done | solved, optimistix.RESULTS.where(
            solved, optimistix.RESULTS.successful, result
        )


def _has_own_newton(solver: diffrax.AbstractSolver) -> bool:
    """Whether the user has set how an implicit solver finds its roots."""
    options = (x for x in dataclasses.fields(solver) if x.name.startswith("root_find"))
    return any(not eqx.tree_equal(getattr(solver, x.name), x.default) for x in options)


def _objection(solver: diffrax.AbstractSolver) -> str | None:
    if isinstance(solver, diffrax.LeapfrogMidpoint):
        return "it needs steps of one length, so its error cannot be controlled"
    if isinstance(solver, diffrax.SemiImplicitEuler):
        return "it needs a system that is split into positions and momenta"
    terms = typing.get_origin(solver.term_structure) or solver.term_structure
    if terms not in (diffrax.AbstractTerm, diffrax.ODETerm) and not is_split(solver):
        return "it is for stochastic equations, and needs a term of noise"
    return None
