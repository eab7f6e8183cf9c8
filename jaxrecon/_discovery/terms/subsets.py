"""Searching subsets of terms on a quadratic model of the cost. It takes next to no time.

For a subset, one small inverse gives the cost after every single addition, removal and swap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from ..library import Subset

_Sets = Int[np.ndarray, "sets size"]
_BLOCK = 128
_RECORDS = 64  # that are kept: with thousands of terms, each is large
# Empirical.
_ROUNDS, _SWAP_ROUNDS = 3, 4
_PATIENCE_TO_GROW, _PATIENCE_TO_SHRINK = 3, 4  # steps in a row that find nothing better
_HEADROOM = 4  # terms beyond the largest subset, from which shrinking begins
_OVERSAMPLING = 4  # of a beam, because many moves lead to the same subset


@dataclass(frozen=True)
class Quadratic:
    """cost + 2 gradientᵀ d + dᵀ hessian d, where d = x − centre."""

    hessian: Float[np.ndarray, "x x"]
    gradient: Float[np.ndarray, " x"]
    centre: Float[np.ndarray, " x"]
    cost: float

    def solve(self, sets: _Sets) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For each subset: its best x, the cost and gradient there, and its block's inverse."""
        inverse = np.linalg.inv(self.hessian[sets[:, :, None], sets[:, None]])
        rows = np.arange(len(sets))[:, None]
        # Working with the distance from the centre keeps the digits that exact data need.
        shift = np.tile(-self.centre, (len(sets), 1))
        shift[rows, sets] = 0
        gradient = self._gradient_at(shift)
        shift[rows, sets] = -(inverse @ gradient[rows, sets][..., None])[..., 0]
        gradient = self._gradient_at(shift)
        cost = self.cost + np.sum(shift * (gradient + self.gradient), 1)
        return self.centre + shift, cost, gradient, inverse

    def around_zero(self) -> "Quadratic":
        """The same function. It is cheaper to solve for small subsets, but loses digits."""
        gradient = self._gradient_at(-self.centre[None])[0]
        cost = self.cost - self.centre @ (gradient + self.gradient)
        return Quadratic(self.hessian, gradient, 0 * self.centre, float(cost))

    def _gradient_at(self, shift: Float[np.ndarray, "sets x"]) -> Float[np.ndarray, "sets x"]:
        moved = np.flatnonzero(shift.any(0))
        if 4 * len(moved) > len(self.centre):
            return self.gradient + shift @ self.hessian
        return self.gradient + shift[:, moved] @ self.hessian[moved]


