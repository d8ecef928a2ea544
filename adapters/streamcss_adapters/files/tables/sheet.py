"""A table's cells as numbers, and what each of its columns holds."""

import re
from collections.abc import Sequence

import numpy as np

from streamcss.numerics.arrays import Floats, Mask
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.lines import Grid, listing
from streamcss_adapters.files.numbers import TEXT, not_a_number
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.tables import qualifiers
from streamcss_adapters.files.tables.body import Body
from streamcss_adapters.files.tables.header import line_values, text_columns
from streamcss_adapters.files.workbooks.formulas import note_zeros
from streamcss_adapters.signs import Signs, sign_of


class Sheet:
    """`values` has a number, NaN or `TEXT` for each cell of `body`."""

    def __init__(self, grid: Grid, options: ReadOptions) -> None:
        self.notes, self.declared, self._options = grid.notes, grid.declared, options
        self._in_workbook = grid.delimiter is None
        body = Body(grid, options)
        self.header, self.header_line = body.header, body.header_line
        self.body, self.width, self._read = body.lines, body.width, body.read
        self.required: set[int] = set()  # columns that are known to hold measurements
        self.values = line_values(self._read, self.body, self.width)
        self.is_text: Mask = text_columns(self.values)
        for index in np.flatnonzero(self.is_text & np.isfinite(self.values).any(axis=0)).tolist():
            # One word among numbers, however often it stands there, marks a missing value.
            rows = np.flatnonzero(self.values[:, index] == TEXT)
            self.is_text[index] = len({self.body[row].cells[index] for row in rows}) > 1
        if grid.declared and grid.declared.wide:
            self.is_text[1:] = False

    def column(self, index: int) -> list[str]:
        return [line.cells[index] for line in self.body]

    def heading(self, index: int) -> str:
        return self.header[index] if self.header else ""

    def name(self, index: int) -> str:
        return repr(self.header[index]) if self.header and self.header[index] else str(index + 1)

    def named(self, flag: str, name: str) -> list[int]:
        """The columns that the user means by a label or a place."""
        if self.header and name in self.header:
            return [j for j, label in enumerate(self.header) if label == name]
        if name.isdecimal() and 1 <= int(name) <= self.width:
            return [int(name) - 1]
        there = listing([self.name(j) for j in range(self.width)], "column")
        raise FormatError(f"{flag} {name}: no column has that label or number; it has {there}")

    def leave_out(self, columns: Sequence[int], reason: str) -> None:
        """Says that these columns are no part of the matrix."""
        if columns:
            names = listing([self.name(j) for j in columns], "column")
            self.notes.append(f"left out as {reason}: {names}")

    def kept_columns(self) -> list[int]:
        """All but those that the user has dropped."""
        dropped = {j for name in self._options.drop for j in self.named("--drop", name)}
        return [j for j in range(self.width) if j not in dropped]

    def relation_columns(self) -> list[int]:
        return [j for j in self._text() if qualifiers.holds_relations(self.words(j))]

    def unit_columns(self) -> list[int]:
        return [
            j
            for j in self._text()
            if qualifiers.is_unit(self.heading(j)) or qualifiers.holds_units(self.words(j))
        ]

    def words(self, index: int) -> list[str]:
        """A column's cells, with nothing in place of NA."""
        pairs = zip(self.column(index), np.isnan(self.values[:, index]), strict=True)
        return ["" if missing else cell for cell, missing in pairs]

    def apply_relations(self, relations: int, owners: list[int]) -> None:
        """Reads 10000 beside > as >10000. `owners` are the columns that the signs may belong to."""
        name, signs = self.name(relations), self.words(relations)
        for row, line in enumerate(self.body):
            if qualifiers.with_relation("0", signs[row]) == "0":
                continue
            if len(owners) != 1:
                raise FormatError(
                    f"line {line.number} has {signs[row]!r} in column {name}, and it is not clear "
                    f"which value that bounds; write it in the value's cell, as in >10000, or say "
                    f"--drop {name} to take the values as exact"
                )
            if np.isfinite(self.values[row, owners[0]]):
                line.cells[owners[0]] = qualifiers.with_relation(line.cells[owners[0]], signs[row])
                if self._options.censored == "missing":
                    self.values[row, owners[0]] = np.nan
        if len(owners) == 1:
            self.notes.append(f"column {name} gives the relations of {self.name(owners[0])}")

    def numbers(self, columns: Sequence[int], *, wide: bool) -> Floats:
        """These columns' values, all of which must be numbers or missing."""
        values = self.values[:, columns]
        if np.isinf(values).any():
            row, at = np.argwhere(np.isinf(values))[0]
            line, column = self.body[row], columns[at]
            also = f", or --drop-line {line.number} to leave the line out"
            if wide and len(columns) > 1:
                also += f", or --drop {self.name(column)} to leave the column out"
                also += "" if column else ", or --row-labels yes if it holds labels"
            place = f"line {line.number}, column {self.name(column)}"
            raise not_a_number(place, line.cells[column], also)
        if self._in_workbook:
            note_zeros([] if self._options.accept_zeros else map(self.column, columns), self.notes)
        return values

    def signs(self, columns: Sequence[int], values: Floats) -> Signs:
        """Those of `values`, which are these columns' numbers."""
        return {
            (i, j): sign
            for i, line in enumerate(self.body)
            if re.search("[<>≤≥]", "".join(line.cells))
            for j, column in enumerate(columns)
            if (sign := sign_of(line.cells[column])) and not np.isnan(values[i, j])
        }

    def _text(self) -> list[int]:
        return [j for j in self.kept_columns() if self.is_text[j]]
