"""Greedy column selection on a dense block (Farahat, Ghodsi and Kamel, ICDM 2011), with swaps.

With R the residual of the block and r a column of it, adding that column lowers the squared error
by ‖Rᵀr‖² / ‖r‖². Both norms are kept for all columns and updated as columns come and go, at the
cost of three matrix-vector products each time; R itself is never stored.

A block that is partly guessed comes with each column's `doubt`: the expected squared norm of what
the guesses leave out. That part is taken to have a direction of its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamcss.numerics.arrays import Floats, Mask, divide
from streamcss.numerics.projection import EXPLAINED, span
from streamcss.numerics.stacks import row_dots

# Which columns may be added to those chosen so far.
Allowed = Callable[[list[int]], Mask]


class Trade(NamedTuple):
    leaving: int
    entering: int
    lost: float  # of the squared norm that is explained
    gained: float


class Forward:
    def __init__(
        self, block: Floats, chosen: Sequence[int], uncertainty: Floats | None = None
    ) -> None:
        self.chosen, self._block = list(chosen), block
        self._uncertainty = np.zeros(block.shape[1]) if uncertainty is None else uncertainty.copy()
        self._floor = EXPLAINED**2 * row_dots(block.T, block.T)
        self._make_explicit(self.chosen)
        self.bias: Floats | float = 1.0  # a factor on each column's gain, when adding one
        self._refresh()

    def _refresh(self) -> None:
        """Work out from the chosen columns all that is otherwise updated."""
        self._basis = span(self._block[:, self.chosen])[0]
        residual = self._block - self._basis @ (self._basis.T @ self._block)
        # multi_dot goes by the Gram matrix of the shorter side.
        pulled = np.linalg.multi_dot([residual, residual.T, residual])
        self._norms, self._reach = row_dots(residual.T, residual.T), row_dots(pulled.T, residual.T)
        self._peak = self._norms.sum()  # of the total residual, since the last refresh

    def extend(self, count: int, allowed: Allowed) -> list[int]:
        """Add up to `count` columns: fewer if the allowed ones have nothing left to give."""
        start = len(self.chosen)
        while len(self.chosen) < start + count and self._add_best(allowed(self.chosen)):
            pass
        return self.chosen[start:]

    def pivot(self, count: int, allowed: Allowed) -> None:
        """The same by the largest residual, as pivoted QR does."""

        def largest(chosen: list[int]) -> Mask:
            sizes = np.where(allowed(chosen), self._norms, -1.0)
            sizes[chosen] = -1.0
            return np.asarray((sizes == sizes.max()) & (sizes >= 0))

        self.extend(count, largest)

    @property
    def left(self) -> float:
        """The squared error that the chosen columns leave."""
        return float(self._norms.sum() + self._uncertainty.sum())

    def swap(self, fixed: int, allowed: Allowed, passes: int) -> None:
        """Trade columns, other than the first `fixed`, for better ones while that helps."""
        free, unchanged = len(self.chosen) - fixed, 0
        for _ in range(passes * free):
            leaving = self._release(fixed)
            if not self._add_best(allowed(self.chosen)):
                self.chosen.append(leaving)
            unchanged = unchanged + 1 if self.chosen[-1] == leaving else 0
            if unchanged == free:
                return

    def trades(
        self, fixed: int, allowed: Mask, fits: Allowed | None, distinct: bool = True
    ) -> list[Trade]:
        """For each chosen column, another that promises most in its place. The best come first."""
        found, allowed = [], allowed.copy()
        for _ in range(len(self.chosen) - fixed):
            leaving = self._release(fixed)
            gains = self.gains()
            possible = allowed if fits is None else allowed & fits(self.chosen)
            best = int(np.where(possible, gains, -1.0).argmax())
            if possible[best] and gains[best] > 0:
                found.append(Trade(leaving, best, float(gains[leaving]), float(gains[best])))
                allowed[best] = not distinct
            if not self._add_best(np.arange(len(gains)) == leaving):
                self.chosen.append(leaving)
        return sorted(found, key=lambda trade: (trade.lost - trade.gained, trade.entering))

    def gains(self) -> Floats:
        sizes = np.where(self._norms > self._floor, self._norms, 0.0)
        # A column explains all of itself, uncertain part included; the rest it must predict.
        others = np.maximum(self._reach - sizes**2, 0.0) * (sizes > 0)
        return divide(others, sizes + self._uncertainty) + sizes + self._uncertainty

    def _add_best(self, allowed: Mask) -> bool:
        if self._norms.sum() < 1e-4 * self._peak:  # the updates have lost too many digits
            self._refresh()
        while True:
            gains = np.where(allowed, self.gains() * self.bias, 0.0)
            gains[self.chosen] = 0.0
            best = int(gains.argmax())
            if not gains[best] > 0:  # NaN too
                return False
            if uncertainty := self._uncertainty[best]:
                self._make_explicit([best])
                self._basis = np.vstack([self._basis, np.zeros(self._basis.shape[1])])
                self._reach[best] += uncertainty * (2 * self._norms[best] + uncertainty)
                self._norms[best] += uncertainty
            claimed = self._reach[best] / self._norms[best] if self._norms[best] > 0 else 0.0
            residual = self._residual(self._block[:, best])
            self._norms[best] = size = residual @ residual
            if size <= self._floor[best]:
                continue
            direction = residual / np.sqrt(size)
            loads = direction @ self._block
            self._reach[best] = size * (loads @ loads)
            if loads @ loads >= claimed * (1 - 1e-6):  # else rounding had flattered it
                self._basis = np.column_stack([self._basis, direction])
                self._shift(loads, -1)
                self.chosen.append(best)
                return True

    def _make_explicit(self, columns: list[int]) -> None:
        """Turn these columns' uncertainty into a row each, so that it dilutes what they explain."""
        if uncertain := [column for column in columns if self._uncertainty[column]]:
            rows = np.zeros((len(uncertain), len(self._uncertainty)))
            rows[np.arange(len(uncertain)), uncertain] = np.sqrt(self._uncertainty[uncertain])
            self._block, self._uncertainty[uncertain] = np.vstack([self._block, rows]), 0.0

    def _release(self, place: int) -> int:
        """Take out a chosen column, and give back to the residual what it alone explained."""
        column = self.chosen.pop(place)
        inside = self._basis.T @ self._block[:, [*self.chosen, column]]
        if len(inside) <= len(self.chosen):  # some of them were dependent
            self._refresh()
        else:
            turned = self._basis @ np.linalg.qr(inside)[0]
            self._shift(turned[:, -1] @ self._block, +1)
            self._basis = turned[:, :-1]
        return column

    def _shift(self, loads: Floats, sign: int) -> None:
        """RᵀR changes by sign * loads loadsᵀ. The basis must hold the direction in question."""
        pulled = self._residual(self._block @ loads) @ self._block
        self._reach += sign * loads * (2 * pulled + loads * (loads @ loads))
        self._norms += sign * loads**2
        self._peak = max(self._peak, self._norms.sum())

    def _residual(self, column: Floats) -> Floats:
        for _ in range(2):  # once is not enough when the column is nearly in the span
            column = column - self._basis @ (column @ self._basis)
        return column
