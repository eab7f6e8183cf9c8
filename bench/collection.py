"""Published PEtab problems from random starts, beside AMICI with Fides.

The problems are those of the PEtab benchmark collection, which is not part of this project.
"""

import contextlib
import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import jaxrecon as rc

COUNT = 50
PATIENCE = 300  # CPU seconds, after which a method gets no further start on a problem
SAME = 0.1  # in the log likelihood

Fitter = Callable[[dict[str, float]], float]


def by_jaxrecon(path: Path) -> Fitter:
    problem = rc.read_petab(path)
    return lambda start: float(problem.refine(start).log_likelihood)


def by_amici(path: Path) -> Fitter:
    """Through pyPESTO, with its defaults and up to 1,000 iterations."""
    from petab import v1
    from pypesto.optimize import FidesOptimizer, OptimizeOptions
    from pypesto.petab import PetabImporter

    tables = v1.Problem.from_yaml(path)
    varies = v1.measurement_table_has_timepoint_specific_mappings
    if varies(tables.measurement_df, allow_scalar_numeric_noise_parameters=True):
        v1.flatten_timepoint_specific_output_overrides(tables)
    posed = PetabImporter(tables).create_problem(verbose=False)
    fides = FidesOptimizer(verbose=logging.CRITICAL, options={"maxiter": 1000})
    lenient = OptimizeOptions(allow_failed_starts=True)

    def fit(start: dict[str, float]) -> float:
        scaled = tables.scale_parameters(start)
        x = np.array([scaled[name] for name in posed.get_reduced_vector(np.array(posed.x_names))])
        cost = fides.minimize(posed, x, "start", optimize_options=lenient).fval
        return -np.inf if cost is None else -cost

    return fit


def starts_for(path: Path, seed: int) -> list[dict[str, float]]:
    """Even between the bounds, on each parameter's scale."""
    from petab import v1

    tables = v1.Problem.from_yaml(path)
    lower, upper = (
        np.array(get(fixed=False, scaled=True)) for get in (tables.get_lb, tables.get_ub)
    )
    draws = np.random.default_rng(seed).uniform(lower, upper, (COUNT, len(lower)))
    return [tables.unscale_parameters(dict(zip(tables.x_free_ids, row))) for row in draws]


def trial(make: Callable[[Path], Fitter], path: Path, starts: list) -> tuple[float, list, float]:
    """The seconds of the set-up with a first fit, the ends of the starts, and their CPU seconds."""
    began = time.perf_counter()
    fit = make(path)
    fit(starts[0])
    first, began, ends = time.perf_counter() - began, time.process_time(), []
    while len(ends) < len(starts) and time.process_time() - began < PATIENCE:
        ends.append(fit(starts[len(ends)]))
    return first, ends, time.process_time() - began


def published(paths: list[Path], seed: int) -> Iterator[str]:
    """A start has converged if it ends as well as any, and as the fit from the published values."""
    if not paths:
        yield "Skipped: name the problems' YAML files with --petab."
    logging.disable(logging.ERROR)
    for path in map(Path.resolve, paths):
        starts, methods = starts_for(path, seed), {"jaxrecon": by_jaxrecon, "AMICI": by_amici}
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
        ):  # AMICI builds there
            trials = {name: trial(make, path, starts) for name, make in methods.items()}
        every = [end for _, ends, _ in trials.values() for end in ends]
        best = np.nanmax([by_jaxrecon(path)({}), *every])
        for name, (first, ends, spent) in trials.items():
            count = int(np.sum(np.array(ends) > best - SAME))
            each = f"{spent / count:.2f} s" if count else "none"
            yield (
                f"{path.stem}, {name}: {count} of {len(ends)} at {best:.3f}, "
                f"{spent / len(ends):.2f} s a start, {each} for each that converged, "
                f"set-up and first fit {first:.0f} s"
            )