class SubsetSearch:
    """Beam searches that remember the score of every subset that they have kept."""

    def __init__(
        self,
        quadratic: Quadratic,
        objective: Callable[[np.ndarray], np.ndarray],
        charges: Float[np.ndarray, " x"],
        groups: Int[np.ndarray, " x"],
        beam: int,
    ):
        """The score is `objective(cost)` plus the `charges`; `groups` are the equations."""
        self.quadratic, self.objective, self.charges = quadratic, objective, charges
        self.groups, self.beam = groups, beam
        self.scores: dict[Subset, float] = {}
        # Later rounds retrace much of their way. A beam's solution serves every move from it, and
        # is large; where a move leads is small, and is kept for good.
        self._records: dict[tuple, tuple] = {}
        self._steps: dict[tuple, tuple[_Sets, float]] = {}
        self._keys = np.random.default_rng(0).integers(0, 2**48, len(charges))

    def run(self, start: Subset | None, most: int) -> None:
        everything = np.ones(len(self.charges), bool)
        if start is None:
            self.grow((), everything, most)
            self.shrink(self.pruned(most + _HEADROOM))
        else:
            self.shrink(start)
            self.grow(start, everything, most)
        for _ in range(_ROUNDS):
            before = self.best()
            self.polish(before)
            for group in np.unique(self.groups):
                # A swap of several terms at once: one equation anew, with the others as they are.
                others = tuple(k for k in self.best() if self.groups[k] != group)
                self.grow(others, self.groups == group, most)
            if self.best() == before:
                break

    def best(self) -> Subset:
        return min(self.scores, key=self.scores.__getitem__)

    def grow(self, start: Subset, allowed: Bool[np.ndarray, " x"], most: int) -> None:
        sets, record, worse = np.array([start], int), np.inf, 0
        while sets.shape[1] < most and worse < _PATIENCE_TO_GROW and len(sets):
            sets, least = self._step(sets, "add", allowed)
            record, worse = min(record, least), 0 if least < record else worse + 1
        if len(sets):
            self._step(sets, "add", allowed)

    def shrink(self, start: Subset) -> None:
        sets, record, worse = np.array([start], int), np.inf, 0
        while worse < _PATIENCE_TO_SHRINK:
            size = sets.shape[1]
            sets, least = self._step(sets, "drop")
            record, worse = min(record, least), 0 if least < record else worse + 1
            if not size or not len(sets):
                break

    def polish(self, start: Subset) -> None:
        """Swap at sizes around that of `start`."""
        for size in range(max(len(start) - 1, 1), len(start) + 2):
            record = np.inf
            for _ in range(_SWAP_ROUNDS):
                ranked = sorted(
                    (s for s in self.scores if len(s) == size), key=self.scores.__getitem__
                )
                if not ranked or self.scores[ranked[0]] >= record:
                    break
                record, sets = self.scores[ranked[0]], np.array(ranked[: self.beam], int)
                for moved in (self._step(sets, "swap")[0], sets):
                    for move in ("drop", "add") if len(moved) else ():
                        if len(neighbours := self._step(moved, move)[0]):
                            self._record(neighbours)

    def pruned(self, size: int) -> Subset:
        """What is left of all terms when the least useful is removed again and again."""
        quadratic = self.quadratic
        inverse = np.linalg.inv(quadratic.hessian)
        x, kept = quadratic.centre - inverse @ quadratic.gradient, np.ones(len(inverse), bool)
        # The inverse takes its updates in blocks, or thousands of terms would take minutes.
        for left in range(len(kept) - size, 0, -_BLOCK):
            diagonal, updates = np.diagonal(inverse), np.zeros((min(left, _BLOCK), len(kept)))
            for update in updates:
                loss = x**2 / np.maximum(diagonal, 1e-300) - self.charges
                k = np.argmin(np.where(kept, loss, np.inf))
                pivot = np.sqrt(max(diagonal[k], 1e-300))
                update[:] = (inverse[k] - updates[:, k] @ updates) / pivot
                x, diagonal, kept[k] = x - update * x[k] / pivot, diagonal - update**2, False
            inverse = inverse - updates.T @ updates
        return tuple(np.flatnonzero(kept).tolist())

    def _record(self, sets: _Sets) -> tuple:
        if (key := (sets.shape, sets.tobytes())) not in self._records:
            solved = self.quadratic.solve(sets)
            charged = self.charges[sets].sum(1)
            scores = np.fmin(self.objective(solved[1]) + charged, np.inf)  # in place of NaN
            self.scores.update(zip(map(tuple, sets.tolist()), scores.tolist()))
            self._records[key] = *solved, charged, float(scores.min(initial=np.inf))
            if len(self._records) > _RECORDS:
                del self._records[next(iter(self._records))]
        return self._records[key]

    def _step(
        self, sets: _Sets, move: str, allowed: np.ndarray | bool = True
    ) -> tuple[_Sets, float]:
        """Record these sets. Returns the best one move away, and the least score among these."""
        key = move, sets.shape, sets.tobytes(), np.asarray(allowed).tobytes()
        if key not in self._steps:
            self._steps[key] = self._moved(sets, move, allowed)
        return self._steps[key]

    def _moved(self, sets: _Sets, move: str, allowed: np.ndarray | bool) -> tuple[_Sets, float]:
        x, cost, gradient, inverse, charged, least = self._record(sets)
        hessian, rows = self.quadratic.hessian, np.arange(len(sets))[:, None]
        keys, cost, charged = self._keys[sets].sum(1)[:, None], cost[:, None], charged[:, None]
        pull = x[rows, sets] / np.diagonal(inverse, axis1=1, axis2=2)
        if move != "add":
            cost, charged, keys = (
                cost + x[rows, sets] * pull,
                charged - self.charges[sets],
                keys - self._keys[sets],
            )
        if move != "drop":
            explained = inverse @ hessian[sets]
            left = (np.diagonal(hessian) - np.sum(explained * hessian[sets], 1))[:, None]
            gradient = gradient[:, None]
            if move == "swap":
                left = left + explained**2 / np.diagonal(inverse, axis1=1, axis2=2)[..., None]
                gradient = gradient - explained * pull[..., None]
            blocked = np.broadcast_to(~np.asarray(allowed), x.shape).copy()
            blocked[rows, sets] = True
            cost = cost[..., None] - gradient**2 / np.maximum(left, 1e-14 * np.diagonal(hessian))
            charged = charged[..., None] + np.where(blocked[:, None], np.inf, self.charges)
            keys = keys[..., None] + self._keys
        scores = (self.objective(cost) + charged).ravel()
        count = min(_OVERSAMPLING * self.beam, len(scores))
        order = np.argpartition(scores, count - 1)[:count] if count else np.zeros(0, int)
        order = order[np.isfinite(scores[order])]
        order = order[np.argsort(scores[order], kind="stable")]
        order = order[np.sort(np.unique(keys.ravel()[order], return_index=True)[1])][: self.beam]
        parent, place, *added = np.unravel_index(order, keys.shape)
        found = sets[parent]
        if move != "add":
            keep = np.arange(sets.shape[1]) != place[:, None]
            found = found[keep].reshape(len(order), max(sets.shape[1] - 1, 0))
        return np.sort(np.column_stack([found, *added]), 1), least
