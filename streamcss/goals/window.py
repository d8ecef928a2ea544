"""The best guess at some rows of the matrix, in which a goal compares the columns."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from streamcss.data.spec import Spec
from streamcss.goals import tuning
from streamcss.model.posterior import Model, Posterior
from streamcss.numerics.arrays import Floats, Ints, Mask, divide
from streamcss.numerics.projection import span
from streamcss.numerics.sample import Sample


class Window(NamedTuple):
    """The rows' expected Gram matrix is blockᵀ block + diag(uncertainty), in the spec's units."""

    block: Floats
    uncertainty: Floats  # what the guesses leave out of each column
    means: Floats  # what centring took from each column, as one more row of the block
    posterior: Posterior | None = None  # of the rows, if they have holes
    per_variance: Floats | float = 1.0  # what a unit of its variances adds to the squared error

    @classmethod
    def of(
        cls, sample: Sample, rows: Ints, spec: Spec, count: int, fitted: Callable[[], Model]
    ) -> Self:
        """For choosing `count` columns. `fitted` is called only if the cells are not enough."""
        (n_rows, n_cols), everything = (len(rows), sample.shape[1]), np.arange(sample.shape[1])
        cells, uncertainty, posterior = sample.dense(everything, rows), np.zeros(n_cols), None
        is_exact = sample.errors is None and not np.isnan(cells).any()
        unit: Floats = np.ones(n_cols)
        # Columns that are fitted to few rows suit no others. Rows as the model expects them help.
        model_rows = max(tuning.ROWS_PER_COLUMN * count - n_rows, 0) * spec.predicts_new_rows
        if not is_exact or model_rows:
            unit = (model := fitted()).units.unit
        if not is_exact:
            cells, variances = (posterior := model.of_rows(sample, rows, everything)).filled()
            uncertainty = variances.sum(axis=0) * unit**2

        weights: Floats = np.ones(n_cols)
        if spec.scale:
            squares = cells.var(axis=0) * n_rows + uncertainty
            weights = divide(1.0, squares * (squares > 1e-20 * (cells**2).sum(axis=0)))
        means = np.zeros(n_cols)
        if spec.center:
            cells -= (means := cells.mean(axis=0))
        uncertainty *= tuning.OWN_DOUBT
        if model_rows:
            root, diagonal = model.row_covariance()
            cells = np.vstack([cells, np.sqrt(model_rows) * root * unit])
            uncertainty += model_rows * diagonal * unit**2
        if spec.scale:
            cells *= np.sqrt(weights)
        means = means * np.sqrt(weights * (n_rows + model_rows))
        return cls(cells, uncertainty * weights, means, posterior, unit**2 * weights)

    @classmethod
    def of_new_rows(cls, model: Model, spec: Spec) -> Self:
        """By the model's covariance alone."""
        root, diagonal = model.row_covariance()
        root = root if len(root) else np.zeros((1, len(diagonal)))  # a model with no factors
        means = np.nan_to_num(model.column_means()) / model.units.unit
        if spec.center:
            return cls(root, diagonal, means)
        return cls(np.vstack([means, root]), diagonal, 0 * means)

    def outside_span(self, columns: Mask) -> Mask:
        """The columns that these and a constant do not explain, but for rounding."""
        vectors = span(np.column_stack([self.block[:, columns], np.ones(len(self.block))]))[0]
        left = self.block - vectors @ (vectors.T @ self.block)
        rounding = 1e-14 * (self.block**2).sum(axis=0) + 1e-4 * self.uncertainty
        return np.asarray((left**2).sum(axis=0) > rounding)
