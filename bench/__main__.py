"""Print jaxrecon's figures beside its peers', on whatever device JAX finds."""

import argparse
import os
import platform
import warnings
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import jax

import jaxrecon

from . import (
    answers,
    batches,
    calibration,
    collection,
    device,
    dirty,
    error_bars,
    experts,
    frequencies,
    lanes,
    measurements,
    models,
    populations,
    prior,
    recovery,
    rules,
    scale,
    search,
    speed,
    stages,
    starts,
)

SECTIONS = {
    "speed": speed.stages,
    "experts": experts.beside_experts,
    "lanes": lanes.unlike_models,
    "device": device.batches,
    "device-float32": device.batches_in_float32,
    "device-single": device.single_fits,
    "device-discover": device.discoveries,
    "hopeless": speed.hopeless,
    "hopeless-vmap": speed.hopeless_under_vmap,
    "batches": batches.beside_pysindy,
    "batches-scarce": batches.beside_the_search,
    "batches-many": batches.many,
    "throughput": speed.throughput,
    "startup": scale.startup,
    "million": scale.million,
    "growth": scale.growth,
    "models": models.many_models,
    "starts": starts.random_starts,
    "observables": measurements.observed_starts,
    "stages": stages.without_each,
    "rules": rules.without_each,
    "frequencies": frequencies.wrong_frequencies,
    "coverage": measurements.coverage,
    "error-bars": error_bars.coverage,
    "process-noise": dirty.coverage,
    "likelihood": answers.likelihood,
    "posterior": answers.posterior,
    "ranks": answers.ranks,
    "derived": answers.coverage,
    "population-coverage": populations.coverage,
    "population-starts": populations.starts,
    "population-speed": populations.speed,
    "runs": measurements.per_run,
    "recovery": recovery.exact_terms,
    "held-out": recovery.held_out,
    "lorenz96": recovery.lorenz96,
    "search": search.successes,
    "calibration": calibration.believed,
    "prior": prior.fitted,
}


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    sections = SECTIONS | {"petab": lambda seed: collection.published(args.petab, seed)}
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--petab", nargs="+", type=Path, default=[], metavar="YAML")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    packages = "jax", "diffrax", "numpy", "scipy", "casadi", "numba", "pysindy"
    versions = (f"{x} {version(x)}" for x in packages if find_spec(x))
    print(
        f"Python {platform.python_version()}, jaxrecon {jaxrecon.__version__},", ", ".join(versions)
    )
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    print(f"{processor()}, {os.cpu_count()} cores, {devices}, float64")
    for name in args.sections or sections:
        print(f"\n## {name}", flush=True)
        for line in sections[name](args.seed):
            print(line, flush=True)


main()
