"""The reader of small files beside the matrix: a line for each label, perhaps with a number.

The labels are known, so they show where the list stands. The command's flags for reading apply
to the matrix, so no message here advises one.
"""

from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

import numpy as np

from streamcss.data.description import Axis
from streamcss.numerics.arrays import Floats
from streamcss_adapters.errors import FormatError
from streamcss_adapters.files.checks.identifiers import (
    heads_list,
    may_name_id,
    names_id,
    numbers_lines,
)
from streamcss_adapters.files.grid import every_split
from streamcss_adapters.files.known_labels import KnownLabels
from streamcss_adapters.files.lines import (
    TOP,
    Grid,
    Line,
    column_of,
    left_out,
    lines_below,
    listing,
)
from streamcss_adapters.files.numbers import is_missing, looks_numeric
from streamcss_adapters.files.options import ReadOptions
from streamcss_adapters.files.side_files.amounts import (
    amounts_in,
    heads,
    is_amount,
    mentions_amount,
    refuse_mixed_currencies,
)
from streamcss_adapters.files.side_files.list_header import aligned, too_many_cells
from streamcss_adapters.files.workbooks.reader import SeveralSheetsError

_YES, _NO = {"yes", "y", "true", "x"}, {"no", "n", "false", ""}
_WIDEST = 50  # columns, among which the labels are looked for


def side_grids(path: Path, encoding: str | None = None) -> list[Grid]:
    """The file under each delimiter, the likeliest first."""

    def without_flags(message: str) -> str:
        return message.replace("use --encoding", "save it as UTF-8")

    try:
        grids = list(every_split(path, ReadOptions(encoding=encoding)))
    except SeveralSheetsError:
        raise FormatError("it has several sheets; save the one that you mean as CSV") from None
    except FormatError as error:
        raise FormatError(without_flags(str(error))) from None
    for grid in grids:
        grid.notes[:] = map(without_flags, grid.notes)
    return grids


