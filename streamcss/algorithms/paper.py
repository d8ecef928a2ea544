"""What the three methods of Wang and Singh share."""

from collections.abc import Iterable
from typing import Any, TypedDict

from streamcss.algorithms.base import Algorithm
from streamcss.algorithms.findings import Findings
from streamcss.algorithms.logged import Logged
from streamcss.model.coefficients import PaperEstimator
from streamcss.numerics.arrays import Ints
from streamcss.results.inference import Provenance

ESTIMATORS = "regularised", "paper"


class Common(TypedDict, total=False):
    """The optional keywords of every `Algorithm`."""

    seed: int | None
    known: Any
    include: Iterable[int]
    exclude: Iterable[int]


class PaperMethod(Algorithm):
    estimator: str
    replace = False

    @classmethod
    def following(cls, run: Logged, origin: str) -> dict[str, Any]:
        """The sizes of the samples are worked out anew, from the new budget."""
        sizes = run.options.keys() & {"m", "m1", "m2"}
        return super().following(run, origin) | dict.fromkeys(sizes)

    def _findings(self, columns: list[int], second_pass: Ints | None = None) -> Findings:
        estimator = PaperEstimator(second_pass) if self.estimator == "paper" else None
        repeats = self.replace and len(columns) < self.n_columns
        provenance = Provenance(estimator=estimator)
        return Findings(columns, self.spec, "repeats" if repeats else None, provenance)
