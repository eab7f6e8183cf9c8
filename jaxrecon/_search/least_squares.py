"""Small damped least-squares problems on the host, with linear equalities and bounds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

_JITTER = 1e-12
# Equalities count as dependent, and bounds as met, within this share of their size.
_SLACK = 1e-9

Vector = Float[np.ndarray, " k"]


class Restrictions(NamedTuple):
    """`rows @ x` equals `limits`, or where a row `is_bound`, is at most that."""

    rows: Float[np.ndarray, "r k"]
    limits: Float[np.ndarray, " r"]
    is_bound: Bool[np.ndarray, " r"]


class Estimate(NamedTuple):
    values: Vector
    covariance: Float[np.ndarray, "k k"]


def least_squares(
    design: Float[np.ndarray, "k rows"],
    residuals: Float[np.ndarray, " rows"],
    start: Vector,
    damping: Vector,
    restrictions: Restrictions | None = None,
) -> Estimate:
    """Return the best values, given the residuals at `start`. A column without a size stays.

    A bound that is passed becomes an equality, the worst first, and is not released again.
    """
    gram, pull = design @ design.T + np.diag(damping), design @ residuals
    sizes = np.diagonal(gram)
    unit = np.where((sizes > 1e-200) & (sizes < 1e200), sizes, np.inf) ** -0.5
    units = np.outer(unit, unit)
    gram = np.where(units > 0, gram * units, 0) + _JITTER * np.eye(len(unit))
    if restrictions is None:
        covariance = units * np.linalg.inv(gram)
        return Estimate(start + covariance @ pull, covariance)

    rows, room = restrictions.rows * unit, restrictions.limits - restrictions.rows @ start
    norms = np.linalg.norm(rows, axis=1)
    norms = np.where(norms > 0, norms, np.inf)
    rows, room, is_held = rows / norms[:, None], room / norms, ~restrictions.is_bound
    while True:
        left, singular, right = np.linalg.svd(rows[is_held])
        rank = np.sum(singular > _SLACK)
        step = (room[is_held] @ left[:, :rank] / singular[:rank]) @ right[:rank]
        free = right[rank:]
        covariance = free.T @ np.linalg.solve(free @ gram @ free.T, free)
        step = step + covariance @ (np.where(unit > 0, unit * pull, 0) - gram @ step)
        excess = np.where(is_held, 0, rows @ step - room - _SLACK * np.abs(room))
        if not excess.max() > 0:
            return Estimate(start + unit * step, units * covariance)
        is_held = is_held | (np.arange(len(room)) == excess.argmax())
