"""R² over the recent rows, from the spot checks' errors.

Prices divide the columns into three classes: those that are checked often, seldom, and never.
A few checks can miss a class's large errors, so until it has had enough, the cross-validation of
the stream's start speaks for it. Failing that, it counts as not predicted at all.

Each pair below is a sum of squared errors, and one of squares about the columns' means.
"""

import numpy as np

from streamcss.model.estimate import Estimate
from streamcss.numerics.arrays import Floats, Mask, divide
from streamcss.stream import tuning
from streamcss.stream.setting import Setting
from streamcss.validation.row_folds import Errors, share_removed


class RunningR2:
    def __init__(self, setting: Setting) -> None:
        self.setting, rates = setting, setting.rates
        classes = np.where(setting.too_dear, 2, rates < tuning.SELDOM)
        self.has_classes = classes.any()
        self._in_class = np.eye(3)[classes]
        # Columns that are seldom checked need more rows to show their errors.
        self._memory = int(min(tuning.MEMORY / rates.min(), tuning.LONGEST_MEMORY))
        self._sums = np.zeros((0, 7, 3))  # for each row, those that `add` lists, by class
        self._at_start = np.zeros((2, 0, 3))  # the pairs of its cross-validated rows, by class

    def begin_with(self, errors: Errors) -> None:
        weights = self.setting.goal.error_weights * ~errors.in_panel
        self._at_start = np.array([errors.missed, errors.spread]) * weights @ self._in_class

    def add(self, pairs: Floats, is_sampled: Mask, is_checked: Mask, is_wild: bool) -> None:
        """The `pairs` of the checked columns stand for all the sampled ones, and one of a lower
        rate stands for more. Those of the other columns count for themselves."""
        pairs, weights = pairs * self.setting.goal.error_weights, is_checked / self.setting.rates
        listed = [*(pairs * ~is_sampled), *(pairs * weights), weights, is_checked, is_sampled]
        sums = np.array(listed) @ self._in_class
        if is_wild:  # it counts, but for no more than the largest of the others
            sums[:4] *= np.minimum(divide(self._sums[:, :4].max(initial=0), sums[:4].max()), 1)
        self._sums = np.concatenate([self._sums, [sums]])[-self._memory :]

    def estimate(self, variances: Floats) -> Estimate | None:
        """`variances` are those of the columns outside the panel, and 0 within it."""
        sums = self._sums.swapaxes(0, 1)
        own, checks, (weights, counts, sizes) = sums[:2], sums[2:4], sums[4:].sum(axis=1)
        trust, unchecked = np.minimum(counts / tuning.ENOUGH_CHECKS, 1), self._at_start
        if not unchecked.size:
            if sizes.any() and not counts.any():
                return None
            lost = variances * self.setting.goal.error_weights @ self._in_class
            trust, unchecked = np.sign(counts), np.tile(lost, (2, 1, 1))
        recent = (own.sum(axis=2) + checks @ (trust * divide(sizes, weights))) / len(self._sums)
        missed, spread = np.hstack([recent, unchecked @ ((1 - trust) * (sizes > 0))])
        return share_removed(missed, spread, luck=1)
