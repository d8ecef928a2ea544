"""A matrix as it was read from a file."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.snp import Snp
from streamcss_adapters.signs import Signs

MAX_DENSE_CELLS = 200_000_000
_COUNTED_CELLS = 20_000_000


def check_size(n_rows: int, n_cols: int) -> None:
    if n_rows * n_cols > MAX_DENSE_CELLS:
        raise FormatError(
            f"its matrix is {n_rows:,} x {n_cols:,}, over the limit of {MAX_DENSE_CELLS:,} cells "
            "for this format; a .npy file has no limit"
        )


@dataclass
class Matrix:
    data: Any  # an array, a memory map or a SciPy sparse matrix
    row_labels: list[str] | None = None
    col_labels: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    signs: Signs = field(default_factory=dict)  # of the values that are only bounds
    snps: list[Snp] | None = None  # what the columns are, if it comes from a genotype file

    def transposed(self) -> "Matrix":
        signs = {(j, i): sign for (i, j), sign in self.signs.items()}
        return Matrix(self.data.T, self.col_labels, self.row_labels, self.notes, signs)

    def summary(self) -> str:
        n_rows, n_cols = self.data.shape
        facts = [f"{n_rows:,} rows x {n_cols:,} columns"]
        for noun, labels in (("row", self.row_labels), ("column", self.col_labels)):
            ends = labels and f"{noun} labels {labels[0]!r:.30} to {labels[-1]!r:.30}"
            facts.append(ends or f"no {noun} labels")
        if isinstance(self.data, np.memmap) and self.data.size > _COUNTED_CELLS:
            facts.append("mapped, so missing cells were not counted")
        else:
            stored = self.data.data if hasattr(self.data, "tocsc") else self.data
            facts.append(f"{np.isnan(stored).sum():,} missing cells")
        facts += [f"{len(self.signs):,} bounds"] * bool(self.signs)
        return ", ".join(facts)


def first_duplicate(labels: list[str]) -> tuple[int, int] | None:
    places: dict[str, int] = {}
    for place, label in enumerate(labels):
        if places.setdefault(label, place) != place:
            return places[label], place
    return None


def distinct_labels(labels: list[str], places: list[str], number: bool) -> list[str]:
    """`places` says where each label stands. With `number`, the second "a" becomes "a (2)"."""
    while (pair := first_duplicate(labels)) is not None:
        if not number:
            raise FormatError(
                f"the label {labels[pair[0]]!r} stands in {places[pair[0]]} and in "
                f"{places[pair[1]]}; rename one, or say --number-duplicates"
            )
        seen: Counter[str] = Counter()
        numbered = []
        for label in labels:
            seen[label] += 1
            numbered.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
        labels = numbered
    return labels
