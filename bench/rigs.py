"""Laboratory rigs and field trials, simulated with the faults that their textbook laws leave out.

Each case is judged by its order, by its number of terms and by the kinds of function in it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from scipy.integrate import odeint

import jaxrecon as rc

from .laws import Case

Random = np.random.Generator


def _judge(orders: tuple[int, ...], terms: range, functions: tuple = ()) -> Callable[[Any], bool]:
    def is_right(found: Any) -> bool:
        sides = [sympy.expand_mul(x) for x in found.model.to_sympy().values()]
        count = sum(len(sympy.Add.make_args(x)) for x in sides)
        used = {type(x) for side in sides for x in side.atoms(sympy.Function)}
        return len(sides) in orders and count in terms and used <= {*functions} and found.ok

    return is_right


def _solved(field: Callable, start: Any, ts: np.ndarray) -> np.ndarray:
    return odeint(field, start, ts, tfirst=True, rtol=1e-8, atol=1e-10, hmax=np.diff(ts).min())


def _read(values: np.ndarray, noise: float, step: float, random: Random) -> np.ndarray:
    return step * np.round(random.normal(values, noise) / step)


def _drift(ts: np.ndarray, size: float, random: Random) -> Callable[[float], float]:
    knots = np.linspace(ts[0], ts[-1], 12)
    values = size * random.standard_normal(len(knots))
    return lambda t: float(np.interp(t, knots, values))


def spring(random: Random) -> Case:
    """A mass on a spring, tracked by a camera. The air and the spring are not quite linear."""
    ts = np.arange(900) / 30
    pull = lambda x, v: -22 * x * (1 + 0.5 * x) - 0.05 * v - 0.04 * v * abs(v)
    ys = _solved(lambda t, y: [y[1], pull(*y)], [0.08, 0], ts)[:, 0]
    ys = _read(0.35 + ys + 0.001 * np.sin(3.1 * ts), 0.0003, 0.0005, random)
    return "spring", [rc.Series(ts, ys, names=["x"])], _judge((2,), range(3, 5))


def cooling(random: Random) -> Case:
    """A cup cools, a little faster while it steams, in a room whose air drifts."""
    ts = np.arange(0, 5400.0, 5)
    room = _drift(ts, 0.4, random)
    loss = lambda t, y: -6e-4 * (y - 22 - room(t)) * (1 + 0.0015 * (y - 22))
    ys = _read(_solved(loss, [88], ts), 0.03, 0.0625, random)
    return "cooling", [rc.Series(ts, ys, names=["T"])], _judge((1,), range(2, 4))


def heater(random: Random) -> Case:
    """A heater in steps, which also radiates, with a sensor that lags and a draught."""
    ts = np.arange(0, 1800.0, 2)
    power, draught = np.repeat(random.uniform(0, 100, 9), 100), _drift(ts, 0.04, random)
    radiated = lambda x: 1.2e-11 * ((x + 273) ** 4 - 296**4)
    gain = lambda t, x: 0.004 * power[min(int(t / 2), 899)] - 0.005 * (1 + draught(t)) * (x - 23)
    field = lambda t, y: [gain(t, y[0]) - radiated(y[0]), (y[0] - y[1]) / 22]
    ys = _read(_solved(field, [23, 23], ts)[:, 1], 0.1, 0.32, random)
    run = rc.Series(ts, ys, names=["T"], inputs={"Q": (ts, power, "hold")})
    return "heater", [run], _judge((1, 2), range(3, 7))


def ringing(random: Random) -> Case:
    """A coil and a capacitor ring on an oscilloscope of eight bits. The core saturates a little."""
    ts = np.arange(2500) * 2e-6
    field = lambda t, y: [y[1], -1.6e8 * y[0] * (1 + 3e-11 * y[1] ** 2) - 1100 * y[1]]
    ys = _read(0.03 + _solved(field, [4, 0], ts)[:, 0], 0.02, 0.04, random)
    return "ringing", [rc.Series(ts, ys, names=["V"])], _judge((2,), range(3, 6))


def motor(random: Random) -> Case:
    """A motor under steps of voltage, with cogging, a lagging current and a drifting load."""
    ts = np.arange(1200) / 100
    volts, load = np.repeat(random.uniform(2, 12, 12), 100), _drift(ts, 3.0, random)
    torque = lambda t, y: 40 * y[1] - 4 * y[0] - 15 + load(t) + 4 * np.sin(y[2] / 4)
    field = lambda t, y: [torque(t, y), (volts[min(int(100 * t), 1199)] - y[1]) / 0.006, y[0]]
    ys = _read(_solved(field, [20, volts[0], 0], ts)[:, 0], 0.3, 0.5, random)
    run = rc.Series(ts, ys, names=["w"], inputs={"U": (ts, volts, "hold")})
    return "motor", [run], _judge((1,), range(2, 4))


def plots(random: Random) -> Case:
    """Plants in twelve plots, each with its own rate and size, are harvested ten times."""
    ts = np.linspace(14, 84, 10)
    rates, tops = np.array([[0.12], [19]]) * random.lognormal(0, [[0.06], [0.2]], (2, 12))
    clean = tops[:, None] / (1 + 150 * np.exp(-rates[:, None] * (ts - 14)))
    runs = [rc.Series(ts, random.lognormal(np.log(x), 0.15), names=["w"]) for x in clean]
    return "plots", runs, _judge((1,), range(1, 3), (sympy.log, sympy.Abs))


def culture(random: Random) -> Case:
    """Optical density in three wells, with a blank, a lag and a reader that bends."""
    ts, runs = np.arange(0, 24, 0.25), []
    for rate in random.normal(0.6, 0.015, 3):
        field = lambda t, y, rate=rate: rate * y * (1 - y / 1.3) / (1 + np.exp(1 - t))
        cells = _solved(field, [0.01], ts)
        runs.append(rc.Series(ts, _read(0.003 + cells / (1 + 0.05 * cells), 0.002, 0.001, random)))
    return "culture", runs, _judge((1,), range(2, 4))


def draining(random: Random) -> Case:
    """A tank drains through a hole whose jet narrows, under a sensor that sees ripples."""
    ts = np.arange(0, 150, 0.25)
    field = lambda t, y: -0.055 * np.sqrt(abs(y)) * (1 + 0.02 * np.tanh(y / 8 - 1))
    ys = _solved(field, [28], ts)[:, 0] + 0.08 * np.sin(2.3 * ts) * np.exp(-ts / 40)
    run = rc.Series(ts, _read(ys, 0.03, 0.1, random), names=["h"])
    return "draining", [run], _judge((1,), range(1, 3), (sympy.Abs,))


def swing(random: Random) -> Case:
    """A pendulum with a little dry friction, whose encoder's zero is off."""
    ts = np.arange(1500) / 50
    field = lambda t, y: [y[1], -19 * np.sin(y[0]) - 0.06 * y[1] - 0.01 * np.tanh(30 * y[1])]
    ys = _read(0.004 + _solved(field, [1.9, 0], ts)[:, 0], 0.0005, np.pi / 1000, random)
    functions = sympy.sin, sympy.sign
    return "swing", [rc.Series(ts, ys, names=["angle"])], _judge((2,), range(3, 5), functions)


def discharge(random: Random) -> Case:
    """An electrolytic capacitor is charged and emptied by a square wave, and soaks up charge."""
    ts = np.arange(2000) / 200
    volts = np.where(ts % 4 < 2, 5.0, 0.0)
    field = lambda t, y: [(5 * (t % 4 < 2) - y[0]) / 0.47 - (y[0] - y[1]) / 15, (y[0] - y[1]) / 2]
    ys = _read(_solved(field, [0, 0], ts)[:, 0], 0.004, 5 / 1024, random)
    run = rc.Series(ts, ys, names=["V"], inputs={"U": (ts, volts, "hold")})
    return "discharge", [run], _judge((1,), range(2, 4))


RIGS = [spring, cooling, heater, ringing, motor, plots, culture, draining, swing, discharge]
