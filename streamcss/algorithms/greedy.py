"""Greedy selection on an estimate of the matrix. Its quality is measured, not proved.

    1. Probe random cells of each column within a window of random rows, and hold out a few cells
       from all over the matrix.
    2. Fill in the window from a low-rank model.
    3. Pick a batch of columns greedily on the filled window, allowing for its doubt. Measure them.
    4. Go back to 2 until somewhat more columns are measured than are wanted.
    5. Keep the best of them, by greedy selection and swaps.

If the measured columns show a matrix of low rank, the probe is deepened to pass that rank, at the
cost of the extra columns. With a target error, the probe grows in stages, and the run stops once
the held-out cells say so.
"""

import math
from bisect import bisect_left
from typing import Unpack

import numpy as np

from streamcss.algorithms.base import Algorithm, Common
from streamcss.algorithms.greedy_layout import Layout, deepened, held_out_keys, lay_out, probe_keys
from streamcss.algorithms.observations import Steps
from streamcss.algorithms.verdict import is_explained
from streamcss.algorithms.window import Window
from streamcss.arguments import optional_count, real_number
from streamcss.numerics.arrays import Floats, Ints, Mask, among
from streamcss.numerics.forward import Forward, best_among
from streamcss.numerics.holdout import HeldOut, estimate_error
from streamcss.numerics.low_rank import Doubt
from streamcss.numerics.overlooked import MainDirections
from streamcss.numerics.projection import span

# Shares of the probe. A stage may pick that share, squared, of the columns.
_STAGES = (0.25, 0.5, 1.0)


