"""Each solver and adjoint of diffrax, and each optimiser of optax, works or is refused by name."""

import inspect

import diffrax
import jax
import numpy as np
import optax
import optimistix
import pytest

import jaxrecon as rc

TS = np.arange(6.0)
MODEL = rc.Model.from_equations({"x": "u - k*x"}, parameters={"k": 1.0})
INPUTS = {"u": ([0, 2], [0, 1.0], "hold")}
EXACT = np.exp(-TS) - np.expm1(-np.maximum(TS - 2, 0))
DATA = rc.Series(TS, EXACT + 0.01 * np.cos(9 * TS), names=["x"], inputs=INPUTS)

SOLVERS = {
    name: kind
    for name, kind in vars(diffrax).items()
    if inspect.isclass(kind) and issubclass(kind, diffrax.AbstractSolver)
    if not name.startswith(("Abstract", "Half"))
}
REFUSED = {
    **{x: "stochastic" for x in SOLVERS if issubclass(SOLVERS[x], diffrax.AbstractSRK)},
    **dict.fromkeys(["ALIGN", "QUICSORT", "ShOULD", "EulerHeun"], "stochastic"),
    **dict.fromkeys(["ItoMilstein", "StratonovichMilstein"], "stochastic"),
    "LeapfrogMidpoint": "steps of one length",
    "SemiImplicitEuler": "positions and momenta",
}


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - REFUSED.keys()))
@pytest.mark.slow
def test_a_solver_works(name):
    ys = MODEL.simulate([1.0], TS, inputs=INPUTS, solver=SOLVERS[name]())
    np.testing.assert_allclose(ys[:, 0], EXACT, atol=1e-4)


@pytest.mark.parametrize("name", REFUSED)
def test_a_solver_is_refused(name):
    for stage in (rc.verify, rc.refine):
        with pytest.raises(ValueError, match=f"{name} cannot be used.*{REFUSED[name]}"):
            stage(MODEL, DATA, solver=SOLVERS[name]())


@pytest.mark.parametrize("adjoint", [diffrax.BacksolveAdjoint(), diffrax.ImplicitAdjoint(), "fwd"])
def test_an_adjoint_is_refused(adjoint):
    cause = "adjoint must" if adjoint == "fwd" else f"{type(adjoint).__name__} cannot be used"
    with pytest.raises((ValueError, TypeError), match=cause):
        MODEL.simulate([1.0], TS, inputs=INPUTS, adjoint=adjoint)


def test_the_direct_adjoint():
    end = lambda y0: MODEL.simulate(y0, TS, inputs=INPUTS, adjoint=diffrax.DirectAdjoint())[-1, 0]
    assert jax.jacfwd(end)(np.ones(1))[0] == pytest.approx(np.exp(-5), rel=1e-6)


@pytest.mark.slow
def test_a_root_finder_is_honoured():
    uses = []

    def norm(x):
        uses.append(x)
        return optimistix.max_norm(x)

    solver = diffrax.Kvaerno3(root_finder=diffrax.VeryChord(rtol=1e-6, atol=1e-6, norm=norm))
    own, usual = (rc.refine(MODEL, DATA, solver=x) for x in (solver, None))
    assert own.ok and uses
    assert own.model.parameters["k"] == pytest.approx(float(usual.model.parameters["k"]), rel=1e-4)


def test_an_optimiser_that_needs_other_parameters_is_refused():
    with pytest.raises(ValueError, match="lookahead cannot be used"):
        rc.refine(MODEL, DATA, method=optax.lookahead(optax.adam(0.1), 5, 0.5))


@pytest.mark.slow
def test_an_optimiser_with_a_line_search():
    own, usual = (rc.refine(MODEL, DATA, method=x) for x in (optax.lbfgs(), None))
    assert own.ok
    assert own.model.parameters["k"] == pytest.approx(float(usual.model.parameters["k"]), rel=1e-4)
