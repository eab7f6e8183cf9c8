"""Textbook systems with polynomial right-hand sides, in their usual units."""

from typing import NamedTuple

import numpy as np
import sympy
from scipy.integrate import solve_ivp


class System(NamedTuple):
    name: str
    equations: dict[str, str]
    starts: tuple[tuple[float, ...], ...]
    duration: float

    def solve(self, start: tuple[float, ...], ts: np.ndarray) -> np.ndarray:
        field = sympy.lambdify(
            ["t", sympy.symbols(list(self.equations))], list(self.symbolic().values())
        )
        options = {"method": "LSODA", "t_eval": ts, "rtol": 1e-10, "atol": 1e-12}
        return solve_ivp(field, (0, ts[-1]), start, **options).y.T

    def symbolic(self) -> dict[str, sympy.Expr]:
        return {name: sympy.expand(text) for name, text in self.equations.items()}


def system(name: str, equations: str, duration: float, *starts: tuple[float, ...]) -> System:
    return System(name, dict(zip("xyzw", equations.split(";"))), starts, duration)


SYSTEMS = [
    system("Newton's cooling", "-0.002*(x - 21)", 1800, (95,), (4,)),
    system("second-order decay", "-450*x**2", 4, (0.004,), (0.0015,)),
    system("yeast growth", "0.53*x*(1 - x/665)", 18, (9.6,), (900,)),
    system("pitchfork", "0.8*x - 0.3*x**3", 6, (0.1,), (-3,)),
    system("Schlögl reaction", "-(x - 1)*(x - 2)*(x - 4)", 2.5, (2.2,), (0.1,)),
    system("drug absorption", "-1.1*x; 0.04*x - 0.17*y", 12, (250, 0), (80, 6)),
    system("RLC circuit", "y; -4e6*x - 300*y", 0.01, (1e-3, 0), (0, 3)),
    system("Lotka-Volterra", "0.55*x - 0.028*x*y; 0.026*x*y - 0.84*y", 20, (30, 4), (50, 30)),
    system("prey with a capacity", "x*(1 - x/8) - 0.5*x*y; 0.3*x*y - 0.6*y", 25, (6, 0.4), (1, 3)),
    system("mutualism", "x*(0.6 - x + 0.4*y); y*(0.9 + 0.5*x - y)", 10, (0.02, 2.5), (2, 0.03)),
    system("epidemic", "-0.0022*x*y; 0.0022*x*y - 0.45*y", 14, (762, 1), (500, 40)),
    system("dimerisation", "-2*x**2 + 0.6*y; x**2 - 0.3*y", 3, (2, 0), (0, 1.5)),
    system("Duffing", "y; -0.1*y - x - 0.6*x**3", 15, (2, 0), (0, 1)),
    system("van der Pol", "y; 1.5*(1 - x**2)*y - x", 14, (0.2, 0), (-2.5, 2)),
    system("Rayleigh", "y; 0.8*y - 0.5*y**3 - 2*x", 14, (0.1, 0), (2.5, 0)),
    system("FitzHugh-Nagumo", "3*(x - x**3/3 + y); -(x - 0.2 + 0.2*y)/3", 14, (-1, 1), (2, -1.5)),
    system(
        "Hopf",
        "0.5*x - 2*y - x*(x**2 + y**2); 2*x + 0.5*y - y*(x**2 + y**2)",
        8,
        (0.1, 0),
        (1.6, 0.8),
    ),
    system("cubic spiral", "-0.1*x**3 + 2*y**3; -2*x**3 - 0.1*y**3", 6, (1.4, 0), (0, -0.9)),
    system("Sel'kov", "-x + 0.08*y + x**2*y; 0.6 - 0.08*y - x**2*y", 24, (1.5, 0.4), (0.2, 2.4)),
    system("Brusselator", "1 - 3.4*x + x**2*y; 2.4*x - x**2*y", 14, (1, 1), (2.5, 3)),
    system(
        "consecutive reactions",
        "-0.03*x; 0.03*x - 0.012*y; 0.012*y",
        240,
        (1, 0, 0),
        (0.4, 0.8, 0.1),
    ),
    system(
        "food chain",
        "x*(1 - 0.6*y); y*(0.5*x - 0.4 - 0.5*z); z*(0.3*y - 0.55)",
        18,
        (1, 1, 1),
        (2.5, 2, 0.5),
    ),
    system("rigid body", "-2*y*z; 1.25*x*z; -0.5*x*y", 10, (1, 0, 0.9), (0.3, 1, 0.4)),
    system(
        "viral infection",
        "10 - 0.1*x - 0.002*x*z; 0.002*x*z - 0.5*y; 20*y - 3*z",
        25,
        (100, 0, 1),
        (40, 15, 0),
    ),
    system("Rössler", "-y - z; x + 0.2*y; 0.2 + z*(x - 4)", 20, (4, 0, 0.2), (-2, -4, 3)),
    system("Lorenz", "10*(y - x); x*(28 - z) - y; x*y - 8*z/3", 3, (-8, 7, 27), (4, 2, 12)),
    system("Sprott B", "y*z; x - y; 1 - x*y", 15, (0.5, 0.5, 0.5), (-2, 0, 1)),
    system("coupled springs", "y; -3*x + z; w; x - 2*z - 0.3*w", 12, (1, 0, 0, 0), (0, 0, 1, 1)),
]
LORENZ = SYSTEMS[-3]
