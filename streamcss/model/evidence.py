"""What a fit has to go by. It hands the solvers their cells in standard units."""

from typing import NamedTuple

import numpy as np

from streamcss.data.likeness import Sides
from streamcss.model.factors import Factors, RowPrior, condition
from streamcss.model.units import Units
from streamcss.numerics.arrays import Floats, Ints, slices
from streamcss.numerics.sample import Sample


class Evidence(NamedTuple):
    sample: Sample
    units: Units
    chosen: Ints
    rows: Ints  # to learn from
    likeness: Sides = Sides()
    limits: Floats | None = None  # in standard units

    def thin_rows(self) -> Ints:
        """The other rows that have cells. They have little more than the chosen columns."""
        return np.setdiff1d(np.flatnonzero(self.sample.row_counts), self.rows)

    def block(self, rows: Ints, columns: Ints) -> tuple[Floats, Floats]:
        """These cells, with NaN for holes, and the variances of their own errors."""
        cells, errors = self.sample.dense(columns, rows), self.sample.dense_errors(columns, rows)
        return self.units.standard(cells, columns), self.units.variances(errors, columns)

    def scores(
        self, factors: Factors, rows: Ints, columns: Ints, prior: RowPrior | None = None
    ) -> tuple[Floats, Floats]:
        """These rows' scores given their cells in these columns, and the sum of their covariances.

        The `factors` are of these columns alone, but the `prior` is of all rows.
        """
        means, doubt = np.empty((len(rows), 1 + factors.rank)), np.zeros((factors.rank,) * 2)
        for part in slices(len(rows), len(columns) // 16):
            cells, known = self.block(rows[part], columns)
            own = prior and prior.of_rows(rows[part])
            found = condition(factors, cells, np.arange(len(columns)), None, own, known)
            means[part] = found.means
            doubt += np.tensordot(np.bincount(found.pattern), found.covariances, 1)
        return means, doubt
