"""Mixed effects: the coverage of intervals, poor starts, and speed beside nlmixr2."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxrecon as rc

from .common import in_new_process, seconds

ORAL = {"ka": 1.2, "CL": 3.0, "V": 30.0}
ORAL_SPREADS = {"ka": 0.5, "CL": 0.3, "V": 0.2}
ORAL_TIMES = np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
SATURABLE = {"ka": 1.0, "V": 70.0, "Vmax": 1000.0, "Km": 250.0, "Q": 4.0, "Vp": 50.0}
SATURABLE_TIMES = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 36, 48, 72])
SATURABLE_DOSES = 10_000, 20_000, 40_000, 80_000
# The fits of that model start so many times off the truth.
OFF = {"ka": 1.5, "V": 0.7, "Vmax": 1.5, "Km": 0.7, "Q": 1.5, "Vp": 0.7}

NLMIXR = """
suppressMessages(library(nlmixr2))
model <- function() {
  ini({ %s; share <- 0.3 })
  model({
    %s
    d/dt(gut) = -ka*gut
    d/dt(body) = ka*gut - Vmax*body/(Km*V + body) - Q*(body/V - deep/Vp)
    d/dt(deep) = Q*(body/V - deep/Vp)
    conc = body/V
    conc ~ prop(share)
  })
}
control <- foceiControl(print = 0, calcTables = FALSE)
fit <- nlmixr2(model, read.csv(commandArgs(TRUE)[1]), "focei", control)
cat("RESULT", sum(fit$time[c("optimize", "covariance")]), logLik(fit), "\\n")
"""


def parameters(values: dict, is_random: bool = True) -> dict:
    return {name: rc.Parameter(x, log=True, random=is_random) for name, x in values.items()}


def oral_model(start: dict) -> rc.Model:
    return rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - CL/V*body"},
        parameters=parameters(start),
        observables={"conc": "body/V"},
        initial_state={"gut": 0, "body": 0},
    )


def oral_trial(random: np.random.Generator, subjects: int = 30) -> list[rc.Series]:
    """One dose of 300, by its closed form, with noise of 0.1 and 15 %."""
    ka, CL, V = (x * random.lognormal(0, ORAL_SPREADS[k], (subjects, 1)) for k, x in ORAL.items())
    ys = 300 * ka / (V * ka - CL) * (np.exp(-CL / V * ORAL_TIMES) - np.exp(-ka * ORAL_TIMES))
    ys += random.normal(0, np.hypot(0.1, 0.15 * ys))
    return [rc.Series(ORAL_TIMES, y, names="conc", doses={"gut": ([0], 300)}) for y in ys]


def saturable_model(start: dict, is_random: bool = True) -> rc.Model:
    exchange = "Q*(body/V - deep/Vp)"
    return rc.Model.from_equations(
        {
            "gut": "-ka*gut",
            "body": f"ka*gut - Vmax*body/(Km*V + body) - {exchange}",
            "deep": exchange,
        },
        parameters=parameters(start, is_random),
        observables={"conc": "body/V"},
        initial_state={"gut": 0, "body": 0, "deep": 0},
    )


def saturable_trial(random: np.random.Generator, subjects: int) -> list[rc.Series]:
    """Four sizes of dose, by SciPy, with spreads of 0.3 and noise of 20 %."""
    ka, V, Vmax, Km, Q, Vp = (x * random.lognormal(0, 0.3, subjects) for x in SATURABLE.values())

    def slopes(_: float, states: np.ndarray) -> np.ndarray:
        gut, body, deep = states.reshape(3, -1)
        exchange = Q * (body / V - deep / Vp)
        return np.ravel([-ka * gut, ka * gut - Vmax * body / (Km * V + body) - exchange, exchange])

    doses = np.resize(SATURABLE_DOSES, subjects)
    start = np.pad(doses, (0, 2 * subjects)).astype(float)
    path = solve_ivp(slopes, (0, 72), start, t_eval=SATURABLE_TIMES, rtol=1e-9, atol=1e-9).y
    ys = path[subjects : 2 * subjects] / V[:, None]
    ys *= random.normal(1, 0.2, ys.shape)
    runs = zip(ys, doses)
    return [rc.Series(SATURABLE_TIMES, y, names="conc", doses={"gut": ([0], x)}) for y, x in runs]


def coverage(seed: int, trials: int = 300) -> Iterator[str]:
    """A fit that is not ok counts as a miss."""
    random, model, hits, good = np.random.default_rng(seed), oral_model(ORAL), [], 0
    truths = ORAL | {f"spread({name})": x for name, x in ORAL_SPREADS.items()}
    for _ in range(trials):
        fit = rc.refine(model, oral_trial(random), noise="combined")
        table, good = fit.to_pandas(), good + bool(fit.ok)
        hits.append([fit.ok and table.lower[k] <= x <= table.upper[k] for k, x in truths.items()])
    yield f"{good} of {trials} trials of 30 subjects are ok"
    for name, share in zip(truths, np.mean(hits, 0)):
        yield f"{name}: {100 * share:.1f} % of the 95 % intervals cover"


def starts(seed: int) -> Iterator[str]:
    """Each median starts up to five times off. The optimum is that from the truth, or a better."""
    random = np.random.default_rng(seed)
    cases = {
        "oral": (oral_model, ORAL, lambda: oral_trial(random), "combined", 100),
        "saturable": (
            saturable_model,
            SATURABLE,
            lambda: saturable_trial(random, 32),
            "relative",
            30,
        ),
    }
    for name, (model, truth, trial, noise, count) in cases.items():
        reached = 0
        for _ in range(count):
            runs, start = trial(), {k: x * 5 ** random.uniform(-1, 1) for k, x in truth.items()}
            best, fit = (rc.refine(model(x), runs, noise=noise) for x in (truth, start))
            reached += bool(fit.ok and fit.log_likelihood > best.log_likelihood - 0.05)
        yield f"{name}: {reached} of {count} starts reach the optimum"


def timed(seed: int, subjects: int, is_random: bool, max_steps: int | None) -> list[float]:
    """The seconds of a fit after one that compiles, its steps, its likelihood and its status."""
    runs = saturable_trial(np.random.default_rng(seed), subjects)
    model = saturable_model({name: x * OFF[name] for name, x in SATURABLE.items()}, is_random)
    job = lambda: rc.refine(model, runs, noise="relative", max_steps=max_steps)
    return [seconds(job), *(float(getattr(job(), x)) for x in ("steps", "log_likelihood", "ok"))]


def speed(seed: int) -> Iterator[str]:
    """Each size has a process of its own, for its peak of memory.

    The pooled fit is poor, so by default it tries other starts. Within 30 steps it does not.
    """
    times = []
    for case in ((120, True, None), (1200, True, None), (120, False, None), (120, False, 30)):
        code = f"from bench.populations import timed; print(*timed({seed}, *{case}))"
        time, steps, likelihood, is_ok, memory = in_new_process(code)
        times.append(time)
        yield (
            f"{case[0]} subjects, {'mixed' if case[1] else 'pooled'}: {time:.2f} s, {steps:.0f} "
            f"steps, {'ok' if is_ok else 'not ok'}, log likelihood {likelihood:.2f}, "
            f"{memory:.1f} GB"
        )
    yield f"1200 take {times[1] / times[0]:.1f} times as long as 120"
    yield f"mixed takes {times[0] / times[2]:.2f} times as long as pooled"
    yield f"mixed takes {times[0] / times[3]:.2f} times as long as pooled with max_steps=30"
    yield _by_nlmixr(saturable_trial(np.random.default_rng(seed), 120), times[0])


def _by_nlmixr(runs: list[rc.Series], ours: float) -> str:
    """Its FOCEi from the same start, with the time of its compiling left out."""
    if not shutil.which("Rscript"):
        return "nlmixr2 was not run, since Rscript is not on the path"
    rows = []
    for number, run in enumerate(runs, 1):
        rows.append((number, 0, run.doses["gut"][1][0], 0, 1))
        rows += [(number, t, 0, y, 0) for t, y in zip(run.ts, run.ys[:, 0])]
    first = (f"t{k} <- {np.log(x * OFF[k])}; e{k} ~ 0.09" for k, x in SATURABLE.items())
    script = NLMIXR % ("; ".join(first), "; ".join(f"{k} = exp(t{k} + e{k})" for k in SATURABLE))
    with tempfile.TemporaryDirectory() as folder:
        table = pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "EVID"])
        table.to_csv(Path(folder, "trial.csv"), index=False)
        Path(folder, "fit.R").write_text(script)
        done = subprocess.run(["Rscript", "fit.R", "trial.csv"], cwd=folder, capture_output=True)
    if b"RESULT" not in done.stdout:
        return f"nlmixr2 failed: {done.stderr.decode()[-300:]}"
    time, likelihood = map(float, done.stdout.split(b"RESULT")[1].split())
    return f"nlmixr2: {time:.0f} s, {time / ours:.0f} times ours, log likelihood {likelihood:.2f}"
