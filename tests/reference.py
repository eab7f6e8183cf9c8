"""Independent answers and shared inputs. Nothing here uses jaxrecon's numerics."""

import numpy as np
import sympy
from scipy.integrate import solve_ivp

import jaxrecon as rc

PELTS = rc.datasets.hare_lynx()
LOTKA_VOLTERRA = {"hare": "a*hare - b*hare*lynx", "lynx": "-c*lynx + d*hare*lynx"}
GUESS = {"a": 0.5, "b": 0.02, "c": 1.0, "d": 0.02}
PLAIN = {"noise": "equal", "fit_initial_state": False}


def solve(field, y0, ts, start=None, **options):
    span = (ts[0] if start is None else start, ts[-1])
    options = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13} | options
    return solve_ivp(field, span, y0, t_eval=ts, **options).y.T


def lotka_volterra(ts, y0=(30.0, 4.0), a=0.55, b=0.028, c=0.84, d=0.026):
    return solve(lambda t, y: [y[0] * (a - b * y[1]), y[1] * (d * y[0] - c)], y0, ts)


def lorenz(ts):
    field = lambda t, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]]
    return solve(field, [-8, 8, 27], ts)


def like_pelts(ys, ts=PELTS.ts, **options):
    """Data with the shape and names of the pelts, so that tests share compilations."""
    return rc.Series(ts, ys, names=PELTS.names, **options)


def as_in_paper(data, degree=2):
    smoother = rc.Chebyshev(order=80, degree=11, resample="linear")
    return rc.reconstruct(
        data, rc.Polynomial(degree, constant=False), smoother=smoother, points=150
    )


def terms(model):
    """{"equation: term": coefficient}, with the factors of a term in SymPy's order."""
    return {
        f"{name}: {term}": float(value)
        for name, expression in model.to_sympy().items()
        for term, value in sympy.expand(expression).as_coefficients_dict().items()
        if value != 0
    }


def values(mapping, names):
    return np.array([mapping[name] for name in names])
