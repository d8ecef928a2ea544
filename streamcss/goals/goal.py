"""What the default method, a stream and the cross-validation need to know of a goal."""

from collections.abc import Sequence
from typing import Protocol

from streamcss.goals import tuning
from streamcss.goals.panel import PanelRules
from streamcss.goals.window import Window
from streamcss.numerics.arrays import Floats, Ints, Mask


class Goal(Protocol):
    error_weights: Floats  # of each column's squared error, in the estimates
    cell_worth: Floats  # of measuring a cell in each column, for the same uncertainty
    groups: Ints  # 0 for the columns that the estimates refer to, and 1 for any others
    tries_candidates: bool  # whether to measure more columns than it needs, and keep the best

    def choose(
        self,
        window: Window,
        pool: Mask,
        count: int,
        rules: PanelRules | None,
        in_use: Sequence[int] = (),
        clear_gain: float = tuning.CLEAR_GAIN,
    ) -> list[int]:
        """The included columns and the best of the `pool`, up to `count`, the most useful first.

        A column that is `in_use` gives way only to one with `clear_gain` times its worth.
        """

    def candidates(
        self,
        window: Window,
        best: list[int],
        allowed: Mask,
        count: int,
        batch: int,
        rules: PanelRules | None,
    ) -> list[int]:
        """Up to `batch` columns that promise to make the `best` up to `count`, or to beat them."""
