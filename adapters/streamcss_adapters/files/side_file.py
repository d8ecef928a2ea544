"""The reader of small files beside the matrix: a line for each label, perhaps with a number.

The labels are known, so they show where the list stands. The command's flags for reading apply
to the matrix, so no message here advises one.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import permutations
from pathlib import Path

import numpy as np

from streamcss.description import Axis
from streamcss.numerics.arrays import Floats, Ints
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import heads_list
from streamcss_adapters.files.grid import Grid, Line, read_grid
from streamcss_adapters.files.known_labels import TOP, KnownLabels, cell_at
from streamcss_adapters.files.lines import listing
from streamcss_adapters.files.numbers import NumberReader, decimal_mark, looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.workbook import SeveralSheetsError

_AMOUNTS = {"price": "price|cost", "weight": "weight"}
_WIDEST = 50  # columns, among which the labels are looked for


def side_grid(path: Path, delimiter: str | None = None, encoding: str | None = None) -> Grid:
    def without_flags(message: str) -> str:
        return message.replace("use --encoding", "save it as UTF-8")

    try:
        grid = read_grid(path, ReadOptions(encoding=encoding, delimiter=delimiter))
    except SeveralSheetsError:
        raise FormatError("it has several sheets; save the one that you mean as CSV") from None
    except FormatError as error:
        raise FormatError(without_flags(str(error))) from None
    grid.notes[:] = map(without_flags, grid.notes)
    return grid


def amounts_in(cells: Sequence[tuple[int, str]], grid: Grid) -> Floats:
    """The numbers in these (line, text) cells, all of which must be from 0 up."""
    options = ReadOptions()
    try:
        mark = decimal_mark(cells, options, commas_likely=grid.commas_likely)
    except FormatError as error:
        cause = str(error).partition(";")[0]
        raise FormatError(f"{cause}; write the numbers as in 1234.5") from None
    read = NumberReader(mark, options)
    amounts = np.array([read(cell) for _, cell in cells])
    for at in np.flatnonzero(~(np.isfinite(amounts) & (amounts >= 0)))[:1]:
        raise FormatError(f"line {cells[at][0]}: {cells[at][1]!r:.60} is no number from 0 up")
    return amounts


def left_out(lines: Sequence[Line]) -> list[str]:
    named = [f"{line.number} ({', '.join(filter(None, line.cells))!r:.50})" for line in lines]
    return [f"left out as title or heading: {listing(named, 'line')}"] if lines else []


class LabelList:
    """`places` has, for each axis, the place that each of `lines` names."""

    def __init__(self, path: Path, axes: Sequence[Axis]) -> None:
        self._grid, self._known = _best_split(path, axes)
        lines = self._grid.lines
        self._width = max(len(axes), *(len(line.cells) for line in lines))
        self._label_columns = self._find_labels()
        self._head, self.lines = self._find_body()
        self.places: list[Ints] = [
            np.array([known.place(cell_at(line, at), line.number) for line in self.lines], np.int64)
            for known, at in zip(self._known, self._label_columns, strict=True)
        ]
        kept = {line.number for line in self.lines}
        self.notes = left_out([line for line in lines if line.number not in kept])
        self.notes += [note for known in self._known for note in known.notes] + self._grid.notes

    def label_source(self, axis: int) -> str:
        return f"column {self._name(self._label_columns[axis])}"

    def amounts(self, noun: str, default: str = "") -> tuple[Floats, str]:
        """Each line's price or weight, and where they stand. `default` fills empty cells."""
        at = self._amount_column(noun)
        if at is None and not default:
            raise FormatError(f"it has no {noun}s; write each line as label,{noun}")
        if at is None:
            return np.full(len(self.lines), float(default)), f"each with the {noun} {default}"
        cells = [(line.number, cell_at(line, at) or default) for line in self.lines]
        return amounts_in(cells, self._grid), f"with the {noun}s in column {self._name(at)}"

    def other_columns(self) -> list[int]:
        others = (at for at in range(self._width) if at not in self._label_columns)
        return [at for at in others if any(self._column(at))]

    def refuse_further_labels(self) -> None:
        """A second label on a line would be lost, unless a heading says what else it is."""
        for at in (at for at in self.other_columns() if not self._heading(at)):
            for line in self.lines:
                if any(known.count([cell_at(line, at)]) for known in self._known):
                    raise FormatError(
                        f"line {line.number} also has the label {line.cells[at]!r}; "
                        "give each a line of its own"
                    )

    def _find_labels(self) -> tuple[int, ...]:
        """The column for each axis: by its heading, else by its cells, else by its place."""
        lines, columns = self._grid.lines, range(min(self._width, _WIDEST))

        def evidence(known: KnownLabels, at: int) -> tuple[bool, int, int]:
            cells = [cell_at(line, at) for line in lines]
            words = [cell.lower() for cell in cells[:TOP] if cell and cell not in known]
            noun = known.axis.noun
            is_amount = any(_is_amount(word) for word in words)
            is_headed = any(heads_list(word) for word in words)
            return noun in words or noun[:3] in words, known.count(cells), is_headed - is_amount

        table = [[evidence(known, at) for at in columns] for known in self._known]
        return max(
            permutations(columns, len(table)),
            key=lambda ats: np.sum([table[i][at] for i, at in enumerate(ats)], axis=0).tolist(),
        )

    def _find_body(self) -> tuple[list[str], list[Line]]:
        """A line that may be a mistyped entry stays in the body, where it is refused."""
        lines = [
            line
            for line in self._grid.lines
            if self._has_label(line) or not line.cells[0].startswith("#")
        ]
        start = next((at for at, line in enumerate(lines) if self._has_label(line)), None)
        if not lines:
            raise FormatError("it has nothing but comments")
        first = lines[-1 if start is None else start]
        if start is None and len(self._known) > 1 and self._is_heading(lines[0], first):
            return lines[0].cells, lines[1:]  # a list of cells may be empty
        above = lines[:-1][:TOP] if start is None else lines[:start]
        heads = [at for at, line in enumerate(above) if self._is_heading(line, first)]
        if heads:
            head, body = lines[heads[-1]].cells, lines[heads[-1] + 1 :]
            # R writes no heading above its row names.
            short = len(head) < len(first.cells) and _is_amount(head[-1])
            shift = short and len(head) - 1 in self._label_columns
            return [""] * shift + head, [line for line in body if line.cells != head]
        if start is None or start > 2 or any(map(self._may_be_entry, above)):
            return [], lines
        return (above[-1].cells if above and any(above[-1].cells[1:]) else []), lines[start:]

    def _labels(self, line: Line) -> list[tuple[KnownLabels, str]]:
        cells = (cell_at(line, at) for at in self._label_columns)
        return list(zip(self._known, cells, strict=True))

    def _has_label(self, line: Line) -> bool:
        return any(cell in known for known, cell in self._labels(line))

    def _is_heading(self, line: Line, entry: Line) -> bool:
        """It has words above numbers, or words that only headings have."""
        labels = [cell for _, cell in self._labels(line)]
        if not any(labels):
            return line.cells[-1] == "0" or not looks_numeric(line.cells[-1])  # pandas writes ,0
        if any(map(looks_numeric, line.cells)):
            return False
        pairs = zip(line.cells, entry.cells, strict=False)
        over_numbers = any(cell and looks_numeric(below) for cell, below in pairs)
        return all(map(heads_list, labels)) or (over_numbers and any(line.cells[1:]))

    def _may_be_entry(self, line: Line) -> bool:
        mistyped = (known.is_mistyped(cell) for known, cell in self._labels(line))
        return any(map(looks_numeric, line.cells)) or all(mistyped)

    def _amount_column(self, noun: str) -> int | None:
        others = self.other_columns()
        numeric = [at for at in others if any(map(looks_numeric, self._column(at)))]
        if any(self._head[1:]):
            numeric = self._under_headings(numeric)
        headings = {at: self._heading(at).lower() for at in range(self._width)}
        named = [at for at in others if re.search(_AMOUNTS[noun], headings[at])]
        exact = [at for at, heading in headings.items() if heading in (noun, f"{noun}s")]
        exact = [at for at in exact if at not in self._label_columns]
        # Words without a heading may be numbers that were mistyped.
        found = exact or named or numeric or [at for at in others if not headings[at]][:1]
        if len(found) > 1:
            raise FormatError(
                f"the {noun}s could be in {listing(list(map(self._name, found)), 'column')}; "
                f"give one of them the heading {noun!r}, or keep only the labels and the {noun}s"
            )
        if unused := [self._name(at) for at in others if at not in found]:
            self.notes.append(f"left out {listing(unused, 'column')}")
        return found[0] if found else None

    def _under_headings(self, numeric: list[int]) -> list[int]:
        """Without the line numbers at the left. At the right, 2,5 may have become two cells."""
        last = max(at for at, heading in enumerate(self._head) if heading)
        for at in (at for at in numeric if at > last and at - 1 in numeric):
            line = next(line for line in self.lines if cell_at(line, at))
            raise FormatError(
                f"line {line.number} has more cells than there are headings; "
                "write the numbers as in 1234.5"
            )
        return [at for at in numeric if at or self._head[0]]

    def _column(self, at: int) -> list[str]:
        return [cell_at(line, at) for line in self.lines]

    def _heading(self, at: int) -> str:
        return self._head[at] if at < len(self._head) else ""

    def _name(self, at: int) -> str:
        return f"{self._heading(at)!r:.40}" if self._heading(at) else str(at + 1)


def _is_amount(heading: str) -> bool:
    return bool(re.search("|".join(_AMOUNTS.values()), heading.lower()))


def _best_split(path: Path, axes: Sequence[Axis]) -> tuple[Grid, list[KnownLabels]]:
    """Labels may hold spaces and commas, so the delimiter is the one that brings out the most."""
    grids = [side_grid(path)]
    for delimiter in "\t,; " if grids[0].delimiter else "":
        with suppress(FormatError):
            grids.append(side_grid(path, delimiter))
    if any(" " in str(label) for axis in axes for label in axis.labels or ()):
        grids.sort(key=lambda grid: grid.delimiter == " ")  # the first of equals is taken

    def known_in(grid: Grid) -> list[KnownLabels]:
        return [KnownLabels(axis, (c for line in grid.lines for c in line.cells)) for axis in axes]

    def labels_found(grid: Grid) -> tuple[int, int]:
        """On how many lines; and how long they are, as one label may be the start of another."""
        found = [
            max(labels, key=len)
            for known in known_in(grid)
            for line in grid.lines
            if (labels := [cell for cell in line.cells if cell in known])
        ]
        return len(found), sum(len(label) for label in found if not looks_numeric(label))

    best = max(grids, key=labels_found)
    return best, known_in(best)
