"""Experiments as good instruments record them: precisely, densely, and not quite by the law."""

import numpy as np
import sympy
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import jaxrecon as rc

from .systems import System

SAMPLES = 300
DRIFT = 0.01  # each term is off by about this share, which changes with the state
OFFSET = BEND = 0.002  # of the sensor, as shares of the signal's standard deviation
LAG = 0.15  # the share of the previous sample that is left in a reading
STEPS = 2000  # of the converter, over the range of the signal
NOISE = 0.0005


def recorded(
    system: System, measured: str, runs: int, random: np.random.Generator
) -> list[rc.Series]:
    ts, names = np.linspace(0, system.duration, SAMPLES), list(system.equations)
    ideal = np.concatenate([system.solve(start, ts) for start in system.starts])
    sides = [sympy.Add.make_args(sympy.expand_mul(x)) for x in system.equations.values()]
    rows = np.repeat(np.arange(len(sides)), list(map(len, sides)))
    terms = sympy.lambdify(["t", sympy.symbols(names)], [x for side in sides for x in side])
    waves = random.standard_normal((len(rows), len(names))) / ideal.std(0)
    phases = random.uniform(0, 2 * np.pi, len(rows))
    field = lambda t, y: np.bincount(rows, terms(t, y) * (1 + DRIFT * np.sin(waves @ y + phases)))
    solved = lambda y0: solve_ivp(field, ts[[0, -1]], y0, "LSODA", ts, rtol=1e-9, atol=1e-12).y.T
    columns = [names.index(name) for name in measured]
    ys, ideal = (
        np.array([solved(y0) for y0 in system.starts[:runs]])[..., columns],
        ideal[:, columns],
    )

    ys = lfilter([1 - LAG], [1, -LAG], ys, 1, LAG * ys[:, :1])[0]
    offset, bend = random.standard_normal((2, len(columns)))
    errors = OFFSET * offset + BEND * bend * np.sin(ys / ideal.std(0))
    ys = ys + ideal.std(0) * (errors + NOISE * random.standard_normal(ys.shape))
    step = np.ptp(ideal, axis=0) / STEPS
    return [rc.Series(ts[2:], step * np.round(x[2:] / step), names=list(measured)) for x in ys]
