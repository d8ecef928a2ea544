"""The best guess at some rows of the matrix, in which columns can be compared."""

from collections.abc import Callable

import numpy as np

from streamcss.cells import cell_keys
from streamcss.model import tuning
from streamcss.model.aim import Panel
from streamcss.model.extremes import natural_bounds
from streamcss.model.factor_model import FactorModel
from streamcss.model.fitting import Units
from streamcss.numerics.arrays import Floats, Ints, Mask, divide, slices
from streamcss.numerics.forward import Forward, best_among, traded
from streamcss.numerics.projection import span
from streamcss.numerics.randomness import RandomSource
from streamcss.numerics.sample import Sample

Worth = Callable[[Ints], Floats]  # of measuring each of these keys, for the same uncertainty


class Window:
    def __init__(
        self,
        sample: Sample,
        rows: Ints,
        units: Units,
        model: Callable[[], FactorModel],
        targets: Floats | None = None,
    ) -> None:
        """`model` is called only if there are holes to fill."""
        self._rows, self._n_rows = rows, sample.shape[0]
        block = sample.dense(np.arange(sample.shape[1]), rows)
        doubt, variances = np.zeros_like(block[0]), block[:0]
        if np.isnan(block).any():
            doubt, variances = _fill(block, model(), natural_bounds(sample, units.scale))
        weights = np.ones_like(doubt)
        if units.scale:
            squares = block.var(axis=0) * len(rows) + doubt
            weights = divide(1.0, squares * (squares > 1e-20 * (block**2).sum(axis=0)))
        if units.center:
            block -= block.mean(axis=0)
        self._uncertainty = variances * weights
        weights = weights if targets is None else weights * targets
        block *= np.sqrt(weights)
        self._block, self._doubt = block, doubt * weights

    def best(
        self, fixed: list[int], pool: Mask, count: int, panel: Panel | None = None
    ) -> list[int]:
        arguments = self._block, self._doubt, fixed, np.flatnonzero(pool), count
        if panel is None:
            return best_among(*arguments)
        return best_among(*arguments, panel, panel.leanings() if panel.can_bind else ())

    def rank(self, columns: Mask) -> int:
        return len(span(self._block[:, columns])[1])

    def next_candidates(
        self,
        best: list[int],
        fixed: int,
        wanted: int,
        allowed: Mask,
        count: int,
        panel: Panel | None,
    ) -> list[int]:
        """The columns that promise to add most to the `best` so far, or to take their places."""
        if len(best) < wanted:
            best = best[: max(wanted - count, fixed)]
        forward, batch = Forward(self._block, best, self._doubt), []
        if len(best) == wanted:
            batch = [each.entering for each in forward.trades(fixed, allowed, panel)[:count]]
        others = allowed & ~np.isin(np.arange(len(allowed)), batch)
        if panel is not None:
            others &= panel(best[:fixed])
            forward.leaning = panel.leanings()[1]
        return batch + forward.extend(count - len(batch), lambda _: others)

    def clearly_better(
        self, chosen: list[int], fixed: int, pool: Mask, count: int, panel: Panel | None
    ) -> list[int]:
        rules = fixed, pool, count, panel
        return traded(self._block, self._doubt, chosen, *rules, tuning.CLEAR_GAIN)

    def least_certain(self, count: int, stream: RandomSource, worth: Worth | None = None) -> Ints:
        """Keys of holes, the least certain first. Chance spreads them over rows and columns."""
        rows, cols = np.nonzero(self._uncertainty)
        urgency = self._uncertainty[rows, cols] * (-np.log(stream.uniform(len(rows)))) ** -0.5
        keys = cell_keys(self._rows[rows], cols, self._n_rows)
        urgency = urgency if worth is None else urgency * worth(keys)
        return keys[np.argsort(-urgency, kind="stable")[:count]]


def _fill(
    block: Floats, model: FactorModel, bounds: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Fills the holes in place. Returns the variance that this leaves out of each column, in rows
    of the usual size, and that of each hole."""
    columns, empty = np.arange(block.shape[1]), np.isnan(model.loadings[:, 0])
    holes, loadings = np.isnan(block), np.nan_to_num(model.loadings)
    doubt, variances = np.zeros(len(columns)), np.zeros(block.shape)
    for part in slices(len(block), loadings.shape[1] ** 2 // 8):
        posterior = model.condition(block[part], columns)
        np.copyto(block[part], np.clip(posterior.scores @ loadings.T, *bounds), where=holes[part])
        usual = np.where(empty, model.noise**2, model.variances(posterior, columns)) * holes[part]
        doubt += usual.sum(axis=0)
        variances[part] = usual * posterior.size[:, None] * ~empty
    return doubt, variances
