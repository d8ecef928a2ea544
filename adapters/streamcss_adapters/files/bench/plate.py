"""A microplate: its wells, their names, and which of them are kept for controls."""

import re
from dataclasses import dataclass
from string import ascii_uppercase

from streamcss import ArgumentError

SHAPES = {96: (8, 12), 384: (16, 24), 1536: (32, 48)}
ROW_NAMES = [*ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]


@dataclass(frozen=True)
class Plate:
    """Wells are numbered from 0, row after row."""

    size: int
    controls: tuple[int, ...] = ()

    @classmethod
    def with_controls(cls, size: int, text: str) -> "Plate":
        """`text` lists wells, and whole rows or columns of the plate, as in "A1,H,12"."""
        (n_rows, n_cols), controls = SHAPES[size], set[int]()
        rows, cols = ROW_NAMES[:n_rows], [str(number) for number in range(1, n_cols + 1)]
        for word in re.findall(r"[^\s,;]+", text):
            row, col = re.sub(r"^([A-Z]*)(?:0(?=\d))?", r"\1,", word.upper()).split(",")
            if row not in ("", *rows) or col not in ("", *cols):
                raise ArgumentError(
                    f"--controls: a plate of {size} has no well, row or column {word!r}; its wells "
                    f"are A1 to {rows[-1]}{n_cols}. List them as in A1,B1 or 1,{n_cols}"
                )
            controls |= {
                i * n_cols + j
                for i in ([rows.index(row)] if row else range(n_rows))
                for j in ([cols.index(col)] if col else range(n_cols))
            }
        if len(controls) == size:
            raise ArgumentError("--controls leaves no well to measure in")
        return cls(size, tuple(sorted(controls)))

    @property
    def shape(self) -> tuple[int, int]:
        return SHAPES[self.size]

    @property
    def free_wells(self) -> list[int]:
        return sorted(set(range(self.size)) - set(self.controls))

    def name(self, well: int) -> str:
        row, col = divmod(well, self.shape[1])
        return f"{ROW_NAMES[row]}{col + 1}"

    def is_at_edge(self, well: int) -> bool:
        (n_rows, n_cols), (row, col) = self.shape, divmod(well, self.shape[1])
        return row in (0, n_rows - 1) or col in (0, n_cols - 1)
