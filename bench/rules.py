"""What each rule of the default method is worth: the poor starts and the steps without it."""

import contextlib
import math
import pkgutil
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxrecon as rc

from .stages import ablated, poor_starts

# Each rule has a constant, and a value of it that switches the rule off or makes it plainer.
RULES = {
    "_optimise.continuation._WINDOW_GROWTH": 2,
    "_optimise.continuation._EASED_TOLERANCE": 0.3,
    "_optimise.easing._LEAST_NOISE": 0,
    "_optimise.descent._FAR_COARSER": math.inf,
    "_optimise.descent._REJECTIONS_BEFORE_FINE": math.inf,
    "_optimise.fitting._WORK_IF_ASTRAY": math.inf,
    "_optimise.fitting._ERROR_GROWTH": 0,
    "_optimise.gap_schedule._LEFT_TO_GAIN": 0,
    "_optimise.gap_schedule._FAST_FALL": 0.3,
    "_optimise.judging._HASTE_PENALTY": 0,
    "_formulations.single._FIRST_CAUTION": 1,
    "_formulations.multiple._FIRST_ACCURACY_UNMEASURED": 1e-3,
    "_integrate.flow._GREATEST_GROWTH": math.inf,
}


def _counts(fit: Callable, given: np.ndarray) -> np.ndarray:
    """Return the starts that reach the optimum and their steps: with all rules, and without each.

    The constants are traced, so that one compilation serves them all.
    """

    def without(start: np.ndarray, is_off: np.ndarray) -> rc.Refinement:
        with contextlib.ExitStack() as stack:
            for (name, off), flag in zip(RULES.items(), is_off):
                value = jnp.where(flag, float(off), float(pkgutil.resolve_name(f"jaxrecon.{name}")))
                stack.enter_context(mock.patch(f"jaxrecon.{name}", value))
            return fit(start)

    counts = ablated(without, given, np.eye(len(RULES) + 1, dtype=bool)[:, 1:])
    jax.clear_caches()  # which hold the traced constants
    return counts


def without_each(seed: int) -> Iterator[str]:
    reached, steps = np.stack([_counts(fit, given) for _, fit, given in poor_starts(seed)], -1)
    yield f"with all rules: {reached[0].sum()}, by problem {reached[0].tolist()}"
    for name, own, taken in zip(RULES, reached[1:], steps[1:]):
        changes, factor = own - reached[0], np.mean(taken / steps[0])
        yield f"without {name}: {changes.sum():+d} {changes.tolist()}, {factor:.2f} times the steps"
