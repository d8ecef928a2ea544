"""Greedy column selection on a dense block, with swaps.

With R the residual of the block and r a column of it, adding that column lowers the squared error
by ‖Rᵀr‖² / ‖r‖². Both norms are kept for all columns and updated as columns come and go, at the
cost of three matrix-vector products each time; R itself is never stored.
"""

from collections.abc import Sequence

import numpy as np

from streamcss.numerics.arrays import Floats, Mask, divide, slices
from streamcss.numerics.low_rank import Doubt
from streamcss.numerics.projection import EXPLAINED, span

_SWAP_PASSES = 4
_SWAP_WORK = 2**28  # cells times swaps tried, beyond which swapping takes too long
_BLUR = 0.3


class Forward:
    def __init__(
        self, block: Floats, chosen: Sequence[int], doubt: Doubt | None = None, blur: float = 0.0
    ) -> None:
        self._blur = blur
        self.chosen, self._block, self._doubt = list(chosen), block, doubt
        self._floor = EXPLAINED**2 * np.einsum("ij,ij->j", block, block)
        self._basis = span(block[:, self.chosen])[0]
        self._peak = 0.0  # of the total residual, since the last refresh
        self._trust = np.ones(block.shape[1])
        self._refresh()

    def extend(self, count: int, allowed: Mask) -> list[int]:
        """Add up to `count` columns: fewer if the allowed ones have nothing left to give."""
        start = len(self.chosen)
        while len(self.chosen) < start + count and self._add_best(allowed):
            pass
        return self.chosen[start:]

    def swap(self, fixed: int, allowed: Mask, passes: int) -> None:
        """Trade columns, other than the first `fixed`, for better ones while that helps."""
        free, unchanged = len(self.chosen) - fixed, 0
        for _ in range(passes * free):
            leaving = self.chosen.pop(fixed)
            self._release(leaving)
            if not self._add_best(allowed):
                self.chosen.append(leaving)
            unchanged = unchanged + 1 if self.chosen[-1] == leaving else 0
            if unchanged == free:
                return

    def _add_best(self, allowed: Mask) -> bool:
        allowed = allowed.copy()
        allowed[self.chosen] = False
        if self._norms.sum() < 1e-4 * self._peak:  # the updates have lost too many digits
            self._refresh()
        doubt = self._remaining_doubt()
        while True:
            sizes = np.where(self._norms > self._floor, self._norms, 0.0)
            # A column explains all of itself, doubtful part included; the rest it must predict.
            others = np.maximum(self._reach - sizes**2, 0.0) * (sizes > 0)
            gains = np.where(
                allowed, divide(others, sizes + doubt + self._blur) + sizes + doubt, 0.0
            )
            best = int((gains * self._trust).argmax())
            if gains[best] <= 0:
                return False
            claimed = divide(self._reach[best], self._norms[best])
            residual = self._residual(self._block[:, best])
            self._norms[best] = size = residual @ residual
            if size <= self._floor[best]:
                if doubt[best] > 0:
                    break
                continue
            direction = residual / np.sqrt(size)
            loads = direction @ self._block
            self._reach[best] = size * (loads @ loads)
            if loads @ loads >= claimed * (1 - 1e-6):  # else rounding had flattered it
                self._basis = np.column_stack([self._basis, direction])
                if self._doubt is not None:
                    # What is left of a near copy of this pick is mostly the error of the filling.
                    left = np.maximum(1 - divide(loads**2, self._norms), 1e-6)
                    self._trust *= np.minimum(3 * left / np.median(left), 1.0)
                self._shift(loads, -1)
                break
        self.chosen.append(best)
        return True

    def _release(self, column: int) -> None:
        """Give back to the residual the direction that this column alone explained."""
        inside = self._basis.T @ self._block[:, [*self.chosen, column]]
        if inside.shape[0] < inside.shape[1]:  # some of the chosen are dependent
            self._basis = span(self._block[:, self.chosen])[0]
            self._refresh()
            return
        turned = self._basis @ np.linalg.qr(inside)[0]
        self._shift(turned[:, -1] @ self._block, +1)
        self._basis = turned[:, :-1]

    def _shift(self, loads: Floats, sign: int) -> None:
        """RᵀR changes by sign * loads loadsᵀ. The basis must hold the direction in question."""
        pulled = self._residual(self._block @ loads) @ self._block
        self._reach += sign * loads * (2 * pulled + loads * (loads @ loads))
        self._norms += sign * loads**2
        self._peak = max(self._peak, self._norms.sum())

    def _residual(self, columns: Floats, passes: int = 2) -> Floats:
        for _ in range(passes):
            columns = columns - self._basis @ (self._basis.T @ columns)
        return columns

    def _refresh(self) -> None:
        n_rows, n_cols = self._block.shape
        residual = self._residual(self._block, passes=1) if self._basis.size else self._block
        gram = residual @ residual.T if n_rows <= n_cols else None
        self._norms, self._reach = np.einsum("ij,ij->j", residual, residual), np.empty(n_cols)
        for part in slices(n_cols, min(n_rows, n_cols)):
            columns = residual[:, part]
            pair = (residual.T @ columns,) * 2 if gram is None else (gram @ columns, columns)
            self._reach[part] = np.einsum("ij,ij->j", *pair)
        self._peak = self._norms.sum()

    def _remaining_doubt(self) -> Floats:
        if self._doubt is None:
            return np.zeros(len(self._norms))
        directions, along, noise = self._doubt
        outside = np.maximum(1 - ((self._basis.T @ directions) ** 2).sum(axis=0), 0.0)
        n_rows, rank = self._basis.shape
        return np.asarray(along @ outside + noise * (1 - rank / n_rows))


def best_among(
    block: Floats, doubt: Doubt | None, pool: list[int], fixed: int, count: int
) -> list[int]:
    """Up to `count` of the `pool`, its first `fixed` among them, the most useful first."""
    if len(pool) <= fixed:
        return pool
    names = list(range(block.shape[1]))
    if len(pool) < min(block.shape):
        block, names, pool = _reduced(block, pool), pool, list(range(len(pool)))
    # In a block that is partly guessed, a faint direction seems to explain the guesses' errors.
    blur = 0.0 if doubt is None else _BLUR * float(doubt.noise.mean())

    def greedy(among: list[int]) -> tuple[Forward, Mask]:
        forward, allowed = Forward(block, pool[:fixed], blur=blur), np.zeros(block.shape[1], bool)
        allowed[among] = True
        forward.extend(count - fixed, allowed)
        return forward, allowed

    forward, allowed = greedy(pool)
    chosen, passes = forward.chosen, min(_SWAP_PASSES, _SWAP_WORK // (block.size * max(count, 1)))
    if len(chosen) == count < len(pool) and passes:
        forward.swap(fixed, allowed, passes)
        chosen = list(dict.fromkeys(greedy(chosen)[0].chosen + chosen))
    return [names[place] for place in chosen]


def _reduced(block: Floats, pool: Sequence[int]) -> Floats:
    """A small block whose first columns stand for the pool, and in which they have the same gains.

    Only the part of the block within the pool's span matters, and of that only its Gram matrix.
    """
    basis, triangle = np.linalg.qr(block[:, pool])
    inside = basis.T @ block
    inside[:, pool] = 0.0
    return np.hstack([triangle, np.transpose(np.linalg.qr(inside.T, mode="r"))])
