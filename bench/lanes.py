"""What the lanes gain by themselves: the same program, for one dataset at a time or under vmap."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy.integrate import odeint

import jaxrecon as rc
from jaxrecon._compile import plan

from .common import PELTS, refine_job, seconds

COUNT = 1024


class Case(NamedTuple):
    model: rc.Model  # some 20 % from the truth
    draw: Callable[[np.random.Generator], Any]
    options: dict[str, Any]


def _pelts() -> Case:
    """Return the job that the batch route was tuned on."""
    draw = lambda random: rc.Series(PELTS.ts, PELTS.ys * random.lognormal(0, 0.03, PELTS.ys.shape))
    return Case(refine_job()[0], draw, {"noise": "equal", "fit_initial_state": False})


def _nerve() -> Case:
    equations = {"x": "c*(x - x**3/3 + y)", "y": "(a - x - b*y)/c"}
    model = rc.Model.from_equations(equations, parameters={"a": 0.25, "b": 0.3, "c": 2.7})
    field = lambda y, t: (3 * (y[0] - y[0] ** 3 / 3 + y[1]), (0.2 - y[0] - 0.2 * y[1]) / 3)
    ts = np.linspace(0, 10, 41)
    ys = odeint(field, [-1, 1], ts)
    draw = lambda random: rc.Series(ts, random.normal(ys, 0.05), names=["x", "y"])
    return Case(model, draw, {"noise": "equal", "fit_initial_state": False})


def _doses() -> Case:
    rates = {"ka": 1.2, "ke": 0.24, "V": 25.0}
    model = rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
        parameters={name: rc.Parameter(value, log=True) for name, value in rates.items()},
        observables={"conc": "body/V"},
        initial_state={"gut": 0, "body": 0},
    )
    ts, given = np.array([0.5, 1, 2, 4, 8, 12, 13, 16, 24, 25, 28, 36]), np.array([0.0, 12, 24])
    since = np.maximum(ts[:, None] - given, 0)
    conc = 100 / 30 * 1.5 / 1.3 * (np.exp(-0.2 * since) - np.exp(-1.5 * since)).sum(1)
    options = {"names": ["conc"], "doses": {"gut": (given, [100, 100, 100])}}
    draw = lambda random: rc.Series(ts, conc * random.lognormal(0, 0.05, len(ts)), **options)
    return Case(model, draw, {"noise": "lognormal"})


def _epidemic() -> Case:
    model = rc.Model.from_equations(
        {"S": "-b*S*I/10000", "I": "b*S*I/10000 - g*I"},
        parameters={"b": 1.3, "g": 0.6, "i": 25.0},
        observables={"cases": "integral(b*S*I/10000)"},
        initial_state={"S": "10000 - i", "I": "i"},
    )
    field = lambda y, t: (-1.2e-4 * y[0] * y[1], 1.2e-4 * y[0] * y[1] - 0.5 * y[1])
    ts = np.arange(21.0)
    cases = -np.diff(odeint(field, [9980, 20], ts)[:, 0])
    draw = lambda random: rc.Series(ts, np.append(np.nan, random.poisson(cases)), names=["cases"])
    return Case(model, draw, {"noise": "poisson"})


def _cultures() -> Case:
    model = rc.Model.from_equations(
        {"x": "mu*x*s/(K + s)", "s": "-mu*x*s/(K + s)/Y"},
        parameters={"mu": 0.55, "K": 2.4, "Y": 0.45},
    )
    field = lambda y, t: np.array([1, -2]) * 0.5 * y[0] * y[1] / (2 + y[1])
    ts = np.linspace(0, 12, 13)
    paths = [odeint(field, [0.4, food], ts) for food in (4, 8, 16)]
    noisy = lambda ys, random: ys + np.array([0.03, 0.1]) * random.normal(size=ys.shape)
    draw = lambda random: [rc.Series(ts, noisy(ys, random), names=["x", "s"]) for ys in paths]
    return Case(model, draw, {})


def _pendulum() -> Case:
    model = rc.Model.from_equations(
        {"x''": "-k*sin(x) - c*x' + a*cos(t)"}, parameters={"k": 4.3, "c": 0.4, "a": 0.8}
    )
    field = lambda y, t: (y[1], -4 * np.sin(y[0]) - 0.5 * y[1] + np.cos(t))
    ts = np.linspace(0, 10, 40)
    angle = odeint(field, [1.5, 0], ts)[:, 0]
    draw = lambda random: rc.Series(ts, angle + 0.03 * random.normal(size=40), names=["x"])
    return Case(model, draw, {"noise": "robust"})


CASES = {
    "hare and lynx, ten coefficients": _pelts,
    "FitzHugh and Nagumo": _nerve,
    "three doses, an observable, log-normal noise": _doses,
    "weekly counts of an epidemic": _epidemic,
    "Monod kinetics in three runs": _cultures,
    "a forced pendulum from its angle, robust noise": _pendulum,
}


def _seconds(job: Callable, batch: Any, **replaced: Callable) -> tuple[float, Any]:
    """Return the time for a dataset and the results, with these parts of the plan replaced."""
    plan._for_cpu.cache_clear()  # noqa: SLF001
    with mock.patch.multiple(plan, **replaced) if replaced else contextlib.nullcontext():
        run = lambda: rc.map_datasets(job, batch)
        return seconds(run, 2) / COUNT, run()


def _compare(case: Case, seed: int) -> str:
    random = np.random.default_rng(seed)
    batch = jax.tree.map(lambda *xs: np.stack(xs), *(case.draw(random) for _ in range(COUNT)))

    def job(data: Any) -> tuple:
        fit = rc.refine(case.model, data, **case.options)
        return fit.ok, fit.rms

    never = lambda _: False
    own, (ok, rms) = _seconds(job, batch)
    in_turn, (_, same) = _seconds(job, batch, has_lockstep=never)
    mapped, _ = _seconds(job, batch, has_lockstep=never, _fitted=lambda _, route, *__: (route, 32))
    return (
        f"{1e6 * own:.0f} µs in lanes; {in_turn / own:.1f} times that one at a time, and "
        f"{mapped / own:.1f} times under vmap; {ok.sum()} ok, "
        f"rms at most {np.max(abs(same / rms - 1)):.0e} apart"
    )


def unlike_models(seed: int) -> Iterator[str]:
    for name, case in CASES.items():
        yield f"{name}: {_compare(case(), seed)}"
