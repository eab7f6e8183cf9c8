"""A new formulation needs only `linearise` for a `Descent` to minimise it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrecon as rc
from jaxrecon._formulations.interface import Formulation
from jaxrecon._formulations.linearisation import Gaps, Linearisation
from jaxrecon._integrate.solvers import checked_solver
from jaxrecon._model.model import structure_of
from jaxrecon._optimise.fitting import Descent
from jaxrecon._optimise.history import History
from jaxrecon._problem.initial_state import read_initial_state
from jaxrecon._problem.noise_models import read_noise
from jaxrecon._problem.posing import Setting, Task, pose

MODEL = rc.Model.from_equations({"x": "a - k*x"}, parameters={"a": 1.0, "k": 0.3})
TS = 4 * np.linspace(0, 1, 12) ** 1.3
YS = 2.5 - 2 * np.exp(-0.8 * TS) + 0.02 * np.random.default_rng(0).normal(size=12)
DATA = rc.Series(TS, YS[:, None], names=["x"])


class Trapezoidal(Formulation):
    """Integral matching. The states are the data, so all must be measured at every knot."""

    solves_model = False

    def linearise(self, problem, point, gaps, effort, last=None, integrator=None):
        ys, intervals = problem.anchors()[0], problem.schedule.intervals
        lengths = intervals.length[:-1, :, None]  # the last interval is empty
        weights = (lengths > 0) / (2**0.5 * point.levels[None, None])  # two samples' noise

        def residuals(shared):
            field = problem.system_at(point.unknowns._replace(shared=shared)).field
            f = field(intervals.start, jnp.moveaxis(ys, -1, 0), intervals.inputs)
            f = jnp.moveaxis(f, 0, -1)
            return weights * (ys[1:] - ys[:-1] - lengths / 2 * (f[:-1] + f[1:]))

        values = residuals(point.unknowns.shared)[..., None]
        by_run = jnp.zeros((*values.shape[:-1], ys.shape[-1]))
        rows = jnp.concatenate([values, by_run, jax.jacfwd(residuals)(point.unknowns.shared)], -1)
        counts = jnp.sum(weights > 0, (0, 1), dtype=ys.dtype)
        return Linearisation.of_squares(problem, point._replace(states=ys), rows, counts)


def posed(model, data):
    structure = structure_of(model)
    setting = Setting(data.names, read_noise("component", data.names, [data]), checked_solver(None))
    task = Task(structure.knowledge, setting)
    return pose(model, [data], read_initial_state(structure, 1), task).problem


@eqx.filter_jit
def descended(problem, formulation):
    descent = Descent(1e-6, Gaps.closed(problem.scale.dtype))
    return descent.minimise(problem, formulation, problem.start(), jnp.int32(50), History.empty())


def test_a_descent_minimises_a_new_formulation():
    problem = posed(MODEL, DATA)
    fit = descended(problem, Trapezoidal())

    lengths = np.diff(TS)
    design = np.stack([lengths, -lengths * (YS[:-1] + YS[1:]) / 2], 1)
    expected, (squares,), *_ = np.linalg.lstsq(design, np.diff(YS))
    assert fit.converged
    np.testing.assert_allclose(problem.layout.values(fit.point.unknowns.shared), expected, 1e-6)
    np.testing.assert_allclose(fit.point.levels, [np.sqrt(squares / (2 * 11))], 1e-6)
