"""A matrix as it was read from a file."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid
from streamcss_adapters.signs import Signs, moved

UNNAMED = ("", ".", "0")  # as an allele


class Snp(NamedTuple):
    id: str
    chromosome: str  # empty if the file has no positions
    position: int
    counted: str  # the allele whose copies the file counts
    other: str
    other_is_ref: bool = False  # only a VCF says which allele the reference genome has
    further: tuple[str, ...] = ()  # alleles beyond those two
    further_calls: tuple[tuple[int, tuple[str, ...]], ...] = ()  # a carrier, and both their alleles

    @property
    def has_id(self) -> bool:
        return self.id not in ("", ".")

    @property
    def sign(self) -> int:
        """The code of the counted allele's homozygote. Stored sessions rely on this rule."""
        # An unnamed allele sorts between C and G, which is right unless the SNP is A/C or G/T.
        pair = self.counted, self.other
        counted, other = ("E" if allele in UNNAMED else allele.upper() for allele in pair)
        return 1 if counted >= other else -1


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

    @property
    def stored(self) -> Any:
        """Its values, as an array. Of a sparse matrix, those that it lists."""
        return self.data.data if hasattr(self.data, "tocsc") else self.data

    def transposed(self) -> "Matrix":
        signs = {(j, i): sign for (i, j), sign in self.signs.items()}
        return Matrix(self.data.T, self.col_labels, self.row_labels, self.notes, signs)

    def with_rows(self, kept: list[int]) -> "Matrix":
        labels = self.row_labels and [self.row_labels[i] for i in kept]
        signs = moved(self.signs, kept, range(self.data.shape[1]))
        return Matrix(self.data[kept], labels, self.col_labels, self.notes, signs)

    def summary(self) -> str:
        n_rows, n_cols = self.data.shape
        facts = [f"{n_rows:,} rows x {n_cols:,} columns"]
        for noun, labels in (("row", self.row_labels), ("column", self.col_labels)):
            ends = labels and f"{noun} labels {labels[0]!r:.30} to {labels[-1]!r:.30}"
            facts.append(ends or f"no {noun} labels")
        if isinstance(self.data, np.memmap) and self.data.size > _COUNTED_CELLS:
            facts.append("mapped, so missing cells were not counted")
        else:
            facts.append(f"{np.isnan(self.stored).sum():,} missing cells")
        facts += [f"{len(self.signs):,} bounds"] * bool(self.signs)
        return ", ".join(facts)


def first_duplicate(labels: list[str]) -> tuple[int, int] | None:
    places: dict[str, int] = {}
    for place, label in enumerate(labels):
        if places.setdefault(label, place) != place:
            return places[label], place
    return None


def number_duplicates(
    labels: list[str] | None, noun: str, grid: Grid, asks: bool, form: str = "{} ({})"
) -> None:
    """The second "a" becomes "a (2)", in place. If it `asks`, the user has to agree."""
    while labels and (pair := first_duplicate(labels)):
        words = f"{noun}s {pair[0] + 1} and {pair[1] + 1} share the label {labels[pair[0]]!r}"
        if asks and not grid.options.number_duplicates:
            grid.ask(f"{words}; rename one, or say --number-duplicates")
        grid.notes.append(f"{words}; duplicates were numbered")
        seen: Counter[str] = Counter()
        for at, label in enumerate(labels):
            seen[label] += 1
            labels[at] = label if seen[label] == 1 else form.format(label, seen[label])