class GreedySelection(Algorithm):
    """The default method: the best columns for a budget, with an estimate of the error.

    target_error: stop once the estimated reconstruction error is this low. `n_columns` is then a
        ceiling.
    max_rounds: the most requests to make, at least 2.
    """

    method = "greedy"

    def __init__(
        self,
        shape: tuple[int, int],
        n_columns: int,
        *,
        target_error: float | None = None,
        max_rounds: int | None = None,
        **common: Unpack[Common],
    ) -> None:
        self.target_error = (
            None if target_error is None else real_number("target_error", target_error, 1)
        )
        self.max_rounds = optional_count("max_rounds", max_rounds, least=2)
        super().__init__(shape, n_columns, **common)
        self._aside: Ints = np.empty(0, dtype=np.int64)  # the held-out cells

    def choose(self) -> Steps[list[int]]:
        layout = lay_out(self, staged=len(self._stages) > 1)
        best, bought = list(self.include), list(self.include)
        rounds = 1  # the probe counts even if all its cells are known
        for share in self._stages:
            window = yield from self._probe(layout, share)
            wanted = max(int(share**2 * self.n_columns), len(self.include))
            while True:
                filled, doubt = window.filled(best if len(bought) > self.n_columns else bought)
                allowed = self._usable(window)
                pool = self.include + np.flatnonzero(allowed & self.seen.whole).tolist()
                best = best_among(filled, doubt, pool, len(self.include), max(wanted, len(best)))
                self._progress.append((self.seen.spent, best))
                if self.target_error is not None and self._meets_target(best):
                    self._stop_reason = "target_error"
                    return self._fewest_that_meet_target(best)

                goal = wanted + layout.extra_columns * (share == 1)
                count = self._batch_size(layout, len(bought), goal, rounds)
                allowed[bought] = False
                if not count or self.seen.whole[allowed].all():
                    break
                rounds += 1
                main = MainDirections(filled[:, bought])
                if main.exhausted and share == 1 and rounds != self.max_rounds:
                    deeper = deepened(self, layout, window.asked, main.rank, len(bought))
                    if deeper is not None:
                        layout, window = deeper, (yield from self._probe(deeper, share))
                        continue

                # A batch that passes n_columns competes with the least useful of the best so far.
                room = self.n_columns - count if len(bought) < self.n_columns else self.n_columns
                kept = best[: max(min(len(bought), room), len(self.include))]
                batch: list[int] = []
                if doubt is not None:
                    batch = main.overlooked(window.block, filled, best, allowed)[:count]
                batch += _next_batch(filled, doubt, kept + batch, allowed, count - len(batch))
                del filled, doubt
                if not batch and len(best) < wanted and not is_explained(self.seen, best):
                    batch = self._guesses(allowed, count)
                if not batch:
                    break
                window.add(batch, (yield from self.seen.columns(batch)))
                bought += batch
                self._aside = self._aside[~np.isin(self._aside // self.shape[0], batch)]
        return self._topped_up(best, bought)

    @property
    def _stages(self) -> tuple[float, ...]:
        return _STAGES if self.target_error is not None and self.max_rounds is None else (1.0,)

    def _probe(self, layout: Layout, share: float) -> Steps[Window]:
        rows = np.sort(layout.rows[: math.ceil(share * len(layout.rows))])
        keys = probe_keys(self, layout, rows, self._aside)
        if not self._progress:
            self._aside = held_out_keys(self, layout.held_out)
        included = self.seen.column_keys(sorted(self.include)).ravel()
        # A held-out cell that the probe wants too is no longer held out.
        self._aside = self._aside[~among(self._aside, keys) & ~among(self._aside, included)]
        more = np.union1d(included[~among(included, keys)], self._aside)
        keys = np.insert(keys, np.searchsorted(keys, more), more)
        yield from self.seen.ask(keys, "cells", "probe")
        return Window(self.seen, rows, self._aside, self.n_columns, self.random("model"))

    def _outline(self) -> list[int]:
        layout = lay_out(self, staged=len(self._stages) > 1)
        goal, bought = self.n_columns + layout.extra_columns, len(self.include)
        dearest = self.shape[0] - max(layout.level, int(self.seen.held.min()))
        later: list[int] = []
        while count := self._batch_size(layout, bought, goal, 1 + len(later)):
            bought += count
            later.append(count * dearest)
        probe = self._probe_then(later)[0]
        stages = np.diff([int(share * probe) for share in self._stages], prepend=0)
        return [*stages.tolist(), *later]

    def _batch_size(self, layout: Layout, bought: int, goal: int, rounds: int) -> int:
        left = goal - bought
        if left <= 0 or rounds == self.max_rounds:
            return 0
        usual = layout.batch if self.target_error is None else max(1, bought // 4)
        if self.max_rounds is not None:
            usual = max(usual, math.ceil(left / (self.max_rounds - rounds)))
        return min(usual, left)

    def _usable(self, window: Window) -> Mask:
        """Not the columns that have given nothing but NaN, unless the others are too few."""
        usable: Mask = self.candidates() & ((window.counts > 0) | (window.asked == 0))
        return usable if usable.sum() >= self.n_columns else self.candidates()

    def _guesses(self, allowed: Mask, count: int) -> list[int]:
        """Columns at random, for when the probe gives no lead, as in very sparse data."""
        stream, untried = self.random("guesses"), allowed & ~self.seen.whole
        return list(map(int, stream.without_replacement(np.ones(len(allowed)), count, untried)))

    def _topped_up(self, best: list[int], bought: list[int]) -> list[int]:
        """A measured column can be of use though it adds nothing within the window."""
        if len(best) == self.n_columns:
            return best
        columns = list(dict.fromkeys(best + bought))
        adding = [columns[at] for at in span(self.seen.in_hand(columns))[1] if at >= len(best)]
        return best + adding[: self.n_columns - len(best)]

    def _held_out(self) -> HeldOut:
        return HeldOut(self._aside, self.shape[0] * self.shape[1] - len(self.seen.index))

    def _meets_target(self, columns: list[int]) -> bool:
        estimate = estimate_error(self.seen.sample(), np.array(columns, np.int64), self._held_out())
        return estimate is not None and estimate.value <= (self.target_error or 0)

    def _fewest_that_meet_target(self, columns: list[int]) -> list[int]:
        def enough(count: int) -> bool:
            return self._meets_target(columns[:count])

        return columns[: bisect_left(range(len(columns)), True, lo=len(self.include), key=enough)]


def _next_batch(
    filled: Floats, doubt: Doubt | None, kept: list[int], allowed: Mask, count: int
) -> list[int]:
    if doubt is not None:
        return Forward(filled, kept, doubt).extend(count, allowed)
    # The window is certain, so swaps can come before measuring.
    pool = kept + np.flatnonzero(allowed).tolist()
    return best_among(filled, None, pool, len(kept), len(kept) + count)[len(kept) :]
