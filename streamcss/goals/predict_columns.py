"""The goal of predicting every column, or the targets, with the least squared error."""

from collections.abc import Sequence

import numpy as np

from streamcss.goals import tuning
from streamcss.goals.panel import PanelRules
from streamcss.goals.window import Window
from streamcss.numerics.arrays import Floats, Ints, Mask
from streamcss.numerics.forward import Forward
from streamcss.numerics.subset_search import best_among, traded
from streamcss.spec import Spec

# A column that is no target still has to count for something, or it could predict none.
_LEAST_WEIGHT = 1e-12


class PredictColumns:
    tries_candidates = True

    def __init__(self, spec: Spec, n_cols: int) -> None:
        self.fixed, self._has_targets = list(spec.include), spec.targets is not None
        targets = np.ones(n_cols) if spec.targets is None else np.array(spec.targets)
        shares = targets / targets.max()
        self.error_weights: Floats = np.maximum(shares, _LEAST_WEIGHT)
        # A column that is no target is still measured: it may predict one, and tells of its row.
        self.cell_worth: Floats = tuning.WORTH_OF_OTHERS + (1 - tuning.WORTH_OF_OTHERS) * shares
        self.groups: Ints = (targets == 0).astype(np.int64)

    def choose(
        self,
        window: Window,
        pool: Mask,
        count: int,
        rules: PanelRules | None,
        in_use: Sequence[int] = (),
        clear_gain: float = tuning.CLEAR_GAIN,
    ) -> list[int]:
        block, doubt = self._weighted(window)
        allowed = rules and rules.allowed
        if in_use:
            fixed = len(self.fixed)
            return traded(block, doubt, list(in_use), fixed, pool, count, allowed, clear_gain)
        if rules is None or not rules.can_bind(pool := pool & rules.allowed(self.fixed)):
            return best_among(block, doubt, self.fixed, np.flatnonzero(pool), count)
        biases = rules.price_biases()
        return best_among(block, doubt, self.fixed, np.flatnonzero(pool), count, allowed, biases)

    def candidates(
        self,
        window: Window,
        best: list[int],
        allowed: Mask,
        count: int,
        batch: int,
        rules: PanelRules | None,
    ) -> list[int]:
        fixed, challengers = len(self.fixed), []
        if len(best) < count:
            best = best[: max(count - batch, fixed)]
        block, doubt = self._weighted(window)
        forward = Forward(block, best, doubt)
        if len(best) == count:
            trades = forward.trades(fixed, allowed, rules and rules.allowed)
            challengers = [trade.entering for trade in trades[:batch]]
        others = allowed & ~np.isin(np.arange(len(allowed)), challengers)
        if rules is not None:
            forward.bias = rules.price_biases()[1]
        return challengers + forward.extend(batch - len(challengers), lambda _: others)

    def _weighted(self, window: Window) -> tuple[Floats, Floats]:
        if not self._has_targets:
            return window.block, window.doubt
        return window.block * np.sqrt(self.error_weights), window.doubt * self.error_weights
