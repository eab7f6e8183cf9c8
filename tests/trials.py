"""Small populations whose marginal likelihood is known without the library."""

import numpy as np
from scipy import optimize, stats

import jaxrecon as rc

TIMES = np.array([0.0, 1, 2, 4, 6])
LINE = rc.Model.from_equations(
    {"y": "b"},
    parameters={"a": rc.Parameter(8, random=True), "b": rc.Parameter(1, random=True)},
    initial_state={"y": "a"},
)


def lines(seed, runs=12, spreads=(2, 0.5), correlation=0.5):
    """Straight lines about 10 + 2 t, with noise of 0.4: a table with a row for each run."""
    random = np.random.default_rng(seed)
    a, b = random.multivariate_normal([10, 2], covariance(spreads, correlation), runs).T
    return a[:, None] + b[:, None] * TIMES + random.normal(0, 0.4, (runs, len(TIMES)))


def as_runs(table, **options):
    return [rc.Series(TIMES, row, names="y", **options) for row in table]


def labelled(table):
    return [rc.Series(TIMES, row, names="y", label=f"tree {k}") for k, row in enumerate(table, 3)]


def covariance(spreads, correlation):
    return np.outer(spreads, spreads) * np.array([[1, correlation], [correlation, 1]])


DESIGN = np.stack([np.ones_like(TIMES), TIMES], 1)


def marginal(table, a, b, spread_a, spread_b, noise, correlation=0.0):
    """The exact log likelihood of the lines."""
    between = DESIGN @ covariance([spread_a, spread_b], correlation) @ DESIGN.T
    whole = between + noise**2 * np.eye(len(TIMES))
    return stats.multivariate_normal(a + b * TIMES, whole).logpdf(table).sum()


def likeliest(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 20_000, "maxiter": 20_000}
    found = optimize.minimize(lambda x: -function(*x), start, method="Nelder-Mead", options=options)
    return found.x, -found.fun