class LabelList:
    """`places` has, for each axis, the place that each of `lines` names.

    A list that `needs_amounts` has prices. Any other chooses the columns or cells that it names.
    """

    def __init__(self, grids: list[Grid], axes: Sequence[Axis], *, needs_amounts: bool) -> None:
        self._grid, self._needs_amounts = _best_split(grids, axes), needs_amounts
        self._known = [KnownLabels.among(axis, self._grid.lines) for axis in axes]
        lines = self._grid.lines = aligned(self._grid, self._known)
        self._width = max(len(axes), *(len(line.cells) for line in lines))
        self._label_columns = self._find_labels()
        self._head, self.lines = self._find_body()
        self._refuse_what_lacks_a_heading()
        self._refuse_rival_labels()
        pairs = zip(self._known, self._label_columns, strict=True)
        self.places = [known.places(self.lines, at) for known, at in pairs]
        kept = {line.number for line in self.lines}
        self.notes = left_out([line for line in lines if line.number not in kept])
        self.notes += [note for known in self._known for note in known.notes] + self._grid.notes

    def label_source(self, axis: int) -> str:
        return f"column {self._name(self._label_columns[axis])}"

    def amounts(self, noun: str, default: str = "") -> tuple[Floats, str]:
        """Each line's price or weight, and where they stand. `default` fills empty cells."""
        found = self._amount_columns(noun, optional=bool(default))
        if len(found) > 1:
            raise FormatError(
                f"the {noun}s could be in {listing(list(map(self._name, found)), 'column')}; "
                f"give one of them the heading {noun!r}, or keep only the labels and the {noun}s"
            )
        self.leave_out_all_but(found)
        if not (found or default):
            raise FormatError(f"it has no {noun}s; write each line as label,{noun}")
        if not found:
            return np.full(len(self.lines), float(default)), f"each with the {noun} {default}"
        heading = self._head.cell(found[0])
        if heading and not heads(noun, heading) and {*column_of(self.lines, found[0])} == {"1", ""}:
            raise self._flags_refusal(found[0])
        cells = [(line.number, line.cell(found[0]) or default) for line in self.lines]
        return amounts_in(cells, self._grid), f"with the {noun}s in column {self._name(found[0])}"

    def leave_out_all_but(self, used: list[int]) -> None:
        """Refuses a column that would change what the list says."""
        unused = [at for at in self._other_columns() if at not in used]
        for at in unused:
            cells = column_of(self.lines, at)
            if self._needs_amounts:
                refuse_mixed_currencies(cells)
            elif _are_flags(cells):
                raise self._flags_refusal(at)
        if unused:
            self.notes.append(f"left out {listing(list(map(self._name, unused)), 'column')}")

    def refuse_further_labels(self) -> None:
        """A second label on a line would be lost, unless a heading says what else it is."""
        for at in (at for at in self._other_columns() if not self._head.cell(at)):
            for line in self.lines:
                if any(known.count([line.cell(at)]) for known in self._known):
                    raise FormatError(
                        f"line {line.number} also has the label {line.cells[at]!r}; "
                        "give each a line of its own"
                    )

    def _flags_refusal(self, at: int) -> FormatError:
        return FormatError(
            f"column {self._name(at)} seems to say which lines count; "
            "keep only those lines, and take that column out"
        )

    def _find_labels(self) -> tuple[int, ...]:
        """The column for each axis: by its heading, else by its cells, else by its place."""
        lines, columns = self._grid.lines, range(min(self._width, _WIDEST))

        def evidence(known: KnownLabels, at: int) -> tuple[bool, int, int, bool]:
            cells = column_of(lines, at)
            unknown = (cell for cell in cells[:TOP] if cell and cell not in known)
            words = [cell.lower() for cell in unknown if not cell.startswith("#")]
            is_named = known.axis.noun in words or known.axis.noun[:3] in words
            is_headed = any(map(heads_list, words)) - any(map(mentions_amount, words))
            # Of the labels that are numbers, only a long one is unlikely to match by chance.
            has_long = bool(known.axis.labels) and any(len(c) > 2 and c in known for c in cells)
            return is_named, known.count(cells), is_headed, has_long

        table = [[evidence(known, at) for at in columns] for known in self._known]
        return max(
            permutations(columns, len(table)),
            key=lambda ats: np.sum([table[i][at] for i, at in enumerate(ats)], axis=0).tolist(),
        )

    def _find_body(self) -> tuple[Line, list[Line]]:
        """The headings and the entries. A line that may be an entry stays, to be refused."""
        lines = [
            line
            for line in self._grid.lines
            if self._has_label(line) or not line.cells[0].startswith("#")
        ]
        if not lines:
            raise FormatError("it has nothing but comments")
        start = next((at for at, line in enumerate(lines[:TOP]) if self._has_label(line)), None)
        first = lines[-1 if start is None else start]
        if start is None and len(self._known) > 1 and self._is_heading(lines[0], first):
            return lines[0], lines[1:]  # a list of cells may be empty
        above = lines[:-1][:TOP] if start is None else lines[:start]
        for head in reversed(above):
            if self._is_heading(head, first):
                return head, lines_below(lines, head)
        unclear = [line for line in above if not self._is_title(line)]
        if start is None or len(unclear) > 1 or any(map(self._may_be_entry, unclear)):
            return Line(0, []), unclear + lines[len(above) :]
        return unclear[0] if unclear else Line(0, []), lines[start:]

    def _labels(self, line: Line) -> list[tuple[KnownLabels, str]]:
        return list(zip(self._known, map(line.cell, self._label_columns), strict=True))

    def _has_label(self, line: Line) -> bool:
        return any(cell in known for known, cell in self._labels(line))

    def _is_heading(self, line: Line, entry: Line) -> bool:
        """It has words that only headings have, or words above numbers."""
        labels = self._labels(line)
        if not any(cell for _, cell in labels):
            return line.cells[-1] == "0" or not is_amount(line.cells[-1])  # pandas writes ,0
        if any(heads_list(cell, known.axis.labels or ()) for known, cell in labels):
            return True
        if all(cell == "0" and known.axis.labels for known, cell in labels):
            return line.filled == 1 and not is_amount(entry.cell(self._label_columns[0]))
        above_numbers = [line.cell(at) for at, cell in enumerate(entry.cells) if is_amount(cell)]
        if any(map(mentions_amount, above_numbers)):
            return True
        return any(above_numbers) and line.filled > 1 and not self._may_be_entry(line)

    def _is_title(self, line: Line) -> bool:
        """It has more words than any label, and is like none of them."""
        return any(
            len(cell.split()) > max(len(str(name).split()) for name in known.axis.names())
            and not known.resembles(cell)
            for known, cell in self._labels(line)
        ) or (line.filled == 1 and (len(self._known) > 1 or line.cells[0].endswith(":")))

    def _may_be_entry(self, line: Line) -> bool:
        has_value = any(is_amount(cell) or (cell and is_missing(cell)) for cell in line.cells)
        return has_value or any(known.resembles(cell) for known, cell in self._labels(line))

    def _amount_columns(self, noun: str, optional: bool) -> list[int]:
        """By their heading, or else by their numbers."""
        others, head = self._other_columns(), self._head
        numeric = [at for at in others if any(map(is_amount, column_of(self.lines, at)))]
        exact = [at for at, cell in enumerate(head.cells) if cell.lower() in (noun, f"{noun}s")]
        exact = [at for at in exact if at not in self._label_columns]
        if named := exact or [at for at in others if heads(noun, head.cell(at))]:
            return named
        ids = [at for at in others if names_id(head.cell(at))]
        if others and (left := others[0]) < min(self._label_columns):
            is_numbering = numbers_lines(column_of(self.lines, left))
            # R and pandas leave the heading of their row names empty.
            is_headed = may_name_id(head.cell(left)) or (head.filled and not head.cell(left))
            if is_headed or (is_numbering and numeric[1:]):
                ids.append(left)
            elif is_numbering and optional and len(self.lines) > 1:
                raise FormatError(
                    f"column {self._name(left)} could hold {noun}s or line numbers; "
                    f"give it the heading {noun!r}, or take it out"
                )
        numeric, others = ([at for at in each if at not in ids] for each in (numeric, others))
        truths = [at for at in others if optional and _are_truths(column_of(self.lines, at))]
        # Words without a heading may be numbers that were mistyped.
        return numeric or truths or [at for at in others if not head.cell(at)][:1]

    def _refuse_what_lacks_a_heading(self) -> None:
        """Labels or numbers beyond the header show that it is not in line with its columns."""
        end, firsts = self._head.end, column_of(self.lines, 0)
        # Beside the two labels of a cell, a further number matters only after R's line numbers.
        matters = len(self._known) == 1 or self._needs_amounts or firsts[:2] == ["1", "2"]
        for line in self.lines if end > 1 else ():
            has_more = matters and is_amount(line.cell(end - 1)) and is_amount(line.cell(end))
            if has_more or max(self._label_columns) >= end:
                raise too_many_cells(line)

    def _refuse_rival_labels(self) -> None:
        """The numbers of the lines can pass for labels, if those are numbers too."""
        if 0 not in self._label_columns or not self._head.filled:
            return
        known, heading = self._known[self._label_columns.index(0)], self._head.cell(0)
        others = self._other_columns()
        is_index = numbers_lines(column_of(self.lines, 0))
        if others[1:]:
            is_index = not heading or (is_index and may_name_id(heading))
        elif self._needs_amounts or heading:
            return
        if not is_index or known.count(column_of(self.lines, 0)) or heading == known.axis.noun:
            return
        for at in others:
            cells = column_of(self.lines, at)
            are_labels = len(set(cells)) == len(cells) and all(cell in known for cell in cells)
            if are_labels and not mentions_amount(self._head.cell(at)):
                raise FormatError(
                    f"the {known.axis.noun}s could be named in column 1 or in column "
                    f"{self._name(at)}; give the right one the heading {known.axis.noun!r}"
                )

    def _other_columns(self) -> list[int]:
        others = (at for at in range(self._width) if at not in self._label_columns)
        return [at for at in others if any(column_of(self.lines, at))]

    def _name(self, at: int) -> str:
        return f"{self._head.cell(at)!r:.40}" if self._head.cell(at) else str(at + 1)


def _are_flags(cells: list[str]) -> bool:
    words = {cell.lower() for cell in cells}
    return words <= _YES | _NO and bool(words & _YES and words & _NO)


def _are_truths(cells: list[str]) -> bool:
    return {cell.lower() for cell in cells} <= {"true", "false"}


def _best_split(grids: list[Grid], axes: Sequence[Axis]) -> Grid:
    """Labels may hold spaces and commas, so the delimiter is the one that brings out the most."""
    if any(" " in str(label) for axis in axes for label in axis.labels or ()):
        grids = sorted(grids, key=lambda grid: grid.delimiter == " ")  # the first of equals wins

    def labels_found(grid: Grid) -> tuple[int, int]:
        """On how many lines; and how long they are, as one label may be the start of another."""
        found = [
            max(labels, key=len)
            for known in (KnownLabels.among(axis, grid.lines) for axis in axes)
            for line in grid.lines
            if (labels := [cell for cell in line.cells if cell in known])
        ]
        return len(found), sum(len(label) for label in found if not looks_numeric(label))

    return max(grids, key=labels_found)
