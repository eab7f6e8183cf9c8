"""Cases with a law beyond polynomials or with a hidden component, and their judges."""

from collections.abc import Callable, Iterable

import numpy as np
import sympy
from scipy.integrate import odeint
from scipy.optimize import least_squares

import jaxrecon as rc

from .systems import System

NOISE = 0.01
Judge = Callable[[rc.Discovery], bool]
Case = tuple[str, list[rc.Series], Judge]


def _noisy(ts: np.ndarray, clean: np.ndarray, names: str, random: np.random.Generator) -> list:
    noisy = clean + NOISE * clean.std((0, 1)) * random.standard_normal(clean.shape)
    return [rc.Series(ts, ys, names=list(names)) for ys in noisy]


def _term_count(sides: Iterable) -> int:
    return sum(len(sympy.Add.make_args(sympy.expand_mul(x))) for x in sides)


def whole(system: System, random: np.random.Generator) -> tuple[list[rc.Series], Judge]:
    ts, names = np.linspace(0, system.duration, 40), "".join(system.equations)
    clean = np.array([system.solve(start, ts) for start in system.starts])
    # Anywhere in the box around the runs, since two laws may agree along the runs themselves.
    corners = np.append(0, clean.min((0, 1))), np.append(ts[-1], clean.max((0, 1)))
    points, variables = (
        random.uniform(*corners, (200, len(names) + 1)).T,
        sympy.symbols(["t", *names]),
    )
    truth = sympy.lambdify(variables, list(system.symbolic().values()))(*points)

    def is_right(found: rc.Discovery) -> bool:
        sides = sympy.Tuple(*found.model.to_sympy().values())
        if len(sides) > len(names) or _term_count(sides) > _term_count(system.equations.values()):
            return False
        numbers = {x: sympy.Dummy() for x in sides.atoms(sympy.Float)}
        slopes = sympy.lambdify([*variables, *numbers.values()], list(sides.xreplace(numbers)))
        start = np.array(list(numbers), float)

        def misses(factors: np.ndarray) -> np.ndarray:
            pairs = zip(slopes(*points, *(factors * start)), truth)
            return np.nan_to_num(
                np.ravel([(own - true) / true.std() for own, true in pairs]), nan=99
            )

        if not numbers:
            return False
        return bool(abs(least_squares(misses, np.ones(len(start)), gtol=1e-13).fun).max() < 1e-4)

    return _noisy(ts, clean, names, random), is_right


def partial(system: System, measured: str, random: np.random.Generator) -> tuple[list, Judge]:
    ts, names = np.linspace(0, system.duration, 100), list(system.equations)
    columns = [names.index(name) for name in measured]
    *clean, unseen = (system.solve(start, ts)[:, columns] for start in system.starts)
    most = _term_count(system.equations.values()) + 2 * (len(names) - len(measured))

    def is_right(found: rc.Discovery) -> bool:
        sides = found.model.to_sympy()
        if len(sides) > len(names) or _term_count(sides.values()) > most:
            return False
        field = sympy.lambdify([list(map(sympy.Symbol, sides)), "t"], list(sides.values()))
        visited = np.reshape(found.trajectory, (-1, len(sides)))

        def misses(start: np.ndarray, count: int) -> np.ndarray:
            path = odeint(field, start, ts[:count], rtol=1e-9)[:, : len(measured)]
            return (
                np.nan_to_num((path - unseen[:count]) / unseen.std(0), nan=99).clip(-99, 99).ravel()
            )

        starts = np.column_stack(
            [np.tile(unseen[0], (len(visited), 1)), visited[:, len(measured) :]]
        )
        start = min(starts, key=lambda x: np.sum(misses(x, 12) ** 2))
        for count in (12, 35, len(ts)):
            start = least_squares(
                misses, start, args=(count,), x_scale=visited.std(0), diff_step=1e-6
            ).x
        return bool(np.mean(misses(start, len(ts)) ** 2) < 0.05**2)

    return _noisy(ts, np.array(clean), measured, random), is_right
