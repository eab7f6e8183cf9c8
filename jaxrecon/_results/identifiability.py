"""Which unidentified unknowns belong together.

Two are linked if the projector on the null space of JᵀJ has an entry between them. The connected
groups then depend neither on the basis of that space nor on the units.
"""

import numpy as np
from jaxtyping import Bool, Float

from .uncertainty import Uncertainty

# Two unknowns are linked if the cosine between their shares of the null space exceeds this
# (empirical).
_LINKED = 1e-3


def unidentified_groups(known: Uncertainty) -> list[list[int]]:
    """Return the groups of unknowns that the data cannot tell apart.

    The indices count the shared unknowns and then the components, each for all runs.
    """
    from scipy.sparse.csgraph import connected_components

    shared, per_run = (np.isinf(errors) for errors in known.errors)
    lost, count = np.append(shared, per_run.any(0)), len(shared)
    if not lost.any():
        return []
    null = np.asarray(known.null_space, float)
    null = null[:, null.any(0)]
    dragged = np.asarray(known.dragged)[..., None] * (np.asarray(known.regression, float) @ null)
    rows = np.concatenate([null * shared[:, None], *dragged.swapaxes(0, 1)])
    owners = np.append(
        np.arange(count), count + np.repeat(np.arange(len(lost) - count), len(per_run))
    )
    linked = np.zeros((len(lost), len(lost)), bool)
    if null.size:
        linked |= _overlaps(_orthonormal(rows), owners)
    own = _directions(np.asarray(known.run_null_space, float))
    linked[count:, count:] |= np.any(abs(own @ own.mT) > _LINKED, 0)
    _, labels = connected_components(linked & lost & lost[:, None], directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in dict.fromkeys(labels[lost])]


def _directions(rows: Float[np.ndarray, "*rows k"]) -> Float[np.ndarray, "*rows k"]:
    lengths = np.linalg.norm(rows, axis=-1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def _orthonormal(rows: Float[np.ndarray, "rows k"]) -> Float[np.ndarray, "rows k"]:
    """The directions of the rows, in a basis of their columns that is orthonormal."""
    return _directions(np.linalg.qr(_directions(rows))[0] * rows.any(1, keepdims=True))


def _overlaps(rows: Float[np.ndarray, "rows k"], owners: np.ndarray) -> Bool[np.ndarray, "o o"]:
    """Whether the rows of one owner are not all orthogonal to those of another."""
    own = (rows[owners == owner] for owner in range(owners.max() + 1))
    spans = [np.linalg.qr(x, mode="r") / len(x) ** 0.5 for x in own]  # at most k rows each
    starts = np.cumsum([0, *map(len, spans[:-1])])
    cosines = abs(np.concatenate(spans) @ np.concatenate(spans).T)
    return np.maximum.reduceat(np.maximum.reduceat(cosines, starts, 0), starts, 1) > _LINKED
