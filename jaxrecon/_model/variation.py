"""A model's variation, in the words of a user: the spreads and correlations of its effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import float_dtype, namespace
from .structure import Structure

# A fit starts from this spread in a logarithm, and else from this share of the value.
_FIRST_SPREAD = 0.3
# Two runs would leave a spread a single degree of freedom.
_LEAST_RUNS = 3


def first_variation(
    structure: Structure, parameters: Mapping[str, Any]
) -> Float[Array, " variation"] | None:
    """Return the one from which a fit starts, or None without random effects."""
    if not structure.random:
        return None
    sizes = [1.0 if name in structure.logs else parameters[name] for name in structure.random]
    xp, slopes = namespace(sizes), np.zeros(len(structure.variation) - len(sizes), float_dtype())
    return xp.append((_FIRST_SPREAD * xp.asarray(sizes, float_dtype())) ** 2, slopes)


def carried_over(
    old: Structure, variation: Any, new: Structure, parameters: Mapping[str, Any]
) -> Float[Array, " variation"] | None:
    """Return the variation of the `new` structure. An effect that was there keeps its spread."""
    if old.variation == new.variation:
        return variation
    first = first_variation(new, parameters)
    if first is None or old.effects is None:
        return first
    kept = dict(zip(old.variation, old.effects.covariance(variation).diagonal()))
    values = [kept.get(name, value) for name, value in zip(new.variation, first)]
    return namespace(values).asarray(values)


def checked_correlated(structure: Structure, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the names of correlated effects in the structure's order."""
    for name in names:
        if name not in structure.random:
            raise ValueError(
                f"correlated names {name!r}, but the random parameters are "
                f"{list(structure.random)}. Declare it with Parameter(random=True)."
            )
    if len(set(names)) == 1:
        raise ValueError(f"correlated names only {names[0]!r}. A correlation takes two or more.")
    return tuple(name for name in structure.random if name in names)


def check_run_count(structure: Structure, runs: int) -> None:
    """Refuse too few runs for the spreads that are to be fitted."""
    pairs = zip(structure.random, structure.variation)
    fitted = [name for name, variance in pairs if variance not in structure.knowledge.fixed]
    if fitted and runs < (least := max(_LEAST_RUNS, len(structure.correlated) + 1)):
        raise ValueError(
            f"The spread of the random parameter {fitted[0]!r} takes at least {least} runs, but "
            f"the data have {runs}. Each subject must be a run of its own. For so few, use "
            f"Parameter(per_run=True) instead, or fix 'variance({fitted[0]})'."
        )


def correlation_name(first: str, second: str) -> str:
    return f"correlation({first}, {second})"


def named(structure: Structure, spreads: Any, correlation: Any) -> dict[str, Any]:
    """Return the spreads by name, and then the correlations that are fitted.

    The effects lie on the first axis of the spreads, and on the last two of the correlation.
    """
    names, effects = structure.random, structure.effects
    found = {f"spread({name})": value for name, value in zip(names, spreads)}
    pairs = effects.pairs if effects else []
    return found | {correlation_name(names[i], names[j]): correlation[..., i, j] for i, j in pairs}


def described(structure: Structure, unknowns: Any) -> dict[str, Any]:
    """Return the spreads and the correlations that these unknowns give, by name."""
    if (effects := structure.effects) is None:
        return {}
    return named(structure, effects.spreads(unknowns), effects.correlation(unknowns))
