"""The likelihood, derived quantities and posteriors: their speed and their calibration."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxrecon as rc

from .common import PELTS, seconds

YEARS, COUNTS = np.asarray(PELTS.ts) - 1900, np.asarray(PELTS.ys)
DATA = rc.Series(YEARS, COUNTS, names=PELTS.names)
RATES = {"a": (1, 0.5), "b": (0.05, 0.05), "c": (1, 0.5), "d": (0.05, 0.05)}  # their priors
NAMES = *RATES, "hare0", "lynx0"
CHAINS, DRAWS = 4, 1000


def predation() -> rc.Model:
    """The model of the Stan case study, with its priors."""
    rates = {x: rc.Parameter(own[0], bounds=(0, None), prior=own) for x, own in RATES.items()}
    starts = dict.fromkeys(NAMES[4:], rc.Parameter(10.0, log=True, prior=(10, 1)))
    equations = {"hare": "hare*(a - b*lynx)", "lynx": "lynx*(d*hare - c)"}
    initial = {"hare": "hare0", "lynx": "lynx0"}
    return rc.Model.from_equations(equations, parameters=rates | starts, initial_state=initial)


def by_diffrax(values: Any, levels: Any) -> Any:
    """The same log likelihood, as one would write it with diffrax."""
    a, b, c, d = values[:4]
    term = diffrax.ODETerm(lambda t, y, _: y * jnp.stack([a - b * y[1], d * y[0] - c]))
    options = {"saveat": diffrax.SaveAt(ts=YEARS), "max_steps": 1000, "throw": False}
    options["stepsize_controller"] = diffrax.PIDController(rtol=1e-6, atol=1e-6)
    ys = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 20, None, values[4:], **options).ys
    logs = jax.scipy.stats.norm.logpdf(np.log(COUNTS), jnp.log(ys), levels[None]) - np.log(COUNTS)
    return jnp.nan_to_num(logs.sum(), nan=-jnp.inf)


def likelihood(seed: int) -> Iterator[str]:
    def own(solver: Any) -> Callable:
        options = {"noise": "lognormal", "solver": solver}
        return lambda values, levels: rc.log_likelihood(
            predation(), DATA, parameters=dict(zip(NAMES, values)), levels=levels, **options
        )

    given = jnp.array([0.55, 0.028, 0.8, 0.024, 34, 5.9]), jnp.array([0.25, 0.25])
    jobs = {"diffrax": by_diffrax, "jaxrecon": own(None), "with Tsit5 alone": own(diffrax.Tsit5())}
    for name, job in jobs.items():
        start, job = time.perf_counter(), jax.jit(jax.value_and_grad(job, (0, 1)))
        value, first = float(job(*given)[0]), time.perf_counter() - start
        each = seconds(lambda job=job: [job(*given) for _ in range(200)], 7) / 200
        yield f"{name}: {value:.4f}, first call {first:.1f} s, then {1e6 * each:.0f} µs"


def _by_numpyro(seed: int, is_dense: bool) -> Callable[[], np.ndarray]:
    """Its chains start at the optimum too, and run side by side under `vmap`."""
    import numpyro
    from numpyro import distributions, infer

    def model() -> None:
        rates = [
            numpyro.sample(x, distributions.TruncatedNormal(*own, low=0))
            for x, own in RATES.items()
        ]
        starts = [numpyro.sample(x, distributions.LogNormal(np.log(10), 1)) for x in NAMES[4:]]
        levels = jnp.exp(numpyro.sample("noise", distributions.Normal(jnp.zeros(2), 100)))
        numpyro.factor("data", by_diffrax(jnp.stack(rates + starts), levels))

    best = dict(zip(NAMES, [0.55, 0.028, 0.8, 0.024, 34, 5.9]), noise=jnp.full(2, -1.5))
    kernel = infer.NUTS(model, dense_mass=is_dense, init_strategy=infer.init_to_value(values=best))

    @jax.jit
    def chains(key: Any) -> Any:
        options = {"num_chains": CHAINS, "chain_method": "vectorized", "progress_bar": False}
        sampler = infer.MCMC(kernel, num_warmup=450, num_samples=DRAWS, **options)
        sampler.run(key)
        return sampler.get_samples(group_by_chain=True)

    return lambda: chains(jax.random.key(seed))


def posterior(seed: int) -> Iterator[str]:
    from blackjax.diagnostics import ess_bulk

    own = lambda: (
        rc.refine(predation(), DATA, noise="lognormal")
        .sample(DRAWS, key=jax.random.key(seed))
        .parameters
    )
    peers = {"NumPyro and diffrax": False, "the same with a dense mass matrix": True}
    for name, job in {"jaxrecon": own, **{x: _by_numpyro(seed, peers[x]) for x in peers}}.items():
        times = []
        for _ in range(2):
            start, draws = time.perf_counter(), jax.block_until_ready(job())
            times.append(time.perf_counter() - start)
        least = min(float(ess_bulk(jnp.asarray(draws[x]))) for x in NAMES)
        yield f"{name}: mean of a {np.mean(draws['a']):.3f}, {least:,.0f} effective draws"
        rates = least / times[1], least / times[0]
        yield "  a second: {:,.0f}, and with compiling {:,.0f}".format(*rates)


TIMES = np.array([0.5, 1, 2, 4, 6, 8, 12, 24])
PRIORS = {"ka": (1.5, 0.3), "ke": (0.15, 0.3), "V": (30, 0.3)}


def _levels(ka: Any, ke: Any, V: Any) -> Any:
    return 100 * ka / (V * (ka - ke)) * (np.exp(-ke * TIMES) - np.exp(-ka * TIMES))


def _drug_fit(ys: Any, has_priors: bool, sigma: float | None = None) -> rc.Refinement:
    given = {
        x: rc.Parameter(own[0], log=True, prior=own if has_priors else None)
        for x, own in PRIORS.items()
    }
    model = rc.Model.from_equations(
        {"gut": "-ka*gut", "body": "ka*gut - ke*body"},
        parameters=given,
        observables={"conc": "body/V"},
        initial_state={"gut": 100, "body": 0},
        initial_time=0,
    )
    return rc.refine(model, rc.Series(TIMES, ys, names=["conc"], sigma=sigma))


def ranks(seed: int) -> Iterator[str]:
    """Simulation-based calibration (Talts et al. 2018), in which the truths come from the prior."""
    random, found = np.random.default_rng(seed), []
    for key in jax.random.split(jax.random.key(seed), 200):
        truth = {x: median * random.lognormal(0, spread) for x, (median, spread) in PRIORS.items()}
        fit = _drug_fit(_levels(**truth) + random.normal(0, 0.3, len(TIMES)), True, 0.3)
        drawn = fit.sample(250, chains=2, key=key).parameters
        found.append([np.mean(drawn[x] < value) for x, value in truth.items()])
    for name, shares in zip(PRIORS, np.transpose(found)):
        counts = np.histogram(shares, 10, (0, 1))[0]
        yield f"{name}: {counts.tolist()} in the tenths, p = {stats.chisquare(counts).pvalue:.2f}"


def coverage(seed: int) -> Iterator[str]:
    ka, ke, V = (median for median, _ in PRIORS.values())
    truths = {"log(2)/ke": np.log(2) / ke, "100/(ke*V)": 100 / (ke * V)}
    truths["log(ka/ke)/(ka - ke)"] = np.log(ka / ke) / (ka - ke)
    tables = _levels(ka, ke, V) + np.random.default_rng(seed).normal(0, 0.15, (1000, len(TIMES)))

    def covers(ys: Any) -> Any:
        fit = _drug_fit(ys, False)
        ends = [[fit.derive(x, method=own)[2:] for own in ("profile", "linear")] for x in truths]
        lower, upper = jnp.moveaxis(jnp.array(ends), -1, 0)
        true = np.array([*truths.values()])[:, None]
        return fit.ok & (lower < true) & (true < upper)

    for text, shares in zip(truths, rc.map_datasets(covers, tables).mean(0)):
        yield f"{text}: " + "{:.1%} by profile, {:.1%} linear".format(*shares)
