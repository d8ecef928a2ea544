"""The default goal, on which the others build."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamcss.data.spec import GOALS, Spec
from streamcss.goals import tuning
from streamcss.goals.panel import PanelRules
from streamcss.goals.window import Window
from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.forward import Forward
from streamcss.numerics.subset_search import best_among, traded

# A column that is no target still has to count for something, or it could predict none.
_LEAST_WEIGHT = 1e-12


class Goal:
    """What the chosen columns are for. This one is to predict the others, or the targets.

    For another goal, write a subclass with a `name` of its own, and override `choose`, `score` and
    the words. Runs then take it as `goal=name`.

    Parameters
    ----------
    spec, n_cols
        The run's options, and the matrix's number of columns. The run makes its goal itself.

    Attributes
    ----------
    name : str
    purpose, score_name : str
        Completing "These columns are for ...", and "Estimated ...".
    tries_candidates : bool
        Whether to measure more columns than are needed, and keep the best.
    keeps_units : bool
        Whether it is about the values as they are, so that a run must not take logarithms.
    ranks_rows : bool
        Whether the columns are a fair sample, by which a report ranks the rows.
    error_weights, cell_worth : ndarray
        For each column: of its squared error in the estimates, and of measuring one of its cells.
    """

    name = "columns"
    purpose = "predicting the others"
    score_name = "R2 of the other columns in new rows"
    tries_candidates = True
    keeps_units = False
    ranks_rows = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            GOALS[cls.name] = cls

    def __init__(self, spec: Spec, n_cols: int) -> None:
        self.fixed, self._has_targets = list(spec.include), spec.targets is not None
        targets = np.ones(n_cols) if spec.targets is None else np.array(spec.targets)
        shares = targets / targets.max()
        self.error_weights: Floats = np.maximum(shares, _LEAST_WEIGHT)
        # A column that is no target is still measured: it may predict one, and tells of its row.
        self.cell_worth: Floats = tuning.WORTH_OF_OTHERS + (1 - tuning.WORTH_OF_OTHERS) * shares
        # 0 for the columns that the estimates refer to, and 1 for any others.
        self.groups: Ints = (targets == 0).astype(np.int64)

    def score(self, result: Any) -> Estimate | None:
        """How well a `Selection` serves this goal, where 1 is perfect. `target_r2` goes by it."""
        estimate: Estimate | None = result.r2_of_others
        return estimate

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
        block, uncertainty = self._weighted(window)
        fixed, allowed = self.fixed, rules and rules.allowed
        if in_use:
            kept = list(in_use)
            return traded(block, uncertainty, kept, len(fixed), pool, count, allowed, clear_gain)
        biases: Sequence[Floats] = ()
        if rules and rules.can_bind(pool := pool & rules.allowed(fixed)):
            biases = rules.price_biases()
        else:
            allowed = None
        return best_among(block, uncertainty, fixed, np.flatnonzero(pool), count, allowed, biases)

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
        fixed, challengers = len(self.fixed), []
        if type(self).choose is not Goal.choose:  # another goal's candidates are its own choice
            return self.choose(window, allowed, batch + fixed, rules)[fixed:]
        if len(best) < count:
            best = best[: max(count - batch, fixed)]
        block, uncertainty = self._weighted(window)
        forward, others = Forward(block, best, uncertainty), allowed.copy()
        if len(best) == count:
            trades = forward.trades(fixed, allowed, rules and rules.allowed)
            challengers = [trade.entering for trade in trades[:batch]]
        others[challengers] = False
        if rules is not None:
            forward.bias = rules.price_biases()[1]
        return challengers + forward.extend(batch - len(challengers), lambda _: others)

    def _weighted(self, window: Window) -> tuple[Floats, Floats]:
        if not self._has_targets:
            return window.block, window.uncertainty
        return window.block * np.sqrt(self.error_weights), window.uncertainty * self.error_weights


GOALS[Goal.name] = Goal
