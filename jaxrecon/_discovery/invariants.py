"""Linear totals that stay constant."""

import numpy as np
import scipy  # which loads its parts when they are first used
from jaxtyping import Bool, Float

from .._system.expression import quote

# Empirical.
_MOVING = 5  # noise levels by which a component must vary
# A fitted curve is surer than one sample, so a true total varies well within the noise: by at most
# the first share of its variance, and the second over the number of samples.
_STILL, _STILL_TOTAL = 0.3, 25
_ABSENT = 0.02  # the share in a total below which a component is left out
_NEARLY_WHOLE, _LARGEST_WHOLE = 0.05, 10  # factors that are rounded


def conserved_totals(
    names: tuple[str, ...],
    states: Float[np.ndarray, "m r n"],
    real: Bool[np.ndarray, "m r"],
    noise: Float[np.ndarray, " n"],
) -> tuple[str, ...]:
    """Totals that vary less than the noise in each run, of components that vary far more."""
    weights = real[..., None] / np.maximum(real.sum(0), 1)[:, None]
    changes = (states - np.sum(states * weights, 0))[real].astype(float)
    spread = changes.std(0)
    moving = np.flatnonzero(spread > _MOVING * noise)
    if len(moving) < 2:
        return ()
    scaled = changes[:, moving] / noise[moving]
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    rows = (
        directions[:, variances < min(_STILL, _STILL_TOTAL / len(scaled))].T
        * (spread / noise)[moving]
    )
    if not len(rows):
        return ()
    pivots = np.asarray(scipy.linalg.qr(rows, pivoting=True)[-1])[: len(rows)]
    rows = np.linalg.solve(rows[:, pivots], rows)
    totals = []
    for row in rows:
        used = np.abs(row) > _ABSENT * np.abs(row).max()
        factors = row[used] / spread[moving][used]
        factors /= np.abs(factors).min() * np.sign(factors[0])
        totals.append(_as_text(factors, [names[k] for k in moving[used]]))
    return tuple(sorted(totals))


def _as_text(factors: np.ndarray, names: list[str]) -> str:
    if (
        np.allclose(factors, np.round(factors), rtol=_NEARLY_WHOLE)
        and np.abs(factors).max() < _LARGEST_WHOLE
    ):
        factors = np.round(factors)
    text = ""
    for factor, name in zip(factors, names):
        size = "" if abs(factor) == 1 else f"{abs(factor):.4g}*"
        text += f" {'-' if factor < 0 else '+'} {size}{quote(name)}"
    return text[3:]
