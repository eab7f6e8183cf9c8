"""What a user would write for the hare and lynx table without jaxrecon."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.integrate import odeint
from scipy.optimize import least_squares

Peer = Callable[[np.ndarray, np.ndarray], np.ndarray]


def numpy_linear() -> Peer:
    """The paper's cubic fit over twenty years, with the transforms computed beforehand."""
    nodes, points = 10 + 10 * np.polynomial.chebyshev.chebpts1(81), np.linspace(0, 20, 150)
    cardinal = [Chebyshev.fit(nodes, row, 80, domain=[0, 20]) for row in np.eye(81)]
    to_values = np.array([series.truncate(12)(points) for series in cardinal])
    to_slopes = np.array([series.deriv().truncate(12)(points) for series in cardinal])

    def fit(ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
        table = np.array([np.interp(nodes, ts, column) for column in ys.T])
        x, y = table @ to_values
        xx, yy = x * x, y * y
        gram = np.array([y, yy, yy * y, x, x * y, x * yy, xx, xx * y, xx * x])
        return np.linalg.lstsq(gram.T, (table @ to_slopes).T)[0].T

    return fit


def _quadratic(y, c):
    terms = y[1], y[1] * y[1], y[0], y[0] * y[1], y[0] * y[0]
    return [sum(c[5 * row + k] * terms[k] for k in range(5)) for row in range(2)]


def _rms(residual: Callable, start: np.ndarray, **options) -> np.ndarray:
    return np.sqrt(
        np.mean(least_squares(residual, start, x_scale="jac", ftol=1e-6, **options).fun ** 2)
    )


def scipy_refine(start: np.ndarray) -> Peer:
    def fit(ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
        def residual(c: np.ndarray) -> np.ndarray:
            values = c.tolist()
            return (
                odeint(lambda y, t: _quadratic(y.tolist(), values), ys[0], ts, rtol=1e-7, atol=1e-7)
                - ys
            ).ravel()

        return _rms(residual, start, diff_step=1e-5)

    return fit


def casadi_refine(start: np.ndarray, times: np.ndarray) -> Peer:
    """CVODES with forward sensitivities, in its non-stiff mode, which is the faster here."""
    import casadi

    state, unknowns = casadi.SX.sym("state", 2), casadi.SX.sym("unknowns", 10)
    system = {"x": state, "p": unknowns, "ode": casadi.vertcat(*_quadratic(state, unknowns))}
    options = {"reltol": 1e-7, "abstol": 1e-7, "linear_multistep_method": "adams"}
    options["nonlinear_solver_iteration"] = "functional"
    solver = casadi.integrator("solver", "cvodes", system, times[0], times, options)
    first, guess = casadi.MX.sym("first", 2), casadi.MX.sym("guess", 10)
    solution = casadi.vec(solver(x0=first, p=guess)["xf"])
    values = casadi.Function("values", [guess, first], [solution])
    slopes = casadi.Function("slopes", [guess, first], [casadi.jacobian(solution, guess)])

    def fit(ts: np.ndarray, ys: np.ndarray) -> np.ndarray:
        residual = lambda c: np.ravel(values(c, ys[0])) - ys.ravel()
        return _rms(residual, start, jac=lambda c: np.array(slopes(c, ys[0])))

    return fit
